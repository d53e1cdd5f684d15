"""The points that wait for their values."""

import functools
from typing import Any

import numpy as np

from mlcc_ray._types import Floats, Ints
from mlcc_ray.core.parts import Stateful
from mlcc_ray.core.population import Population
from mlcc_ray.core.selection import mark_failures


class Batch(Stateful):
    """A first population or a generation's trials, with the values that have come in so far."""

    def __init__(self, points: Floats, targets: Ints, counts: list[int], rivals: Ints | None = None) -> None:
        self.points = points
        self.targets = targets
        self.rivals = targets if rivals is None else rivals
        self.counts = counts
        """How many of the points each layer made, in order."""
        self.known: Any = None
        self.values: Any = None
        self.violations: Any = None

    def cut(self, size: int) -> None:
        """Keep only the first points."""
        self.points, self.targets, self.rivals = self.points[:size], self.targets[:size], self.rivals[:size]
        self.counts = np.diff(np.minimum(np.cumsum([0, *self.counts]), size)).tolist()

    def missing(self) -> Ints:
        return _all_rows(len(self.points)) if self.known is None else np.flatnonzero(~self.known)

    def record(self, rows: Any, values: Any, violations: Any) -> None:
        if self.known is None:
            self.known = np.zeros(len(self.points), dtype=bool)
            self.values = np.full(len(self.points), np.inf)
        if violations is not None:
            if self.violations is None:
                self.violations = np.zeros(len(self.points))
            self.violations[rows] = violations
        self.values[rows] = values
        self.known[rows] = True

    def evaluated_part(self) -> tuple[Population, int]:
        """The points that have a value, and how many of them failed."""
        return evaluated(*(None if a is None else a[self.known] for a in (self.points, self.values, self.violations)))


@functools.lru_cache(maxsize=32)
def _all_rows(count: int) -> Ints:
    rows = np.arange(count)
    rows.flags.writeable = False
    return rows


def evaluated(points: Any, values: Any, violations: Any) -> tuple[Population, int]:
    """Join points with their outcome, and count failures. A failed point gets infinity in both arrays."""
    if violations is not None:
        values[~np.isfinite(violations)] = np.inf
    failures = mark_failures(values)
    if violations is not None:
        violations[values == np.inf] = np.inf
    return Population(points, values, violations), failures


def told_values(values: Any, count: int) -> Floats:
    """Check the ``values`` of a ``tell``, and return a copy as floats."""
    if type(values) is np.ndarray and values.shape == (count,) and values.dtype.kind == "f":
        return values.astype(float)
    array = _real_array("values", values)
    if array.shape not in {(count,), (count, 1)}:
        got = f"{len(array)} values" if array.ndim == 1 else f"values of shape {array.shape}"
        raise ValueError(f"tell got {got} for the {count} points of the last ask. Pass one number for each.")
    return array.reshape(count)


def told_violations(violations: Any, count: int) -> Floats:
    """Check the ``violations`` of a ``tell``, and return the sum of the positive ones for each point."""
    array = _real_array("violations", violations)
    if array.ndim not in (1, 2) or len(array) != count:
        raise ValueError(
            f"tell got violations of shape {array.shape} for the {count} points of the last ask. Pass one "
            "number for each, or one row with a number per constraint; 0 or less means satisfied."
        )
    return np.maximum(array.reshape(count, -1), 0.0).sum(axis=1)


def _real_array(argument: str, given: Any) -> Floats:
    advice = "Pass real numbers, with NaN for an evaluation that failed."
    try:
        array = np.asarray(given)
        if array.dtype.kind in "fiub":
            return array.astype(float)
        if array.dtype.kind == "O":
            return np.array([item + 0 for item in array.flat], dtype=float).reshape(array.shape)
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(f"tell cannot read its {argument} ({error}). {advice}") from None
    raise TypeError(f"tell got {argument} of type {array.dtype}. {advice}")
