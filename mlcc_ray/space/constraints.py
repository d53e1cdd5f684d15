"""Constraints in any of their spellings."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from mlcc_ray._support.types import Bools, Floats
from mlcc_ray._support.values import reals
from mlcc_ray.space.limits import ConstraintSet, ConstraintValues, misses
from mlcc_ray.space.names import Parameters


@dataclass(eq=False)
class Interval:
    """``lower <= function(x, *args) <= upper`` in every component."""

    name: str
    function: Callable[..., Any]
    lower: Floats
    upper: Floats
    args: tuple[Any, ...] = ()
    parameters: Parameters | None = None
    """If given, the function gets a dict, unless it is that of a ``LinearConstraint`` or of ``Bounds``."""
    kept: Bools = field(default_factory=lambda: np.zeros(1, bool))
    """The components that have ``keep_feasible``."""

    def _argument(self, x: Floats) -> Any:
        """An inactive parameter counts as 0 in a sum, and meets any bounds."""
        if self.parameters is None:
            return x.copy()
        if self.function is not _product and self.function is not np.asarray:
            return self.parameters.named(x)
        absent = 0.0 if self.function is _product else x.clip(self.lower, self.upper)
        return np.where(self.parameters.conditions.active(x), x, absent)

    def values(self, x: Floats) -> Floats:
        returned = self.function(self._argument(x), *self.args)
        if isinstance(returned, float) and len(self.lower) == 1:  # This usual case needs none of the slow checks.
            return np.array([returned])
        try:
            values = reals(returned, booleans=False).ravel()
        except TypeError as error:
            what = "True or False" if "True or False" in str(error) else type(returned).__name__
            raise TypeError(f"{self.name} returned {what}. Return numbers, so that a violation has a size.") from None
        if len(self.lower) not in (1, len(values)):
            raise ValueError(f"{self.name} returned {len(values)} values, but has {len(self.lower)} limits.")
        return values

    def excess(self, x: Floats) -> Floats:
        """By how much each component misses its limits: 0 if it does not, NaN if it is NaN."""
        return misses(self.values(x), self.lower, self.upper)

    def kept_excesses(self, x: Floats) -> Floats:
        """By how much each finite limit of a kept component is exceeded. It is negative if there is room."""
        values = self.values(x)
        if len(self.kept) not in (1, len(values)):
            raise ValueError(f"{self.name} has {len(values)} values, but {len(self.kept)} flags in keep_feasible.")
        sides = ((self.lower, -1), (self.upper, 1))
        kept = np.broadcast_to(self.kept, values.shape)
        with np.errstate(invalid="ignore"):
            return np.concatenate([sign * (values - end)[kept & np.isfinite(end)] for end, sign in sides])


class Constraints:
    """Maps a point to the values of its constraints. It is false if there are no constraints.

    Takes one constraint or a list: SciPy's ``LinearConstraint``, ``NonlinearConstraint`` and ``Bounds``,
    its dicts of type ``"eq"`` (``fun(x) == 0``) and ``"ineq"`` (``fun(x) >= 0``), and plain callables,
    which mean ``g(x) <= 0``. With named ``parameters`` the functions get a dict, and a matrix has a column for each.
    """

    def __init__(self, constraints: Any, dim: int, parameters: Parameters | None = None) -> None:
        if not isinstance(constraints, list | tuple):
            constraints = [] if constraints is None else [constraints]
        self.intervals = [_interval(f"constraints[{i}]", one, dim) for i, one in enumerate(constraints)]
        for interval, given in zip(self.intervals, constraints, strict=True):
            interval.parameters = parameters
            interval.kept = np.ravel(getattr(given, "keep_feasible", False)).astype(bool)
        self._sets: dict[tuple[int, ...], ConstraintSet] = {}
        """The names and limits, by the number of values that each function returns."""

    def __len__(self) -> int:
        return len(self.intervals)

    @property
    def kept(self) -> list[Interval]:
        """Those that have ``keep_feasible`` for some component."""
        return [one for one in self.intervals if one.kept.any()]

    def check_kept(self) -> None:
        for one in self.kept:
            if len(one.kept) > 1 and len(one.lower) not in (1, len(one.kept)):
                raise ValueError(f"{one.name} has {len(one.lower)} limits, but {len(one.kept)} flags in keep_feasible.")
            if (one.kept & (one.lower == one.upper)).any():
                raise ValueError(
                    f"{one.name} has keep_feasible=True for an equality, which rounding alone would break. Put lb and "
                    "ub as far apart as the objective tolerates, or compute one variable from the others."
                )

    def kept_excesses(self, x: Floats) -> Floats:
        return np.concatenate([one.kept_excesses(x) for one in self.kept])

    def broken(self, x: Floats) -> str:
        """Which constraints with ``keep_feasible`` a point breaks, in words. Empty if it breaks none."""
        worst = {one.name: one.kept_excesses(x).max(initial=0.0) for one in self.kept}
        return " and ".join(f"{name} is missed by {miss:.3g}" for name, miss in worst.items() if miss != 0)

    def __call__(self, x: Floats) -> ConstraintValues:
        parts = [one.values(x) for one in self.intervals]
        if (sizes := tuple(map(len, parts))) not in self._sets:
            pairs = zip(self.intervals, sizes, strict=True)
            limits = np.hstack([[np.broadcast_to(end, size) for end in (one.lower, one.upper)] for one, size in pairs])
            self._sets[sizes] = ConstraintSet.numbered(*limits)
        return self._sets[sizes], parts[0] if len(parts) == 1 else np.concatenate(parts)


def _interval(name: str, constraint: Any, dim: int) -> Interval:
    if isinstance(constraint, LinearConstraint):
        if constraint.A.shape[1] != dim:
            raise ValueError(f"{name} has {constraint.A.shape[1]} columns in A. Use one per variable: {dim}.")
        matrix = constraint.A.toarray() if hasattr(constraint.A, "toarray") else np.array(constraint.A)
        return Interval(name, _product, *_limits(name, constraint), args=(matrix,))
    if isinstance(constraint, Bounds):
        lower, upper = _limits(name, constraint)
        if len(lower) not in (1, dim):
            raise ValueError(f"{name} has {len(lower)} limits. Use one per variable: {dim}.")
        return Interval(name, np.asarray, lower, upper)
    if isinstance(constraint, NonlinearConstraint) and callable(constraint.fun):
        return Interval(name, constraint.fun, *_limits(name, constraint))
    if isinstance(constraint, dict) and callable(constraint.get("fun")) and constraint.get("type") in ("eq", "ineq"):
        upper = np.array([0.0 if constraint["type"] == "eq" else np.inf])
        return Interval(name, constraint["fun"], np.zeros(1), upper, tuple(constraint.get("args", ())))
    if callable(constraint):
        return Interval(name, constraint, np.array([-np.inf]), np.zeros(1))
    raise TypeError(
        f"{name}={constraint!r} is not a constraint. Use SciPy's LinearConstraint, NonlinearConstraint or "
        "Bounds, a function g with g(x) <= 0, or {'type': 'eq', 'fun': h} for h(x) == 0."
    )


def _limits(name: str, constraint: Any) -> tuple[Floats, Floats]:
    try:
        lower, upper = np.broadcast_arrays(np.ravel(constraint.lb).astype(float), np.ravel(constraint.ub).astype(float))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} needs numbers as lb and ub, equally many or a single one.") from error
    for index in np.flatnonzero(~((lower <= upper) & (lower < np.inf) & (upper > -np.inf)))[:1]:
        raise ValueError(
            f"{name} has lb={lower[index]} and ub={upper[index]} at index {index}, which nothing satisfies. "
            "Put the lower limit first, and use infinity for a missing one."
        )
    return lower, upper


def _product(x: Floats, matrix: Floats) -> Floats:
    return (matrix * x).sum(axis=1)  # BLAS would let the thread count change the last bit.
