"""The end of a fit, with any algorithm: small steps around the best point, from which its uncertainty is computed."""

import contextlib
from typing import TYPE_CHECKING

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.ledger import Ledger
from mlcc_ray.core.plan import Stage
from mlcc_ray.layers.gauss_newton.layer import MOST_VARIABLES
from mlcc_ray.layers.gauss_newton.model import scales, thorough_model
from mlcc_ray.layers.local.starts import movable_reals
from mlcc_ray.layers.shared.blas import one_thread
from mlcc_ray.rules.ending import SEARCH, Ending

if TYPE_CHECKING:
    from mlcc_ray.core.search import Search

JACOBIAN = "jacobian"
ONE_SIDE_FROM, BOTH_SIDES_FROM = 4, 20
"""From so many evaluations for each variable and one more, each variable gets one step, and then two."""
STEP_RANGE = (1e-5, 0.1)
"""The shortest and the longest step, as shares of a variable's scale."""
ABOVE_NOISE = 3
"""A step is this many times as long as one whose curvature is lost in the noise."""


class FinalJacobian(Ending):
    """Keeps up to two evaluations for each real variable. They are the longer, the rougher the residuals have been."""

    @property
    def free(self) -> Ints:
        space = self.settings.space
        return movable_reals(space.lower, space.upper, space.integers)

    @property
    def kept(self) -> int:
        count, budget = len(self.free), self.settings.max_evals
        sides = sum(budget >= least * (count + 1) for least in (ONE_SIDE_FROM, BOTH_SIDES_FROM))
        return sides * count if count <= MOST_VARIABLES else 0

    def current(self) -> Stage:
        if self.phase == SEARCH:
            return self.inner.current()
        return Stage(self.left, self.left, points=self.seeds, awaited=False)

    def advance(self, search: "Search", ledger: Ledger) -> None:
        super().advance(search, ledger)
        if self.left > self.kept:
            self.phase = SEARCH
            self.inner.advance(search, ledger)
        else:
            self.phase, self.seeds = JACOBIAN, None if ledger.x is None else self._around(ledger.x, ledger)

    def _around(self, x: Floats, ledger: Ledger) -> Floats:
        """A step along each variable, and then one to the other side, or a second one if a bound is in the way."""
        free, space = self.free, self.settings.space
        lower, upper = space.lower[free], space.upper[free]
        scale = scales(x[free], lower, upper)
        length = self._length(x, ledger, scale) * (1 + self.number % 7 / 10)  # A repeated point would tell nothing.
        first = np.where(upper - x[free] > x[free] - lower, length, -length) * scale
        second = np.where((lower <= x[free] - first) & (x[free] - first <= upper), -first, 2 * first)
        points = np.tile(x, (2 * len(free), 1))
        points[:, free] += np.vstack([np.diag(first), np.diag(second)])
        return points.clip(space.lower, space.upper)

    def _length(self, x: Floats, ledger: Ledger, scale: Floats) -> float:
        record, finest = ledger.record, 0.0
        rows = record.rows_with_residuals()
        if (centre := ledger.residuals_at(x)) is not None:
            with contextlib.suppress(np.linalg.LinAlgError), one_thread(), np.errstate(all="ignore"):
                model = thorough_model(x, centre, record.points[rows], record.residuals[rows], self.free, scale)
                finest = 0.0 if model is None else model.finest
        return float(np.clip(ABOVE_NOISE * finest, *STEP_RANGE))
