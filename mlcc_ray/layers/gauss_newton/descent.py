"""One trust-region descent on the sum of squares, from a start to the floor of its basin."""

import math
from collections.abc import Callable

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Bools, Floats, Ints
from mlcc_ray.core.record import Record
from mlcc_ray.layers.gauss_newton.model import FIRST_LEVELS, ResidualModel, nearest, neighbours, scales, steps_to
from mlcc_ray.layers.gauss_newton.steps import Merit, Step, best_step
from mlcc_ray.layers.local.quadratic import Range, distance_outside, relative_to

FIRST_RADIUS, LARGEST_RADIUS, LEAST_RADIUS = 0.1, 3.0, 1e-12
FIRST_DIFFERENCE = 0.01
"""The length of the steps that give a descent its first slopes."""
KNOWN_SLOPE = 0.03
"""A variable needs no such step if earlier evaluations give its slope as well as a difference of this length."""
POOR, GOOD = 0.1, 0.7
"""Shares of the expected gain. Below the first the trust region shrinks, and above the second it grows."""
PROBE_SHARE = 0.1
"""A probe, which only improves the model, is this share of the length of a step."""
FINAL_LENGTHS = (1e-5, 1e-3)
"""A descent does not end until its slopes are as good as differences of a length in this range."""
NO_GAIN, SLOW_GAIN = 1e-7, 1e-6
"""It ends if the model expects less than the first share of the value, or a stretch gains less than the second."""
STRETCH_PER_VARIABLE = 2
HOPELESS = 0.01
"""It is given up if a stretch closes less than this share of the gap to the best earlier value, on a log scale."""
LEAP, MOST_RESCALINGS = 0.2, 4
"""A first difference that changes the residuals by over this share of their size may be shortened, so many times."""
OTHER_RADII = (0.25, 3.0)
"""With workers to spare, steps for these multiples of the radius are tried too."""


class Descent(Stateful):
    """`propose` gives a round of points, and `learn` takes their rows in the record."""

    _stored = """
        x value constraints residuals radius to_beat levels is_new is_over needs_probe probes
        length gain merit is_trusted spent trail shrink has_stepped
    """
    rebuilt = ("box", "movable", "width", "active")

    def __init__(self, box: Range, movable: Ints, width: int, active: Callable[[Floats], Bools]) -> None:
        self.box, self.movable, self.width, self.active = box, movable, width, active
        self.levels, self.is_over = FIRST_LEVELS, True

    @property
    def free(self) -> Ints:
        """The movable variables that are active at x, or else one that is not."""
        free = self.movable[self.active(self.x[None])[0, self.movable]]
        return free if len(free) else self.movable[:1]

    def begin(self, record: Record, row: int, to_beat: float) -> None:
        """Start from a row that has residuals."""
        self._move_to(record, row)
        self.radius, self.to_beat, self.is_new, self.is_over = FIRST_RADIUS, to_beat, True, False
        self.shrink = np.ones(len(self.free))
        """The factors by which the variables' scales are below those that their sizes give."""
        self.has_stepped = False
        self.needs_probe, self.probes = False, 0
        """Whether the last step was poor, and how many probes have been made since then."""
        self.merit: tuple[float, Floats, Floats, Floats] | None = None
        """Judges the points of a round that begins with a step. None for any other round."""
        self.spent, self.trail = 0, list[tuple[int, float]]()
        """The rounds so far, and that count and the value after each step that left the descent feasible."""

    def propose(self, record: Record) -> tuple[Floats, int]:
        """The next points, which are none at the end, and how many of the first ones the descent must wait for."""
        x, (lower, upper) = self.x[self.free], (ends[self.free] for ends in self.box)
        sizes, self.merit = scales(x, lower, upper), None
        try:
            model = self._balanced_model(record, sizes)
            box = (lower - x) / (scale := sizes * self.shrink), (upper - x) / scale
            moves, needed = self._moves(model, box, (record.limits.lower, record.limits.upper))
            self.is_over = not (len(moves) and np.isfinite(moves).all())
        except np.linalg.LinAlgError:  # The residuals are so large that their products overflow.
            self.is_over = True
        if self.is_over:
            return np.empty((0, len(self.x))), 0
        points = np.tile(self.x, (len(moves), 1))
        points[:, self.free] = np.where(moves <= box[0], lower, np.where(moves >= box[1], upper, x + moves * scale))
        return points.clip(*self.box), needed

    def learn(self, record: Record, rows: Ints) -> None:
        """``rows`` has -1 for a point that failed or is still out."""
        self.spent += 1
        if self.merit is None:
            self.radius /= 1 if (rows >= 0).any() else 2
            return
        merit, self.has_stepped = Merit(*self.merit), True
        before = merit.of(self.value, self.constraints)
        after = [merit.of(record.values[row], record.constraints[row]) if row >= 0 else math.inf for row in rows]
        self._adapt_radius((before - after[0]) / self.gain, failed=rows[0] < 0)
        if min(after) < before:
            self._move_to(record, rows[int(np.argmin(after))])
        is_feasible = not distance_outside((record.limits.lower, record.limits.upper), self.constraints).any()
        self.is_over = self.radius < LEAST_RADIUS or (is_feasible and self._has_stalled())

    def _move_to(self, record: Record, row: int) -> None:
        self.x, self.value = record.points[row].copy(), float(record.values[row])
        self.constraints, self.residuals = record.constraints[row].copy(), record.residuals[row]

    def _balanced_model(self, record: Record, sizes: Floats) -> ResidualModel | None:
        """Before the first step, shrink the scale of a variable whose difference may have leapt over a narrow peak."""
        model = self._model(record, sizes * self.shrink)
        if model is None or self.has_stepped or len(model.steps) < len(self.free) or self.spent > MOST_RESCALINGS:
            return model
        changes = FIRST_DIFFERENCE * np.linalg.norm(model.slopes[:, : model.count], axis=1)
        factors = np.where(changes > LEAP * math.sqrt(self.value), model.balance(), 1.0)
        if factors.min() > 1 / 2:
            return model
        self.shrink, self.is_new = self.shrink * factors, True
        return self._model(record, sizes * self.shrink)

    def _model(self, record: Record, scale: Floats) -> ResidualModel | None:
        rows = record.rows_with_residuals()
        rows = rows[np.isfinite(record.constraints[rows]).all(axis=1)]
        others, steps = steps_to(record.points[rows], self.x, self.free, scale)
        if not len(near := nearest(steps)):
            return None
        rows, steps = rows[others[near]], steps[near]
        residuals = np.array([self.residuals, *record.residuals[rows]])
        constraints = np.vstack([self.constraints, record.constraints[rows]])
        model = ResidualModel(steps, residuals, constraints, neighbours(self.levels))
        self.levels = model.levels
        return model

    def _moves(self, model: ResidualModel | None, box: Range, limits: Range) -> tuple[Floats, int]:
        dim, is_new, self.is_new = len(self.free), self.is_new, False
        if is_new or (model is None and self.probes < 2):  # After failures, the other side is tried.
            unknown = slice(None) if model is None else np.linalg.norm(model.error_factor, axis=1) > KNOWN_SLOPE
            signs = np.where(box[1] > -box[0], 1, -1) * (1 if is_new else -1)
            self.probes += not is_new
            if len(moves := np.diag(FIRST_DIFFERENCE * signs).clip(*box)[unknown]):
                return moves, len(moves)
        if model is None or self.radius < model.finest / 100:
            return np.empty((0, dim)), 0
        step = best_step(model, self.radius, box, limits)
        length, (directions, errors) = float(np.linalg.norm(step.move)), model.least_known()
        is_feasible = not distance_outside(limits, self.constraints).any()
        is_futile = step.gain <= NO_GAIN * self.value * is_feasible or length < LEAST_RADIUS / 10
        wanted = max(np.clip(length, *FINAL_LENGTHS) if is_futile else length, 3 * model.finest)
        probes = directions * max(PROBE_SHARE * wanted, model.finest)
        self.is_trusted = bool(errors[0] <= wanted)
        """Whether the slopes are good enough for a step of that length, so that its failure is the radius's fault."""
        if (self.needs_probe or is_futile) and not self.is_trusted:
            self.needs_probe, self.probes = False, self.probes + 1
            count = min(self.width, int((errors > wanted).sum())) * (self.probes <= 2 * dim + 4)
            return _downhill(model, probes[:count], box), count
        if is_futile:
            return np.empty((0, dim)), 0
        self.length, self.gain, self.merit, self.probes = length, step.gain, tuple(step.merit), 0  # type: ignore[assignment]
        return np.vstack([step.move, *self._companions(model, step, probes, box, limits)]), 1

    def _companions(self, model: ResidualModel, step: Step, probes: Floats, box: Range, limits: Range) -> list[Floats]:
        """Work for the other workers: steps for other radii, and probes that give the slopes at the step's end."""
        if self.width == 1:
            return []
        spare = max(1 if self.width > 2 else 0, self.width - 1 - len(probes))
        radii = [factor * min(self.radius, self.length) for factor in OTHER_RADII[:spare]]
        others = [best_step(model, radius, box, limits).move for radius in radii]
        others = [move for move in others if np.linalg.norm(move - step.move) > PROBE_SHARE * self.length]
        around = step.move + _downhill(model, probes, relative_to(box, step.move))
        return [*others, *around][: self.width - 1]

    def _adapt_radius(self, ratio: float, failed: bool) -> None:
        self.needs_probe = not ratio >= POOR
        if ratio > GOOD:
            self.radius = min(max(self.radius, 2 * self.length), LARGEST_RADIUS)
        elif ratio >= POOR:
            self.radius = max(self.length, self.radius / 2)
        elif self.is_trusted or failed:
            self.radius = min(self.radius, self.length) / 2
        else:
            self.radius = min(0.7 * self.radius, self.length)

    def _has_stalled(self) -> bool:
        stretch = STRETCH_PER_VARIABLE * (len(self.free) + 2)
        self.trail.append((self.spent, self.value))
        while len(self.trail) > 1 and self.trail[1][0] <= self.spent - stretch:
            del self.trail[0]
        (then, earlier), value = self.trail[0], self.value
        if then > self.spent - stretch or not 0 < value <= earlier:
            return not value
        is_behind = value > 1.001 * self.to_beat
        is_hopeless = is_behind and math.log(earlier / value) < HOPELESS * math.log(value / max(self.to_beat, 1e-300))
        return is_hopeless or earlier - value < SLOW_GAIN * value


def _downhill(model: ResidualModel, probes: Floats, box: Range) -> Floats:
    """Each probe or its opposite: the one that the bounds cut less, and otherwise the one that is expected to gain."""
    ahead, back = probes.clip(*box), (-probes).clip(*box)
    reach, reach_back = (abs((own * probes).sum(axis=1)) for own in (ahead, back))
    rises = ahead @ model.slopes[:, : model.count] @ model.centre[: model.count] > 0
    turn = (reach_back > 1.01 * reach) | ((reach_back > 0.99 * reach) & rises)
    return np.where(turn[:, None], back, ahead)
