"""Which runs a sweep asks for. A plan holds one entry per algorithm and problem, never one per run."""

import contextlib
import hashlib
import json
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from mlcc_ray import presets
from mlcc_ray._support.checks import whole_number
from mlcc_ray._support.warn import warn
from mlcc_ray.algorithm import MLCC
from mlcc_ray.core.settings import EVALS_PER_DIM, MAX_EVALS
from mlcc_ray.experiments.solvers.ready import Ready
from mlcc_ray.experiments.solvers.solver import Solver
from mlcc_ray.experiments.store.releases import FIRST_RELEASE, name_in, release_of
from mlcc_ray.experiments.store.results import Cell, Store
from mlcc_ray.experiments.store.settings import SettingsRegister
from mlcc_ray.experiments.sweeps.grid import Grid, Loaded, algorithms_of, places_of
from mlcc_ray.experiments.sweeps.series import Series
from mlcc_ray.space.constraints import Constraints
from mlcc_ray.storage.migrations import same_description

MAX_RUNS = 1_000_000_000

Task = tuple[int, int]  # An index into SweepPlan.series, and a run.


class SweepPlan:
    """The checked union of some grids. A run that several of them ask for is planned once."""

    def __init__(self, grids: Iterable[Grid]) -> None:
        register = SettingsRegister("this sweep")
        loaded: Loaded = {}
        by_cell: dict[Cell, Series] = {}
        for grid in grids:
            for series in _expand(grid, loaded):
                register.add(series.columns)
                first = by_cell.setdefault(series.cell, series)
                if first.instances != series.instances:
                    raise ValueError(
                        f"{series.problem.name} is given with different instances. "
                        f"Use suite={series.cell[1]!r} with instances=[...], which gives each to a run."
                    )
                if first.problem is not series.problem and series.problem.name == series.cell[1]:
                    raise ValueError(f"Two problems are named {series.problem.name!r}. Give each its own name.")
                by_cell[series.cell] = replace(first, runs=max(first.runs, series.runs))
        self.series = list(by_cell.values())
        self.total = sum(series.runs for series in self.series)

    def count_missing(self, store: Store) -> list[int]:
        """How many runs of each series the store lacks. Refuses a store with conflicting settings."""
        self._take_stored_meanings(store)
        self._keep_autos_apart(store)
        for series in self.series:
            store.settings.add(series.columns)
            for run in [run for run in store.settings.instances(series.columns) if run <= series.runs]:
                store.settings.add({**series.columns, "instance": series.instance(run)}, [run])
        return [series.runs - store.count(series.cell, series.runs) for series in self.series]

    def settings(self) -> SettingsRegister:
        register = SettingsRegister("this sweep")
        for series in self.series:
            register.add(series.columns)
        return register

    def _take_stored_meanings(self, store: Store) -> None:
        """Go on under the description that the folder has for a name, if it is the same or is 0.1's ``auto``."""
        for name, series in {series.cell[0]: series for series in self.series}.items():
            stored, current = store.settings.description(name), series.columns["algorithm_settings"]
            if stored is not None and stored != current and (meant := _meant(series.algorithm, stored, store)):
                self.series = [one.with_algorithm(meant, stored) if one.cell[0] == name else one for one in self.series]

    def _keep_autos_apart(self, store: Store) -> None:
        """Give today's ``auto`` a name of its own in a folder that holds another release's."""
        auto = next((series for series in self.series if series.cell[0] == "auto"), None)
        if auto is None or not _is_todays_auto(auto.algorithm):
            return
        description = auto.columns["algorithm_settings"]
        release = release_of("auto", description)
        if release is None or (name := name_in(store.settings, "auto", release)) == "auto":
            return
        if other := release_of("auto", store.settings.description("auto")):
            warn(
                f"{store.folder.label} holds the 'auto' of release {other}, whose runs stay as they are. "
                f"Today's is another algorithm, so its runs are stored as {name!r}."
            )
        renamed = replace(auto.algorithm, name=name)
        self.series = [
            one.with_algorithm(renamed, description) if one.cell[0] == "auto" else one for one in self.series
        ]

    def missing(self, store: Store) -> Iterator[Task]:
        """The runs that the store lacks, run by run, so that an interrupted sweep is evenly filled."""
        cells = [(index, series.cell, series.runs) for index, series in enumerate(self.series)]
        for run in range(1, max((series.runs for series in self.series), default=0) + 1):
            for index, cell, runs in cells:
                if run <= runs and not store.has(cell, run):
                    yield index, run


def _is_todays_auto(algorithm: MLCC | Solver) -> bool:
    return algorithm.name == "auto" and algorithm.describe() == presets.resolve("auto").describe()


def _meant(algorithm: MLCC | Solver, stored: str, store: Store) -> MLCC | Solver | None:
    """What ``algorithm`` stands for in a folder that has another description under its name, if anything."""
    with contextlib.suppress(LookupError, TypeError, ValueError, AttributeError):  # A file may hold any text.
        description = json.loads(stored)
        if same_description(description, json.loads(json.dumps(algorithm.describe()))):
            return algorithm
        if _is_todays_auto(algorithm) and release_of("auto", stored) in (None, FIRST_RELEASE):
            earlier = presets.rebuild(description, "auto")
            warn(
                f"{store.folder.label} was begun with an earlier 'auto', and goes on with it. "
                "Use a new folder for today's."
            )
            return earlier
    return None


def _expand(grid: Grid, loaded: Loaded) -> Iterator[Series]:
    runs = None if grid.runs is None else whole_number("runs", grid.runs, 1, MAX_RUNS)
    budget = None if grid.max_evals is None else whole_number("max_evals", grid.max_evals, 1, MAX_EVALS)
    seed = whole_number("seed", grid.seed, 0, 2**63 - 1)
    algorithms = algorithms_of(grid)
    descriptions = [json.dumps(algorithm.describe(), sort_keys=True) for algorithm in algorithms]
    for place in places_of(grid, loaded):
        problem = place.problem
        shape = np.append(problem.bounds, 0 if place.instances else problem.optimum).astype("<f8")
        if constraints := Constraints(problem.constraints, problem.dim):
            shape = np.append(shape, len(constraints))
        usual = EVALS_PER_DIM * problem.dim if place.protocol is None else place.protocol.max_evals(problem.dim)
        columns = {
            "suite": place.suite,
            "dim": problem.dim,
            "function": place.function,
            "problem": problem.name,
            "sweep_seed": seed,
            "max_evals": budget or usual,
            "problem_digest": hashlib.sha256(shape.tobytes()).hexdigest()[:16],
        }
        for algorithm, description in zip(algorithms, descriptions, strict=True):
            if constraints and isinstance(algorithm, Ready) and not algorithm.takes_constraints:
                raise ValueError(
                    f"{algorithm.name} takes no constraints, and {problem.name} has some. "
                    "Use scipy-de, pycma, pygmo-gaco, pygmo-ihs or a Solver of your own."
                )
            series = Series(algorithm, problem, runs or place.runs, columns, place.instances, grid.population_size)
            yield series.with_algorithm(algorithm, description)
