"""CMA-ES in the box's own coordinates, which also learns from points that come back late."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mlcc_ray._support.jit import loop
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import Feedback, Proposal, Setup, View
from mlcc_ray.layers.cmaes import CMAES, FEWEST_SAMPLES
from mlcc_ray.layers.shared.blas import one_thread
from mlcc_ray.layers.shared.gaussian import Gaussian

NARROWEST = 1e-120
"""As a share of the box. Any narrower, and the squares of whitened distances could overflow."""
INTEGER_SPREAD = 0.15
"""Among real variables, an integer keeps this deviation, so that its neighbours are still tried."""


@dataclass
class BoxedCMAES(CMAES):
    """The CMA-ES of ``auto``. Its accuracy is that of the numbers near the optimum, however wide the box is."""

    _stored = "lower upper updates drawn_at"
    per_trial: ClassVar[tuple[str, ...]] = ("z", "excess", "drawn_at")
    _lean = False

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.lower, self.upper = setup.lower[self.free], setup.upper[self.free]
        widths = self.upper - self.lower
        narrowest = (NARROWEST * widths).clip(min=5e-324)
        if setup.integers is not None and not setup.integers.all():
            narrowest[setup.integers[self.free]] = INTEGER_SPREAD
        self.gaussian = Gaussian(len(self.free), widths, narrowest)
        self.updates = 0
        self.excess: Floats = np.empty(0)

    def propose(self, view: View, targets: Ints) -> Floats | Proposal:
        if not len(self.free):
            return view.population[targets]
        with one_thread(self.gaussian.full):
            if not self.placed:
                self._place(view)
            self.z = self._samples(len(targets))
            points, self.excess = self._inside(self.z)
        self.drawn_at = np.array([self.updates]).repeat(len(points))
        return self._whole(points)

    def learn(self, feedback: Feedback) -> None:
        if not self.placed:
            return
        gaussian = self.gaussian
        with one_thread(gaussian.full or self.z.size > 1000):  # No BLAS shares out a shorter product.
            z = self._whitened(feedback).take(self._order(feedback.values, self.excess), 0)
            if self.inject and _least(feedback.winner_values) < _least(feedback.values):
                foreign = feedback.winners[feedback.winner_values.argmin()][self.free]
                z = np.concatenate([gaussian.whitened(foreign - gaussian.mean)[None], z])
            if len(z) >= FEWEST_SAMPLES:
                gaussian.update(z)
                self.updates += 1

    def _place(self, view: View) -> None:
        better = view.population[view.order[: max(1, len(view.order) // 2)]]
        self.gaussian.place(better[:, self.free], uniform=view.generation == 1)
        self.placed = True

    def _inside(self, z: Floats) -> tuple[Floats, Floats]:
        """The points for ``z``, moved into the box, and how far out each one was."""
        gaussian, points, misses = self.gaussian, np.empty(z.shape), np.empty(z.shape)
        outside = _confine(
            points, misses, gaussian.mean, gaussian.correlated(z), gaussian.scales, self.lower, self.upper
        )
        return points, np.add.reduce(misses, 1) / len(self.free) if outside else np.zeros(len(z))

    def _whole(self, points: Floats) -> Floats:
        if len(self.free) == len(self.setup.lower):
            return points
        whole = np.tile(self.setup.lower, (len(points), 1))
        whole[:, self.free] = points
        return whole

    def _whitened(self, feedback: Feedback) -> Floats:
        """The samples that give the points of ``feedback`` now. The Gaussian may have moved since they were drawn."""
        z, gaussian = self.z, self.gaussian
        if _least(self.drawn_at) < self.updates:
            z = z.copy()
            for row in np.flatnonzero(self.drawn_at < self.updates):
                z[row] = gaussian.whitened(feedback.points[row, self.free] - gaussian.mean)  # type: ignore[index]
        return z

    @staticmethod
    def _order(values: Floats, excess: Floats) -> Ints:
        """Best first. A sample ranks lower the farther it was outside the box."""
        order = values.argsort(kind="stable")
        if np.count_nonzero(excess):
            order = order[(np.arange(len(order)) / len(order) + excess[order]).argsort(kind="stable")]
        return order


def _least(values: Floats | Ints) -> float:
    """The minimum, in a fraction of the time that NumPy's takes for a few numbers."""
    return values.item(values.argmin()) if len(values) else np.inf


@loop
def _confine(
    points: Floats, misses: Floats, mean: Floats, shaped: Floats, scales: Floats, lower: Floats, upper: Floats
) -> bool:
    """Fill ``points`` with the samples clipped to the box, and ``misses`` with the squared deviations cut off."""
    outside = False
    for t in range(len(points)):
        for j in range(len(mean)):
            sample = mean[j] + shaped[t, j] * scales[j]
            points[t, j] = min(max(sample, lower[j]), upper[j])
            misses[t, j] = ((sample - points[t, j]) / scales[j]) ** 2
            outside |= sample != points[t, j]
    return outside
