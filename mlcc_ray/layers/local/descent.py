"""One descent from one start: sequential quadratic programming on finite differences, a round of points at a time.

No well-kept library can be driven like this. SciPy's SLSQP and L-BFGS-B, NLopt and Py-BOBYQA call the objective
themselves, and keep their state where no public interface can save it.
"""

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Bools, Floats
from mlcc_ray.layers.local.line_search import LineSearch
from mlcc_ray.layers.local.model import LocalModel
from mlcc_ray.layers.local.quadratic import Range
from mlcc_ray.layers.local.sqp_step import SQPStep
from mlcc_ray.layers.local.stencil import Stencil

# When a descent ends.
SIGNIFICANT_GAIN = 3
"""An iteration fails if it gains no more than this many uncertainties of the merit."""
MOST_FAILURES = 3
"""A descent ends when this many iterations in a row have failed."""
MOST_DOMINATED = 10
"""It ends when this many iterates in a row are no better than an earlier one in both objective and violation."""
HISTORY_LENGTH = 50
"""Besides the last iterate, this many earlier ones are kept for that comparison."""
LEAST_WINDOW, VARIABLES_PER_EXTRA_STEP = 4, 4
"""Progress is the gain over a window of this many steps, plus one step for every so many variables."""
LEAST_RELATIVE_PROGRESS = 1e-12
"""At a feasible point, a descent ends if its progress is less than this share of the merit."""
LEAST_RESTORATION_PROGRESS = 0.1
"""During feasibility restoration, it ends if its progress is less than this share of the merit."""
LEAST_CATCH_UP = 0.01
"""It ends if its progress is less than this share of its distance from the value to beat."""
NOISE_DOMINATES = 0.9
"""If noise exceeds this share of the objective's uncertainty, a first-order stencil cannot show convergence."""
WIDEST_CONCLUSIVE = 1e4
"""Nor can a stencil whose steps have a mean squared norm of this many uncertainties of the merit."""

# What follows a failed iteration.
MARGIN_GROWTH = 10
"""At an infeasible point, the margin inside the limits grows by this factor."""
STENCIL_SHRINKAGE = 0.01
"""After a second-order stencil, the step norm that sizes the next stencil shrinks by this factor."""

# Points that come from other layers, or come late.
NEAR = 0.1
"""The model is kept on a jump that moves no variable by more than this share of its scale."""
RECENT_STEPS = 3
"""A point outpaces a descent if it is further ahead than this many of the latest steps have gained."""
QUORUM_WITH_FIRST, QUORUM = 0.5, 0.75
"""A line search can go on with this share of a round's points, with and without the round's first point."""


class Descent(Stateful):
    """Evaluate ``points`` and ``tell`` their values, until there are no points.

    An iteration evaluates a stencil around x, updates the model, computes an SQP step and searches along it.
    Call the methods with NumPy's floating-point warnings off.
    """

    _stored = """
        width model stencil step line_search points in_line_search step_norm gains value_to_beat failures dominated
        use_secant history
    """

    def __init__(self, width: int = 1) -> None:
        self.width = width
        """How many points cost no more time than one."""
        self.model, self.stencil, self.step, self.line_search = LocalModel(), Stencil(), SQPStep(), LineSearch()
        self.points = np.empty((0, 0))
        self.in_line_search = False
        """Whether ``points`` belong to the line search. Otherwise they belong to the stencil."""
        self.step_norm = 0.0
        """The last step's length in the Hessian's norm. Its square is about twice the step's gain."""

    def begin(self, x: Floats, values: Floats, box: Range, limits: Range, value_to_beat: float = np.inf) -> None:
        """Start at x. The descent ends early if it is too slow to reach the objective value ``value_to_beat``."""
        self.model.begin(x, values, box)
        self.step.begin(limits)
        self._reset_progress(value_to_beat)
        self._begin_stencil()

    def jump(self, x: Floats, values: Floats) -> None:
        """Go on from a better point that was found by other means. The model is kept if that point is near."""
        model = self.model
        if model.is_initial or (np.abs(x - model.x) > NEAR * model.scale).any():
            return self.begin(x, values, model.box, self.step.limits)
        self.step_norm = float(np.sqrt(model.curvature(x - model.x)))
        model.move(x, values)
        self._reset_progress(np.inf)
        self._begin_stencil()

    def tell(self, values: Floats) -> None:
        """Take a row of values for each of ``points``. A point with any value that is not finite has failed."""
        values = np.where(np.isfinite(values).all(axis=1, keepdims=True), values, np.nan)
        if self.in_line_search:
            self._tell_line_search(values)
        else:
            self._tell_stencil(values)

    def can_go_on_with(self, arrived: Bools) -> bool:
        """Whether little is lost if the points that have not arrived are told as failed."""
        if self.in_line_search:
            return bool(arrived.mean() >= (QUORUM_WITH_FIRST if arrived[0] else QUORUM))
        return self.stencil.is_covered(arrived)

    def is_outpaced_by(self, values: Floats) -> bool:
        """Whether a point with these values is further ahead than the latest steps have gained."""
        if len(self.gains) < RECENT_STEPS or self.in_line_search:
            return False
        lead = self.step.merit(self.model.values) - self.step.merit(values)
        return bool(lead > sum(self.gains[-RECENT_STEPS:]) + self.step.uncertainty)

    def _reset_progress(self, value_to_beat: float) -> None:
        self.value_to_beat = value_to_beat
        self.failures = self.dominated = 0
        """How many iterations in a row have failed, and how many iterates in a row an earlier one dominates."""
        self.use_secant = False
        """Whether the last move was an ordinary SQP step, which is fit for a BFGS update."""
        self.gains: list[float] = []
        """What each of the latest steps has gained in merit."""
        self.history = np.empty((0, 2))
        """The objective and the total miss at each of the latest iterates."""

    def _begin_stencil(self) -> None:
        model = self.model
        if model.is_initial:
            steps, second_order = model.first_steps(), True
        else:
            steps, second_order = model.stencil_steps(self.step_norm, self.failures > 0)
        two_sided = self.width >= 2 * len(model.x)  # Then a point that is slow or fails holds nothing up.
        self.points = self.stencil.begin(model.x, steps, model.box, second_order, two_sided).clip(*model.box)
        self.in_line_search = False

    def _tell_stencil(self, values: Floats) -> None:
        """Once the stencil is complete, compute a step and search along it. Leave no points on convergence."""
        model, step, stencil = self.model, self.step, self.stencil
        self.points = stencil.tell(model.values, values).clip(*model.box)
        if len(self.points):
            return
        if model.is_initial and model.widen_scale(stencil):
            return self._begin_stencil()
        model.update(stencil, self.use_secant)
        was_restoring, was_initial = step.restoring, model.is_initial
        step.compute(model)
        model.is_initial = False
        if step.restoring != was_restoring:  # Gains in the other merit function are not comparable.
            self.gains = []
        if was_initial:
            self.step_norm = float(np.sqrt(model.curvature(stencil.steps).mean()))
        feasible = step.is_feasible(model.values)
        if -step.slope > (step.uncertainty if feasible else 0.0):
            self.points, self.in_line_search = self.line_search.begin(model, step, self.width), True
            if not len(self.points):
                self._retry()
        elif not feasible or was_initial or not self._stencil_is_conclusive():
            if not stencil.flat().all():
                self.step_norm = min(self.step_norm, max(-step.slope, step.uncertainty) ** 0.5)
            self._retry()

    def _stencil_is_conclusive(self) -> bool:
        """Whether the stencil could show that nothing is left to gain: it was narrow, and noise did not mislead it."""
        model, stencil = self.model, self.stencil
        noisy = model.noise[0] > NOISE_DOMINATES * model.uncertainty[0]
        if not stencil.second_order and (stencil.flat().all() or noisy):
            return False
        return bool(model.curvature(stencil.steps).mean() < WIDEST_CONCLUSIVE * self.step.uncertainty)

    def _tell_line_search(self, values: Floats) -> None:
        """Once the line search is complete, move to its best point and begin the next iteration, if there is one."""
        self.points = self.line_search.tell(values, self.model, self.step)
        if len(self.points):
            return
        if not self.line_search.best:
            return self._retry()
        self._accept_step()
        if self.failures < MOST_FAILURES and self.dominated < MOST_DOMINATED and not self._is_too_slow():
            self._begin_stencil()

    def _accept_step(self) -> None:
        model, step, search, row = self.model, self.step, self.line_search, self.line_search.best
        gain = float(-search.merits[row])
        self.step_norm = float(np.sqrt(model.curvature(search.points[row] - model.x)))
        if not search.nonsmooth:
            self.step_norm = min(self.step_norm, (2 * gain) ** 0.5)
        model.move(search.points[row], search.values[row])
        self.gains = [*self.gains, gain][-self._window() :]
        self.use_secant = not step.restoring
        self.failures = 0 if gain > SIGNIFICANT_GAIN * step.uncertainty else self.failures + 1
        if len(model.values) > 1:  # The merit changes with the penalties, so steps that gain could cycle for ever.
            iterate = model.values[0], step.misses(model.values).sum()
            self.dominated = self.dominated + 1 if (self.history <= iterate).all(axis=1).any() else 0
            self.history = np.vstack([self.history[-HISTORY_LENGTH:], iterate])

    def _window(self) -> int:
        return LEAST_WINDOW + len(self.model.x) // VARIABLES_PER_EXTRA_STEP

    def _is_too_slow(self) -> bool:
        if len(self.gains) < self._window():
            return False
        progress, merit = sum(self.gains), float(self.step.merit(self.model.values))
        if self.step.restoring:
            return progress < LEAST_RESTORATION_PROGRESS * merit
        stalled = progress < LEAST_RELATIVE_PROGRESS * abs(merit) and self.step.is_feasible(self.model.values)
        return stalled or progress < LEAST_CATCH_UP * (merit - self.value_to_beat)

    def _retry(self) -> None:
        """Count an iteration that found no better point, and try the same x again with a second-order stencil."""
        self.failures, self.use_secant = self.failures + 1, False
        if not self.step.is_feasible(self.model.values):
            self.step.rounding_margin *= MARGIN_GROWTH
        if self.stencil.second_order:
            self.step_norm *= STENCIL_SHRINKAGE
        if self.failures < MOST_FAILURES and np.isfinite(self.model.uncertainty).all():
            self._begin_stencil()
