"""The epsilon-constrained order (Takahama and Sakai 2006), as one score per point.

A point whose violation is within the current tolerance counts as feasible, and feasible points compare by
value. Any of them beats an infeasible point, and infeasible points compare by violation. With tolerance 0
these are Deb's (2000) feasibility rules.
"""

import numpy as np

from mlcc_ray._support.jit import loop
from mlcc_ray._support.types import Floats, Ints

STARTING_QUANTILE = 0.2
CAPPING_QUANTILE = 0.8
CLOSED_AT = 0.5
"""The share of the budget after which the tolerance is 0."""
CLOSING_POWER = 5


def starting_tolerance(violations: Floats) -> float:
    """The violation that a fifth of the first population stays within; 0 if any member is feasible."""
    measured = np.sort(violations[np.isfinite(violations)])
    return float(measured[int(STARTING_QUANTILE * len(measured))]) if len(measured) and measured[0] else 0.0


def tolerance_at(start: float, progress: float, violations: Floats) -> float:
    """The schedule's tolerance, ``eps(0) (1 - t / T_c)^cp``, but so low that a fifth of the members exceed it.

    Without that cap, a population that converges faster than the schedule collapses outside the feasible set.
    """
    if progress >= CLOSED_AT:
        return 0.0
    cap = np.sort(violations)[int(CAPPING_QUANTILE * len(violations))]
    return min(start * (1 - progress / CLOSED_AT) ** CLOSING_POWER, float(cap))


def scores(values: Floats, violations: Floats, tolerance: float) -> Floats:
    """Keep feasible values, and stack the infeasible points above them in order of violation.

    The steps are even, so the smallest difference in violation is never lost to rounding, and gains
    keep the objective's unit whatever the constraints' units are. Failed points stay at infinity.
    """
    result = np.empty(len(values))
    return result if _stack(result, values, violations, tolerance, violations.argsort()) else values


@loop
def _stack(result: Floats, values: Floats, violations: Floats, tolerance: float, by_violation: Ints) -> int:
    """Fill ``result``, and return the number of steps."""
    best, worst = np.inf, -np.inf
    for i in range(len(values)):
        result[i] = min(max(values[i], -1e300), 1e300) if values[i] < np.inf else np.inf
        if violations[i] <= tolerance and values[i] < np.inf:
            best, worst = min(best, result[i]), max(worst, result[i])
    worst, spread = (worst, max(worst - best, abs(worst) * 1e-6)) if best <= worst else (0.0, 0.0)
    steps, last = 0, tolerance
    for i in by_violation:
        if violations[i] > tolerance and values[i] < np.inf:
            steps, last = steps + (violations[i] > last), violations[i]
            result[i] = worst + steps / len(values) * (spread if spread > 1e-300 else 1.0)
    return steps
