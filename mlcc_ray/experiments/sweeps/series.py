"""The runs of one algorithm on one problem, and what tells one of them from the next."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from mlcc_ray.algorithm import MLCC
from mlcc_ray.core.settings import Settings
from mlcc_ray.experiments.solvers.solver import Solver
from mlcc_ray.experiments.store.results import Cell, Row, cell_of
from mlcc_ray.optimizer import make_settings
from mlcc_ray.problems import Problem
from mlcc_ray.problems.suites import PROTOCOLS
from mlcc_ray.problems.wrapped import EQUALITY_TOLERANCE


@dataclass(frozen=True)
class Series:
    """``columns`` is what the rows have in common. The runs take the ``instances``, if any, in turn."""

    algorithm: MLCC | Solver
    problem: Problem
    runs: int
    columns: Row
    instances: Sequence[int] = ()
    population_size: int | None = None
    """As asked for. None is the algorithm's own."""

    @property
    def cell(self) -> Cell:
        return cell_of(self.columns)

    def instance(self, run: int) -> int | None:
        return self.instances[(run - 1) % len(self.instances)] if self.instances else None

    def problem_of(self, run: int) -> Problem:
        if self.instance(run) == self.problem.instance:
            return self.problem
        _, suite, dim, function = self.cell
        return PROTOCOLS[suite].make(function, dim=dim, instance=self.instance(run))

    def seed(self, run: int) -> int:
        """A run's seed, which is part of the stored format.

        It leaves out the algorithm, so that all start run r from the same population, and has 53 bits, so
        that it survives being read as a float.
        """
        digest = hashlib.sha256(json.dumps([self.columns["sweep_seed"], *self.cell[1:], run]).encode()).digest()
        return int.from_bytes(digest[:8], "big") >> 11

    def settings(self, run: int) -> Settings:
        assert isinstance(self.algorithm, MLCC)
        sizes = {name: self.columns[name] for name in ("max_evals", "population_size")}
        tolerance = None if self.problem.constraints is None else EQUALITY_TOLERANCE
        return make_settings(
            self.problem.bounds, self.algorithm, seed=self.seed(run), equality_tolerance=tolerance, **sizes
        )

    def with_algorithm(self, algorithm: MLCC | Solver, description: str) -> Self:
        """The same runs of another algorithm, or of one that is stored under another description."""
        size = None
        if isinstance(algorithm, MLCC):
            sizes = {"max_evals": self.columns["max_evals"], "population_size": self.population_size}
            size = make_settings(self.problem.bounds, algorithm, **sizes).population_size
        columns = {"algorithm": algorithm.name, "algorithm_settings": description, "population_size": size}
        return replace(self, algorithm=algorithm, columns=self.columns | columns)

    def label(self, run: int) -> str:
        return f"{self.cell[0]} on {self.problem.name} at dim {self.problem.dim}, run {run}"
