"""One run of a sweep, from its task to its row. On Ray, this is what a coordinator actor does."""

import contextlib
import functools
import importlib.metadata
import math
import platform
import time
from collections.abc import Sequence
from dataclasses import dataclass

from mlcc_ray._support.version import __version__
from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.core.evaluated import Evaluated
from mlcc_ray.core.settings import Settings
from mlcc_ray.core.team import Team
from mlcc_ray.experiments.solvers.counted import Books
from mlcc_ray.experiments.solvers.solver import Solver
from mlcc_ray.experiments.store.results import Row
from mlcc_ray.experiments.sweeps.curve import Curve, gaps_of, violations_of
from mlcc_ray.experiments.sweeps.plan import Task
from mlcc_ray.experiments.sweeps.series import Series
from mlcc_ray.problems import Problem
from mlcc_ray.problems.suites import PROTOCOLS
from mlcc_ray.runtime.evaluator import LocalEvaluator
from mlcc_ray.runtime.loop import Loop
from mlcc_ray.runtime.objective import Objective
from mlcc_ray.runtime.service import CoordinatorService
from mlcc_ray.space.constraints import Constraints


@dataclass
class Runner:
    series: Sequence[Series]
    layer_actors: bool = False

    def __call__(self, task: Task) -> Row:
        index, run = task
        series = self.series[index]
        problem, budget = series.problem_of(run), series.columns["max_evals"]
        start, curve = time.perf_counter(), Curve()
        if isinstance(series.algorithm, Solver):
            found = _solve(series.algorithm, problem, budget, series.seed(run), curve)
        else:
            with self._team(series.algorithm.labels) as team:
                found = _search(series.settings(run), team, problem, curve)
        protocol = PROTOCOLS.get(series.columns["suite"])
        return {
            **series.columns,
            **found,
            **curve.columns(problem.optimum, budget, protocol.milestones(problem.dim, budget) if protocol else ()),
            "run": run,
            "seed": series.seed(run),
            "instance": series.instance(run),
            "nfev": curve.nfev,
            "seconds": time.perf_counter() - start,
            **_versions(),
        }

    def _team(self, labels: list[str]) -> contextlib.AbstractContextManager[Team | None]:
        if not self.layer_actors:
            return contextlib.nullcontext()
        from mlcc_ray.runtime.ray.pool_team import layer_team  # Loads Ray.

        return layer_team(labels)


def _search(settings: Settings, team: Team | None, problem: Problem, curve: Curve) -> Row:
    def watch(evaluated: Evaluated) -> None:
        stated = evaluated.constraint_set
        curve.add(evaluated.values, None if stated is None else violations_of(gaps_of(stated, evaluated.constraints)))

    coordinator, constraints = Coordinator(settings, team), Constraints(problem.constraints, problem.dim) or None
    evaluator = LocalEvaluator(Objective(problem, (), constraints, vectorized=True))
    Loop(CoordinatorService(coordinator), evaluator, watch).work()
    result = coordinator.summary()
    return {
        "error": result.fun - problem.optimum,
        "violation": result.violation if constraints else None,
        "x": result.x.tolist(),
        "layers": result.layers,
        "layer_trials": result.history["trials"].sum(axis=0).tolist(),
        "layer_wins": result.history["wins"].sum(axis=0).tolist(),
    }


def _solve(solver: Solver, problem: Problem, budget: int, seed: int, curve: Curve) -> Row:
    books = Books(problem, budget, curve)
    books.run(solver, seed)
    return {
        "error": books.fun - problem.optimum,
        "violation": books.violation if books.constraints else None,
        "x": [math.nan] * problem.dim if books.x is None else books.x.tolist(),
        "outside": books.outside,
        "layers": [],
        "layer_trials": [],
        "layer_wins": [],
    }


@functools.cache
def _versions() -> dict[str, str]:
    return {
        "mlcc_ray_version": __version__,
        "ray_version": importlib.metadata.version("ray"),
        "python_version": platform.python_version(),
    }
