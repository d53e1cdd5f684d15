"""The objective as a solver gets it: it keeps the books, and ends the run at the budget."""

import math
import threading
from collections import OrderedDict
from typing import Any, NoReturn, Self

import numpy as np

from mlcc_ray._support.types import Floats
from mlcc_ray.experiments.solvers.solver import Solver
from mlcc_ray.experiments.solvers.stopping import Stopper
from mlcc_ray.experiments.sweeps.curve import Curve, gaps_of, violations_of
from mlcc_ray.problems import Problem
from mlcc_ray.space.constraints import Constraints

_LARGEST_SEED = 2**31 - 1  # Many libraries take no more, and some take 0 to mean a random one.
_MOST_SPARE = 20_000
_VALUE, _GAPS = 0, 1


class Books:
    """What one solver did in one run. The best point is the one in the box with the least violation, then value."""

    def __init__(self, problem: Problem, max_evals: int, curve: Curve) -> None:
        self.curve = curve
        self.x: Floats | None = None
        self.fun = math.inf
        self.violation = math.inf
        self.outside = 0
        self._problem = problem
        self._max_evals = max_evals
        self.constraints = Constraints(problem.constraints, problem.dim)
        self._spare: OrderedDict[tuple[int, bytes], Any] = OrderedDict()  # Paid for, and not yet asked for.
        self._failure: BaseException | None = None
        self._lock = threading.Lock()
        self._stopper = Stopper()

    def run(self, solver: Solver, seed: int) -> None:
        func = _Question(self, _VALUE, _Question(self, _GAPS) if self.constraints else None)
        bounds = self._problem.bounds.copy()
        self._stopper.call(lambda: solver.solve(func, bounds, self._max_evals, seed % _LARGEST_SEED + 1))
        if self._failure is not None:
            raise self._failure
        if not self.curve.nfev:
            raise RuntimeError(f"The solver {solver.name!r} evaluated no point. It must call func, in its own process.")

    def answer(self, x: Any, kind: int) -> Any:
        points = np.array(x, float, ndmin=2)
        if points.ndim != 2 or points.shape[1] != self._problem.dim:
            dim = self._problem.dim
            raise ValueError(f"The solver passed the shape {np.shape(x)}. Use ({dim},) or, for n points, (n, {dim}).")
        with self._lock:
            answers = self._evaluate(points)[_VALUE] if not self.constraints else self._either(points, kind)
        if np.ndim(x) == 2:
            return np.array(answers)
        return float(answers[0]) if kind == _VALUE else answers[0]

    def _either(self, points: Floats, kind: int) -> list[Any]:
        """Values or gaps. The other of the two is kept, and given once without charge."""
        answers = [self._spare.pop((kind, point.tobytes()), None) for point in points]
        if new := [row for row, answer in enumerate(answers) if answer is None]:
            both = self._evaluate(points[new])
            for row, asked, other in zip(new, both[kind], both[1 - kind], strict=True):
                answers[row] = asked
                self._spare[1 - kind, points[row].tobytes()] = other
            while len(self._spare) > _MOST_SPARE:
                self._spare.popitem(last=False)
        return answers

    def _evaluate(self, asked: Floats) -> tuple[Floats, Floats]:
        """Evaluate as many points as the budget allows, and end the run if that is not all."""
        left = 0 if self._failure is not None else self._max_evals - self.curve.nfev
        if not left:
            self._stopper.stop()
        points = asked[:left]
        try:
            values = np.array(self._problem(points.copy())) if len(points) else np.empty(0)
            gaps = np.empty((len(points), 0))
            if self.constraints:
                sets, rows = zip(*map(self.constraints, points), strict=True)
                gaps = gaps_of(sets[0], np.array(rows))
        except BaseException as error:  # The problem's fault, or Ctrl-C: the solver may not swallow it.
            self._failure = error
            self._stopper.stop()
        self._enter(points, values, violations_of(gaps))
        if len(asked) > left:
            self._stopper.stop()
        return values, gaps

    def _enter(self, points: Floats, values: Floats, violations: Floats) -> None:
        lower, upper = self._problem.bounds.T
        inside = ((lower <= points) & (points <= upper)).all(axis=1)
        self.outside += len(points) - int(np.count_nonzero(inside))
        violations[~(inside & np.isfinite(values) & np.isfinite(violations))] = math.inf
        self.curve.add(values, violations)
        for row in np.lexsort((values, violations))[:1]:
            if violations[row] < math.inf and (violations[row], values[row]) < (self.violation, self.fun):
                self.x, self.fun, self.violation = points[row], float(values[row]), float(violations[row])


class _Question:
    """Asks the books for values or for gaps. It offers nothing else, so a solver cannot learn the problem's name."""

    def __init__(self, books: Books, kind: int, constraints: "_Question | None" = None) -> None:
        self._books = books
        self._kind = kind
        self.constraints = constraints

    def __call__(self, x: Any) -> Any:
        return self._books.answer(x, self._kind)

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self  # pygmo copies its problems, and all copies must count together.

    def __reduce__(self) -> NoReturn:
        raise TypeError("func cannot be sent to another process, where nobody would count. Let the solver use one.")
