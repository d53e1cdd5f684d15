"""A descent that spends one evaluation on each step, by local models of the objective and of every constraint."""

import math

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.record import Record
from mlcc_ray.layers.local.quadratic import distance_outside
from mlcc_ray.layers.model.encoding import Encoding
from mlcc_ray.layers.model.step import Quadratics, best_step
from mlcc_ray.layers.shared.gaussian_process import FIRST_VARIANCES, GaussianProcess, Kernels

FIRST_RADIUS, MOST_RADIUS, LEAST_RADIUS = 0.15, 0.5, 1e-8
"""The region is a cube. These are its half widths, as shares of the box."""
GOOD_RATIO, POOR_RATIO = 0.6, 0.1
"""The region grows or shrinks if a step gains more or less than these shares of what the models promised."""
GROWTH, SHRINKAGE = 2.0, 0.5
POINTS_PER_VARIABLE, EXTRA_POINTS, MOST_POINTS = 5, 4, 100
"""The models take the nearest points: so many for each variable and so many more, up to the third number."""
NEAR_RADII, LEAST_SPREAD = 4.0, 0.15
"""A poor step is blamed on the points if those within so many radii span less than this in some direction."""
MARGIN = 0.5
"""A step aims this many of a constraint's standard deviations inside its limits."""
PENALTY_FACTOR, LEAST_PENALTY = 2.0, 0.1
"""A miss costs this many times its multiplier, and at least that share of what the objective changes alongside."""
HUGE = 1e100
"""A point with a value of this size counts as failed, which is what such a value usually stands for."""
SETTLED_GAIN = 1e-7
"""A feasible descent is over when a step promises less than this share of all that the descent has gained."""
HOPELESS_GAIN = 0.003
"""It is also over if a step promises less than this share of its distance from the best feasible value."""


class TrustRegion(Stateful):
    """Moves the real variables of a centre, as Powell's COBYLA does, but with Gaussian processes for its models.

    They learn how rough each quantity is, and use any evaluation nearby. A step is judged by an exact penalty function.
    """

    _stored = "centre values radius variances penalties promised length needs_point first_value"
    rebuilt = ("encoding",)

    def __init__(self, encoding: Encoding) -> None:
        self.encoding = encoding
        self.centre, self.values = np.empty(0), np.empty(0)
        """The best point of the descent, and the objective and the constraints there."""
        self.radius = 0.0
        """It is 0 when no descent is under way."""
        self.variances = np.empty((0, len(FIRST_VARIANCES)))
        self.penalties, self.promised, self.length = np.empty(0), 0.0, 0.0
        """The last step's weights of the objective and the misses, its promised gain, and its length."""
        self.needs_point = False
        """Whether the last step was poor, so that either a point must be added or the region must shrink."""
        self.first_value = 0.0

    def begin(self, record: Record, row: int) -> None:
        self.move_to(record, row)
        self.radius = FIRST_RADIUS if (abs(self.values) < HUGE).all() else 0.0
        self.needs_point, self.first_value = False, float(self.values[0])

    def move_to(self, record: Record, row: int) -> None:
        self.centre, self.values = record.points[row].copy(), _values(record, row)

    def learn(self, record: Record, row: int) -> None:
        """Take the result of the point that `propose` returned last."""
        values = _values(record, row)
        if len(values) != len(self.penalties):
            return
        if not (abs(values) < HUGE).all():
            self.radius = SHRINKAGE * min(self.radius, self.length)
            return
        gain = self._merit(record, self.values) - self._merit(record, values)
        if gain > 0:
            self.move_to(record, row)
        if self.promised and gain < POOR_RATIO * self.promised:
            self.needs_point = True
        elif self.promised and gain > GOOD_RATIO * self.promised:
            self.radius = min(max(GROWTH * self.length, SHRINKAGE * self.radius), MOST_RADIUS)

    def propose(self, record: Record) -> Floats | None:
        """The next point, or None if the descent is over."""
        columns = np.flatnonzero(self.encoding.is_real & self.encoding.setup.active(self.centre[None])[0])
        usable = np.flatnonzero((abs(record.values) < HUGE) & (abs(record.constraints) < HUGE).all(axis=1))
        offsets = self.encoding.encode(record.points[usable]) - self.encoding.encode(self.centre[None])
        count = min(POINTS_PER_VARIABLE * len(columns) + EXTRA_POINTS, MOST_POINTS)
        nearest = np.square(offsets).sum(axis=1).argsort(kind="stable")[:count]
        moved = self.encoding.free.searchsorted(columns)
        while len(columns) and self.radius > LEAST_RADIUS and len(self.values) == 1 + record.constraints.shape[1]:
            if self.needs_point or len(nearest) <= len(columns):
                self.needs_point = False
                if (step := self._missing_direction(offsets, moved, columns)) is not None:
                    self.promised, self.length = 0.0, self.radius
                    return self._point(columns, step)
                self.radius = SHRINKAGE * min(self.radius, max(GROWTH * self.length, self.radius / 10))
            step = self._step(record, usable[nearest], offsets[nearest], moved, columns)
            if self._is_settled(record):
                if self._missing_direction(offsets, moved, columns) is None and self.radius < FIRST_RADIUS / 10:
                    break
            elif self.promised > 0 and not (record.points == (point := self._point(columns, step))).all(axis=1).any():
                return point
            self.needs_point = True
        self.radius = 0.0
        return None

    def _is_settled(self, record: Record) -> bool:
        misses = distance_outside((record.limits.lower, record.limits.upper), self.values[1:])
        if not self.penalties[0]:
            return bool(self.promised < HOPELESS_GAIN * self._merit(record, self.values))
        behind = self.values[0] - record.values[record.violations == 0].min(initial=np.inf)
        settled = not misses.any() and self.promised < SETTLED_GAIN * abs(self.first_value - self.values[0])
        return bool(settled or abs(self.promised) < HOPELESS_GAIN * behind)

    def _step(self, record: Record, rows: Ints, offsets: Floats, moved: Ints, columns: Ints) -> Floats:
        """The models' best step, in radii. This sets the penalties by which it will be judged."""
        unit = float(np.median(np.linalg.norm(offsets, axis=1))) or 1.0
        processes, sizes = self._fit(record, rows, Kernels(offsets / unit))
        derivatives, ratio = [own.derivatives(np.zeros(offsets.shape[1])) for own in processes], self.radius / unit
        gradients = np.array([own[0][moved] for own in derivatives]) * (sizes * ratio)[:, None]
        hessians = np.array([own[1][np.ix_(moved, moved)] for own in derivatives]) * (sizes * ratio**2)[:, None, None]
        models, box = Quadratics(self.values, gradients, hessians), self._box(columns)
        lower, upper = limits = record.limits.lower, record.limits.upper
        step, multipliers = best_step(models, limits, box, np.zeros(len(moved)))
        if multipliers is not None and multipliers.any():
            at, margins = np.zeros((1, offsets.shape[1])), np.zeros(len(lower))
            at[0, moved] = step * ratio
            for j in np.flatnonzero(multipliers):
                margins[j] = MARGIN * sizes[1 + j] * processes[1 + j].predict_with_deviation(at)[1][0]
            margins = np.minimum(margins, 0.1 * models.sizes()[1:] * abs(step).max())
            margins = np.minimum(margins + 1e-13 * abs(self.values[1:]), (upper - lower) / 2)
            safer = best_step(models, (lower + margins, upper - margins), box, step)
            step = step if safer[1] is None else safer[0]
        changes = models.sizes()
        if multipliers is None:
            self.penalties = np.append(0.0, 1 / changes[1:])
        else:
            least = LEAST_PENALTY * changes[0] / changes[1:]
            self.penalties = np.append(1.0, np.maximum(PENALTY_FACTOR * abs(multipliers), least))
        self.promised = self._merit(record, self.values) - self._merit(record, models.at(step)[0])
        self.length = self.radius * float(abs(step).max())
        return step

    def _fit(self, record: Record, rows: Ints, kernels: Kernels) -> tuple[list[GaussianProcess], Floats]:
        """A process for each quantity's change from the centre, and the unit of each."""
        changes = np.column_stack([record.values[rows], record.constraints[rows]]) - self.values
        sizes = np.median(abs(changes), axis=0)
        sizes = np.where(sizes > 0, sizes, abs(changes).max(axis=0, initial=1e-300))
        if len(self.variances) != len(sizes):
            self.variances = np.tile(FIRST_VARIANCES, (len(sizes), 1))
        processes, distances = [], np.linalg.norm(kernels.points, axis=1)
        for variances, targets in zip(self.variances, (changes / sizes).T.clip(-1e50, 1e50), strict=True):
            try:
                process = GaussianProcess(kernels, targets, variances.copy(), distances)
                variances[:] = process.next_variances()
            except np.linalg.LinAlgError:
                variances[:] = FIRST_VARIANCES
                process = GaussianProcess(kernels, targets, variances.copy(), distances)
            processes.append(process)
        return processes, sizes

    def _missing_direction(self, offsets: Floats, moved: Ints, columns: Ints) -> Floats | None:
        """A step in the direction that the nearby points leave least explored, unless they span all well enough."""
        steps = offsets[:, moved] / self.radius
        is_near = (abs(offsets).max(axis=1) <= NEAR_RADII * self.radius) | ~steps.any(axis=1)
        spreads, axes = np.linalg.eigh(steps[is_near].T @ steps[is_near])
        if spreads[0] > LEAST_SPREAD**2:
            return None
        if not len(self.penalties):
            self.penalties = np.zeros(len(self.values))
        both = (np.array([[1.0], [-1.0]]) * axes[:, 0]).clip(*self._box(columns))
        reaches = abs(both @ axes[:, 0])
        return both[reaches.argmax()] if reaches.max() > LEAST_SPREAD else None

    def _box(self, columns: Ints) -> tuple[Floats, Floats]:
        setup, reach = self.encoding.setup, self.radius * self.encoding.widths[columns]
        low, high = (setup.lower - self.centre)[columns] / reach, (setup.upper - self.centre)[columns] / reach
        return low.clip(-1.0, 0.0), high.clip(0.0, 1.0)

    def _point(self, columns: Ints, step: Floats) -> Floats:
        point, setup = self.centre.copy(), self.encoding.setup
        point[columns] += step * self.radius * self.encoding.widths[columns]
        return point.clip(setup.lower, setup.upper)

    def _merit(self, record: Record, values: Floats) -> float:
        misses = distance_outside((record.limits.lower, record.limits.upper), values[1:])
        merit = float(self.penalties @ np.append(values[0], misses))
        return merit if math.isfinite(merit) else math.inf


def _values(record: Record, row: int) -> Floats:
    return np.append(record.values[row], record.constraints[row])
