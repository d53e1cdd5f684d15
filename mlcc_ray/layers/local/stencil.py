"""Finite differences along conjugate directions."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Bools, Floats
from mlcc_ray.layers.local.curvature import conjugate_axes
from mlcc_ray.layers.local.quadratic import Range

EPS = float(np.finfo(float).eps)
RIPPLE = 1e-5 * np.array([1.0, 2.0, 3.0])
"""Where the points that measure noise lie, in steps: so close together that only noise can bend their values."""


def conjugate_steps(x: Floats, hessian: Floats, length: float, longest: Floats, box: Range) -> Floats:
    """D steps from x, as a lower triangular matrix, along each of which ``hessian`` bends by ``length`` squared.

    Such steps are short across a valley and long along it, whatever the variables' units, so every slope is equally
    accurate. No variable moves by more than ``longest``, unless rounding requires it. A variable that is too near a
    bound to move both ways takes no part in the others' steps, and gets one of its own, inwards.
    """
    lower, upper = box
    shortest = 1e3 * EPS * np.abs(x) + 1e-150
    room, inner = np.minimum(x - lower, upper - x), (lower < x) & (x < upper)
    alone = np.maximum(np.minimum(length / np.sqrt(hessian.diagonal()), longest), shortest)
    alone = np.minimum(alone, np.maximum(x - lower, upper - x) / 2)
    steps = np.diag(np.where(upper - x >= x - lower, alone, -alone))
    while inner.any():
        block: Any = ... if inner.all() else np.ix_(inner, inner)
        axes = conjugate_axes(hessian[block])
        lengths = np.minimum(length, 1 / (np.abs(axes) / longest[inner]).max(axis=1))
        axes *= np.maximum(lengths, shortest[inner] / axes.diagonal())[:, None]
        fits = np.abs(axes).max(axis=0) <= room[inner]
        if fits.all():
            steps[block] = axes
            break
        inner[inner] = fits
    return (x + steps) - x


class Stencil(Stateful):
    """The points around x that give the slopes of the objective and of every constraint.

    A plain stencil has one point a direction. A survey has two, which also give the curvature, and three more that
    measure the noise. A direction whose points have all failed is tried again, on the other side and then closer.
    """

    _stored = "x steps survey offsets tries asked laid changes ripple rounding"

    def lay(self, x: Floats, steps: Floats, box: Range, survey: bool, two_sided: bool) -> Floats:
        """Return the first points to evaluate."""
        self.x, self.steps, self.survey = x, steps, survey
        mirrored = ((box[0] <= x - steps) & (x - steps <= box[1])).all(axis=1)
        self.offsets = np.array([np.ones(len(x)), np.where(mirrored, -1.0, 2.0), np.full(len(x), 0.01)])
        """(3, D) where each direction's first, second and third point lie, in steps."""
        self.tries = 2 if survey or two_sided else 1
        self.asked = np.zeros((3, len(x)), bool)
        self.asked[: self.tries] = True
        self.laid = True
        return np.vstack([self._points(), x + RIPPLE[:, None] * steps.sum(axis=0)]) if survey else self._points()

    def tell(self, centre: Floats, values: Floats) -> Floats:
        """Take the values at x and at the last points, NaN if they failed. Return the points that are still needed."""
        count = self.asked.sum()
        if self.laid:
            self.changes, self.ripple = np.full((3, len(self.x), len(centre)), np.nan), values[count:] - centre
            self.rounding, self.laid = EPS * np.abs(centre), False
        self.changes[self.asked] = values[:count] - centre
        self.asked = np.zeros_like(self.asked)
        if self.tries < 3:
            self.asked[self.tries] = np.isnan(self.changes[..., 0]).all(axis=0)
            self.tries += 1
        return self._points()

    def is_covered(self, arrived: Bools) -> bool:
        """Whether those of the last points that have arrived include one for each direction that was asked."""
        covered = np.zeros_like(self.asked)
        covered[self.asked] = arrived[: self.asked.sum()]
        return bool((covered.any(axis=0) == self.asked.any(axis=0)).all())

    def differences(self, expected: Floats) -> tuple[Floats, Floats]:
        """The first and second derivatives along each step, (D, 1 + m) each. The second are NaN where unknown.

        With a single point, the objective's slope is corrected by the ``expected`` second derivative.
        """
        t = self.offsets[..., None]
        secants = self.changes / t
        bends = 2 * (secants[0] - secants[1]) / (t[0] - t[1])
        assumed = np.zeros_like(bends)
        assumed[:, 0] = expected
        first = np.isnan(secants[..., 0]).argmin(axis=0), np.arange(len(self.x))
        slopes = secants[first] - np.where(np.isnan(bends), assumed, bends) * t[first] / 2
        return np.where(np.isfinite(slopes), slopes, 0.0), bends

    def gradients(self, slopes: Floats) -> Floats:
        """(1 + m, D) the gradients that have these slopes along the steps."""
        return np.ascontiguousarray(lapack.dtrtrs(self.steps, slopes, lower=True)[0].T)

    def flat(self) -> Bools:
        """The steps that changed nothing."""
        return np.asarray((np.abs(self.changes[0]) <= 4 * self.rounding).all(axis=1))

    def noise(self, slopes: Floats) -> Floats:
        """A survey's estimate of each value's standard deviation, which is not finite if a point has failed."""
        bends = np.diff(self.ripple, 2, axis=0, prepend=0.0)
        # Two bends that agree closely are curvature after all.
        noise = np.minimum(np.abs(bends).mean(axis=0) / 2, 5 * np.abs(bends[1] - bends[0]))
        # Values that should have moved and did not are rounded or stepped, at some size below that of the slopes.
        stuck = (self.ripple == 0).all(axis=0) & (RIPPLE[-1] * np.abs(slopes.sum(axis=0)) > 100 * self.rounding)
        return np.where(stuck, 1e-3 * np.abs(slopes).mean(axis=0), noise)

    def _points(self) -> Floats:
        return self.x + self.offsets[self.asked][:, None] * self.steps[self.asked.nonzero()[1]]
