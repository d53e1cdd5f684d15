"""The search, counted, stopped and reported in SciPy's terms."""

import inspect
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from scipy.optimize import OptimizeResult

from mlcc_ray._support.types import Floats
from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.core.ranking import Ranking
from mlcc_ray.core.settings import Settings
from mlcc_ray.integrations.scipy.evaluation import CountingEvaluator
from mlcc_ray.integrations.scipy.strategies import best_first
from mlcc_ray.runtime.evaluator import Evaluator
from mlcc_ray.runtime.feasible import FeasibleOnly
from mlcc_ray.runtime.loop import Loop
from mlcc_ray.runtime.service import CoordinatorService

# Programs compare these texts, so they are SciPy's.
CONVERGED = "Optimization terminated successfully."
EXHAUSTED = "Maximum number of iterations has been exceeded."
STOPPED = "callback function requested stop early"
RUNNING = "in progress"
EPSILON = float(np.finfo(float).eps)


class Evolution:
    """A search whose iteration is a population's worth of trials.

    RAB makes a generation a few trials longer than that, so now and then one generation completes two
    iterations. In return ``maxiter`` limits both ``nit`` and the evaluations exactly as it does in SciPy.
    """

    def __init__(self, settings: Settings, evaluator: CountingEvaluator) -> None:
        self.settings, self.energies, self.restrictions = settings, evaluator.energies, evaluator.restrictions
        self.coordinator = Coordinator(settings)
        inner = cast(Evaluator, evaluator)
        guarded = cast(Evaluator, FeasibleOnly(inner, self.restrictions.violations)) if self.restrictions else inner
        self.loop = Loop(CoordinatorService(self.coordinator), guarded)
        self.nit = 0

    def run(self, tol: float, atol: float, callback: Callable[..., Any] | None, disp: bool) -> OptimizeResult:
        stops = None if callback is None else _adapted(callback)
        coordinator = self.coordinator
        self._generation()
        # Deb's rules from the start: the epsilon rule would compare the values of infeasible points.
        coordinator.search.ranking = Ranking()
        while not coordinator.done:
            self._generation()
            values = self._values()
            deviation, level = _spread(values)
            while self.nit < coordinator.nfev // self.settings.population_size - 1:
                self.nit += 1
                if disp:
                    print(f"differential_evolution step {self.nit}: f(x)= {values.min()}")
                if stops is not None:
                    result = self._result(RUNNING)
                    result.convergence = tol / (deviation / (level + EPSILON) + EPSILON)
                    if stops(result):
                        return self._result(STOPPED)
            if deviation < np.inf and deviation <= atol + tol * level:
                return self._result(CONVERGED)
        return self._result(EXHAUSTED)

    def _generation(self) -> None:
        self.loop.work(one_batch=True)
        self.loop.call()

    def _values(self) -> Floats:
        """The members' values; infinity for an infeasible one."""
        members = self.coordinator.search.population
        return members.values if members.violations is None else np.where(members.violations, np.inf, members.values)

    def _result(self, message: str) -> OptimizeResult:
        members = self.coordinator.search.population
        rows = best_first(len(members.values), members.best())
        population, values = self.settings.space.decode(members.points[rows]), self._values()[rows]
        fields = self.restrictions.fields(population[0])
        return OptimizeResult(
            x=population[0].copy(),
            fun=values[0],
            nfev=self.energies.nfev,
            nit=self.nit,
            message=message,
            success=message in (CONVERGED, RUNNING) and bool(fields.get("maxcv", 0) == 0),
            population=population,
            population_energies=values,
            **fields,
        )


def _spread(values: Floats) -> tuple[float, float]:
    """The standard deviation and the size of the mean. The first is infinite until every member has a value."""
    with np.errstate(all="ignore"):
        deviation, level = float(values.std()), abs(float(values.mean()))
    return (deviation, level) if np.isfinite(deviation) else (np.inf, 0.0)


def _adapted(callback: Callable[..., Any]) -> Callable[[OptimizeResult], bool]:
    """Either form of callback, as a function that says whether to stop."""
    try:
        takes_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Some built-in functions have no signature.
        takes_result = False

    def stops(result: OptimizeResult) -> bool:
        try:
            return bool(
                callback(intermediate_result=result) if takes_result else callback(result.x, result.convergence)
            )
        except StopIteration:
            return True

    return stops
