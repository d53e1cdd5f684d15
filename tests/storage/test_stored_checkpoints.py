"""Checkpoints that earlier releases wrote must go on as they would have, or for `auto` from all that they hold.

Each sample of format 1 was saved between an ask and its tell, on the sphere and, unless it is marked otherwise,
with the constraint x[0] >= 1. Never regenerate them: a new format adds a folder, and a migration for these.
"""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from asktell import drive
from stored_runs import CASES, LATER_CASES, observe_next, step

from mlcc_ray import Optimizer, __version__
from mlcc_ray.storage import container
from mlcc_ray.storage.log import Log

SAMPLES = Path(__file__).parent / "checkpoints_1"
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())


@pytest.mark.filterwarnings("ignore:.*an earlier 'auto'")
@pytest.mark.parametrize("name", EXPECTED)
def test_a_stored_checkpoint_opens_whole_and_continues(name):
    optimizer, expected = Optimizer.load(SAMPLES / f"{name}.ckpt"), EXPECTED[name]
    result = optimizer.result()
    assert (result.algorithm, result.nfev, result.fun) == (name.split(".")[0], expected["nfev"], expected["fun"])
    assert result.history["nfev"][-1] == expected["nfev"]
    violations = None if expected.get("unconstrained") else lambda x: 1 - x[:, 0]
    points = np.concatenate(drive(optimizer, violations=violations, batches=4))
    assert points.mean(axis=0) == pytest.approx(expected["mean_of_next_points"], rel=1e-9)


def test_an_earlier_auto_goes_on_with_one_notice(tmp_path):
    with pytest.warns(UserWarning, match="an earlier 'auto'") as caught:
        optimizer = Optimizer.load(SAMPLES / "auto.ckpt")
    assert len(caught) == 1 and optimizer.result().layers == ["rdex", "cma-es"]


def open_stored(name, version):
    folder = SAMPLES.with_name(f"checkpoints_{version}")
    optimizer, expected = (
        Optimizer.load(folder / f"{name}.ckpt"),
        json.loads((folder / "expected.json").read_text())[name],
    )
    result = optimizer.result()
    assert (result.nfev, result.fun, len(optimizer.pending)) == (expected["nfev"], expected["fun"], expected["pending"])
    trials = expected["layers"] + [0] * (name.startswith("auto") and version < 4)  # The model layer came later.
    assert (len(result.evaluations), result.history["trials"][-1].tolist()) == (expected["nfev"], trials)
    return optimizer, expected


@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_preset_with_pending_points_goes_on_to_the_same_points(version):
    optimizer, expected = open_stored("l-shade.pending", version)
    values = sum(step(optimizer, CASES["l-shade.pending"][0]) for _ in range(20))
    assert values == pytest.approx(expected["next_values"], rel=1e-6)


@pytest.mark.parametrize("name", [name for name in CASES if name.startswith("auto")])
def test_an_auto_of_format_2_keeps_what_it_has_and_spends_the_rest_with_one_notice(name, tmp_path):
    options, stored = CASES[name][0], container.read(SAMPLES.with_name("checkpoints_2") / f"{name}.ckpt")[0]["state"]
    with pytest.warns(UserWarning, match=r"an earlier 'auto', that of release") as caught:
        optimizer, _ = open_stored(name, 2)
        before = optimizer.result()
        assert abs(before.population_energies).tolist() == abs(stored["search"]["population"]["values"]).tolist()
        assert {t.id: t.x.tolist() for t in optimizer.pending} == {
            t["id"]: t["x"].tolist() for t in stored["flow"]["out"]
        }
        optimizer.save(tmp_path / "run.ckpt")
        optimizer = Optimizer.load(tmp_path / "run.ckpt")
        while not optimizer.done:
            step(optimizer, options)
    after = optimizer.result()
    assert len(caught) == 1 and after.nfev == options["max_evals"]
    assert after.evaluations[: before.nfev - 4].to_pylist() == before.evaluations[: before.nfev - 4].to_pylist()
    assert after.success and (np.isfinite(after.standard_error) if "noisy" in options else after.nit > before.nit)


def test_a_mix_with_an_earlier_local_layer_keeps_its_pending_points_and_descends_again():
    with pytest.warns(UserWarning, match="an earlier") as caught:
        optimizer, expected = open_stored("local-mix", 2)
    pending = [trial.id for trial in optimizer.pending]
    while not optimizer.done:
        step(optimizer, {"workers": 4})
    result = optimizer.result()
    assert len(caught) == 1 and result.nfev == 300 and set(pending) <= set(result.evaluations["id"].to_pylist())
    assert set(result.layers) <= set(result.evaluations["layer"][70:].to_pylist()) and result.fun < expected["fun"]


@pytest.mark.parametrize("name", [name for name in CASES if name.startswith("auto")])
@pytest.mark.parametrize("version", [3, 4])
def test_a_later_auto_opens_whole_and_spends_the_rest(name, version):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        optimizer, options = open_stored(name, version)[0], CASES[name][0]
    release = container.read(SAMPLES.with_name(f"checkpoints_{version}") / f"{name}.ckpt")[0]["release"]
    assert sum("an earlier 'auto'" in str(one.message) for one in caught) == (release != __version__)
    while not optimizer.done:
        step(optimizer, options)
    assert optimizer.result().success and optimizer.result().nfev == options["max_evals"]


@pytest.mark.filterwarnings("ignore:.*an earlier 'auto'")
@pytest.mark.parametrize("name", LATER_CASES)
def test_a_stored_fit_front_or_grid_opens_with_its_log_and_spends_the_rest(name, tmp_path):
    (options, count), folder = LATER_CASES[name], SAMPLES.with_name("checkpoints_4")
    expected = json.loads((folder / "expected.json").read_text())[name]
    shutil.copytree(SAMPLES.with_name("logs_2"), tmp_path, dirs_exist_ok=True)
    log = Log(tmp_path / expected["log"])
    stored = log.table().to_pylist()
    optimizer = Optimizer.load(folder / f"{name}.ckpt", log=log.path)
    before = optimizer.result()
    assert len(stored) == before.nfev == count and np.array_equal(before.fun, expected["fun"])
    assert before.evaluations["id"].to_pylist() == [row["id"] for row in stored]
    points = [observe_next(optimizer, options) for _ in range(10)]
    if not name.startswith("auto"):
        assert np.mean(points, axis=0) == pytest.approx(expected["mean_of_next_points"], rel=1e-9)
    while not optimizer.done:
        observe_next(optimizer, options)
    assert optimizer.result().success and optimizer.result().nfev == options["max_evals"]
    assert Log(log.path).table()[:count].to_pylist() == stored
