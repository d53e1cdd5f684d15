"""Which way a descent goes next, and the merit by which it compares the points on that way."""

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Floats
from mlcc_ray.layers.local.curvature import conjugate_axes
from mlcc_ray.layers.local.model import Model
from mlcc_ray.layers.local.quadratic import Range, less, newton_step, restoring_step


class Course(Stateful):
    """The step of sequential quadratic programming, with the objective plus a penalty for each miss as its merit.

    When the linearised constraints contradict each other it is *restoring*: step and merit then ignore the objective.
    It aims a little inside each limit, since a point is feasible only if it meets them exactly.
    """

    _stored = "limits aims penalties restoring blur caution norms direction slope"

    def begin(self, limits: Range) -> None:
        self.limits = self.aims = limits
        self.penalties = np.zeros(len(limits[0]))
        self.restoring, self.blur = False, 0.0
        self.caution = 16
        """How far inside the limits it aims, in multiples of each value's blur."""

    def feasible(self, values: Floats) -> bool:
        return bool(((self.limits[0] <= values[1:]) & (values[1:] <= self.limits[1])).all())

    def misses(self, values: Floats) -> Floats:
        return np.maximum(np.maximum(self.aims[0] - values[..., 1:], values[..., 1:] - self.aims[1]), 0.0)

    def merit(self, values: Floats) -> Floats:
        if self.restoring:
            return np.linalg.norm(self.misses(values) / self.norms, axis=-1)
        return values[..., 0] + self.misses(values) @ self.penalties if len(self.penalties) else values[..., 0]

    def plot(self, model: Model) -> None:
        """Set ``direction``, the merit's ``slope`` along it, and the merit's ``blur``. Renews the multipliers."""
        lower, upper = self.limits
        inset = self.caution * (model.blur[1:] - model.noise[1:]) + 2 * model.noise[1:]
        inset = np.minimum(inset, (upper - lower) / 2)
        self.aims = lower + inset, upper - inset
        found = self._solve(model, model.values[1:])
        if model.fresh and found is not None and found[1].any():
            model.weights = np.append(1.0, found[1])
            model.guess_hessian()
            found = self._solve(model, model.values[1:])
        if found is not None:
            self.direction, multipliers = found
            model.weights, wanted = np.append(1.0, multipliers), 1.5 * np.abs(multipliers)
            self.penalties, self.restoring = np.maximum(wanted, (wanted + self.penalties) / 2), False
        elif self.feasible(model.values):
            self.direction, self.restoring = np.zeros(len(model.x)), False
        else:
            self.direction = self._restore(model)
        self.slope = float(self.merit(model.values + model.gradients @ self.direction) - self.merit(model.values))
        self.blur = 0.0 if self.restoring else float(model.blur[0] + model.blur[1:] @ self.penalties)

    def correction(self, model: Model, reached: Floats) -> Floats | None:
        """The second-order correction, if the constraints' curvature has spoilt the full step's values ``reached``."""
        if self.restoring or not self.misses(reached) @ self.penalties > -0.05 * self.slope:
            return None
        found = self._solve(model, reached[1:] - model.gradients[1:] @ self.direction)
        if found is None:
            return None
        bend = found[0] - self.direction
        return bend if np.linalg.norm(bend / model.scale) < np.linalg.norm(self.direction / model.scale) else None

    def _solve(self, model: Model, constraints: Floats) -> tuple[Floats, Floats] | None:
        room = less(self.aims, constraints), less(model.box, model.x)
        return newton_step(conjugate_axes(model.hessian), model.gradients[0], model.gradients[1:], *room)

    def _restore(self, model: Model) -> Floats:
        jacobian = model.gradients[1:]
        if not self.restoring:
            norms = np.linalg.norm(jacobian * model.scale, axis=1)
            self.norms, self.restoring = np.where(norms > 0, norms, np.maximum(self.misses(model.values), 1.0)), True
        lower, upper = less(self.aims, model.values[1:])
        room = (lower / self.norms, upper / self.norms), less(model.box, model.x)
        damping = max(0.03 * float(self.merit(model.values)), 1e-5)
        step = restoring_step(model.scale, jacobian / self.norms[:, None], *room, damping)
        return np.zeros(len(model.x)) if step is None else step
