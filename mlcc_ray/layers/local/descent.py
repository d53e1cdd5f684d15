"""One descent from one start: sequential quadratic programming on finite differences, a round of points at a time.

No well-kept library can be driven like this. SciPy's SLSQP and L-BFGS-B, NLopt and Py-BOBYQA call the objective
themselves, and keep their state where no public interface can save it.
"""

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Bools, Floats
from mlcc_ray.layers.local.course import Course
from mlcc_ray.layers.local.line import Line
from mlcc_ray.layers.local.model import Model
from mlcc_ray.layers.local.quadratic import Range
from mlcc_ray.layers.local.stencil import Stencil

MOST_FAILURES = 3
"""A descent ends when this many steps in a row have gained no more than noise."""
MOST_SETBACKS = 10
"""Or when this many steps have reached a point that an earlier one beats in both objective and violation."""


class Descent(Stateful):
    """Evaluate ``points`` and ``tell`` their values, until there are no points.

    An iteration lays a stencil around x, plots a course from it, and searches along that line. Values come as rows of
    1 + m: the objective, then each constraint. Call it with NumPy's floating-point warnings off.
    """

    _stored = "width model stencil course line points on_line reach gains rival failures setbacks secant trail"

    def __init__(self, width: int = 1) -> None:
        self.width = width
        """How many points cost no more time than one."""
        self.model, self.stencil, self.course, self.line = Model(), Stencil(), Course(), Line()
        self.points = np.empty((0, 0))
        self.on_line = False
        """Whether the points are those of the line, or of the stencil."""
        self.reach = 0.0
        """The last move's length as the hessian measures it, so its square is about twice the gain."""

    def begin(self, x: Floats, values: Floats, box: Range, limits: Range, rival: float = np.inf) -> None:
        """Start at x. The descent ends early if it is too slow to reach the objective value ``rival``."""
        self.model.begin(x, values, box)
        self.course.begin(limits)
        self._reset(rival)
        self._lay()

    def jump(self, x: Floats, values: Floats) -> None:
        """Go on from a better point that was found by other means, with what is known if that point is near."""
        model = self.model
        if model.fresh or (np.abs(x - model.x) > 0.1 * model.scale).any():
            return self.begin(x, values, model.box, self.course.limits)
        self.reach = float(np.sqrt(model.curvature(x - model.x)))
        model.move(x, values)
        self._reset(np.inf)
        self._lay()

    def tell(self, values: Floats) -> None:
        """Take a row of values for each of ``points``. A point with any that is not finite has failed."""
        values = np.where(np.isfinite(values).all(axis=1, keepdims=True), values, np.nan)
        if self.on_line:
            self._search(values)
        else:
            self._differentiate(values)

    def can_do_with(self, arrived: Bools) -> bool:
        """Whether little is lost if the points that have not arrived are told as failed."""
        if self.on_line:
            return bool(arrived.mean() >= (0.5 if arrived[0] else 0.75))
        return self.stencil.is_covered(arrived)

    def is_outrun(self, values: Floats) -> bool:
        """Whether a point with these values is further ahead than the last three iterations have come."""
        lead = self.course.merit(self.model.values) - self.course.merit(values)
        return len(self.gains) >= 3 and not self.on_line and bool(lead > sum(self.gains[-3:]) + self.course.blur)

    def _reset(self, rival: float) -> None:
        self.rival, self.failures, self.setbacks, self.secant = rival, 0, 0, False
        self.gains: list[float] = []
        """What the latest steps have gained in merit."""
        self.trail = np.empty((0, 2))
        """The objective and the total miss after each of the latest steps."""

    def _lay(self) -> None:
        model = self.model
        steps, survey = (model.first_steps(), True) if model.fresh else model.steps(self.reach, self.failures > 0)
        two_sided = self.width >= 2 * len(model.x)  # Then a point that is slow or fails holds nothing up.
        self.points = self.stencil.lay(model.x, steps, model.box, survey, two_sided).clip(*model.box)
        self.on_line = False

    def _differentiate(self, values: Floats) -> None:
        model, course, stencil = self.model, self.course, self.stencil
        self.points = stencil.tell(model.values, values).clip(*model.box)
        if len(self.points):
            return
        if model.fresh and model.widen(stencil):
            return self._lay()
        model.absorb(stencil, self.secant)
        was_restoring, was_fresh = course.restoring, model.fresh
        course.plot(model)
        model.fresh = False
        if course.restoring != was_restoring:
            self.gains = []
        if was_fresh:
            self.reach = float(np.sqrt(model.curvature(stencil.steps).mean()))
        feasible = course.feasible(model.values)
        if -course.slope > (course.blur if feasible else 0.0):
            self.points, self.on_line = self.line.begin(model, course, self.width), True
            if not len(self.points):
                self._fail()
        elif not feasible or was_fresh or not self._is_conclusive():
            if not stencil.flat().all():
                self.reach = min(self.reach, max(-course.slope, course.blur) ** 0.5)
            self._fail()

    def _is_conclusive(self) -> bool:
        """Whether the stencil was fit to show that nothing is left to gain: narrow, and with the noise known."""
        model, stencil = self.model, self.stencil
        if not stencil.survey and (stencil.flat().all() or 10 * model.noise[0] > 9 * model.blur[0]):
            return False
        return bool(model.curvature(stencil.steps).mean() < 1e4 * self.course.blur)

    def _search(self, values: Floats) -> None:
        self.points = self.line.tell(values, self.model, self.course)
        if len(self.points):
            return
        if not self.line.best:
            return self._fail()
        self._move()
        if self.failures < MOST_FAILURES and self.setbacks < MOST_SETBACKS and not self._is_hopeless():
            self._lay()

    def _move(self) -> None:
        model, course, line, row = self.model, self.course, self.line, self.line.best
        gain = float(-line.merits[row])
        self.reach = float(np.sqrt(model.curvature(line.points[row] - model.x)))
        if not line.kinked:
            self.reach = min(self.reach, (2 * gain) ** 0.5)
        model.move(line.points[row], line.values[row])
        self.gains = [*self.gains, gain][-self._window() :]
        self.secant = not course.restoring
        self.failures = 0 if gain > 3 * course.blur else self.failures + 1
        if len(model.values) > 1:  # The merit changes with the penalties, so steps that gain could go round for ever.
            place = model.values[0], course.misses(model.values).sum()
            self.setbacks = self.setbacks + 1 if (self.trail <= place).all(axis=1).any() else 0
            self.trail = np.vstack([self.trail[-50:], place])

    def _window(self) -> int:
        return 4 + len(self.model.x) // 4

    def _is_hopeless(self) -> bool:
        if len(self.gains) < self._window():
            return False
        gain, merit = sum(self.gains), float(self.course.merit(self.model.values))
        if self.course.restoring:
            return gain < 0.1 * merit
        stalled = gain < 1e-12 * abs(merit) and self.course.feasible(self.model.values)
        return stalled or gain < 0.01 * (merit - self.rival)

    def _fail(self) -> None:
        """No step has gained. Survey the same point, and more closely if it has just been surveyed."""
        self.failures, self.secant = self.failures + 1, False
        if not self.course.feasible(self.model.values):
            self.course.caution *= 10
        if self.stencil.survey:
            self.reach *= 0.01
        if self.failures < MOST_FAILURES and np.isfinite(self.model.blur).all():
            self._lay()
