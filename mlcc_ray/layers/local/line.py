"""The search for a step's length."""

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Floats
from mlcc_ray.layers.local.course import Course
from mlcc_ray.layers.local.model import Model

LADDER = np.array([1.0, 0.4, 2.5, 0.1, 6.0, 0.65, 1.5, 0.02])
"""The multiples of the likeliest length that are tried at once, as many as there is room for."""


class Line(Stateful):
    """Tries points ``x + t * direction + t**2 * bend``, ``width`` of them a round.

    A gradient costs D points, so the more variables there are, the more closely it looks for the best length. Along
    a constraint the merit has kinks, and the first length that gains is taken.
    """

    _stored = "width rounds bend kinked lengths points values merits best"

    def begin(self, model: Model, course: Course, width: int) -> Floats:
        """Return the first points to evaluate; the full step comes first."""
        self.width, self.rounds, self.bend = min(width, len(LADDER)), 0, np.zeros(len(model.x))
        self.kinked = course.restoring or model.constrained
        self.lengths, self.points, self.values = np.zeros(1), model.x[None], model.values[None]
        return self._try(1.0, model, course)

    def tell(self, values: Floats, model: Model, course: Course) -> Floats:
        """Take the last points' values. Return more points, or none when ``best`` is the row to move to."""
        self.rounds += 1
        self.values = np.vstack([self.values, values])
        merits = course.merit(self.values)
        self.merits = merits = np.where(np.isnan(merits), np.inf, merits - merits[0])
        self.best = best = int(merits.argmin())
        if self.rounds == 1 and (bend := course.correction(model, values[0])) is not None:
            self.bend = bend
            self.lengths[1:] *= 1 + 1e-9  # The same lengths are now tried on the bent path.
            return self._try(1.0, model, course)
        settled = self.kinked or best < len(merits) - 2 * self.width
        if (best and settled) or self.rounds >= (8 if best else 6):
            return self.points[:0]
        order, precision = self.lengths.argsort(kind="stable"), 0.3 * self.width / len(model.x)
        length = next_length(self.lengths[order], merits[order], course.slope, precision)
        if length is None or not -course.slope * length > course.blur:
            return self.points[:0]
        return self._try(length, model, course)

    def _try(self, length: float, model: Model, course: Course) -> Floats:
        retreating = self.kinked or (self.rounds and not self.best)
        t = length * (0.4 ** np.arange(self.width) if retreating else LADDER[: self.width])[:, None]
        points = (model.x + t * course.direction + t**2 * self.bend).clip(*model.box)
        known = np.vstack([self.points, points])
        new = (points[:, None] == known).all(axis=2).argmax(axis=1) == np.arange(len(self.points), len(known))
        self.lengths, self.points = np.append(self.lengths, t[new]), np.vstack([self.points, points[new]])
        return points[new]


def next_length(lengths: Floats, merits: Floats, slope: float, precision: float) -> float | None:
    """The length to try next, or None if it would add less than the share ``precision`` to what has been gained.

    ``lengths`` ascend from 0, where the merit is 0 and falls at the rate ``slope``. A failed point's merit is infinite.
    """
    best = int(merits.argmin())
    if best == 0:
        t, rise = lengths[1], merits[1]
        return t * (max(-slope * t / (2 * (rise - slope * t)), 0.1) if np.isfinite(rise) else 0.25)
    # A far higher merit beyond the best may be a cliff, so the parabola is then fitted to the near side alone.
    t, last = lengths[best], best == len(lengths) - 1
    one_sided = last or bool(merits[best + 1] > -10 * merits[best])
    if one_sided and best == 1:
        bend = (merits[1] - slope * t) / t**2
        tilt = slope + 2 * bend * t
    else:
        (a, b, c), (fa, fb, fc) = (row[best - 1 - one_sided :][:3] for row in (lengths, merits))
        bend = ((fc - fb) / (c - b) - (fb - fa) / (b - a)) / (c - a)
        tilt = (fb - fa) / (b - a) + bend * (2 * t - a - b)
    move = -tilt / (2 * bend) if bend > 0 else np.inf
    move = min(max(move, 0.9 * (lengths[best - 1] - t)), 7 * t if last else (lengths[best + 1] - t) / 2)
    return t + move if -move * (tilt + bend * move) > -precision * merits[best] else None
