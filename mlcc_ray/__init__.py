"""Differential evolution with cooperating layers."""

from mlcc_ray._version import __version__

__all__ = ["__version__"]
