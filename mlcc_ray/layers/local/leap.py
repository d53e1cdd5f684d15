"""Moves of the integers, which a descent holds fixed."""

import itertools

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Bools, Floats, Ints
from mlcc_ray.layers.local.curvature import conjugate_axes
from mlcc_ray.layers.local.model import Model
from mlcc_ray.layers.local.quadratic import Range, less, newton_step, restoring_step
from mlcc_ray.space.limits import misses

TRIALS, STARTS = 6, 2
"""From one base, this many moves are evaluated, and the most promising of those get a descent."""
MOST_PAIRED = 8
"""Moves of two integers at once are made up from this many of them, chosen by their effect on the objective."""
Standing = tuple[float, float]
"""A violation and an objective value."""
NOWHERE: Standing = (np.inf, np.inf)


class Leap(Stateful):
    """From the end of a descent, the *base*, finds other integers with which a descent is likely to end lower.

    It evaluates each integer's two neighbours. With the descent's slopes, these tell what any move would bring once
    the real variables have followed it. Evaluate ``points`` and ``tell`` their values, until there are no points;
    then ``starts`` holds the best moves. Values come as rows of 1 + m: the objective, then each constraint.
    """

    _stored = """
        integers lower upper points starts seen standing base free limits weights values gradients box scale axes
        possible probing start_values
    """

    def __init__(self, integers: Bools | None, box: Range) -> None:
        lower, upper = np.ceil(box[0]), np.floor(box[1])
        self.integers = np.flatnonzero((lower < upper) & (False if integers is None else integers))
        self.lower, self.upper = lower[self.integers], upper[self.integers]
        self.points = self.starts = np.empty((0, len(lower)))
        self.seen = np.empty((0, len(self.integers)))
        """The integers of the latest descents."""
        self.standing = NOWHERE
        """The base's."""

    def review(self, end: Floats, standing: Standing, free: Ints, model: Model, limits: Range, weights: Floats) -> None:
        """Note where a descent in the ``free`` variables has ended. If that is better, it becomes the base."""
        end[self.integers] = end[self.integers].round().clip(self.lower, self.upper)
        self.seen = np.vstack([self.seen[-200:], end[self.integers]])
        if not standing < self.standing:
            return
        self.base, self.standing, self.free, self.limits, self.weights = end, standing, free, limits, weights
        self.values, self.gradients, self.box, self.scale = model.values, model.gradients, model.box, model.scale
        self.axes, units = conjugate_axes(model.hessian), np.eye(len(self.integers))
        moves = np.vstack([units, -units])
        self.possible = self._is_in_box(moves)
        self.points, self.probing = self._moved(moves[self.possible]), True

    def tell(self, values: Floats) -> None:
        if self.probing:
            self._plan(values)
            return
        outlooks = [self._outlook(point[self.free], row)[0] for point, row in zip(self.points, values, strict=True)]
        best = [k for k in sorted(range(len(outlooks)), key=outlooks.__getitem__) if outlooks[k][0] < np.inf][:STARTS]
        self.points, self.starts, self.start_values = self.points[:0], self.points[best], values[best]

    def take(self) -> tuple[Floats, Floats]:
        """The best start that is left, and its values."""
        start, values = self.starts[0], self.start_values[0]
        self.starts, self.start_values = self.starts[1:], self.start_values[1:]
        return start, values

    def _plan(self, values: Floats) -> None:
        """Take the neighbours' values, and choose the moves to evaluate."""
        changes = np.full((len(self.possible), len(self.values)), np.nan)
        changes[self.possible] = np.where(np.isfinite(values).all(axis=1, keepdims=True), values - self.values, np.nan)
        up, down = np.split(changes, 2)
        bends = np.nan_to_num(up + down)
        slopes = np.nan_to_num(np.where(np.isnan(up), -down, up - bends / 2))
        moves = np.unique(np.vstack([self._short_moves(slopes), *self._long_moves(slopes, bends[:, 0])]), axis=0)
        is_new = ~(self.base[self.integers] + moves[:, None] == self.seen).all(axis=2).any(axis=1)
        moves = moves[is_new & self._is_in_box(moves)]
        expected = self.values + moves @ slopes + moves**2 @ bends / 2
        outlooks = [self._outlook(self.base[self.free], row) for row in expected]
        best = sorted(range(len(moves)), key=lambda k: outlooks[k][0])[:TRIALS]
        self.points, self.probing = self._moved(moves[best]), False
        for point, k in zip(self.points, best, strict=True):
            point[self.free] = (point[self.free] + outlooks[k][1]).clip(*self.box)

    def _short_moves(self, slopes: Floats) -> Floats:
        """One step of one integer, or of two."""
        units = np.eye(len(slopes))
        paired = units[(-abs(slopes[:, 0])).argsort(kind="stable")[:MOST_PAIRED]]
        moves = np.vstack([units, *([a + b, a - b] for a, b in itertools.combinations(paired, 2))])
        return np.vstack([moves, -moves])

    def _long_moves(self, slopes: Floats, bends: Floats) -> list[Floats]:
        """Newton's steps in all variables, with ever more room for the integers."""
        at, pulls, moves = self.base[self.integers], abs(slopes[:, 0]), []
        for radius in np.unique(np.geomspace(1, (self.upper - self.lower).max(), 4).round()):
            curvatures = np.maximum(bends, np.maximum(pulls, 0.01 * pulls.max() or 1.0) / (3 * radius))
            reals = less(self.box, self.base[self.free])
            low = np.append(np.maximum(self.lower - at, -radius), reals[0])
            high = np.append(np.minimum(self.upper - at, radius), reals[1])
            axes = np.pad(self.axes, (len(at), 0))
            axes[: len(at), : len(at)] = np.diag(curvatures**-0.5)
            if (move := self._whole_step(axes, np.hstack([slopes.T, self.gradients]), low, high)) is not None:
                moves.append(move)
        return moves

    def _whole_step(self, axes: Floats, gradients: Floats, low: Floats, high: Floats) -> Floats | None:
        """The integers' part of a step. The one that is furthest from whole is rounded and held, and so on."""
        count, limits = len(self.integers), less(self.limits, self.values[1:])
        found = newton_step(axes, gradients[0], gradients[1:], limits, (low, high))
        step = found[0] if found else self._restoring(high - low, gradients[1:], limits, (low, high))
        if step is None:
            return None
        for _ in range(min(count, 2 * MOST_PAIRED)):
            gaps = abs(step[:count] - step[:count].round())
            if not gaps[j := gaps.argmax()] > 1e-3:
                break
            nearest = step[j].round()
            for whole in (nearest, nearest + np.sign(step[j] - nearest)):
                low[j], high[j] = whole - 1e-6, whole + 1e-6
                if found := newton_step(axes, gradients[0], gradients[1:], limits, (low, high)):
                    break
            if not found:
                break
            step = found[0]
        return step[:count].round()

    def _outlook(self, reals: Floats, values: Floats) -> tuple[Standing, Floats]:
        """Where a descent from a point with these values would end, by the base's model, and its step."""
        if not np.isfinite(values).all():
            return NOWHERE, np.zeros(len(reals))
        limits, box, jacobian = less(self.limits, values[1:]), less(self.box, reals), self.gradients[1:]
        if found := newton_step(self.axes, self.gradients[0], jacobian, limits, box):
            whitened = np.linalg.lstsq(self.axes.T, found[0])[0]
            return (0.0, values[0] + self.gradients[0] @ found[0] + whitened @ whitened / 2), found[0]
        step = self._restoring(self.scale, jacobian, limits, box)
        step = np.zeros(len(reals)) if step is None else step
        return (float(misses(jacobian @ step, *limits) @ self.weights), values[0]), step

    def _restoring(self, scale: Floats, jacobian: Floats, limits: Range, box: Range) -> Floats | None:
        weights = self.weights
        return restoring_step(scale, jacobian * weights[:, None], (limits[0] * weights, limits[1] * weights), box, 1e-3)

    def _is_in_box(self, moves: Floats) -> Bools:
        reached = self.base[self.integers] + moves
        return np.asarray(((self.lower <= reached) & (reached <= self.upper)).all(axis=1))

    def _moved(self, moves: Floats) -> Floats:
        points = np.tile(self.base, (len(moves), 1))
        points[:, self.integers] += moves
        return points
