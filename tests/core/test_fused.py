"""Which generations are fused, and what happens when one turns out to be unusual."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from asktell import assert_same_result, drive, sphere

from mlcc_ray import MLCC, Optimizer, run
from mlcc_ray.core import fused, lockstep
from mlcc_ray.layers import IDE, SHADE, RDEx

BOX = [(-5, 5)] * 3
INLINE = {"backend": "inline", "progress": False, "seed": 0}
PAPERS_MIXES = ["mlccde", "mlcc-si", "mlcc-si-printed", "mlcc-sbi", "mlcc-sibi", "mlcc-l-si", "variant-iv"]
SINGLE_LAYERS = ["shade", "l-shade", "jso", "ide", "m-ide", "bide", "jade", "l-srtde", "rdex"]


class OwnIDE(IDE):
    pass


@pytest.fixture
def selections(monkeypatch):
    """The generations that the fused call has selected."""
    seen, select = [], fused.FusedGenerations.select

    def noted(self, trials, values):
        seen.append(trials.generation)
        return select(self, trials, values)

    monkeypatch.setattr(fused.FusedGenerations, "select", noted)
    return seen


@pytest.mark.parametrize("name", PAPERS_MIXES + SINGLE_LAYERS)
def test_all_generations_but_the_last_are_fused(name, selections):
    result = run(sphere, BOX, name, max_evals=500, vectorized=True, **INLINE)
    assert selections == list(range(1, result.nit))


@pytest.mark.parametrize("name", ["auto", "rdex-cma"])
def test_a_long_search_is_fused_until_cma_es_joins_and_keeps_its_bits(name, selections, monkeypatch):
    def search():
        return run(lambda x: np.sin(50 * x).prod(axis=1), BOX, name, max_evals=40_000, vectorized=True, **INLINE)

    quick = search()
    assert 0 < len(selections) < quick.nit
    monkeypatch.setattr(fused, "MOST_COORDINATES", 0)
    monkeypatch.setattr(lockstep.Lockstep, "issue", lambda self: None)
    assert_same_result(search(), quick)


def test_a_users_layer_a_constraint_and_a_trace_take_the_general_path(selections):
    run(sphere, BOX, MLCC([SHADE(), OwnIDE()]), max_evals=200, vectorized=True, **INLINE)
    run(sphere, BOX, "mlcc-si", max_evals=200, vectorized=True, constraints=lambda x: x[0], **INLINE)
    run(sphere, BOX, "mlcc-si", max_evals=200, vectorized=True, trace=True, **INLINE)
    assert not selections


def test_the_state_of_a_users_subclass_holds_plain_numbers():
    optimizer = Optimizer(BOX, MLCC([OwnIDE()]), seed=0)
    drive(optimizer, batches=3)
    state = optimizer._coordinator.get_state()["search"]["layers"][0]["layer"]
    assert json.dumps([state[name] for name in ("late", "stalled", "generation", "size")]) == "[false, 0, 2, 20]"


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_a_run_that_stops_inside_a_fused_generation_resumes_to_the_same_bits(error, tmp_path, monkeypatch):
    def func(x):
        if "STOP" in os.environ and x @ x < 1e-4:
            raise error
        return x @ x

    options = {"algorithm": "mlcc-l-si", "max_evals": 2000, **INLINE}
    with monkeypatch.context() as patch:
        patch.setenv("STOP", "")
        try:
            stopped = run(func, BOX, checkpoint=tmp_path / "run", **options)
        except ZeroDivisionError as raised:
            stopped = raised.partial_result
    assert stopped.nit > 1 and stopped.nfev < 2000
    assert_same_result(run(func, BOX, checkpoint=tmp_path / "run", **options), run(func, BOX, **options))


def test_a_larger_budget_takes_rdex_back_before_its_ordered_trials_on_both_paths(tmp_path, monkeypatch):
    def extended(path):
        for budget in (400, 2000):
            result = run(sphere, BOX, MLCC([RDEx()]), max_evals=budget, vectorized=True, checkpoint=path, **INLINE)
        return result

    quick = extended(tmp_path / "fused")
    monkeypatch.setattr(fused, "MOST_COORDINATES", 0)
    assert_same_result(extended(tmp_path / "general"), quick)


def test_another_process_finds_the_fused_calls_in_the_cache():
    run(sphere, BOX, "mlcc-si", max_evals=200, vectorized=True, **INLINE)
    code = f"""
import mlcc_ray, numba.core.event
with numba.core.event.install_recorder("numba:compile") as compiled:
    mlcc_ray.run(lambda x: x @ x, {BOX}, "mlcc-si", max_evals=200, **{INLINE})
print(len(compiled.buffer))
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "0\n"
