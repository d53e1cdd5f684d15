"""Layers for several objectives, which work on the front itself and leave the population alone."""
