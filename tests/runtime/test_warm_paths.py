"""Ways to save time that must change nothing else."""

import os

import pytest
from running import BOX, SMALL, note, notes

import mlcc_ray
from mlcc_ray.layers import SHADE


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
