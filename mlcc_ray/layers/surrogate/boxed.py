"""CMA-ES in the box's own coordinates, which also learns from points that come back late."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mlcc_ray._support.jit import loop
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import Feedback, Proposal, Setup, View
from mlcc_ray.layers.cmaes import CMAES, FEWEST_SAMPLES, with_moved
from mlcc_ray.layers.shared.blas import one_thread
from mlcc_ray.layers.shared.gaussian import Gaussian

NARROWEST = 1e-120
"""The least deviation, as a share of the box. With less, the squares of whitened distances could overflow."""
LEAST_POSITIVE = 5e-324
"""The smallest positive float. No deviation falls below it, however narrow the box is."""
INTEGER_DEVIATION = 0.15
"""Among real variables, an integer keeps at least this deviation, so that its neighbours are still tried."""
LARGEST_UNTHREADED = 1000
"""No BLAS uses several threads for a product with at most this many entries, so they need no limit."""


@dataclass
class BoxedCMAES(CMAES):
    """The CMA-ES of ``auto``. Its accuracy is that of the numbers near the optimum, however wide the box is."""

    _stored = "lower upper updates drawn_at"
    per_trial: ClassVar[tuple[str, ...]] = ("z", "excess", "drawn_at")

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.lower, self.upper = setup.lower[self.free], setup.upper[self.free]
        widths = self.upper - self.lower
        narrowest = (NARROWEST * widths).clip(min=LEAST_POSITIVE)
        if setup.integers is not None and not setup.integers.all():
            narrowest[setup.integers[self.free]] = INTEGER_DEVIATION
        self.gaussian = Gaussian(len(self.free), widths, narrowest)
        self.updates = 0
        """How often the distribution has been updated. ``drawn_at`` holds this count for each sample."""
        self.excess: Floats = np.empty(0)
        """The mean square of how far each sample lay outside the box, in standard deviations."""

    def propose(self, view: View, targets: Ints) -> Floats | Proposal:
        if not len(self.free):
            return view.population[targets]
        with one_thread(self.gaussian.full):
            if not self.placed:
                self._place(view)
            self.z = self._samples(len(targets))
            points, self.excess = self._points_in_box(self.z)
        self.drawn_at = np.array([self.updates]).repeat(len(points))
        return self._with_fixed(points)

    def learn(self, feedback: Feedback) -> None:
        if not self.placed:
            return
        gaussian = self.gaussian
        with one_thread(gaussian.full or self.z.size > LARGEST_UNTHREADED):
            z = self._current_samples(feedback).take(self._ranking(feedback.values, self.excess), 0)
            if self.inject and _least(feedback.winner_values) < _least(feedback.values):
                foreign = feedback.winners[feedback.winner_values.argmin()][self.free]
                z = np.concatenate([gaussian.whitened(foreign - gaussian.mean)[None], z])
            if len(z) >= FEWEST_SAMPLES:
                gaussian.update(z)
                self.updates += 1

    def _place(self, view: View) -> None:
        """Start the distribution from the better half of the population."""
        better = view.population[view.order[: max(1, len(view.order) // 2)]]
        self.gaussian.place(better[:, self.free], uniform=view.generation == 1)
        self.placed = True

    def _points_in_box(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the points for the samples ``z``, clipped to the box, and the excess of each."""
        gaussian, points, misses = self.gaussian, np.empty(z.shape), np.empty(z.shape)
        outside = _clip_to_box(
            points, misses, gaussian.mean, gaussian.correlated(z), gaussian.scales, self.lower, self.upper
        )
        return points, np.add.reduce(misses, 1) / len(self.free) if outside else np.zeros(len(z))

    def _with_fixed(self, points: Floats) -> Floats:
        """Return points of the free variables with the fixed variables filled in."""
        if len(self.free) == len(self.setup.lower):
            return points
        whole = np.tile(self.setup.lower, (len(points), 1))
        whole[:, self.free] = points
        return whole

    def _current_samples(self, feedback: Feedback) -> Floats:
        """Return the points of ``feedback`` as samples of the current distribution, which may have moved on."""
        z, gaussian = self.z, self.gaussian
        if feedback.moved is not None or _least(self.drawn_at) < self.updates:
            z = z.copy()
            for row in np.flatnonzero(with_moved(self.drawn_at < self.updates, feedback)):
                z[row] = gaussian.whitened(feedback.points[row, self.free] - gaussian.mean)  # type: ignore[index]
        return z

    @staticmethod
    def _ranking(values: Floats, excess: Floats) -> Ints:
        """Return the samples' rows, best first. A sample ranks lower the farther it was outside the box."""
        order = values.argsort(kind="stable")
        if np.count_nonzero(excess):
            order = order[(np.arange(len(order)) / len(order) + excess[order]).argsort(kind="stable")]
        return order


def _least(values: Floats | Ints) -> float:
    """Return the minimum, in a fraction of the time that NumPy's takes for a few numbers."""
    return values.item(values.argmin()) if len(values) else np.inf


@loop
def _clip_to_box(
    points: Floats, misses: Floats, mean: Floats, correlated: Floats, scales: Floats, lower: Floats, upper: Floats
) -> bool:
    """Fill ``points`` with the samples clipped to the box, and ``misses`` with the squared deviations cut off."""
    outside = False
    for t in range(len(points)):
        for j in range(len(mean)):
            sample = mean[j] + correlated[t, j] * scales[j]
            points[t, j] = min(max(sample, lower[j]), upper[j])
            misses[t, j] = ((sample - points[t, j]) / scales[j]) ** 2
            outside |= sample != points[t, j]
    return outside
