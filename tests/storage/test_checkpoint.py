"""Checkpoint files: what they hold, and what is refused."""

import os
import pickle
import re
from collections import deque

import numpy as np
import pytest
from asktell import assert_same_result, drive

from mlcc_ray import MLCC, CheckpointError, Layer, Optimizer
from mlcc_ray.layers import SHADE
from mlcc_ray.optimizer import make_settings
from mlcc_ray.storage import checkpoint, container

BOX = [(-5, 5)] * 3
RUN = {"bounds": BOX, "algorithm": "mlcc-si", "max_evals": 500, "population_size": 20, "seed": 1}


@pytest.fixture
def path(tmp_path):
    optimizer = Optimizer(**RUN)
    drive(optimizer, batches=3)
    optimizer.save(tmp_path / "a b" / "run.ckpt")
    return tmp_path / "a b" / "run.ckpt"


class Walker(Layer):
    def __init__(self, shape=np.tanh, extra=None):
        self.shape, self.extra = shape, extra

    def start(self, setup, rng):
        super().start(setup, rng)
        self.recent = deque([np.float64(1)], maxlen=3)
        self.counts = {0: (1, None)}

    def propose(self, view, targets):
        steps = self.shape(self.rng.normal(size=(len(targets), 3))) * sum(self.recent) / self.counts[0][0]
        return view.population[targets] + steps

    def learn(self, feedback):
        self.recent.append(feedback.accepted.mean())
        self.counts[0] = (self.counts[0][0] + 1, "text")


def test_a_custom_layer_resumes_when_it_is_passed_again(tmp_path):
    mix = MLCC([SHADE(), Walker()])
    whole, paused = (Optimizer(BOX, mix, max_evals=400, seed=1, trace=True) for _ in range(2))
    drive(whole)
    drive(paused, batches=6)
    paused.save(tmp_path / "run")
    with pytest.raises(CheckpointError, match=r"uses Walker.*Optimizer.load\(path, MLCC"):
        Optimizer.load(tmp_path / "run")
    with pytest.raises(CheckpointError, match="differs in algorithm"):
        Optimizer.load(tmp_path / "run", MLCC([SHADE(), Walker(np.sin)]))
    resumed = Optimizer.load(tmp_path / "run", mix)
    drive(resumed)
    assert_same_result(whole.result(), resumed.result())
    np.testing.assert_array_equal(whole.result().trace["preferences"], resumed.result().trace["preferences"])


def test_state_that_would_need_pickle_is_named_and_the_old_file_stays(path):
    class Collector(Walker):
        def learn(self, feedback):
            self.extra.add(len(self.extra) + 1)

    before, optimizer = path.read_bytes(), Optimizer(BOX, MLCC([Collector(extra={1})]))
    drive(optimizer, batches=2)
    with pytest.raises(CheckpointError, match=r"layers\[0\].layer.extra, a set"):
        optimizer.save(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"bounds": [(-5, 6)] * 3}, "bounds"),
        ({"bounds": [(-5, 5)] * 4}, "bounds"),
        ({"algorithm": "mlcc-sbi"}, "algorithm ('mlcc-si' there, 'mlcc-sbi' here)"),
        ({"max_evals": 499}, "max_evals (500 there, 499 here)"),
        ({"seed": 2}, "seed"),
        ({"x0": [0, 0, 0]}, "x0"),
        ({"integrality": True}, "integrality"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_by_name(path, change, words):
    with pytest.raises(CheckpointError, match=re.escape(f"{path} belongs to another run: it differs in {words}")):
        checkpoint.load(path).check(make_settings(**RUN | change))


def test_any_damage_is_noticed_and_the_file_is_left_alone(path):
    good, rng = path.read_bytes(), np.random.default_rng(0)
    cuts = [good[:length] for length in (0, 10, 22, 500, len(good) - 1)]
    flips = [good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :] for at in rng.integers(len(good), size=40)]
    for content in [*cuts, *flips, good + b"\n", pickle.dumps({"x": 1})]:
        path.write_bytes(content)
        with pytest.raises(CheckpointError, match=re.escape(f"{path} is damaged")):
            Optimizer.load(path)
        assert path.read_bytes() == content


def test_a_newer_format_is_neither_read_nor_overwritten(path):
    newer = path.read_bytes().replace(b"checkpoint 4\n", b"checkpoint 99\n", 1)
    path.write_bytes(newer)
    with pytest.raises(CheckpointError, match=r"version 99.*Upgrade"):
        Optimizer.load(path)
    with pytest.raises(CheckpointError, match="Save elsewhere"):
        Optimizer(BOX).save(path)
    assert path.read_bytes() == newer


def test_an_oversized_file_is_refused_before_it_is_read(path):
    os.truncate(path, container.MAX_BYTES + 1)
    with pytest.raises(CheckpointError, match="limit of 8 GiB"):
        Optimizer.load(path)
    path.unlink()


def test_a_write_that_fails_halfway_keeps_the_old_checkpoint_and_leaves_no_litter(path):
    resource = pytest.importorskip("resource")
    before, optimizer = path.read_bytes(), Optimizer.load(path)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError, match="earlier checkpoint is intact"):
            optimizer.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
