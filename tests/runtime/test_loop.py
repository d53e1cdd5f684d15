"""The evaluation loop, apart from ``run``."""

import time

import numpy as np
from running import BOX, SMALL, assert_same, sphere

import mlcc_ray
from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.optimizer import make_settings
from mlcc_ray.runtime.evaluator import LocalEvaluator
from mlcc_ray.runtime.loop import Loop
from mlcc_ray.runtime.objective import Objective
from mlcc_ray.runtime.service import CoordinatorService


class Shuffling(LocalEvaluator):
    def submit(self, ids, points):
        for row in np.random.default_rng(ids[0]).permutation(len(ids)):
            super().submit(ids[row : row + 1], points[row : row + 1])


def picky(x):
    return sphere(x) if x[0] < 3 else 1 / 0


def test_each_evaluation_is_seen_once_in_any_order_while_the_coordinator_is_exchanged():
    settings, seen = make_settings(BOX, **SMALL), []
    loop = Loop(CoordinatorService(Coordinator(settings)), Shuffling(Objective(picky, skip=True)), seen.append)
    while not loop.call("progress").over:
        loop.work(time.monotonic() + 1e-3)
        successor = CoordinatorService(Coordinator(settings))
        successor.take_over(loop.call("hand_over"))
        loop.service = successor
    whole = mlcc_ray.run(picky, BOX, backend="inline", on_error="skip", **SMALL)
    assert_same(loop.call("result", "max_evals")[0], whole)
    assert sorted(one.ids[0] for one in seen) == list(range(203))
    for one in seen:
        (x,) = one.points
        assert one.seconds[0] >= 0
        assert one.errors == ["ZeroDivisionError: division by zero"] if x[0] >= 3 else one.values == [sphere(x)]


def test_an_objective_that_changes_its_points_changes_nothing_in_the_run():
    def spoiling(points):
        values, points[:] = points.sum(axis=1), 0
        return values

    seen, service = [], CoordinatorService(Coordinator(make_settings(BOX, **SMALL)))
    Loop(service, LocalEvaluator(Objective(spoiling, vectorized=True)), seen.append).work()
    assert np.concatenate([one.ids for one in seen]).tolist() == list(range(SMALL["max_evals"]))
    assert all(np.array_equal(one.points.sum(axis=1), one.values) for one in seen)
