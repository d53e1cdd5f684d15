"""The step that minimises a model's sum of squares within the trust region, the bounds and the constraints."""

import math
from typing import NamedTuple

import numpy as np

from mlcc_ray._support.types import Floats
from mlcc_ray.layers.gauss_newton.model import ResidualModel
from mlcc_ray.layers.local.quadratic import Range, distance_outside, newton_step, relative_to, restoration_step

CORRECTIONS = 3
"""Gauss-Newton iterations on the curved model, which let a step follow a bent valley."""
LEAST_DAMPING, CONSTRAINED_DAMPING = 1e-13, 1e-6
"""Singular values count as at least this share of the largest, without constraints and with them."""
PENALTY_FACTOR = 2.0
"""A constraint's penalty is this many times its multiplier."""
MARGIN = 1e-8
"""A step aims inside each limit by what a step of this length would change, so that rounding leaves it feasible."""


class Merit(NamedTuple):
    """What decides between points: ``weight`` times the sum of squares, plus a penalty for each constraint's miss."""

    weight: float
    penalties: Floats
    lower: Floats
    upper: Floats

    def of(self, squares: float, constraints: Floats) -> float:
        return float(self.weight * squares + distance_outside((self.lower, self.upper), constraints) @ self.penalties)

    def of_model(self, values: Floats) -> float:
        count = len(values) - len(self.penalties)
        return self.of(float(values[:count] @ values[:count]), values[count:])


class Step(NamedTuple):
    move: Floats
    merit: Merit
    gain: float
    """By how much the model expects the merit to fall."""


def best_step(model: ResidualModel, radius: float, box: Range, limits: Range) -> Step:
    """``box`` has the bounds of the step, and ``limits`` those of the constraints' values."""
    margin = np.minimum(MARGIN * np.linalg.norm(model.slopes[:, model.count :], axis=0), (limits[1] - limits[0]) / 2)
    inner = limits[0] + margin, limits[1] - margin
    move, weight, penalties = _linear_step(model.centre, model.slopes, radius, box, inner)
    merit = Merit(weight, penalties, *inner)
    start, linear = merit.of_model(model.centre), merit.of_model(model.centre + move @ model.slopes)
    best, (values, slopes) = move, model.at(move)
    for _ in range(CORRECTIONS if len(model.steps) > len(move) else 0):
        whole = _linear_step(values - best @ slopes, slopes, radius, box, inner)[0]
        for other in (whole, (best + whole) / 2):
            if merit.of_model((there := model.at(other))[0]) < merit.of_model(values):
                best, (values, slopes) = other, there
                break
        else:
            break
    curved = merit.of_model(values)
    return Step(best, merit, start - curved) if curved < start else Step(move, merit, start - linear)


def _linear_step(
    values: Floats, slopes: Floats, radius: float, box: Range, limits: Range
) -> tuple[Floats, float, Floats]:
    """The step for a linear model, and the weight and the penalties of a merit that falls along it."""
    count = len(values) - len(limits[0])
    residuals, jacobian, rows = values[:count], slopes[:, :count], slopes[:, count:].T
    move, room = _bounded_step(residuals, jacobian, radius, box), relative_to(limits, values[count:])
    if not distance_outside(limits, values[count:]).any() and not distance_outside(room, rows @ move).any():
        return move, 1.0, _prices(jacobian @ residuals, rows)
    box = np.maximum(box[0], -radius), np.minimum(box[1], radius)
    curvatures, axes = np.linalg.eigh(2 * jacobian @ jacobian.T)
    axes = (axes / np.sqrt(curvatures.clip(min=CONSTRAINED_DAMPING**2 * curvatures[-1] + 1e-300))).T
    if (found := newton_step(axes, 2 * jacobian @ residuals, rows, room, box)) is not None:
        return (
            found[0],
            1.0,
            np.where(found[1] != 0, PENALTY_FACTOR * abs(found[1]), _prices(jacobian @ residuals, rows)),
        )
    norms = np.linalg.norm(rows, axis=1).clip(min=1e-300)  # The limits are out of reach, so only nearing them counts.
    room = room[0] / norms, room[1] / norms
    nearer = restoration_step(np.ones(len(move)), rows / norms[:, None], room, box, 0.1)
    return 0 * move if nearer is None else nearer, 0.0, 1 / norms


def _prices(half_gradient: Floats, rows: Floats) -> Floats:
    """The multiplier that each constraint would have if it alone stood in the way."""
    prices: Floats = 2 * np.linalg.norm(half_gradient) / np.linalg.norm(rows, axis=1).clip(min=1e-150)
    return prices


def _bounded_step(residuals: Floats, jacobian: Floats, radius: float, box: Range) -> Floats:
    """Levenberg and Marquardt's step. Each variable that would cross its bound stays on it, and the others go on."""
    gradient, move = jacobian @ residuals, np.zeros(len(jacobian))
    free = ~(((box[0] >= 0) & (gradient > 0)) | ((box[1] <= 0) & (gradient < 0)))
    while free.any():
        held, aim = move[~free], move.copy()
        rest = math.sqrt(max(radius**2 - float(held @ held), 1e-4 * radius**2))
        aim[free] = _damped_step(residuals + held @ jacobian[~free], jacobian[free], rest)
        if not (outside := (aim < box[0]) | (aim > box[1])).any():
            return aim
        shares = np.where(outside, (aim.clip(*box) - move) / (aim - move), np.inf)
        first = shares.argmin()
        move, free[first] = (move + shares[first] * (aim - move)).clip(*box), False
    return move


def _damped_step(residuals: Floats, jacobian: Floats, radius: float) -> Floats:
    """Finds the damping by Newton's method on the inverse of the step's length (Moré 1978)."""
    axes, sizes, rotation = np.linalg.svd(jacobian, full_matrices=False)
    if not sizes[0]:
        return np.zeros(len(jacobian))
    pull, squares = sizes / sizes[0] * (rotation @ residuals) / sizes[0], (sizes / sizes[0]) ** 2
    damping = LEAST_DAMPING**2
    for _ in range(30):
        along = pull / (squares + damping)
        if (length := np.linalg.norm(along)) <= 1.05 * radius:
            break
        damping += (length / radius - 1) * length**2 / (along**2 / (squares + damping)).sum()
    return -axes @ along
