"""The direction of a descent's next step, and the merit function that compares the points along it."""

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Floats
from mlcc_ray.layers.local.curvature import conjugate_axes
from mlcc_ray.layers.local.model import LocalModel
from mlcc_ray.layers.local.quadratic import Range, distance_outside, newton_step, relative_to, restoration_step

FIRST_ROUNDING_MARGIN = 16
"""At first, a step aims this many rounding errors inside each limit."""
NOISE_MARGIN = 2
"""In addition, it aims this many standard deviations of the constraint's noise inside."""
PENALTY_FACTOR = 1.5
"""A constraint's penalty is at least this many times its multiplier. Above 1, the merit falls along the step."""
CORRECTION_THRESHOLD = 0.05
"""A second-order correction is made if the full step's penalties exceed this share of the predicted gain."""
DAMPING_SHARE, LEAST_DAMPING = 0.03, 1e-5
"""The damping of a restoration step is this share of the merit, but no less than the second number."""


class SQPStep(Stateful):
    """The step of sequential quadratic programming, with the objective plus an L1 penalty as its merit function.

    When the linearised constraints contradict each other, it turns to feasibility restoration, in which the step and
    the merit ignore the objective. It aims a little inside each limit, since a point that misses one by a rounding
    error is infeasible.
    """

    _stored = "limits inner_limits penalties restoring uncertainty rounding_margin constraint_scales direction slope"

    def begin(self, limits: Range) -> None:
        self.limits = self.inner_limits = limits
        """The constraints' true limits, and the slightly tighter ones that steps aim for."""
        self.penalties = np.zeros(len(limits[0]))
        self.restoring = False
        self.uncertainty = 0.0
        """The likely error of the merit, from noise and rounding."""
        self.rounding_margin = FIRST_ROUNDING_MARGIN
        """How many rounding errors the inner limits lie inside the true ones."""

    def is_feasible(self, values: Floats) -> bool:
        return bool(((self.limits[0] <= values[1:]) & (values[1:] <= self.limits[1])).all())

    def misses(self, values: Floats) -> Floats:
        """Return by how much each constraint lies outside its inner limits."""
        return distance_outside(self.inner_limits, values[..., 1:])

    def merit(self, values: Floats) -> Floats:
        if self.restoring:
            return np.linalg.norm(self.misses(values) / self.constraint_scales, axis=-1)
        return values[..., 0] + self.misses(values) @ self.penalties if len(self.penalties) else values[..., 0]

    def compute(self, model: LocalModel) -> None:
        """Set ``direction``, the merit's ``slope`` along it, its ``uncertainty``, and the model's multipliers."""
        lower, upper = self.limits
        margin = self.rounding_margin * (model.uncertainty[1:] - model.noise[1:]) + NOISE_MARGIN * model.noise[1:]
        margin = np.minimum(margin, (upper - lower) / 2)
        self.inner_limits = lower + margin, upper - margin
        found = self._solve(model, model.values[1:])
        if model.is_initial and found is not None and found[1].any():
            # With the first multipliers, the Hessian can include the curvature of the active constraints.
            model.lagrange_weights = np.append(1.0, found[1])
            model.initialise_hessian()
            found = self._solve(model, model.values[1:])
        if found is not None:
            self.direction, multipliers = found
            model.lagrange_weights, least = np.append(1.0, multipliers), PENALTY_FACTOR * np.abs(multipliers)
            self.penalties, self.restoring = np.maximum(least, (least + self.penalties) / 2), False  # Powell's rule
        elif self.is_feasible(model.values):
            self.direction, self.restoring = np.zeros(len(model.x)), False
        else:
            self.direction = self._restore(model)
        self.slope = float(self.merit(model.values + model.gradients @ self.direction) - self.merit(model.values))
        errors = model.uncertainty
        self.uncertainty = 0.0 if self.restoring else float(errors[0] + errors[1:] @ self.penalties)

    def second_order_correction(self, model: LocalModel, reached: Floats) -> Floats | None:
        """Return what to add to the full step, whose values are ``reached``, to undo the constraints' curvature.

        The result is None if no correction is needed, or if it would be longer than the step itself.
        """
        if self.restoring or not self.misses(reached) @ self.penalties > -CORRECTION_THRESHOLD * self.slope:
            return None
        found = self._solve(model, reached[1:] - model.gradients[1:] @ self.direction)
        if found is None:
            return None
        correction = found[0] - self.direction
        is_shorter = np.linalg.norm(correction / model.scale) < np.linalg.norm(self.direction / model.scale)
        return correction if is_shorter else None

    def _solve(self, model: LocalModel, constraints: Floats) -> tuple[Floats, Floats] | None:
        """Solve the quadratic subproblem in which the constraints have these values at x."""
        limits, box = relative_to(self.inner_limits, constraints), relative_to(model.box, model.x)
        return newton_step(conjugate_axes(model.hessian), model.gradients[0], model.gradients[1:], limits, box)

    def _restore(self, model: LocalModel) -> Floats:
        """Return a step of feasibility restoration. The constraints' scales are fixed when restoration begins."""
        jacobian = model.gradients[1:]
        if not self.restoring:
            norms = np.linalg.norm(jacobian * model.scale, axis=1)
            self.constraint_scales = np.where(norms > 0, norms, np.maximum(self.misses(model.values), 1.0))
            self.restoring = True
        scales, (lower, upper) = self.constraint_scales, relative_to(self.inner_limits, model.values[1:])
        limits, box = (lower / scales, upper / scales), relative_to(model.box, model.x)
        damping = max(DAMPING_SHARE * float(self.merit(model.values)), LEAST_DAMPING)
        step = restoration_step(model.scale, jacobian / scales[:, None], limits, box, damping)
        return np.zeros(len(model.x)) if step is None else step
