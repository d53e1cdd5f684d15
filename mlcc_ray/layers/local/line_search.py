"""The search for a step's length. A length of 1 is the full SQP step."""

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Floats
from mlcc_ray.layers.local.model import LocalModel
from mlcc_ray.layers.local.sqp_step import SQPStep

MULTIPLES = np.array([1.0, 0.4, 2.5, 0.1, 6.0, 0.65, 1.5, 0.02])
"""These multiples of the likeliest length are tried in one round, as many as the width allows."""
BACKTRACKING = 0.4
"""When backtracking, each length of a round is this share of the one before."""
MOST_ROUNDS, MOST_ROUNDS_WITHOUT_GAIN = 8, 6
"""A search ends after this many rounds, or after the second number if no length has gained."""
STALE_ROUNDS = 2
"""It also ends when this many rounds' worth of points have not improved on a length that gained."""
PRECISION = 0.3
"""Another round must promise this share of the gain so far, times its cost relative to that of a gradient."""
TIE_BREAK = 1e-9
"""Lengths on the uncorrected path grow by this share, to differ from the same lengths on the corrected path."""
LEAST_SHORTENING = 0.1
"""While no length has gained, interpolation keeps at least this share of the shortest length."""
SHORTENING_AFTER_FAILURE = 0.25
"""If the evaluation at the shortest length has failed, this share of that length is tried."""
CLIFF = 10
"""A merit that has risen by this many times the best gain may lie beyond a discontinuity."""
MOST_RETREAT = 0.9
"""A new length goes at most this share of the way from the best length to the next shorter one."""
MOST_EXTRAPOLATION = 7
"""If the longest length is the best, a new one exceeds it by at most this many times its size."""


class LineSearch(Stateful):
    """Tries the points ``x + t * direction + t**2 * correction`` for several lengths t, ``width`` of them a round.

    A gradient costs D points, so the more variables there are, the more closely it looks for the best length. With
    an active constraint the merit is not smooth, and the first round that gains ends the search.
    """

    _stored = "width rounds correction nonsmooth lengths points values merits best"

    def begin(self, model: LocalModel, step: SQPStep, width: int) -> Floats:
        """Return the first points to evaluate. The full step comes first."""
        self.width, self.rounds, self.correction = min(width, len(MULTIPLES)), 0, np.zeros(len(model.x))
        self.nonsmooth = step.restoring or model.has_active_constraint
        self.lengths, self.points, self.values = np.zeros(1), model.x[None], model.values[None]
        """One row for each length that has been tried. Row 0 is x itself."""
        return self._points_around(1.0, model, step)

    def tell(self, values: Floats, model: LocalModel, step: SQPStep) -> Floats:
        """Take the last points' values. Return more points, or none when ``best`` is the row to move to."""
        self.rounds += 1
        self.values = np.vstack([self.values, values])
        merits = step.merit(self.values)
        self.merits = merits = np.where(np.isnan(merits), np.inf, merits - merits[0])
        """Each row's merit minus that at x."""
        self.best = best = int(merits.argmin())
        if self.rounds == 1 and (correction := step.second_order_correction(model, values[0])) is not None:
            self.correction = correction
            self.lengths[1:] *= 1 + TIE_BREAK
            return self._points_around(1.0, model, step)
        good_enough = self.nonsmooth or best < len(merits) - STALE_ROUNDS * self.width
        if (best and good_enough) or self.rounds >= (MOST_ROUNDS if best else MOST_ROUNDS_WITHOUT_GAIN):
            return self.points[:0]
        order, precision = self.lengths.argsort(kind="stable"), PRECISION * self.width / len(model.x)
        length = next_length(self.lengths[order], merits[order], step.slope, precision)
        if length is None or not -step.slope * length > step.uncertainty:
            return self.points[:0]
        return self._points_around(length, model, step)

    def _points_around(self, length: float, model: LocalModel, step: SQPStep) -> Floats:
        """Add a round of lengths at and around ``length``, and return those of their points that are new."""
        backtracking = self.nonsmooth or (self.rounds and not self.best)
        t = length * (BACKTRACKING ** np.arange(self.width) if backtracking else MULTIPLES[: self.width])[:, None]
        points = (model.x + t * step.direction + t**2 * self.correction).clip(*model.box)
        known = np.vstack([self.points, points])
        new = (points[:, None] == known).all(axis=2).argmax(axis=1) == np.arange(len(self.points), len(known))
        self.lengths, self.points = np.append(self.lengths, t[new]), np.vstack([self.points, points[new]])
        return points[new]


def next_length(lengths: Floats, merits: Floats, slope: float, precision: float) -> float | None:
    """Return the length to try next, by safeguarded parabolic interpolation.

    ``lengths`` ascend from 0, where the merit is 0 and its derivative is ``slope``. A failed point's merit is
    infinite. The result is None if it would add less than the share ``precision`` to what has been gained.
    """
    best = int(merits.argmin())
    if best == 0:
        t, rise = lengths[1], merits[1]
        if not np.isfinite(rise):
            return t * SHORTENING_AFTER_FAILURE
        return t * max(-slope * t / (2 * (rise - slope * t)), LEAST_SHORTENING)
    # Near the best length t, the parabola is merits[best] + linear * move + quadratic * move**2.
    # If a cliff may lie beyond t, it is fitted to the near side alone.
    t, is_longest = lengths[best], best == len(lengths) - 1
    one_sided = is_longest or bool(merits[best + 1] > -CLIFF * merits[best])
    if one_sided and best == 1:
        quadratic = (merits[1] - slope * t) / t**2
        linear = slope + 2 * quadratic * t
    else:
        (a, b, c), (fa, fb, fc) = (row[best - 1 - one_sided :][:3] for row in (lengths, merits))
        quadratic = ((fc - fb) / (c - b) - (fb - fa) / (b - a)) / (c - a)
        linear = (fb - fa) / (b - a) + quadratic * (2 * t - a - b)
    move = -linear / (2 * quadratic) if quadratic > 0 else np.inf
    most = MOST_EXTRAPOLATION * t if is_longest else (lengths[best + 1] - t) / 2
    move = min(max(move, MOST_RETREAT * (lengths[best - 1] - t)), most)
    return t + move if -move * (linear + quadratic * move) > -precision * merits[best] else None
