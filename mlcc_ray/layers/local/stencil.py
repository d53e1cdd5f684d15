"""Finite differences along conjugate directions."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Bools, Floats
from mlcc_ray.layers.local.curvature import conjugate_axes
from mlcc_ray.layers.local.quadratic import Range

EPS = float(np.finfo(float).eps)
SHORTEST_RELATIVE_STEP = 1e3 * EPS
"""A step changes its variable by at least this share of its size, so that rounding does not swallow the step."""
SHORTEST_STEP = 1e-150
"""The least step of a variable that is 0. The square of a shorter one could underflow."""
TRIES = 3
"""A direction has this many points: a step ahead, one behind (two ahead at a bound), and one close to x."""
CLOSE_OFFSET = 0.01
"""The last of those points lies this share of a step from x."""
NOISE_OFFSETS = 1e-5 * np.array([1.0, 2.0, 3.0])
"""The noise probes lie this many steps from x, so close together that their second differences are all noise."""
FLAT_ROUNDINGS = 4
"""A change of at most this many rounding errors counts as no change."""
CURVATURE_AGREEMENT = 5
"""Second differences that agree are curvature, so the noise is at most this many times their disagreement."""
VISIBLE_ROUNDINGS = 100
"""If the noise probes show no change where the slope predicts this many rounding errors, the value is quantised."""
QUANTISATION_SHARE = 1e-3
"""The noise of a quantised value is taken to be this share of its mean change over one step."""


def conjugate_steps(x: Floats, hessian: Floats, length: float, longest: Floats, box: Range) -> Floats:
    """Return D conjugate steps from x, as a lower triangular matrix. Each has ``length`` in the norm of ``hessian``.

    Such steps are short across a valley and long along it, whatever the variables' units, so every slope is equally
    accurate. No variable moves by more than ``longest``, unless rounding requires it. A variable that is too near a
    bound to move both ways takes no part in the others' steps, and gets one of its own, away from the bound.
    """
    lower, upper = box
    shortest = SHORTEST_RELATIVE_STEP * np.abs(x) + SHORTEST_STEP
    room, interior = np.minimum(x - lower, upper - x), (lower < x) & (x < upper)
    axial = np.maximum(np.minimum(length / np.sqrt(hessian.diagonal()), longest), shortest)
    axial = np.minimum(axial, np.maximum(x - lower, upper - x) / 2)
    steps = np.diag(np.where(upper - x >= x - lower, axial, -axial))
    while interior.any():
        block: Any = ... if interior.all() else np.ix_(interior, interior)
        axes = conjugate_axes(hessian[block])
        lengths = np.minimum(length, 1 / (np.abs(axes) / longest[interior]).max(axis=1))
        axes *= np.maximum(lengths, shortest[interior] / axes.diagonal())[:, None]
        fits = np.abs(axes).max(axis=0) <= room[interior]
        if fits.all():
            steps[block] = axes
            break
        interior[interior] = fits
    return (x + steps) - x  # These are the steps that remain after rounding.


class Stencil(Stateful):
    """The points around x that give the slopes of the objective and of every constraint.

    A first-order stencil needs one point in each direction. A second-order stencil has two, which also give the
    curvature, and three probes that measure the noise. A direction whose points have all failed is tried again, first
    on the other side and then closer to x.
    """

    _stored = "x steps second_order offsets tries asked first_round changes probe_changes rounding"

    def begin(self, x: Floats, steps: Floats, box: Range, second_order: bool, two_sided: bool) -> Floats:
        """Return the first points to evaluate. With ``two_sided``, even a first-order stencil has two a direction."""
        self.x, self.steps, self.second_order = x, steps, second_order
        can_mirror = ((box[0] <= x - steps) & (x - steps <= box[1])).all(axis=1)
        self.offsets = np.array([np.ones(len(x)), np.where(can_mirror, -1.0, 2.0), np.full(len(x), CLOSE_OFFSET)])
        """(TRIES, D) where each direction's first, second and third point lie, in steps."""
        self.tries = 2 if second_order or two_sided else 1
        self.asked = np.zeros((TRIES, len(x)), bool)
        """(TRIES, D) the points whose values the next `tell` brings."""
        self.asked[: self.tries] = True
        self.first_round = True
        if second_order:
            return np.vstack([self._asked_points(), x + NOISE_OFFSETS[:, None] * steps.sum(axis=0)])
        return self._asked_points()

    def tell(self, centre: Floats, values: Floats) -> Floats:
        """Take the values at x and at the last points, NaN if they failed. Return the points that are still needed."""
        count = self.asked.sum()
        if self.first_round:
            self.changes = np.full((TRIES, len(self.x), len(centre)), np.nan)
            """(TRIES, D, 1 + m) the values at each point minus those at x, or NaN where they are unknown."""
            self.probe_changes = values[count:] - centre
            self.rounding, self.first_round = EPS * np.abs(centre), False
        self.changes[self.asked] = values[:count] - centre
        self.asked = np.zeros_like(self.asked)
        if self.tries < TRIES:
            self.asked[self.tries] = np.isnan(self.changes[..., 0]).all(axis=0)
            self.tries += 1
        return self._asked_points()

    def is_covered(self, arrived: Bools) -> bool:
        """Whether those of the last points that have arrived include one for each direction that was asked."""
        covered = np.zeros_like(self.asked)
        covered[self.asked] = arrived[: self.asked.sum()]
        return bool((covered.any(axis=0) == self.asked.any(axis=0)).all())

    def derivatives(self, expected: Floats) -> tuple[Floats, Floats]:
        """Return the first and second derivatives along each step, (D, 1 + m) each. The second are NaN if unknown.

        Where a direction has a single point, the objective's slope is corrected by the ``expected`` second derivative.
        """
        t = self.offsets[..., None]
        secants = self.changes / t
        curvatures = 2 * (secants[0] - secants[1]) / (t[0] - t[1])
        assumed = np.zeros_like(curvatures)
        assumed[:, 0] = expected
        first = np.isnan(secants[..., 0]).argmin(axis=0), np.arange(len(self.x))
        slopes = secants[first] - np.where(np.isnan(curvatures), assumed, curvatures) * t[first] / 2
        return np.where(np.isfinite(slopes), slopes, 0.0), curvatures

    def gradients(self, slopes: Floats) -> Floats:
        """Return the (1 + m, D) gradients that have these slopes along the steps."""
        return np.ascontiguousarray(lapack.dtrtrs(self.steps, slopes, lower=True)[0].T)

    def flat(self) -> Bools:
        """Mark the steps that changed no value."""
        return np.asarray((np.abs(self.changes[0]) <= FLAT_ROUNDINGS * self.rounding).all(axis=1))

    def noise(self, slopes: Floats) -> Floats:
        """Estimate each value's standard deviation from the noise probes. It is not finite if a probe has failed."""
        second = np.diff(self.probe_changes, 2, axis=0, prepend=0.0)
        noise = np.minimum(np.abs(second).mean(axis=0) / 2, CURVATURE_AGREEMENT * np.abs(second[1] - second[0]))
        should_change = NOISE_OFFSETS[-1] * np.abs(slopes.sum(axis=0)) > VISIBLE_ROUNDINGS * self.rounding
        quantised = (self.probe_changes == 0).all(axis=0) & should_change
        return np.where(quantised, QUANTISATION_SHARE * np.abs(slopes).mean(axis=0), noise)

    def _asked_points(self) -> Floats:
        return self.x + self.offsets[self.asked][:, None] * self.steps[self.asked.nonzero()[1]]
