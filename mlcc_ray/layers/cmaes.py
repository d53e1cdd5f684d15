"""CMA-ES as a layer."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mlcc_ray._support.jit import inner, loop
from mlcc_ray._support.types import Bools, Floats, Ints
from mlcc_ray.core.layer import Feedback, Layer, Proposal, Setup, View
from mlcc_ray.layers.shared.blas import one_thread
from mlcc_ray.layers.shared.gaussian import Gaussian

FEWEST_SAMPLES = 4
"""A generation with fewer teaches it nothing."""


@dataclass
class CMAES(Layer):
    """Samples from a Gaussian whose mean, size and shape follow its own better samples (Hansen 2016).

    Learns the problem's scaling and correlations, so it is the fastest layer on smooth, ill-conditioned
    problems, and with many members it sees through regular ripples. It starts from the population as it
    is at its first turn. Its samples compete with their targets like any trial, and another layer's
    winner that beats all its samples is injected as one (Hansen 2011). A sample outside the box is
    evaluated on the boundary, and ranked lower the farther out it was.
    """

    _stored = "free gaussian placed z excess generation"
    label = "cma-es"
    learns_from_moved = True
    per_trial: ClassVar[tuple[str, ...]] = ("z", "excess")

    mirror: bool = True
    """Sample in opposite pairs, along orthogonal directions if there are enough."""
    inject: bool = True
    """Learn from other layers' winners."""

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.free = np.flatnonzero(setup.lower < setup.upper)
        self.gaussian = Gaussian(len(self.free))
        self.placed = False

    def propose(self, view: View, targets: Ints) -> Floats | Proposal:
        lower, upper, gaussian = self.setup.lower, self.setup.upper, self.gaussian
        if not len(self.free):
            return view.population[targets]
        with one_thread():
            if not self.placed:
                better = self._unit(view.population[view.order[: len(view.order) // 2]])
                gaussian.place(better, uniform=view.generation == 1)
                self.placed = True
            self.z = self._samples(len(targets))
            unit = gaussian.mean + gaussian.steps(self.z)
        self.excess, self.generation = None, view.generation
        if unit.min() < 0 or unit.max() > 1:
            inside = unit.clip(0, 1)
            self.excess, unit = np.square((unit - inside) / gaussian.scales).mean(axis=1), inside
        if len(self.free) < len(lower):
            whole = np.zeros((len(unit), len(lower)))
            whole[:, self.free], unit = unit, whole
        unit *= upper - lower
        unit += lower
        return np.minimum(unit, upper, out=unit)

    def learn(self, feedback: Feedback) -> None:
        if not self.placed:
            return
        order = feedback.values.argsort(kind="stable")
        best = feedback.values[order[0]]
        if self.excess is not None:
            order = order[(np.arange(len(order)) / len(order) + self.excess[order]).argsort(kind="stable")]
        z = self.z.take(order, 0)
        with one_thread():
            if feedback.origins is not None and feedback.points is not None:
                # A late or moved sample did not come from this Gaussian, so it counts like a foreign point.
                for k in np.flatnonzero(with_moved(feedback.origins[:, 0] < self.generation, feedback)[order]):
                    z[k] = self.gaussian.whitened(self._unit(feedback.points[order[k]]) - self.gaussian.mean)
            if self.inject and feedback.winner_values.min(initial=np.inf) < best:
                foreign = self._unit(feedback.winners[feedback.winner_values.argmin()])
                z = np.vstack([self.gaussian.whitened(foreign - self.gaussian.mean), z])
            if len(z) >= FEWEST_SAMPLES:
                self.gaussian.update(z)

    def _unit(self, points: Floats) -> Floats:
        """The free variables, each on a scale from 0 to 1."""
        lower, upper = self.setup.lower[self.free], self.setup.upper[self.free]
        return (points[..., self.free] - lower) / (upper - lower)

    def _samples(self, count: int) -> Floats:
        dim, half = len(self.free), (count + 1) // 2
        if not self.mirror:
            return self.rng.standard_normal((count, dim))
        z = np.empty((count, dim))
        self.rng.standard_normal(out=z[:half])
        _mirror(z, half, np.empty(half))
        return z


@loop
def _mirror(z: Floats, half: int, squares: Floats) -> None:
    """Follow the first ``half`` rows with their opposites. If they can be, they are first made orthogonal."""
    if half <= z.shape[1]:
        _orthogonalise(z[:half], squares)
    for t in range(half, len(z)):
        for j in range(z.shape[1]):
            z[t, j] = -z[t - half, j]


@inner
def _orthogonalise(z: Floats, squares: Floats) -> None:
    """Gram-Schmidt on the rows, each of which keeps its length. ``squares`` is room for the squared lengths."""
    count, dim = z.shape
    for t in range(count):
        squares[t] = _dot(z[t], z[t])
        for earlier in range(t):
            share = _dot(z[t], z[earlier]) / squares[earlier]
            for j in range(dim):
                z[t, j] -= share * z[earlier, j]
        stretch = math.sqrt(squares[t] / _dot(z[t], z[t]))
        for j in range(dim):
            z[t, j] *= stretch


@inner
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


def with_moved(rows: Bools, feedback: Feedback) -> Bools:
    """These rows of the feedback, and those whose points the caller has moved."""
    return rows if feedback.moved is None else rows | feedback.moved
