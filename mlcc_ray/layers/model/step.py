"""The best step within a box, by quadratic models of the objective and the constraints."""

from typing import NamedTuple

import numpy as np

from mlcc_ray._support.types import Floats
from mlcc_ray.layers.local.quadratic import Range, distance_outside, newton_step, relative_to, restoration_step

ITERATIONS, SETTLED = 6, 1e-4
"""The step takes at most this many quadratic programmes, and no more once one changes it by less than this share."""
LEAST_CURVATURE = 0.02
"""Each curvature counts as at least this, if the objective's gradient has the length 1 and the box the radius 1."""
RESTORATION_DAMPING = 0.03


class Quadratics(NamedTuple):
    """The values, gradients and Hessians at the origin: first of the objective, then of each constraint."""

    values: Floats
    gradients: Floats
    hessians: Floats

    def at(self, step: Floats) -> tuple[Floats, Floats]:
        """The values and the gradients after ``step``."""
        bends = self.hessians @ step
        return self.values + (self.gradients + bends / 2) @ step, self.gradients + bends

    def sizes(self) -> Floats:
        """About how much each changes over a step of length 1."""
        sizes: Floats = np.linalg.norm(self.gradients, axis=1) + 0.1 * np.linalg.norm(self.hessians, axis=(1, 2))
        return np.where(sizes > 0, sizes, 1.0)


def best_step(models: Quadratics, limits: Range, box: Range, start: Floats) -> tuple[Floats, Floats | None]:
    """Return the step and the multipliers. These are None if the limits are out of reach, and it only nears them."""
    sizes, step, multipliers = models.sizes(), start, None
    scaled = Quadratics(
        models.values / sizes, models.gradients / sizes[:, None], models.hessians / sizes[:, None, None]
    )
    limits, pull = (limits[0] / sizes[1:], limits[1] / sizes[1:]), np.zeros(len(sizes) - 1)
    for _ in range(ITERATIONS):
        values, gradients = scaled.at(step)
        curvatures, axes = np.linalg.eigh(scaled.hessians[0] + np.tensordot(pull, scaled.hessians[1:], 1))
        axes = (axes / np.sqrt(abs(curvatures).clip(min=LEAST_CURVATURE))).T
        room, allowed = relative_to(box, step), relative_to(limits, values[1:])
        if (found := newton_step(axes, gradients[0], gradients[1:], allowed, room)) is not None:
            change, pull = found
            multipliers = pull * sizes[0] / sizes[1:]
        else:
            damping = RESTORATION_DAMPING * max(1.0, float(np.linalg.norm(distance_outside(limits, values[1:]))))
            restoring = restoration_step(np.ones(len(step)), gradients[1:], allowed, room, damping)
            change, multipliers = 0 * step if restoring is None else restoring, None
        step = (step + change).clip(*box)
        if abs(change).max() <= SETTLED * abs(step).max():
            break
    return step, multipliers
