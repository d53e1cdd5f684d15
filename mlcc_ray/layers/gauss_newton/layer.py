"""The layer that runs Gauss-Newton descents inside a search."""

import math
from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.checks import whole_number
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import Layer, Proposal, Setup, View
from mlcc_ray.core.point_index import PointIndex
from mlcc_ray.core.record import Record
from mlcc_ray.layers.gauss_newton.descent import Descent
from mlcc_ray.layers.local.starts import movable_reals, random_starts
from mlcc_ray.layers.shared.blas import one_thread

MOST_VARIABLES = 200
"""With more real variables than this, a model takes too long."""
CLEARLY_BETTER = 1 - 1e-6
"""The layer turns to another layer's point if its violation or value is under this share of its own best."""
NUDGE = 1e-9
"""A start whose residuals are not at hand is moved by this share of the way to a random point."""


@dataclass
class GaussNewton(Layer):
    """Descends on a sum of squares by Gauss-Newton steps in a trust region. It needs ``least_squares=True``.

    Its Jacobian comes from the nearest evaluations that any layer has made, so most steps cost one evaluation. It
    learns how rough the residuals are, follows the constraints' own values, and shortens its steps where points fail.
    It finds only the nearest minimum, and leaves integers and choices as they are at its start.

    It starts from the population's best member, and again whenever another layer finds a better point.
    """

    _stored = "descent points needed generation choosing_start best_score"
    rebuilt = (*Layer.rebuilt, "free", "index")
    label = "gauss-newton"
    min_population = 1
    reads_record = True
    needs_residuals = True
    per_trial = ()

    restarts: bool = False
    """After a descent, begin again at the best of some random points instead of waiting."""
    width: int = 1
    """How many points to treat as costing no more time than one; at least the run's ``workers``. More than 1 takes
    fewer rounds and more evaluations."""

    def __post_init__(self, *_: object) -> None:
        super().__post_init__()
        whole_number("width", self.width, 1)

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.free = movable_reals(setup.lower, setup.upper, setup.discrete)
        self.descent = Descent((setup.lower, setup.upper), self.free, max(self.width, setup.workers), setup.active)
        self.index: PointIndex | None = None
        self.points, self.needed, self.generation = np.empty((0, len(setup.lower))), 0, 0
        """The current round, how many of its first points must come back before the next, and its generation."""
        self.choosing_start = False
        """Whether those points are candidates for the start of the next descent."""
        self.best_score = (math.inf, math.inf)
        """The violation and the value of the best point that this layer has evaluated or started from."""

    def propose(self, view: View, targets: Ints) -> Proposal:
        record = view.record
        if record is None or not 0 < len(self.free) <= MOST_VARIABLES or self.setup.variables is not None:
            return Proposal(self.points[:0])
        rows = self._rows(record, self.points)
        if view.awaited is not None and self.generation in view.awaited and (rows[: self.needed] < 0).any():
            return Proposal(self.points[:0])
        with one_thread(), np.errstate(all="ignore"):
            self._close_round(record, rows)
            points, self.needed = self._next_round(record, view.population[view.order[:1]])
        self.points, self.generation = self.setup.canonical(points), view.generation
        return Proposal(self.points, np.full(len(points), view.order[0]))

    def _rows(self, record: Record, points: Floats) -> Ints:
        """The row of each canonical point in the record, or a negative number."""
        if self.index is None or self.index.record is not record:
            self.index = PointIndex(record)
        found = self.index.find(points)
        return np.full(len(points), -1) if found is None else found

    def _close_round(self, record: Record, rows: Ints) -> None:
        scores = {_score(record, row): row for row in rows.tolist() if row >= 0}
        earlier, self.best_score = self.best_score, min([self.best_score, *scores])
        usable = np.array([row if row >= 0 and record.residuals[row] is not None else -1 for row in rows], np.int64)
        if len(rows) and not self.choosing_start:
            self.descent.learn(record, usable)
        elif starts := [score for score, row in scores.items() if row in usable]:
            self.descent.begin(record, scores[min(starts)], math.inf if earlier[0] else earlier[1])

    def _next_round(self, record: Record, member: Floats) -> tuple[Floats, int]:
        """The points of the descent, or else candidates for a start, and how many of them must be waited for."""
        (row,), self.choosing_start = self._rows(record, member := self.setup.canonical(member)), False
        score = _score(record, row) if row >= 0 else self.best_score
        is_lost = row < 0 and not self.generation  # The record has dropped the point that the search began with.
        if is_lost or self._is_clearly_better(score):
            self.best_score = score
            if row < 0 or record.residuals[row] is None:
                self.choosing_start = True
                return self._nudged(member), 1
            self.descent.begin(record, row, math.inf)
        if not self.descent.is_over and len((found := self.descent.propose(record))[0]):
            return found
        if not self.restarts:
            return self.points[:0], 0
        self.choosing_start = True
        points = random_starts(self.rng, (self.setup.lower, self.setup.upper), constrained=False)
        return points, (len(points) + 1) // 2

    def _is_clearly_better(self, score: tuple[float, float]) -> bool:
        violation, value = self.best_score
        return score[0] < CLEARLY_BETTER * violation or (score[0] <= violation and score[1] < CLEARLY_BETTER * value)

    def _nudged(self, point: Floats) -> Floats:
        """A point that has been evaluated would be answered from the record, which no longer has its residuals."""
        lower, upper, point = self.setup.lower[self.free], self.setup.upper[self.free], point.copy()
        point[:, self.free] += NUDGE * (self.rng.uniform(lower, upper) - point[:, self.free])
        return point


def _score(record: Record, row: int) -> tuple[float, float]:
    value = float(record.values[row])
    return float(record.violations[row]) if value < math.inf else math.inf, value
