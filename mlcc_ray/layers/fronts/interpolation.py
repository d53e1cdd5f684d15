"""New points between and beside the points of the front."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import Proposal, View
from mlcc_ray.layers.fronts.archive import FrontLayer

BATCH_SHARE, LEAST_BATCH = 0.25, 8
"""A batch is this share of the front, so that keeping the front costs little for each point."""
BEYOND = 0.25
"""This share of the points lie beyond their parent, as seen from its neighbour."""
SCATTER = (-2.5, 0.0)
"""The range of the decimal logarithm of a point's scatter, as a share of the distance between the two parents."""
MUTATION = (-3.0, 0.0)
"""Likewise for the step of a mutation, as a share of the variable's range."""
REDRAWN, COPIED = 0.4, 0.3
"""The share of the mutated variables that are drawn afresh, and that of the points which copy values instead."""


@dataclass
class Interpolation(FrontLayer):
    """Fills the front's gaps. Where the best designs form a curve or a surface, a point between two of them is good."""

    label = "interpolation"

    width: int = 1
    """The fewest points in a batch."""

    def propose(self, view: View, targets: Ints) -> Proposal:
        if view.record is not None and len(view.record):
            self.follow(view.record)
        if not len(self.points):
            return Proposal(self.points)
        count = max(self.width, LEAST_BATCH, round(BATCH_SHARE * len(self.points)))
        return Proposal(self.offspring(*self.pairs(count)).clip(self.setup.lower, self.setup.upper))

    def offspring(self, parents: Ints, others: Ints) -> Floats:
        return between(self.rng, self.points[parents], self.points[others], self.setup.upper - self.setup.lower)


@dataclass
class Mutation(Interpolation):
    """Changes one or two variables of a point of the front by a step of any size, or copies some from another.

    Where the variables act one by one, that leads out of local fronts, and spreads what one point has found.
    """

    label = "mutation"

    def offspring(self, parents: Ints, others: Ints) -> Floats:
        points = self.points[parents]
        donors = self.points[self.rng.integers(len(self.points), size=len(points))]
        return mutated(self.rng, points, donors, self.setup.lower, self.setup.upper)


def between(rng: np.random.Generator, points: Floats, others: Floats, widths: Floats) -> Floats:
    count, spans = len(points), others - points
    shares = np.where(rng.random(count) < BEYOND, -rng.exponential(1.0, count), rng.uniform(0.2, 0.8, count))
    distances = np.sqrt(np.square(spans / np.where(widths > 0, widths, 1.0)).mean(axis=1))
    scatter = np.where(distances > 0, distances, 0.3) * 10 ** rng.uniform(*SCATTER, count)
    return points + shares[:, None] * spans + scatter[:, None] * widths * rng.standard_normal(points.shape)


def mutated(rng: np.random.Generator, points: Floats, donors: Floats, lower: Floats, upper: Floats) -> Floats:
    count, dim = points.shape
    rows = np.append(np.arange(count), np.flatnonzero(rng.random(count) < 0.5))
    columns, changed = rng.integers(dim, size=len(rows)), points.copy()
    steps = (upper - lower)[columns] * 10 ** rng.uniform(*MUTATION, len(rows)) * rng.standard_normal(len(rows))
    fresh = rng.uniform(lower[columns], upper[columns])
    changed[rows, columns] = np.where(rng.random(len(rows)) < REDRAWN, fresh, points[rows, columns] + steps)
    copied = (rng.random((count, 1)) < COPIED) & (rng.random(points.shape) < 0.5) & (donors != points)
    return np.where(copied.any(axis=1, keepdims=True), np.where(copied, donors, points), changed)
