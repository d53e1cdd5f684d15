"""What a descent knows about the objective and the constraints around its current point."""

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Floats
from mlcc_ray.layers.local.curvature import stretched, updated
from mlcc_ray.layers.local.quadratic import Range
from mlcc_ray.layers.local.stencil import EPS, Stencil, conjugate_steps


class Model(Stateful):
    """Gradients, curvature and noise. Values come as rows of 1 + m: the objective, then each constraint."""

    _stored = "box scale hessian noise weights fresh x values blur gradients anchor anchor_value bends"

    def begin(self, x: Floats, values: Floats, box: Range) -> None:
        self.box = box
        self.scale = np.where(x == 0, np.minimum(box[1] - box[0], 1.0), 0.0)
        """How far each variable might sensibly move: a multiple of its size, however wide the box."""
        self.move(x, values)
        self.hessian = np.diag(self.scale**-2.0)
        self.noise = np.zeros(len(values))
        self.weights = np.append(1.0, np.zeros(len(values) - 1))
        """Each value's weight in the Lagrangian: 1, then the multipliers."""
        self.fresh = True
        """Whether the hessian is still only a stand-in for the scale."""

    def move(self, x: Floats, values: Floats) -> None:
        self.x, self.values = x, values
        self.scale = np.maximum(self.scale, np.minimum(self.box[1] - self.box[0], 10 * np.abs(x) + 1e-100))

    @property
    def constrained(self) -> bool:
        """Whether a constraint holds the step back."""
        return bool(self.weights[1:].any())

    def first_steps(self) -> Floats:
        """Steps along the axes, wide enough to see through ripples, but less so if constraints need true slopes."""
        length = 0.1 if len(self.values) == 1 else 0.03
        return conjugate_steps(self.x, np.diag(self.scale**-2.0), length, self.scale, self.box)

    def steps(self, reach: float, survey: bool) -> tuple[Floats, bool]:
        """The steps of a stencil around x, and whether it has to be a survey.

        They are a tiny part of ``reach``, the last move's length as the hessian measures it, until noise, or rounding
        near the end, would spoil forward differences.
        """
        blur = self.blur @ np.abs(self.weights)
        if survey or 3000 * len(self.x) * blur > reach * reach:
            length, longest, survey = max(8 * blur**0.5, 0.1 * reach), 0.1, True
        else:
            rough = (self.noise > 1e-8 * (np.abs(self.gradients) @ self.scale)).any()
            length, longest = max(2 * blur**0.5, 1e-5 * reach), 0.1 if rough else 1e-4
        return conjugate_steps(self.x, self.hessian, length, longest * self.scale, self.box), survey

    def widen(self, stencil: Stencil) -> bool:
        """Give the whole box to each variable whose own size was too small a scale to show. Say if there is one."""
        width = self.box[1] - self.box[0]
        hidden = stencil.flat() & (self.scale < width)
        self.scale = np.where(hidden, width, self.scale)
        return bool(hidden.any())

    def absorb(self, stencil: Stencil, secant: bool) -> None:
        """Learn from a finished stencil around x, and with ``secant`` from the gradients' change since the last."""
        steps = stencil.steps
        slopes, bends = stencil.differences(np.zeros(len(steps)) if self.fresh else self.curvature(steps))
        gradients = stencil.gradients(slopes)
        if secant and not self.fresh:
            self._update(gradients)
        if stencil.survey:
            noise = stencil.noise(slopes)
            self.noise = np.where(np.isfinite(noise), noise, self.noise)
        self.gradients, self.anchor, self.anchor_value = gradients, self.x, self.values[0]
        self.blur = self.noise + EPS * (np.abs(self.values) + np.abs(gradients) @ np.abs(self.x))
        """How far each value is in doubt, from noise and rounding."""
        if self.fresh:
            self.bends = np.nan_to_num(bends) / np.square(steps.diagonal())[:, None]
            self.guess_hessian()
        elif stencil.survey:
            expected, seen = self.curvature(steps), np.abs(bends @ self.weights)
            doubt = 3 * self.blur @ np.abs(self.weights)
            factors = np.nan_to_num(expected.clip(seen - doubt, seen + doubt) / expected, nan=1.0)
            self.hessian = stretched(self.hessian, steps, factors.clip(0.01, 1e8))

    def guess_hessian(self) -> None:
        """Take the curvature along each axis from the first survey, but enough to keep a step within the scale."""
        pulls = np.abs(self.gradients[0]) * self.scale
        # Constraints can move a variable that the objective leaves alone, and that must not come for free.
        common = (0.3 if len(self.values) > 1 else 1e-4) * pulls.max() or 1.0
        least = np.maximum(2 * pulls, common) / self.scale**2
        self.hessian = np.diag(np.fmax(np.abs(self.bends @ self.weights), least).clip(1e-300, 1e300))

    def curvature(self, steps: Floats) -> Floats:
        """The second derivative that the hessian expects along each step."""
        return np.abs(((steps @ self.hessian) * steps).sum(axis=-1))

    def _update(self, gradients: Floats) -> None:
        step, change = self.x - self.anchor, self.weights @ (gradients - self.gradients)
        if not self.constrained and (seen := step @ change) > 0:
            # The cubic through both values and slopes has the curvature at the new point (Zhang, Deng and Chen 1999).
            extra = 3 * (2 * (self.anchor_value - self.values[0]) + (gradients[0] + self.gradients[0]) @ step)
            if abs(extra) > 30 * self.blur[0]:
                change *= min(max(1 + extra / seen, 0.3), 3.0)
        self.hessian = updated(self.hessian, step, change, self.constrained)
