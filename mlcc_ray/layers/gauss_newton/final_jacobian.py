"""The end of a fit, with any algorithm: small steps around the best point, from which its uncertainty is computed."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.ledger import Ledger
from mlcc_ray.core.plan import Stage
from mlcc_ray.layers.gauss_newton.layer import MOST_VARIABLES
from mlcc_ray.layers.gauss_newton.model import scales
from mlcc_ray.layers.local.starts import movable_reals
from mlcc_ray.rules.ending import SEARCH, Ending

if TYPE_CHECKING:
    from mlcc_ray.core.search import Search

ROUGHNESS, JACOBIAN = "roughness", "jacobian"
PROBES = 3
"""The points on a line whose third difference shows the noise, and hardly the curvature."""
ONE_SIDE_FROM, BOTH_SIDES_FROM = 4, 20
"""From so many evaluations for each variable and two more, each variable gets one step, and then two."""
SHORTEST, UNKNOWN, ROUGH = 1e-5, 3e-4, 1e-2
"""The steps for smooth residuals, for those of which it is not known, and for rough ones, as shares of the scales."""
MOSTLY_NOISE = 0.3
"""The residuals are rough if their third difference over the shortest steps exceeds this share of the first."""


class FinalJacobian(Ending):
    """Keeps a step along each real variable. A larger budget pays for two, and for probes of the roughness first."""

    _stored = "centre"
    centre: Floats | None
    """The residuals at the point from which the roughness is measured."""

    @property
    def free(self) -> Ints:
        space = self.settings.space
        return movable_reals(space.lower, space.upper, space.discrete)

    def _free_at(self, x: Floats) -> Ints:
        """Those that are active at x, or else one that is not."""
        free = self.free[self.settings.space.active(x)[self.free]]
        return free if len(free) else self.free[:1]

    @property
    def steps(self) -> int:
        count = len(self.free)
        sides = sum(self.settings.max_evals >= least * (count + 2) for least in (ONE_SIDE_FROM, BOTH_SIDES_FROM))
        return sides * count if count <= MOST_VARIABLES else 0

    @property
    def kept(self) -> int:
        """The other workers of an asynchronous run get spare points while the probes are out."""
        spares = min(self.settings.workers - 1, self.settings.max_evals // 20)
        return self.steps + (PROBES + spares) * (self.steps > len(self.free))

    def reserve(self) -> int:
        return self.steps if self.phase == ROUGHNESS else super().reserve()

    def current(self) -> Stage:
        if self.phase == SEARCH:
            return self.inner.current()
        size = PROBES if self.phase == ROUGHNESS else self.left
        return Stage(size, size, points=self.seeds, awaited=self.phase == ROUGHNESS)

    def advance(self, search: "Search", ledger: Ledger) -> None:
        probes = self.seeds
        super().advance(search, ledger)
        if self.left > self.kept:
            self.phase = SEARCH
            self.inner.advance(search, ledger)
        elif (x := ledger.x) is None:
            self.phase = JACOBIAN
        elif self.phase == SEARCH and self.left >= self.steps + PROBES:
            self.phase, self.centre = ROUGHNESS, ledger.incumbent.residuals
            self.seeds = np.tile(x, (PROBES, 1))
            free = self._free_at(x)
            self.seeds[:, free] += np.outer(1 + np.arange(PROBES), self._inward(x, SHORTEST / np.sqrt(len(free))))
        else:
            length = self._length(probes, ledger) if self.phase == ROUGHNESS else UNKNOWN
            self.phase, self.seeds = JACOBIAN, self._around(x, length)

    def _inward(self, x: Floats, length: float) -> Floats:
        """A step for each variable, away from its nearer bound. It varies, as a repeated point would tell nothing."""
        free = self._free_at(x)
        x, lower, upper = (own[free] for own in (x, self.settings.space.lower, self.settings.space.upper))
        return np.where(upper - x > x - lower, length, -length) * scales(x, lower, upper) * (1 + self.number % 7 / 10)

    def _length(self, probes: Any, ledger: Ledger) -> float:
        """The root of the noise's share of the slopes, which balances the two errors of a difference."""
        line = [self.centre, *map(ledger.residuals_at, self.settings.space.canonical(probes, ledger.skips_repeats))]
        if any(residuals is None for residuals in line):
            return UNKNOWN
        slope, noise = (np.linalg.norm(np.nan_to_num(np.diff(np.array(line), order, axis=0)[0])) for order in (1, 3))
        return ROUGH if noise >= MOSTLY_NOISE * slope else max(SHORTEST, float(np.sqrt(SHORTEST * noise / slope)))

    def _around(self, x: Floats, length: float) -> Floats:
        """A step along each variable, and then one to the other side, or a second one if a bound is in the way."""
        free, space, first = self._free_at(x), self.settings.space, self._inward(x, length)
        back = x[free] - first
        second = np.where((space.lower[free] <= back) & (back <= space.upper[free]), -first, 2 * first)
        points = np.tile(x, (2 * len(free), 1))
        points[:, free] += np.vstack([np.diag(first), np.diag(second)])
        return points
