"""The workers as an asynchronous search uses them, and as they follow its demand."""

import contextlib
import math
from time import monotonic

import numpy as np
from running import wait_until

from mlcc_ray.runtime.objective import Objective
from mlcc_ray.runtime.ray import workers as module
from mlcc_ray.runtime.ray.workers import Workers


def test_points_overtake_a_slow_one_and_workers_beyond_the_demand_are_given_back(local_ray, tmp_path, monkeypatch):
    def model(x):
        if x[0] < 0:
            wait_until((tmp_path / "go").exists)
        return x[0]

    def next_outcome():
        while not len((found := workers.collect(monotonic() + 0.1, math.inf))[0]):
            pass
        return found[0].ids.tolist(), found[0].values.tolist()

    objective = Objective(model, (), None, vectorized=False, skip=False, factory=False)
    with contextlib.closing(Workers(objective, 2, math.inf, {}, 2, 2)) as workers:
        assert (workers.size, workers.room) == (2, 2)
        workers.submit(np.array([7]), np.array([[-1.0]]))
        for key in (900, 3, 8):
            assert workers.room == 1
            workers.submit(np.array([key]), np.array([[key / 2]]))
            assert workers.room == 0
            assert next_outcome() == ([key], [key / 2])
        workers.collect(monotonic() + 1, math.inf)
        assert workers.busy and 0 < workers.idle_share < 1

        workers.group.fixed = None  # As under workers=-1 on a cluster.
        monkeypatch.setattr(module, "SURPLUS_SECONDS", 0)
        workers._review = 0
        wait_until(lambda: workers.collect(monotonic(), math.inf) and workers.size == 1)
        (tmp_path / "go").touch()
        assert next_outcome() == ([7], [-1.0])
        assert not workers.busy and not workers.points
