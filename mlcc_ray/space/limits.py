"""The limits of a run's constraints, and how far points miss them in a measure that does not depend on their units."""

import functools
from typing import Any, NamedTuple

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Bools, Floats

OF_THE_LIMIT = 1e-4
"""An equality's default tolerance, as a share of its limit or, if that is smaller, of how far its values stray."""
OF_THE_REACH = 1e-5
"""For a limit of 0, as a share of how far the values reach on the side where they reach less far."""
OF_THE_SCALE = 1e-8
"""If they lie on one side only, as a share of their usual size, which a wide box can make huge."""


class ConstraintSet(NamedTuple):
    """The names and limits of some constraints. Each is met if ``lower <= value <= upper``.

    Constraint functions and told violations are numbered, as ``g0``, and their number may vary from point to point.
    The constraints that an objective returns have names such as ``constraints[stress]``, and must not vary.
    """

    names: tuple[str, ...] = ()
    lower: tuple[float, ...] = ()
    upper: tuple[float, ...] = ()

    @classmethod
    def numbered(cls, lower: Any, upper: Any) -> "ConstraintSet":
        return cls(tuple(f"g{j}" for j in range(len(lower))), tuple(map(float, lower)), tuple(map(float, upper)))

    @property
    def returned(self) -> tuple[str, ...]:
        """The names of the constraints that the objective returns."""
        return tuple(name for name in self.names if name.endswith("]"))

    def first(self, count: int) -> "ConstraintSet":
        return ConstraintSet(self.names[:count], self.lower[:count], self.upper[:count])

    def limits(self) -> tuple[Floats, Floats]:
        return np.array(self.lower, float), np.array(self.upper, float)

    def filled(self, values: Floats, failed: Bools) -> Floats:
        """Replace each NaN of a point that has not failed, which stands for an absent constraint, by a met value."""
        if not (absent := np.isnan(values)).any():
            return values
        return np.where(absent & ~failed[:, None], np.clip(0.0, *self.limits()), values)


@functools.lru_cache(maxsize=64)
def at_most_zero(count: int) -> ConstraintSet:
    return ConstraintSet.numbered([-np.inf] * count, [0.0] * count)


@functools.lru_cache(maxsize=64)
def union(first: ConstraintSet | None, second: ConstraintSet | None) -> Any:
    """The constraints of ``first``, followed by those of ``second`` that have other names."""
    if first is None or second is None:
        return second if first is None else first
    taken = set(first.names)
    new = [row for row in zip(*second, strict=True) if row[0] not in taken]
    return ConstraintSet(*zip(*zip(*first, strict=True), *new, strict=True))


ConstraintValues = tuple[ConstraintSet, Floats]
"""Some constraints, and their values at one point."""


def misses(values: Floats, lower: Floats, upper: Floats) -> Floats:
    """By how much each value lies outside its limits: 0 if it does not, NaN if it is NaN."""
    with np.errstate(invalid="ignore"):
        outside = np.where(values < lower, lower - values, values - upper)
    return np.where((lower <= values) & (values <= upper), 0.0, outside)


class Limits(Stateful):
    """The limits within which each of a run's m constraints counts as met, and the weight of its misses.

    An equality counts as met within a narrow band. Bands and weights are set by the first batch in which a constraint
    leaves its limit, and only :meth:`narrow` changes a band later. The arrays are replaced and never changed in
    place, because a shallow copy of this object may share them.
    """

    _stored = "tolerance lower upper weights fixed weighted"

    def __init__(self, tolerance: Any = None) -> None:
        self.tolerance = tolerance
        """What the user allows an equality: a number, one for each, or None for the default."""
        self.lower, self.upper = np.empty(0), np.empty(0)
        self.weights = np.empty(0)
        """One over each constraint's usual distance from its limits."""
        self.fixed = np.empty(0, bool)
        self.weighted = True
        """If False, a violation is the plain sum of the misses."""

    def measure(self, values: Floats) -> tuple[Floats, Floats]:
        """Each point's violation, as the search weighs it, and its total miss in the constraints' own units."""
        missed = misses(values, self.lower, self.upper)
        if missed.shape[1] == 1:
            return missed[:, 0].copy(), missed[:, 0]
        with np.errstate(over="ignore"):
            totals = missed.sum(axis=1)
            if not self.weighted:
                return totals.copy(), totals
            return np.where(totals < np.inf, np.minimum((missed * self.weights).sum(axis=1), 1e300), totals), totals

    def narrow(self, column: int, limit: float, tolerance: float) -> None:
        self.lower, self.upper = self.lower.copy(), self.upper.copy()
        self.lower[column], self.upper[column] = limit - tolerance, limit + tolerance

    def learn(self, constraints: ConstraintSet, values: Floats, failed: Bools) -> None:
        """Fix the bands and weights that these points allow. ``values`` has NaN for an absent constraint."""
        known = len(self.fixed)
        if np.count_nonzero(self.fixed) == len(constraints.names):
            return
        lower, upper = constraints.limits()
        self.lower, self.upper = np.append(self.lower, lower[known:]), np.append(self.upper, upper[known:])
        self.weights = np.append(self.weights, np.ones(len(lower) - known))
        self.fixed = np.append(self.fixed, np.zeros(len(lower) - known, bool))
        absent = np.isnan(values).sum(axis=1)
        usable = ~failed | (absent == 0)
        if not usable.any() or not fits(self.tolerance, constraints):
            return
        values, given = values[usable & (absent == absent[usable].min())], np.full(len(lower), np.nan)
        given[lower == upper] = np.nan if self.tolerance is None else self.tolerance
        for j in np.flatnonzero(~self.fixed):
            with np.errstate(all="ignore"):
                distances = np.minimum(abs(values[:, j] - lower[j]), abs(values[:, j] - upper[j]))
            distances, slack = distances[(distances > 0) & (distances < np.inf)], 0.0
            if len(distances):
                scale = float(np.median(distances).clip(1e-150, 1e150))
                self.weights[j], self.fixed[j] = 1 / scale, True
                if lower[j] == upper[j]:
                    slack = _default_tolerance(values[np.isfinite(values[:, j]), j] - lower[j], lower[j], scale)
            self.fixed[j] |= lower[j] == -np.inf and upper[j] == np.inf
            slack = slack if np.isnan(given[j]) else given[j]
            self.lower[j], self.upper[j] = lower[j] - slack, upper[j] + slack


def stated_limits(described: list[dict[str, Any]], which: str) -> tuple[Floats, Floats]:
    """The limits in a run's description, as they were "stated" or as they are "met", with equalities' tolerances."""
    pairs = np.array([one[which] for one in described], float).reshape(-1, 2)
    return np.where(np.isnan(pairs[:, 0]), -np.inf, pairs[:, 0]), np.where(np.isnan(pairs[:, 1]), np.inf, pairs[:, 1])


def count_equalities(constraints: ConstraintSet) -> int:
    return int(np.equal(constraints.lower, constraints.upper).sum())


def fits(tolerance: Any, constraints: ConstraintSet) -> bool:
    """Whether ``equality_tolerance`` has one number for all equalities, or one for each."""
    return tolerance is None or np.size(tolerance) in (1, count_equalities(constraints))


def _default_tolerance(offsets: Floats, limit: float, scale: float) -> float:
    if limit:
        return max(OF_THE_LIMIT * min(abs(limit), float(abs(offsets).max())), 1e-12 * max(scale, abs(limit)))
    return max(OF_THE_REACH * float(min(offsets.max(), -offsets.min())), OF_THE_SCALE * scale)
