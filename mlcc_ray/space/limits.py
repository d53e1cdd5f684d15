"""How far points miss their constraints, in a measure that does not depend on each constraint's unit.

The constraints at one point are a *reading*: a (3, m) array of their values, lower limits and upper limits.
Those of n points are an (n, 3, m) *table*.
"""

from typing import Any

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Floats

OF_THE_LIMIT = 1e-4
"""An equality's default tolerance, as a share of its limit or, if that is smaller, of how far its values stray."""
OF_THE_REACH = 1e-5
"""For a limit of 0, as a share of how far the values reach on the side where they reach less far."""
OF_THE_SCALE = 1e-8
"""If they lie on one side only, as a share of their usual size, which a wide box can make huge."""
_NEUTRAL = np.array([[0.0], [-np.inf], [np.inf]])


class Reading(np.ndarray):
    """Marks a (3, m) array as a reading, where plain violations could stand too."""


def reading(values: Floats, lower: Any, upper: Any) -> Reading:
    rows = np.empty((3, len(values)))
    rows[0], rows[1], rows[2] = values, lower, upper
    return rows.view(Reading)


def at_most_zero(values: Floats) -> Floats:
    """The table for an (n, m) array of constraints that hold up to 0."""
    return np.stack([values, np.full_like(values, -np.inf), np.zeros_like(values)], axis=1)


def widened(table: Floats, width: int) -> Floats:
    """``table`` with at least ``width`` constraints, of which the new ones always hold."""
    if table.shape[-1] >= width:
        return table
    return np.concatenate([table, np.broadcast_to(_NEUTRAL, (*table.shape[:-1], width - table.shape[-1]))], axis=-1)


def misses(values: Floats, lower: Floats, upper: Floats) -> Floats:
    """By how much each value lies outside its limits: 0 if it does not, NaN if it is NaN."""
    with np.errstate(invalid="ignore"):
        outside = np.where(values < lower, lower - values, values - upper)
    return np.where((lower <= values) & (values <= upper), 0.0, outside)


class Limits(Stateful):
    """The limits and the scale of each of a run's m constraints.

    A constraint is met if ``lower <= value <= upper``; an equality is a narrow band. Scales and bands are
    fixed by the first batch in which a constraint leaves its limit, so earlier judgements stay true.
    """

    _stored = "tolerance lower upper slack stated weights fixed weighted"

    def __init__(self, tolerance: Any = None) -> None:
        self.tolerance = tolerance
        """What the user allows an equality: a number, one for each, or None for the default."""
        self.lower, self.upper, self.slack = np.empty(0), np.empty(0), np.empty(0)
        self.stated = np.empty((2, 0))
        """The lower and the upper limits as they were given."""
        self.weights = np.empty(0)
        """One over each constraint's usual distance from its limits."""
        self.fixed = np.empty(0, bool)
        self.weighted = True
        """False in a run of checkpoint format 1, whose violations are plain sums."""

    def measure(self, table: Floats) -> tuple[Floats, Floats]:
        """Each point's violation, as the search weighs it, and its total miss in the constraints' own units."""
        table = widened(table, len(self.fixed))
        if table.shape[2] > len(self.fixed) or np.count_nonzero(self.fixed) < len(self.fixed):
            self._learn(table)
        values, lower, upper = table[:, 0], table[:, 1], table[:, 2]
        if np.count_nonzero(self.slack):
            slack = np.where(lower == upper, self.slack, 0.0)
            lower, upper = lower - slack, upper + slack
        missed = misses(values, lower, upper)
        if missed.shape[1] == 1:
            return missed[:, 0].copy(), missed[:, 0]
        with np.errstate(over="ignore"):
            totals = missed.sum(axis=1)
            if not self.weighted or len(self.weights) < 2:
                return totals.copy(), totals
            return np.where(totals < np.inf, np.minimum((missed * self.weights).sum(axis=1), 1e300), totals), totals

    def _learn(self, table: Floats) -> None:
        """Fix what can be from these readings. The arrays are replaced, as a copy of this object may share them."""
        new = table.shape[2] - len(self.fixed)
        self.lower, self.upper = np.append(self.lower, [-np.inf] * new), np.append(self.upper, [np.inf] * new)
        self.slack, self.weights = np.append(self.slack, [0.0] * new), np.append(self.weights, [1.0] * new)
        self.fixed = np.append(self.fixed, np.zeros(new, bool))
        self.stated = np.hstack([self.stated, np.array([self.lower, self.upper])[:, self.stated.shape[1] :]])
        table = table[~np.isnan(table[:, 0]).any(axis=1)]
        if not len(table):
            return
        limited = ((table[:, 1] > -np.inf) | (table[:, 2] < np.inf)).sum(axis=1)
        table = table[limited == limited.max()]  # A point that failed may lack the constraints that come with a value.
        stated = self._stated(table[0, 1] == table[0, 2])
        for j in np.flatnonzero(~self.fixed):
            values, (lower, upper) = table[:, 0, j], table[0, 1:, j]
            with np.errstate(all="ignore"):
                distances = np.minimum(abs(values - lower), abs(values - upper))
            distances = distances[(distances > 0) & (distances < np.inf)]
            if len(distances):
                scale = float(np.median(distances).clip(1e-150, 1e150))
                self.weights[j], self.fixed[j] = 1 / scale, True
                if lower == upper:
                    self.slack[j] = _default_tolerance(values[np.isfinite(values)] - lower, lower, scale)
            self.fixed[j] |= lower == -np.inf and upper == np.inf
            if not np.isnan(stated[j]):
                self.slack[j] = stated[j]
            self.lower[j], self.upper[j] = lower - self.slack[j], upper + self.slack[j]
            self.stated[:, j] = lower, upper

    def _stated(self, equal: Any) -> Floats:
        """The user's tolerance for each constraint, or NaN."""
        stated = np.full(len(equal), np.nan)
        if self.tolerance is not None:
            if np.size(self.tolerance) not in (1, equal.sum()):
                raise ValueError(
                    f"equality_tolerance has {np.size(self.tolerance)} numbers, and the constraints hold "
                    f"{equal.sum()} equalities. Pass one number for all, or one for each."
                )
            stated[equal] = self.tolerance
        return stated


def _default_tolerance(offsets: Floats, limit: float, scale: float) -> float:
    if limit:
        return max(OF_THE_LIMIT * min(abs(limit), float(abs(offsets).max())), 1e-12 * max(scale, abs(limit)))
    return max(OF_THE_REACH * float(min(offsets.max(), -offsets.min())), OF_THE_SCALE * scale)
