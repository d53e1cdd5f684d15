"""Which of the paper's runs are asked for, and what they will cost."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from mlcc_ray._support.checks import one_of
from mlcc_ray.algorithm import MLCC
from mlcc_ray.experiments.paper.catalogue import DIMS, EXPERIMENTS, FUNCTIONS, Experiment, Need
from mlcc_ray.experiments.paper.published import RUNS
from mlcc_ray.experiments.reporting.runs import ProblemKey, counted, spans
from mlcc_ray.experiments.sweeps.grid import Grid
from mlcc_ray.experiments.sweeps.series import Series
from mlcc_ray.layers import IDE, SHADE

CANDIDATES = {
    "shade-np100": MLCC([SHADE(archive="parents", initial_F=0.5)], name="shade-np100", population_size=100),
    "ide-np100": MLCC([IDE()], name="ide-np100", population_size=100),
}
"""The algorithms that are not presets: SHADE and IDE with the settings of their own papers."""

_SECONDS_PER_COORDINATE = 5e-8  # Of one evaluated point. A rough guess, until the folder has runs to go by.


def find_experiments(names: Iterable[str]) -> list[Experiment]:
    """The experiments that names such as "table3", "Fig-4" and "all" stand for, each once."""
    found: list[str] = []
    for name in names:
        spelled = re.sub(r"^(fig|table)(?:ure)?[ ._-]*(?=\d)", r"\1", name.strip().lower())
        known = one_of("NAME", re.sub(r"^fig(?=\d)", "figure", spelled), [*EXPERIMENTS, "all"])
        found += EXPERIMENTS if known == "all" else [known]
    return [EXPERIMENTS[name] for name in dict.fromkeys(found)]


@dataclass(frozen=True)
class Scope:
    """The paper's protocol, or a part of it."""

    runs: int = RUNS
    dims: Sequence[int] | None = None
    functions: Sequence[int] | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if unknown := set(self.functions or ()) - set(FUNCTIONS):
            raise ValueError(f"functions holds {spans(unknown)}, but the suites have the functions {spans(FUNCTIONS)}.")

    def cut(self, need: Need) -> Need:
        """What is left of a need. A dimension that the paper never uses, such as 10, serves every experiment."""
        dims = [dim for dim in sorted(set(self.dims or need.dims)) if dim in need.dims or dim not in DIMS]
        functions = [function for function in need.functions if function in (self.functions or FUNCTIONS)]
        return need._replace(dims=dims, functions=functions)

    def problems(self, need: Need) -> list[ProblemKey]:
        need = self.cut(need)
        return [ProblemKey(need.suite, dim, function) for dim in need.dims for function in need.functions]

    def grids(self, experiments: Iterable[Experiment]) -> list[Grid]:
        """Each algorithm's problems once, however many tables use them."""
        functions: dict[tuple[str, str, int], set[int]] = {}
        for need in (part.need for experiment in experiments for part in experiment.parts):
            for name in need.algorithms:
                for suite, dim, function in self.problems(need):
                    functions.setdefault((name, suite, dim), set()).add(function)
        return [
            Grid([CANDIDATES.get(name, name)], suite, sorted(numbers), dim, self.runs, self.seed)
            for (name, suite, dim), numbers in functions.items()
        ]

    def describe(self) -> str:
        changes = [counted(self.runs, "run")] if self.runs != RUNS else []
        if self.dims and set(self.dims) != set(DIMS):
            changes.append(f"D = {spans(set(self.dims))}")
        if self.functions and set(self.functions) != set(FUNCTIONS):
            changes.append(spans(set(self.functions), "F"))
        protocol = f"the paper's protocol of {RUNS} runs of 10,000 x D evaluations on each function"
        if not changes:
            return f"The plan is {protocol}."
        return f"Cut down or changed from {protocol}: {'; '.join(changes)}. The paper's figures are uncut."


def core_seconds(series: Sequence[Series], counts: Sequence[int], stored: pa.Table) -> float:
    """About how long one core needs for so many runs of each series, at the pace of the stored runs."""
    timed = stored.select(["algorithm", "dim", "nfev", "seconds"]).drop_null()
    paces = timed["seconds"].to_numpy() / np.maximum(timed["nfev"].to_numpy() * timed["dim"].to_numpy(), 1)
    means = timed.append_column("pace", pa.array(paces)).group_by("algorithm").aggregate([("pace", "mean")])
    known = dict(zip(means["algorithm"].to_pylist(), means["pace_mean"].to_pylist(), strict=True))
    usual = float(paces.mean()) if paces.size else _SECONDS_PER_COORDINATE
    return sum(
        count * known.get(one.cell[0], usual) * one.columns["max_evals"] * one.problem.dim
        for one, count in zip(series, counts, strict=True)
    )
