"""The order among points, as one score for each. Selection, the rules and the layers see only these scores.

Without constraints a score is the value. With them, it follows the epsilon-constrained order (Takahama and Sakai
2006). A point whose violation is within the current tolerance counts as feasible, and feasible points compare by
value. Any of them beats an infeasible point, and infeasible points compare by violation. With tolerance 0
these are Deb's (2000) feasibility rules. With several objectives, dominance and spread take the place of the value.
"""

import numpy as np

from mlcc_ray._support.jit import loop
from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core import pareto
from mlcc_ray.core.population import Population, rank

STARTING_QUANTILE = 0.2
CAPPING_QUANTILE = 0.8
CLOSED_AT = 0.5
"""The share of the budget after which the tolerance is 0."""
CLOSING_POWER = 5


class Ranking(Stateful):
    """Orders the points of one search: by value, or by feasibility first if they have violations."""

    _stored = "first_tolerance tolerance"

    def __init__(self) -> None:
        self.first_tolerance = self.tolerance = 0.0

    def begin(self, members: Population) -> None:
        """See the first population."""
        if members.violations is not None:
            self.tolerance = self.first_tolerance = starting_tolerance(members.violations)

    def update(self, members: Population, progress: float) -> None:
        """See the population after a generation, when the share ``progress`` of the search's budget is spent."""
        if self.first_tolerance and members.violations is not None:
            self.tolerance = tolerance_at(self.first_tolerance, progress, members.violations)

    def scores(self, members: Population) -> Floats:
        """One number per member; lower is better."""
        if members.violations is None:
            return members.values
        return scores(members.values, members.violations, self.tolerance)

    def scores_of_both(self, first: Population, second: Population) -> tuple[Floats, Floats]:
        """The scores of two groups, on one scale."""
        if first.violations is None or second.violations is None:
            return first.values, second.values
        values = np.concatenate([first.values, second.values])
        both = scores(values, np.concatenate([first.violations, second.violations]), self.tolerance)
        return both[: len(first.values)], both[len(first.values) :]

    def leaders(self, members: Population, count: int) -> Population:
        """The best ``count`` members, best first."""
        return members.subset(rank(self.scores(members))[0][:count])

    def merge(self, leaders: Population, others: Population, picks: Ints, count: int) -> Population:
        """The best ``count`` among ``leaders``, which are in order, and the ``picks`` of the others."""
        if leaders.violations is not None or count > len(leaders.values):
            return self.leaders(leaders.joined(others.subset(picks)), count)
        return leaders.merged_by_value(others, picks, count)


class DominanceRanking(Ranking):
    """Orders points by their rank of dominance, and within a rank prefers those that stand alone, as NSGA-II does.

    A score depends on the other points, so two groups are compared by scoring them together.
    """

    def scores(self, members: Population) -> Floats:
        violations, values = members.violations, np.where(members.values < np.inf, 0.0, np.inf)
        rows = np.flatnonzero(values == 0 if violations is None else (values == 0) & (violations <= self.tolerance))
        if len(rows):
            ranks = pareto.ranks(table := members.objectives[rows])
            values[rows] = ranks + 0.5 / (1 + pareto.crowding(table, ranks))
        return values if violations is None else scores(values, violations, self.tolerance)

    def scores_of_both(self, first: Population, second: Population) -> tuple[Floats, Floats]:
        both = self.scores(first.joined(second))
        return both[: len(first.values)], both[len(first.values) :]

    def merge(self, leaders: Population, others: Population, picks: Ints, count: int) -> Population:
        return self.leaders(leaders.joined(others.subset(picks)), count)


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
