"""Durations, lists and values as messages show them."""

import reprlib
from collections.abc import Iterable
from typing import Any


def duration(seconds: float) -> str:
    """A length of time as people say it."""
    for unit, length in (("days", 86_400), ("h", 3_600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.{1 if seconds < 10 * length else 0}f} {unit}"
    return f"{seconds:.0f} s"


def listed(words: Iterable[str]) -> str:
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last


def shown(value: Any) -> str:
    kind = type(value).__name__
    if getattr(value, "ndim", 0):
        return f"an array ({kind}) of {getattr(value, 'dtype', 'numbers')} with shape {tuple(value.shape)}"
    return f"{reprlib.repr(value)} ({kind})"
