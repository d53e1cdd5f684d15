"""Constraints by SciPy's conventions: exact equalities, a violation per component, points as columns."""

import dataclasses
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from mlcc_ray._support.types import Floats
from mlcc_ray._support.values import reals
from mlcc_ray.space.constraints import Constraints, Interval
from mlcc_ray.space.limits import misses

POLISH_SLACK = 1e-4
"""Decides only whether a polished point is taken. ``success`` and ``maxcv`` allow no slack."""


class Restrictions:
    """The ``constraints`` of a call. Falsy if there are none."""

    def __init__(self, constraints: Any, dim: int, vectorized: bool) -> None:
        several = np.iterable(constraints) and not isinstance(constraints, dict)
        self.given = list(constraints) if several else [] if constraints is None else [constraints]
        for index, one in enumerate(self.given):
            if not isinstance(one, LinearConstraint | NonlinearConstraint | Bounds):
                raise ValueError(
                    f"constraints[{index}]={one!r} is not a LinearConstraint, NonlinearConstraint or Bounds. "
                    "Wrap a function g(x) <= 0 as NonlinearConstraint(g, -np.inf, 0)."
                )
        self.exact = Constraints(self.given, dim)
        self.vectorized = vectorized

    def __len__(self) -> int:
        return len(self.given)

    def violations(self, points: Floats) -> Floats:
        """The total violation of each row. It is infinite where a constraint gives NaN."""
        totals = np.zeros(len(points))
        for given, interval in zip(self.given, self.exact.intervals, strict=True):
            if self.vectorized and isinstance(given, NonlinearConstraint):
                totals += _excess_of_columns(interval, points).sum(axis=1)
            else:
                totals += [interval.excess(x).sum() for x in points]
        return np.where(np.isnan(totals), np.inf, totals)

    def lenient(self, x: Floats) -> float:
        """The total violation of a point, with the slack for equalities that a local method needs."""
        if not self.given:
            return 0.0
        limits, values = self.exact(x)
        lower, upper = np.array(limits.lower), np.array(limits.upper)
        slack = np.where(lower == upper, POLISH_SLACK, 0.0)
        return float(misses(values, lower - slack, upper + slack).sum())

    def fields(self, x: Floats) -> dict[str, Any]:
        """What a result says of the constraints at ``x``."""
        if not self.given:
            return {}
        excesses = [interval.excess(x) for interval in self.exact.intervals]
        largest = np.concatenate(excesses).max(initial=0.0)
        return {"constr": excesses, "constr_violation": largest, "maxcv": largest}


def _excess_of_columns(interval: Interval, points: Floats) -> Floats:
    """(S, M) excesses from one call with the S points as columns."""
    table = np.atleast_2d(reals(interval.function(points.copy().T), booleans=False))
    if table.shape[1:] != (len(points),) or len(interval.lower) not in (1, len(table)):
        raise RuntimeError(
            f"{interval.name} returned shape {table.shape}. With vectorized=True it gets points as columns, here "
            f"{points.T.shape}, and must return a row of {len(points)} values for each of its components."
        )
    lower, upper = np.resize(interval.lower, table.size), np.resize(interval.upper, table.size)
    flat = dataclasses.replace(interval, function=np.asarray, lower=lower, upper=upper)
    return flat.excess(table.T).reshape(len(points), -1)
