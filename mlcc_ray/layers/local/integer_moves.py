"""Moves of the integer variables, which a descent holds fixed."""

import itertools

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Bools, Floats, Ints
from mlcc_ray.core.layer import Setup
from mlcc_ray.layers.local.curvature import conjugate_axes
from mlcc_ray.layers.local.model import LocalModel
from mlcc_ray.layers.local.quadratic import Range, newton_step, relative_to, restoration_step
from mlcc_ray.space.limits import misses

Score = tuple[float, float]
"""A point's violation and objective value. The lower tuple is the better point."""
WORST_SCORE: Score = (np.inf, np.inf)

EVALUATED_MOVES, DESCENDED_MOVES = 6, 2
"""From one base point, this many moves are evaluated, and this many of those get a descent."""
MOST_PAIRED = 8
"""Moves of two integers at once are made up from this many integers, those with the steepest objective."""
REMEMBERED_DESCENTS = 200
"""No move goes back to the integers of the last descent, or of this many before it."""
OVERSHOOT = 0.25
"""A moved column goes this much too far before it is rounded, so that a choice's raised column beats the old one."""
RADII = 4
"""Newton steps are tried in this many trust regions, with radii from 1 to the widest integer's range."""
RADIUS_OVERREACH = 3
"""An integer's curvature is raised until its unbounded Newton step is at most this many radii long."""
LEAST_SLOPE_SHARE = 0.01
"""For that purpose, each slope counts as at least this share of the steepest."""
MOST_ROUNDED = 16
"""At most this many integers of a Newton step are rounded one by one. The others are rounded together."""
WHOLE_TOLERANCE = 1e-3
"""An integer's step counts as whole if it lies this near a whole number."""
FIXING_TOLERANCE = 1e-6
"""A rounded integer is fixed by bounds that lie this far to either side."""
RESTORATION_DAMPING = 1e-3
"""The damping of a restoration step, in units of the weighted violation."""


class IntegerMoves(Stateful):
    """Finds integers with which a descent is likely to end lower than at the *base point*, where an earlier one ended.

    It first evaluates each integer's two neighbours. With the descent's model, these predict what any move would
    bring once the real variables have adapted to it. It then evaluates the moves with the best predictions.
    Evaluate ``points`` and ``tell`` their values, until there are no points; ``starts`` then holds the best moves.

    A choice has a column of 0 or 1 for each option. Every move is made canonical before it is predicted or evaluated,
    so one that raises an option's column also lowers that of the base point's option, whose slope is taken as 0.
    """

    _stored = """
        integers lower upper points starts start_values visited base base_score base_values free limits weights
        gradients box scale axes has_neighbour probing
    """

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        lower, upper = np.ceil(setup.lower), np.floor(setup.upper)
        self.integers = np.flatnonzero((lower < upper) & (False if setup.integers is None else setup.integers))
        """The integer columns that have more than one value. A *move* holds a whole change for each."""
        self.lower, self.upper = lower[self.integers], upper[self.integers]
        self.points = self.starts = np.empty((0, len(lower)))
        self.visited = np.empty((0, len(self.integers)))
        """The integers of the latest descents, one descent a row."""
        self.base_score = WORST_SCORE
        """The violation and the objective value at the base point."""

    def note_descent(
        self, end: Floats, score: Score, free: Ints, model: LocalModel, limits: Range, weights: Floats
    ) -> None:
        """Take the canonical end of a descent in the ``free`` variables. If it is better, it becomes the base point."""
        self.visited = np.vstack([self.visited[-REMEMBERED_DESCENTS:], end[self.integers]])
        if not score < self.base_score:
            return
        self.base, self.base_score, self.base_values = end, score, model.values
        self.free, self.limits, self.weights = free, limits, weights
        self.gradients, self.box, self.scale = model.gradients, model.box, model.scale
        self.axes, units = conjugate_axes(model.hessian), np.eye(len(self.integers))
        wanted = np.vstack([units, -units])
        moves = self._canonical_moves(wanted)
        # Lowering a choice's column raises some other one, which says nothing about the lowered column.
        self.has_neighbour = self._is_in_box(wanted) & (np.maximum(moves, 0) == np.maximum(wanted, 0)).all(axis=1)
        """(2 n,) whether each of the n integers has a neighbour above it, and then whether each has one below."""
        self.points, self.probing = self._points_after(moves[self.has_neighbour]), True

    def tell(self, values: Floats) -> None:
        """Take the values at ``points``, which are the neighbours while ``probing``, and then the chosen moves."""
        if self.probing:
            self._choose_moves(*self.differences(values))
            return
        scores = [self.predict_descent(x[self.free], row)[0] for x, row in zip(self.points, values, strict=True)]
        best = [k for k in sorted(range(len(scores)), key=scores.__getitem__) if scores[k][0] < np.inf]
        best = best[:DESCENDED_MOVES]
        self.points, self.starts, self.start_values = self.points[:0], self.points[best], values[best]

    def pop_start(self) -> tuple[Floats, Floats]:
        """Remove the best start that is left, and return it with its values."""
        start, values = self.starts[0], self.start_values[0]
        self.starts, self.start_values = self.starts[1:], self.start_values[1:]
        return start, values

    def differences(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the first and second differences in each integer, (n, 1 + m) each, from the neighbours' values.

        With one neighbour, the first difference is one-sided and the second is 0. With none, both are 0.
        """
        changes = np.full((len(self.has_neighbour), len(self.base_values)), np.nan)
        succeeded = np.isfinite(values).all(axis=1, keepdims=True)
        changes[self.has_neighbour] = np.where(succeeded, values - self.base_values, np.nan)
        up, down = np.split(changes, 2)
        curvatures = np.nan_to_num(up + down)
        return np.nan_to_num(np.where(np.isnan(up), -down, up - curvatures / 2)), curvatures

    def predict_descent(self, reals: Floats, values: Floats) -> tuple[Score, Floats]:
        """Return the score and the step that the base point's model predicts for a descent from these values."""
        if not np.isfinite(values).all():
            return WORST_SCORE, np.zeros(len(reals))
        limits, box, jacobian = relative_to(self.limits, values[1:]), relative_to(self.box, reals), self.gradients[1:]
        if found := newton_step(self.axes, self.gradients[0], jacobian, limits, box):
            whitened = np.linalg.lstsq(self.axes.T, found[0])[0]
            return (0.0, values[0] + self.gradients[0] @ found[0] + whitened @ whitened / 2), found[0]
        step = self._restoration_step(self.scale, jacobian, limits, box)
        step = np.zeros(len(reals)) if step is None else step
        return (float(misses(jacobian @ step, *limits) @ self.weights), values[0]), step

    def _choose_moves(self, slopes: Floats, curvatures: Floats) -> None:
        """Set ``points`` to the new moves with the best predictions, each with its predicted step of the reals."""
        moves = np.vstack([self._unit_moves(slopes), *self._newton_moves(slopes, curvatures[:, 0])])
        moves = np.unique(self._canonical_moves(moves[self._is_in_box(moves)]), axis=0)
        moves = moves[~(self.base[self.integers] + moves[:, None] == self.visited).all(axis=2).any(axis=1)]
        expected = self.base_values + moves @ slopes + moves**2 @ curvatures / 2
        predictions = [self.predict_descent(self.base[self.free], row) for row in expected]
        best = sorted(range(len(moves)), key=lambda k: predictions[k][0])[:EVALUATED_MOVES]
        self.points, self.probing = self._points_after(moves[best]), False
        for point, k in zip(self.points, best, strict=True):
            point[self.free] = (point[self.free] + predictions[k][1]).clip(*self.box)

    def _unit_moves(self, slopes: Floats) -> Floats:
        """Return the moves that change one integer by 1, or two integers by 1 each."""
        units = np.eye(len(slopes))
        paired = units[(-abs(slopes[:, 0])).argsort(kind="stable")[:MOST_PAIRED]]
        moves = np.vstack([units, *([a + b, a - b] for a, b in itertools.combinations(paired, 2))])
        return np.vstack([moves, -moves])

    def _newton_moves(self, slopes: Floats, curvatures: Floats) -> list[Floats]:
        """Return the integers' parts of Newton steps in all variables, within trust regions of growing radius."""
        at, steepness, moves = self.base[self.integers], abs(slopes[:, 0]), []
        steepness = np.maximum(steepness, LEAST_SLOPE_SHARE * steepness.max() or 1.0)
        reals = relative_to(self.box, self.base[self.free])
        for radius in np.unique(np.geomspace(1, (self.upper - self.lower).max(), RADII).round()):
            low = np.append(np.maximum(self.lower - at, -radius), reals[0])
            high = np.append(np.minimum(self.upper - at, radius), reals[1])
            axes = np.pad(self.axes, (len(at), 0))
            axes[: len(at), : len(at)] = np.diag(
                np.maximum(curvatures, steepness / (RADIUS_OVERREACH * radius)) ** -0.5
            )
            if (move := self._round_by_diving(axes, np.hstack([slopes.T, self.gradients]), low, high)) is not None:
                moves.append(move)
        return moves

    def _round_by_diving(self, axes: Floats, gradients: Floats, low: Floats, high: Floats) -> Floats | None:
        """Return the integers' part of a step. The least whole one is rounded and fixed, and the rest solved again."""
        count, limits = len(self.integers), relative_to(self.limits, self.base_values[1:])
        found = newton_step(axes, gradients[0], gradients[1:], limits, (low, high))
        step = found[0] if found else self._restoration_step(high - low, gradients[1:], limits, (low, high))
        if step is None:
            return None
        for _ in range(min(count, MOST_ROUNDED)):
            gaps = abs(step[:count] - step[:count].round())
            if not gaps[j := gaps.argmax()] > WHOLE_TOLERANCE:
                break
            nearest = step[j].round()
            for whole in (nearest, nearest + np.sign(step[j] - nearest)):
                low[j], high[j] = whole - FIXING_TOLERANCE, whole + FIXING_TOLERANCE
                if found := newton_step(axes, gradients[0], gradients[1:], limits, (low, high)):
                    break
            if not found:
                break
            step = found[0]
        return step[:count].round()

    def _restoration_step(self, scale: Floats, jacobian: Floats, limits: Range, box: Range) -> Floats | None:
        weighted_limits = limits[0] * self.weights, limits[1] * self.weights
        return restoration_step(scale, jacobian * self.weights[:, None], weighted_limits, box, RESTORATION_DAMPING)

    def _canonical_moves(self, moves: Floats) -> Floats:
        """Return the moves that the objective would really see. They differ from ``moves`` in a choice's columns."""
        points = self.setup.canonical(self._points_after(moves + OVERSHOOT * np.sign(moves)))
        return points[:, self.integers] - self.base[self.integers]

    def _is_in_box(self, moves: Floats) -> Bools:
        reached = self.base[self.integers] + moves
        return np.asarray(((self.lower <= reached) & (reached <= self.upper)).all(axis=1))

    def _points_after(self, moves: Floats) -> Floats:
        points = np.tile(self.base, (len(moves), 1))
        points[:, self.integers] += moves
        return points
