"""What a sweep is asked for: its algorithms, and its problems with their places in the results."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mlcc_ray import presets
from mlcc_ray._support.checks import one_of, whole_number
from mlcc_ray._support.optional import require
from mlcc_ray.algorithm import MLCC
from mlcc_ray.experiments.solvers.ready import READY
from mlcc_ray.experiments.solvers.solver import Solver
from mlcc_ray.problems import SUITES, Problem
from mlcc_ray.problems.suites import PROTOCOLS, Protocol
from mlcc_ray.problems.wrapped import MOST_INSTANCES

_RUNS = 51  # On a problem that belongs to no suite.

Algorithm = str | MLCC | Solver
Loaded = dict[tuple[str, int | None, int], Problem]


@dataclass(frozen=True)
class Grid:
    """Algorithms x problems x runs. The fields mean what they do in `sweep`."""

    algorithms: Algorithm | Iterable[Algorithm]
    suite: str | None = None
    functions: int | Iterable[int] | None = None
    dims: int | Iterable[int] | None = None
    runs: int | None = None
    seed: int = 0
    max_evals: int | None = None
    population_size: int | None = None
    problems: Problem | Iterable[Problem] | None = None
    instances: int | Iterable[int] | None = None


@dataclass(frozen=True)
class Place:
    """A problem with its place in the results, and the number of runs that it gets by default."""

    suite: str
    function: int
    problem: Problem
    protocol: Protocol | None = None
    runs: int = _RUNS
    instances: Sequence[int] = ()


def algorithms_of(grid: Grid) -> list[MLCC | Solver]:
    algorithms = [_named(algorithm) for algorithm in _listed("algorithms", grid.algorithms)]
    if grid.population_size is not None and all(isinstance(algorithm, Solver) for algorithm in algorithms):
        raise ValueError("population_size is for presets and mixes. A Solver chooses its own, so leave it out.")
    return algorithms


def _named(given: Algorithm) -> MLCC | Solver:
    """The algorithm under the name that its rows get: a preset's as asked for, "auto" included."""
    if isinstance(given, Solver):
        return given
    if isinstance(given, MLCC):
        return replace(given, name=given.name or "+".join(given.labels))
    if not isinstance(given, str):
        raise TypeError(f"algorithms holds {given!r}. Use a name such as 'auto', MLCC(layers) or Solver(name, solve).")
    name = one_of("algorithm", given, [*presets.PRESETS, *READY])
    if name in READY:
        require(READY[name].package, name)
        return READY[name]
    return replace(presets.resolve(name), name=name)


def places_of(grid: Grid, loaded: Loaded) -> Iterator[Place]:
    if grid.problems is not None:
        yield from map(_place_of, _listed("problems", grid.problems))
        if grid.suite is None:
            if any(choice is not None for choice in (grid.functions, grid.dims, grid.instances)):
                raise ValueError(
                    "functions, dims and instances choose from a suite, but each of problems has its own bounds. "
                    "Leave them out, or name a suite to run as well."
                )
            return
    suite = one_of("suite", "cec2014" if grid.suite is None else grid.suite, PROTOCOLS)
    protocol = PROTOCOLS[suite]
    runs, instances = protocol.runs, _instances(grid, suite)
    if grid.instances is not None:
        runs = len(instances)
    if grid.dims is not None and not protocol.dims:
        raise ValueError(f"Each function of {suite} has its own dimension. Leave dims out, and choose by functions.")
    functions = _numbers("functions", protocol.functions if grid.functions is None else grid.functions)
    dims: Sequence[int | None] = protocol.dims if grid.dims is None else _numbers("dims", grid.dims)
    for dim, function in itertools.product(dims or [None], functions):
        if (suite, dim, function) not in loaded:
            loaded[suite, dim, function] = protocol.make(function, dim=dim)
        yield Place(suite, function, loaded[suite, dim, function], protocol, runs, instances)


def _instances(grid: Grid, suite: str) -> Sequence[int]:
    if grid.instances is None:
        return range(1, MOST_INSTANCES + 1) if PROTOCOLS[suite].has_instances else ()
    if not PROTOCOLS[suite].has_instances:
        raise ValueError(f"{suite} has no instances. Leave them out, or use suite='bbob'.")
    return [whole_number("instances", number, 1, MOST_INSTANCES) for number in _listed("instances", grid.instances)]


def _place_of(problem: object) -> Place:
    """One from a built-in suite keeps its place there."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problems holds {problem!r}, which is not a Problem. "
            "Use mlcc_ray.problems.Problem(func, bounds, name=...)."
        )
    suite, _, number = problem.name.partition(":")
    built_in = suite in SUITES or (suite in PROTOCOLS and type(problem.func).__module__.startswith("mlcc_ray."))
    if not built_in or not number.isdecimal():
        return Place(problem.name, 1, problem)
    instances = () if problem.instance is None else [problem.instance]
    return Place(suite, int(number), problem, PROTOCOLS[suite], PROTOCOLS[suite].runs, instances)


def _numbers(argument: str, values: Any) -> list[int]:
    return [whole_number(argument, value, 1) for value in _listed(argument, values)]


def _listed(argument: str, values: Any) -> Sequence[Any]:
    if isinstance(values, dict):
        raise TypeError(f"{argument} must be a list, not a dict. An MLCC, a Solver or a Problem has its own name.")
    items = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    if not items:
        raise ValueError(f"{argument} is empty, so there is nothing to run. Give at least one.")
    return items
