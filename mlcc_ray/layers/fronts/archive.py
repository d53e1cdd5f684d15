"""The front as a layer sees it, kept up to date from the record."""

from typing import ClassVar

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core import pareto
from mlcc_ray.core.layer import Layer, Setup
from mlcc_ray.core.record import Record

MOST_POINTS = 4000
"""A larger front is thinned to three quarters of this."""
END_SHARE = 0.1
"""This share of the parents are the best points of single objectives, so that the front can grow."""
NEIGHBOURS, TOURNAMENT = 4, 4
"""With three or more objectives, a point's gap is the distance that holds so many neighbours, and a parent is the
point with the widest gap among so many."""


class FrontLayer(Layer):
    """Keeps the feasible, non-dominated points of the record. While none is feasible, it keeps the least violating."""

    _stored = "points table is_feasible seen"
    min_population = 1
    reads_record = True
    per_trial: ClassVar[tuple[str, ...]] = ()

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.points, self.table, self.is_feasible = np.empty((0, len(setup.lower))), np.empty((0, 0)), False
        self.seen = (0, 0)
        """How many rows of the record have been looked at, and the id of the last."""

    def follow(self, record: Record) -> None:
        count, last = self.seen
        first = count if 0 < count <= len(record) and record.ids[count - 1] == last else 0
        self.seen = len(record), int(record.ids[-1])
        rows = first + np.flatnonzero((record.values[first:] < np.inf) & (record.violations[first:] == 0))
        if not (self.is_feasible or len(rows)):
            rows = np.flatnonzero(record.values < np.inf)
            rows = rows[record.violations[rows].argsort(kind="stable")[:NEIGHBOURS]]
            self.points, self.table = record.points[rows], record.objectives[rows]
        elif len(rows):
            rows = rows[pareto.is_nondominated(record.objectives[rows])] if len(rows) > MOST_POINTS else rows
            points, table = record.points[rows], record.objectives[rows]
            if self.is_feasible:
                points, table = np.vstack([self.points, points]), np.vstack([self.table, table])
            rows = np.flatnonzero(pareto.is_proper(table))
            if len(rows) > MOST_POINTS:
                rows = rows[pareto.thinned(table[rows], 3 * MOST_POINTS // 4)]
            rows = rows[table[rows, 0].argsort(kind="stable")]
            self.points, self.table, self.is_feasible = points[rows], table[rows], True

    def pairs(self, count: int) -> tuple[Ints, Ints]:
        """Parents, and for each a neighbour on the front. Those with wide gaps between them are the likeliest."""
        shares, rng, size = pareto.normalised(self.table), self.rng, len(self.table)
        if size == 1:
            return np.zeros(count, np.int64), np.zeros(count, np.int64)
        if shares.shape[1] == 2:
            sides = abs(np.diff(shares, axis=0))
            areas = sides.prod(axis=1) + 1e-3 * np.square(sides.sum(axis=1)) + 1e-300
            gaps, turned = rng.choice(size - 1, count, p=_chances(areas)), rng.integers(2, size=count)
            parents, others = gaps + turned, gaps + 1 - turned
            ends = rng.random(count) < END_SHARE
            return np.where(ends, turned * (size - 1), parents), np.where(ends, 1 + turned * (size - 3), others)
        from scipy.spatial import KDTree

        drawn, ends = rng.integers(size, size=(count, TOURNAMENT)), rng.random((count, 1)) < END_SHARE
        drawn = np.where(ends, rng.choice(shares.argmin(axis=0), (count, 1)), drawn)
        distances, near = KDTree(shares).query(shares[drawn], min(size, 2 * NEIGHBOURS + 1))
        chosen = np.arange(count), distances[..., min(NEIGHBOURS, size - 1)].argmax(axis=1)
        return drawn[chosen], near[(*chosen, rng.integers(1, near.shape[-1], count))]


def _chances(weights: Floats) -> Floats:
    """No single gap gets most of the draws, as it may be one that cannot be filled."""
    weights = np.minimum(weights, 4 * np.quantile(weights, 0.9))
    return weights / weights.sum()
