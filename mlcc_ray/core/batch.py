"""The points that wait for their values, and the values as a caller tells them."""

import functools
from typing import Any

import numpy as np

from mlcc_ray._support.copying import copy_into
from mlcc_ray._support.jit import loop
from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray._support.values import reals
from mlcc_ray.space.limits import Reading, at_most_zero, widened
from mlcc_ray.space.returned import Form, Returned, joined


class Batch(Stateful):
    """A first population or a generation's trials, with the values that have come in so far."""

    _stored = "points targets rivals counts is_cut known values table sources origins paid recalled is_spare"
    rebuilt = ("size", "asked", "layers")

    asked: Floats | None = None
    """The points that must be evaluated, with all their variables, once the coordinator has needed them."""
    layers: Ints | None = None
    """See `makers`."""
    is_cut = False
    is_spare = False
    """Whether the points belong to no search."""
    origins: Ints | None = None
    """For trials that were proposed at different times, each one's generation and its row there."""
    paid: Ints | None = None
    """The rows that must be evaluated, if not all. ``known``, ``values`` and ``table`` cover only those."""
    sources: Any = None
    """Then each row's place among the paid rows, followed by those ``recalled`` from the record."""
    recalled: Any = None
    known: Any = None
    values: Any = None
    table: Any = None

    def __init__(self, points: Floats, targets: Ints, counts: list[int], rivals: Ints | None = None) -> None:
        self.points = points
        self.targets = targets
        """Empty for a first population."""
        self.rivals = targets if rivals is None else rivals
        self.counts = counts
        """How many of the points each layer made, in order."""
        self.size = len(points)
        """How many must be evaluated."""

    def cut(self, size: int) -> None:
        """Keep only the first points."""
        self.points, self.targets, self.rivals = self.points[:size], self.targets[:size], self.rivals[:size]
        self.counts = np.diff(np.minimum(np.cumsum([0, *self.counts]), size)).tolist()
        self.size, self.asked, self.layers, self.is_cut = size, None, None, True

    def makers(self) -> Ints | None:
        """The layer of each trial, or None for a first population."""
        if self.layers is None and len(self.targets):
            self.layers = np.arange(len(self.counts)).repeat(self.counts)
        return self.layers

    def missing(self) -> Ints:
        return _all_rows(self.size) if self.known is None else np.flatnonzero(~self.known)

    def record(self, rows: Any, values: Any, table: Floats | None) -> None:
        if self.known is None:
            self.known = np.zeros(self.size, dtype=bool)
            self.values = np.full(self.size, np.inf)
        if table is not None:
            self.table = widened(
                np.empty((len(self.known), 3, 0)) if self.table is None else self.table, table.shape[2]
            )
            self.table[rows] = widened(table, self.table.shape[2])
        self.values[rows] = values
        self.known[rows] = True


def stacked(trials: list[Any], targets: list[Ints], counts: list[int]) -> Batch:
    """The batch of layers that have made one trial for each of their targets."""
    layers, start = np.empty(size := sum(counts), np.int64), 0
    if size in counts:  # All come from one.
        layers.fill(m := counts.index(size))
        batch = Batch(trials[m], targets[m], counts)
    else:
        batch = Batch(np.empty((size, trials[0].shape[1])), np.empty(size, np.int64), counts)
        for m, count in enumerate(counts):
            if count:
                start = _put(batch.points, batch.targets, layers, start, trials[m], targets[m], m)
    batch.layers = layers
    return batch


@loop
def _put(points: Floats, targets: Ints, layers: Ints, start: int, trials: Floats, own: Ints, layer: int) -> int:
    copy_into(points[start:], trials)
    for t in range(len(own)):
        targets[start + t], layers[start + t] = own[t], layer
    return start + len(own)


@functools.lru_cache(maxsize=32)
def _all_rows(count: int) -> Ints:
    rows = np.arange(count)
    rows.flags.writeable = False
    return rows


def told_values(values: Any, count: int) -> Floats:
    """Check the ``values`` of a ``tell``, and return a copy as floats."""
    if type(values) is np.ndarray and values.shape == (count,) and values.dtype.kind == "f":
        return values.astype(float)
    array = _real_array("values", values)
    if array.shape not in {(count,), (count, 1)}:
        got = f"{len(array)} values" if array.ndim == 1 else f"values of shape {array.shape}"
        raise ValueError(f"tell got {got} for the {count} points of the last ask. Pass one number for each.")
    return array.reshape(count)


def told_constraints(violations: Any, count: int) -> Floats | None:
    """The table for the ``violations`` of a ``tell``: plain numbers, or a list of readings.

    In such a list, anything else stands for a point whose constraints could not be evaluated.
    """
    if violations is None:
        return None
    if type(violations) is list and (widths := [one.shape[1] for one in violations if type(one) is Reading]):
        width = max(1, *widths)
        if widths.count(width) == len(violations):
            return np.array(violations)
        failed = np.full((3, width), np.nan)
        return np.array([widened(one, width) if type(one) is Reading else failed for one in violations])
    array = _real_array("violations", violations)
    if array.ndim not in (1, 2) or len(array) != count:
        raise ValueError(
            f"tell got violations of shape {array.shape} for the {count} points of the last ask. Pass one "
            "number for each, or one row with a number per constraint; 0 or less means satisfied."
        )
    return at_most_zero(np.where(array == np.inf, np.nan, array).reshape(count, -1))


def told_returns(returned: list[Returned], violations: Any, form: Form) -> tuple[list[float], list[Any] | None]:
    """The values and readings for a ``tell`` of what an objective returned, with ``violations`` beside it."""
    table = told_constraints(violations, len(returned))
    readings = [None] * len(returned) if table is None else [row.view(Reading) for row in table]
    for row, one in enumerate(returned):
        form.admit(one.value, one.labels)
        readings[row] = joined(readings[row], one.reading)
    return [one.value for one in returned], readings if any(one is not None for one in readings) else None


def _real_array(argument: str, given: Any) -> Floats:
    try:
        return reals(given)
    except TypeError as error:
        advice = "Pass real numbers, with NaN for an evaluation that failed."
        raise TypeError(f"tell cannot read its {argument} ({error}). {advice}") from None
