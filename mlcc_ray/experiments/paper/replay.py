"""Making stored runs again with their traces, which a sweep does not keep."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.experiments.reporting.runs import ProblemKey
from mlcc_ray.experiments.reporting.samples import Sample
from mlcc_ray.experiments.sweeps.plan import Task
from mlcc_ray.experiments.sweeps.series import Series
from mlcc_ray.runtime.evaluator import LocalEvaluator
from mlcc_ray.runtime.loop import Loop
from mlcc_ray.runtime.objective import Objective
from mlcc_ray.runtime.pool_tasks import InlinePool, Pool
from mlcc_ray.runtime.service import CoordinatorService

Key = tuple[str, ProblemKey]


@dataclass(frozen=True)
class Replay:
    error: float
    layers: list[str]
    trace: dict[str, np.ndarray]


@dataclass(frozen=True)
class _Replayer:
    series: Sequence[Series]

    def __call__(self, task: Task) -> Replay:
        index, run = task
        series = self.series[index]
        coordinator = Coordinator(replace(series.settings(run), trace=True))
        Loop(CoordinatorService(coordinator), LocalEvaluator(Objective(series.problem, vectorized=True))).work()
        result = coordinator.summary()
        return Replay(result.fun - series.problem.optimum, result.layers, result.trace)


def replay_medians(
    planned: Sequence[Series], samples: Mapping[Key, Sample], *, inline: bool, workers: int | None
) -> dict[Key, Replay]:
    """Replay each sample's median run, on the cluster unless ``inline``."""
    if not samples:
        return {}
    keys = list(samples)
    by_cell = {series.cell: series for series in planned}
    work = _Replayer([by_cell[name, *problem] for name, problem in keys])
    pool: Pool = InlinePool(work)
    if not inline:
        from mlcc_ray.runtime.ray.pool import ActorPool  # Loads Ray.

        pool = ActorPool(work, workers)
    replays = {}
    with contextlib.closing(pool):
        for outcomes in pool.outcomes((index, samples[key].median_run()) for index, key in enumerate(keys)):
            for outcome in outcomes:
                index, run = outcome.task
                if outcome.failure is not None:
                    raise RuntimeError(f"Replaying {work.series[index].label(run)} failed: {outcome.failure}")
                replays[keys[index]] = outcome.value
    return {key: replays[key] for key in keys}
