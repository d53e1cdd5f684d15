"""What a descent knows about the objective and the constraints around its current point."""

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Floats
from mlcc_ray.layers.local.curvature import bfgs_update, rescale_along
from mlcc_ray.layers.local.quadratic import Range
from mlcc_ray.layers.local.stencil import EPS, Stencil, conjugate_steps

SCALE_PER_SIZE = 10
"""A variable's scale is this many times its largest absolute value so far, but at most the width of the box."""
SCALE_AT_ZERO = 0.1
"""A variable that starts at 0 has no size yet, so its scale is this share of the width."""
LEAST_SCALE = 1e-100
"""This is added to each scale, so that its inverse square stays finite."""

# The lengths of finite-difference steps.
FIRST_STEP = 0.1
"""The first stencil's steps are this share of the scale, which is long enough to average over small local minima."""
FIRST_CONSTRAINED_STEP = 0.03
"""With constraints they are only this share, because constraints need accurate slopes."""
FORWARD_DIFFERENCE_MARGIN = 3000
"""Forward differences serve while the last step's squared norm is this many uncertainties for each variable."""
FIRST_ORDER_SHARE, SECOND_ORDER_SHARE = 1e-5, 0.1
"""The steps of a stencil of each order are this share of the descent's last step."""
FIRST_ORDER_FLOOR, SECOND_ORDER_FLOOR = 2, 8
"""Their norm is at least this many times the square root of the Lagrangian's uncertainty."""
LONGEST_STEP = 0.1
"""They move no variable by more than this share of its scale."""
LONGEST_SMOOTH_STEP = 1e-4
"""In a first-order stencil on a smooth function, the limit is this share."""
SMOOTH_NOISE = 1e-8
"""A function is smooth if its noise is at most this share of its linear change over the scale."""

# The Hessian.
FIRST_NEWTON_STEP = 0.5
"""The first Hessian is large enough that Newton's step moves no variable by more than this share of its scale."""
LEAST_CURVATURE, LEAST_CONSTRAINED_CURVATURE = 1e-4, 0.3
"""In units of the scales, each first curvature is at least this share of the objective's steepest slope."""
CURVATURE_RANGE = (1e-300, 1e300)
"""The first curvatures are clipped to this range, so that they and their inverses are finite."""
CURVATURE_TOLERANCE = 3
"""A measured curvature corrects the Hessian as far as the two differ by more than this many uncertainties."""
RESCALING_RANGE = (0.01, 1e8)
"""Such a correction multiplies a curvature by a factor in this range."""
CUBIC_SIGNIFICANCE = 30
"""The cubic correction of the secant equation applies if it exceeds this many uncertainties of the objective."""
LEAST_CUBIC_FACTOR, MOST_CUBIC_FACTOR = 0.3, 3.0
"""It multiplies the gradient's change by a factor between these."""


class LocalModel(Stateful):
    """The gradients of all values at x, a quasi-Newton Hessian of the Lagrangian, and each value's noise."""

    _stored = """
        box scale hessian noise lagrange_weights is_initial x values uncertainty gradients previous_x
        previous_objective axial_curvatures
    """

    def begin(self, x: Floats, values: Floats, box: Range) -> None:
        self.box = box
        self.scale = np.where(x == 0, SCALE_AT_ZERO * (box[1] - box[0]), 0.0)
        """How far each variable might sensibly move. It follows the variable's size, however wide the box is."""
        self.move(x, values)
        self.hessian = np.diag(self.scale**-2.0)
        self.noise = np.zeros(len(values))
        self.lagrange_weights = np.append(1.0, np.zeros(len(values) - 1))
        """Each value's weight in the Lagrangian: 1 for the objective, then the multipliers."""
        self.is_initial = True
        """Whether the first step is still to be computed. Until then, the Hessian only reflects the scale."""

    def move(self, x: Floats, values: Floats) -> None:
        self.x, self.values = x, values
        sizes = SCALE_PER_SIZE * np.abs(x) + LEAST_SCALE
        self.scale = np.maximum(self.scale, np.minimum(self.box[1] - self.box[0], sizes))

    @property
    def has_active_constraint(self) -> bool:
        return bool(self.lagrange_weights[1:].any())

    def first_steps(self) -> Floats:
        """Return the steps of the first stencil, which lie along the axes."""
        length = FIRST_STEP if len(self.values) == 1 else FIRST_CONSTRAINED_STEP
        return conjugate_steps(self.x, np.diag(self.scale**-2.0), length, self.scale, self.box)

    def stencil_steps(self, step_norm: float, second_order: bool) -> tuple[Floats, bool]:
        """Return the steps of a stencil around x, and whether the stencil has to be of second order.

        ``step_norm`` is the length of the descent's last step in the Hessian's norm. The stencil's steps are a tiny
        part of that, until noise, or rounding near the end, would spoil forward differences.
        """
        uncertainty = self.uncertainty @ np.abs(self.lagrange_weights)
        if second_order or FORWARD_DIFFERENCE_MARGIN * len(self.x) * uncertainty > step_norm * step_norm:
            length = max(SECOND_ORDER_FLOOR * uncertainty**0.5, SECOND_ORDER_SHARE * step_norm)
            longest, second_order = LONGEST_STEP, True
        else:
            length = max(FIRST_ORDER_FLOOR * uncertainty**0.5, FIRST_ORDER_SHARE * step_norm)
            rough = (self.noise > SMOOTH_NOISE * (np.abs(self.gradients) @ self.scale)).any()
            longest = LONGEST_STEP if rough else LONGEST_SMOOTH_STEP
        return conjugate_steps(self.x, self.hessian, length, longest * self.scale, self.box), second_order

    def widen_scale(self, stencil: Stencil) -> bool:
        """Make the box's width the scale of each variable whose step changed nothing. Return whether any scale grew."""
        width = self.box[1] - self.box[0]
        too_small = stencil.flat() & (self.scale < width)
        self.scale = np.where(too_small, width, self.scale)
        return bool(too_small.any())

    def update(self, stencil: Stencil, use_secant: bool) -> None:
        """Learn from a finished stencil around x. With ``use_secant``, also make a BFGS update for the last step."""
        steps = stencil.steps
        slopes, curvatures = stencil.derivatives(np.zeros(len(steps)) if self.is_initial else self.curvature(steps))
        gradients = stencil.gradients(slopes)
        if use_secant and not self.is_initial:
            self._secant_update(gradients)
        if stencil.second_order:
            noise = stencil.noise(slopes)
            self.noise = np.where(np.isfinite(noise), noise, self.noise)
        self.gradients, self.previous_x, self.previous_objective = gradients, self.x, self.values[0]
        self.uncertainty = self.noise + EPS * (np.abs(self.values) + np.abs(gradients) @ np.abs(self.x))
        """The likely error of each value, from its noise and from the rounding of the value and of x."""
        if self.is_initial:
            self.axial_curvatures = np.nan_to_num(curvatures) / np.square(steps.diagonal())[:, None]
            """(D, 1 + m) each value's second derivative along each axis, at the start of the descent."""
            self.initialise_hessian()
        elif stencil.second_order:
            expected, measured = self.curvature(steps), np.abs(curvatures @ self.lagrange_weights)
            tolerance = CURVATURE_TOLERANCE * self.uncertainty @ np.abs(self.lagrange_weights)
            factors = np.nan_to_num(expected.clip(measured - tolerance, measured + tolerance) / expected, nan=1.0)
            self.hessian = rescale_along(self.hessian, steps, factors.clip(*RESCALING_RANGE))

    def initialise_hessian(self) -> None:
        """Take the Lagrangian's curvature along each axis, but at least enough to keep a step within the scale."""
        slopes = np.abs(self.gradients[0]) * self.scale
        # Constraints can move a variable that the objective does not depend on, and such a move must have a cost.
        floor = (LEAST_CONSTRAINED_CURVATURE if len(self.values) > 1 else LEAST_CURVATURE) * slopes.max() or 1.0
        least = np.maximum(slopes / FIRST_NEWTON_STEP, floor) / self.scale**2
        measured = np.abs(self.axial_curvatures @ self.lagrange_weights)
        self.hessian = np.diag(np.fmax(measured, least).clip(*CURVATURE_RANGE))

    def curvature(self, steps: Floats) -> Floats:
        """Return the second derivative that the Hessian predicts along each step, which is the step's squared norm."""
        return np.abs(((steps @ self.hessian) * steps).sum(axis=-1))

    def _secant_update(self, gradients: Floats) -> None:
        step, change = self.x - self.previous_x, self.lagrange_weights @ (gradients - self.gradients)
        if not self.has_active_constraint and (observed := step @ change) > 0:
            # The cubic through both values and slopes has the curvature at the new point (Zhang, Deng and Chen 1999).
            cubic = 3 * (2 * (self.previous_objective - self.values[0]) + (gradients[0] + self.gradients[0]) @ step)
            if abs(cubic) > CUBIC_SIGNIFICANCE * self.uncertainty[0]:
                change *= min(max(1 + cubic / observed, LEAST_CUBIC_FACTOR), MOST_CUBIC_FACTOR)
        self.hessian = bfgs_update(self.hessian, step, change, self.has_active_constraint)
