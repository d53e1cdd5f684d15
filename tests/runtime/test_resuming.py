"""``run(checkpoint=...)``: what resumes, and what is refused."""

import argparse
import functools
import threading
import time

import numpy as np
import pytest
from running import BOX, SMALL, assert_same, sphere

import mlcc_ray
from mlcc_ray import CheckpointError
from mlcc_ray.storage import container


def run(func=sphere, **options):
    return mlcc_ray.run(func, BOX, **{**SMALL, "backend": "inline", **options})


def shifted(x, shift=0.0, *_):
    return sphere(x - shift)


def holding(value):
    return {"func": shifted, "args": (0, value)}


class Model:
    def __init__(self, shift):
        self.shift, self.calls, self.cache = shift, 0, {}

    def loss(self, x):
        self.calls += 1
        return self.cache.setdefault(x.tobytes(), shifted(x, self.shift))


@pytest.mark.parametrize("case", range(12))
def test_a_run_that_crashes_anywhere_resumes_to_the_same_bits_and_repeats_nothing(case, tmp_path):
    rng = np.random.default_rng(case)
    crashes, calls = set(rng.integers(1, 203, size=3).tolist()), []

    def model(x):
        if len(calls) in crashes:
            crashes.remove(len(calls))
            raise OSError("licence server")
        calls.append(x)
        return np.nan if x[1] > 3 else sphere(x)

    options = {
        "algorithm": str(rng.choice(["auto", "mlcc-si", "l-shade"])),
        "constraints": [lambda x: 1 - x[0]] * (case % 2),
        "integrality": [case % 3 == 0, False, False],
    }
    while crashes:
        with pytest.raises(OSError, match="licence"):
            run(model, checkpoint=tmp_path / "run", **options)
    resumed = run(model, checkpoint=tmp_path / "run", **options)
    assert len(calls) == 203
    assert_same(resumed, run(model, **options))


def test_a_mended_function_resumes_and_an_unseeded_run_keeps_its_seed(tmp_path):
    def model(x):
        return sphere(x) if x[0] < 4 else 1 / 0

    with pytest.raises(ZeroDivisionError) as caught:
        run(model, checkpoint=tmp_path / "run", seed=None, x0=[[0, 1, 1], [4.5, 0, 0]])

    def model(x):
        return sphere(x)

    resumed = run(model, checkpoint=tmp_path / "run", seed=None, x0=[[0, 1, 1], [4.5, 0, 0]])
    assert_same(resumed, run(seed=caught.value.partial_result.seed, x0=[[0, 1, 1], [4.5, 0, 0]]))


@pytest.mark.filterwarnings("ignore:Since .* objective.pause")
def test_the_time_limit_leaves_a_state_that_continues_and_a_finished_run_evaluates_nothing(tmp_path):
    def model(x):
        time.sleep(pause)
        return sphere(x)

    options = {"checkpoint": tmp_path / "new folder" / "run"}
    pause = 0.02
    assert run(model, max_time=0.1, **options).stop == "max_time"
    pause = 0
    assert_same(run(model, **options), run())
    pause = "would raise"
    assert_same(run(model, **options), run())


@pytest.mark.parametrize(
    ("first", "second", "named"),
    [
        ({}, {"func": shifted}, "objective"),
        ({"func": lambda x: x[0] + 1}, {"func": lambda x: x[0] + 2}, "objective"),
        ({"func": functools.partial(shifted, shift=1)}, {"func": functools.partial(shifted, shift=2)}, "objective"),
        ({"func": shifted, "args": (np.zeros(3),)}, {"func": shifted, "args": (np.ones(3),)}, "args"),
        ({"func": shifted, "args": (0, {"a": [1]})}, {"func": shifted, "args": (0, {"a": [2]})}, "args"),
        (holding(argparse.Namespace(mass=1)), holding(argparse.Namespace(mass=2)), r"args\[1\]\.mass"),
        (holding(Model(1).loss), holding(Model(2).loss), "args"),
        ({}, {"constraints": sphere}, "constraints"),
        ({"constraints": lambda x: x[0]}, {"constraints": lambda x: x[1]}, "constraints"),
        ({}, {"seed": 4}, "seed"),
    ],
)
def test_a_checkpoint_of_another_problem_is_refused_and_left_alone(first, second, named, tmp_path):
    path = tmp_path / "run"
    run(checkpoint=path, **first)
    before = path.read_bytes()
    with pytest.raises(CheckpointError, match=f"differs in {named}"):
        run(checkpoint=path, **second)
    assert path.read_bytes() == before


def test_unpicklable_args_and_an_empty_file_are_no_obstacle(tmp_path):
    (tmp_path / "run").touch()
    options = {"checkpoint": tmp_path / "run"}
    with pytest.warns(UserWarning, match=r"cannot compare args\[1\] \(lock\)") as caught:
        run(shifted, args=(0.0, threading.Lock()), callback=lambda _: True, **options)
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(UserWarning, match="cannot compare"):
        assert_same(run(shifted, args=(0.0, threading.Lock()), **options), run())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("in_args", [True, False])
def test_counters_and_caches_are_no_change_but_the_data_beside_them_are(in_args, tmp_path):
    def go_on(model, generations):
        problem = {"func": lambda x, model: model.loss(x), "args": (model,)} if in_args else {"func": model.loss}
        return run(checkpoint=tmp_path / "run", callback=lambda so_far: so_far.nit == generations, **problem)

    model = Model(0.0)
    go_on(model, 1)
    model.loss(np.ones(3))
    go_on(model, 2)
    with pytest.raises(CheckpointError if in_args else UserWarning, match=r"\.shift"):
        go_on(Model(1.0), 3)
    assert_same(go_on(Model(0.0), None), run())


def test_the_digests_that_releases_stored_still_match_unchanged_data_and_no_others(tmp_path):
    path = tmp_path / "run"
    options = {"checkpoint": path, "constraints": {"type": "eq", "fun": sphere}, "max_evals": 20}
    run(shifted, args=(np.ones(3), Model(1)), **options)
    tree, _ = container.read(path)
    whole = {"args": "744cc496b2a6", "constraints": "f74714f7b069"}
    parts = {"args[0]": "86055174c3967f34", "args[1]": "f3bbc5f678d469a4", "args[1].shift": "a03279d346f55099"}
    for problem in (whole, {"data": parts | {"constraints[0]": "7177b1897dacf0ec"}, "held": {}}):
        container.write(path, tree | {"problem": {"objective": "shifted", **problem}})
        with pytest.raises(CheckpointError, match="differs in args"):
            run(shifted, args=(np.zeros(3), Model(1)), **options)
        assert run(shifted, args=(np.ones(3), Model(1)), **options).nfev == 20


def test_another_file_is_never_overwritten_and_a_bad_path_fails_before_any_evaluation(tmp_path):
    thesis = tmp_path / "thesis.tex"
    thesis.write_text("years of work")
    with pytest.raises(CheckpointError, match=r"thesis\.tex"):
        run(pytest.fail, checkpoint=thesis)
    with pytest.raises(OSError, match="Cannot write the checkpoint"):
        run(pytest.fail, checkpoint=thesis / "run")
    assert thesis.read_text() == "years of work"


def test_the_result_survives_a_checkpoint_that_can_no_longer_be_written(tmp_path):
    def block(so_far):
        if so_far.stop == "max_evals":
            (tmp_path / "run").unlink()
            (tmp_path / "run").mkdir()

    with pytest.raises(OSError, match="Cannot write the checkpoint") as caught:
        run(checkpoint=tmp_path / "run", callback=block)
    assert_same(caught.value.partial_result, run())
