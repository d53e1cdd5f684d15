"""The members, and the order among them."""

import numpy as np

from mlcc_ray._jit import kernel
from mlcc_ray._types import Floats, Ints
from mlcc_ray.core.feasibility import scores
from mlcc_ray.core.parts import Stateful


class Population(Stateful):
    """Points with their values and, under constraints, violations. Arrays are replaced, never changed."""

    def __init__(self, points: Floats, values: Floats, violations: Floats | None) -> None:
        self.points = points
        self.values = values
        self.violations = violations

    def scores(self, tolerance: float) -> Floats:
        """One number per member that orders them: the values, unless there are constraints."""
        return self.values if self.violations is None else scores(self.values, self.violations, tolerance)

    def scores_beside(self, others: "Population", tolerance: float) -> tuple[Floats, Floats]:
        """The scores of both groups, on one scale."""
        if self.violations is None or others.violations is None:
            return self.values, others.values
        values = np.concatenate([self.values, others.values])
        both = scores(values, np.concatenate([self.violations, others.violations]), tolerance)
        return both[: len(self.values)], both[len(self.values) :]

    def admit(self, trials: "Population", winners: Ints, rows: Ints) -> tuple[Floats, Floats]:
        """Put the trials ``winners`` into ``rows``. Returns the points that left, and those that came."""
        left, came = self.points.take(rows, 0), trials.points.take(winners, 0)
        self.points, self.values = self.points.copy(), self.values.copy()
        _overwrite(self.points, self.values, rows, trials.points, trials.values, winners)
        if self.violations is not None and trials.violations is not None:
            self.violations = self.violations.copy()
            self.violations[rows] = trials.violations[winners]
        return left, came

    def subset(self, rows: Ints) -> "Population":
        violations = None if self.violations is None else self.violations[rows]
        return Population(self.points.take(rows, 0), self.values[rows], violations)

    def best(self) -> int:
        """The row with the least violation and, among those, the lowest value."""
        if self.violations is None:
            return int(self.values.argmin())
        return int(np.lexsort((self.values, self.violations))[0])


@kernel(_nrt=False)
def _overwrite(points: Floats, values: Floats, rows: Ints, new: Floats, new_values: Floats, picks: Ints) -> None:
    for k in range(len(rows)):
        row, source = points[rows[k]], new[picks[k]]
        for j in range(len(row)):
            row[j] = source[j]
        values[rows[k]] = new_values[picks[k]]


@kernel()
def ranks_from(order: Ints) -> Ints:
    ranks = np.empty(len(order), np.int64)
    for place in range(len(order)):
        ranks[order[place]] = place
    return ranks
