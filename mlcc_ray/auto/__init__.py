"""The plan of the default algorithm, ``auto``."""
