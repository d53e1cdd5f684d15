"""Ways to save time that must change nothing else."""

import os

import numpy as np
import pytest
from running import BOX, SMALL, note, notes

import mlcc_ray
from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.layers import SHADE
from mlcc_ray.optimizer import make_settings
from mlcc_ray.runtime.desk import Desk
from mlcc_ray.runtime.evaluator import LocalEvaluator
from mlcc_ray.runtime.job import Job
from mlcc_ray.runtime.objective import Objective


class Located(SHADE):
    def __init__(self, log):
        super().__init__()
        self.log = str(log)

    def propose(self, view, targets):
        note(self.log, os.getpid())
        return super().propose(view, targets)


@pytest.mark.usefixtures("local_ray")
def test_each_layer_of_a_second_run_gets_the_actor_that_has_its_kernels_loaded(tmp_path):
    logs = [tmp_path / "first", tmp_path / "second"]
    options = {**SMALL, "algorithm": mlcc_ray.MLCC([Located(log) for log in logs]), "backend": "ray"}
    for _ in range(2):
        mlcc_ray.run(lambda x: x @ x, BOX, **options)
    assert [len(set(notes(log))) for log in logs] == [1, 1]


def test_a_watch_sees_whole_batches_with_their_ids_and_their_points_unchanged():
    def spoiling(points):
        values, points[:] = points.sum(axis=1), 0
        return values

    def watch(ids, points, outcome):
        assert np.array_equal(points.sum(axis=1), outcome.values)
        seen.extend(ids)

    seen, desk = [], Desk(Coordinator(make_settings(BOX, **SMALL)))
    Job(desk, LocalEvaluator(Objective(spoiling, vectorized=True)), watch).work()
    assert seen == list(range(SMALL["max_evals"]))
