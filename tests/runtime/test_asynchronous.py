"""``asynchronous=True`` on real workers."""

import json
import os
import time
from collections import Counter

import numpy as np
import pyarrow.csv
import pytest
from running import BOX, note, notes, sphere, start_script, wait_until

import mlcc_ray
from mlcc_ray.runtime.ray import workers

pytestmark = [
    pytest.mark.usefixtures("local_ray"),
    pytest.mark.filterwarnings("ignore:workers=.* share", "ignore:This run spends"),
]
FIRST = [1.0, 2.0, 3.0]


def run(func, **options):
    defaults = {"max_evals": 80, "workers": 2, "asynchronous": True, "backend": "inline", "seed": 1}
    return mlcc_ray.run(func, BOX, **defaults | options)


@pytest.mark.parametrize("backend", ["inline", "ray"])
def test_the_whole_budget_overtakes_a_straggler_whose_result_still_counts(backend, tmp_path):
    def model(x):
        if x.tolist() == FIRST:
            wait_until(lambda: len(notes(tmp_path / "log")) == 79)
            return -1.0
        note(tmp_path / "log", 1)
        return sphere(x)

    seen = []
    options = {"x0": FIRST, "backend": backend, "constraints": lambda x: 0.5 - x[0], "log": tmp_path / "log.csv"}
    result = run(model, callback=lambda r: seen.append(r.nit), **options)
    assert (result.nfev, result.fun, result.x.tolist(), result.stop) == (80, -1, FIRST, "max_evals")
    assert seen == sorted(set(seen)) and len(seen) > 2
    logged = pyarrow.csv.read_csv(options["log"]).select(["id", "x0", "x1", "x2", "value"])
    assert logged.sort_by("id") == result.evaluations.select(logged.column_names).sort_by("id")
    assert len(logged) == 80 and logged["value"].to_pylist().index(-1) >= 78  # Rows are written as they come in.


def test_a_crash_a_hang_and_an_exception_each_fail_one_point():
    def model(x):
        if x.tolist() == [1, 1, 1]:
            os._exit(1)
        time.sleep(200 if x.tolist() == [2, 2, 2] else 0)
        return 1 / 0 if x.tolist() == [3, 3, 3] else sphere(x)

    result = run(model, x0=[[k] * 3 for k in (1, 2, 3)], on_error="skip", timeout=3)
    assert (result.nfev, result.failures, result.success) == (80, 3, True)
    with pytest.raises(ZeroDivisionError) as caught:
        run(model, x0=[3, 3, 3])
    assert caught.value.point.tolist() == [3, 3, 3] and caught.value.partial_result.stop == "error"


def test_an_outage_keeps_the_budget_and_a_resume_goes_on(tmp_path):
    def model(x):
        note(tmp_path / "log", 1)
        if len(notes(tmp_path / "log")) > 30 and not (tmp_path / "mended").exists():
            raise ConnectionError("no licence")
        return sphere(x)

    options = {"max_evals": 200, "on_error": "skip", "checkpoint": tmp_path / "run", "log": tmp_path / "log.csv"}
    result = run(model, **options)
    assert (result.stop, result.success) == ("outage", False) and "no licence" in result.message
    assert result.nfev <= 32 and len(notes(tmp_path / "log")) < 60
    (tmp_path / "mended").touch()
    resumed = run(model, **options)
    assert (resumed.nfev, resumed.failures) == (200, result.failures)
    logged = pyarrow.csv.read_csv(options["log"])
    assert sorted(logged["id"].to_pylist()) == sorted(resumed.evaluations["id"].to_pylist()) and len(logged) == 200


def test_a_run_can_change_between_both_modes_and_pays_only_for_what_was_running(tmp_path):
    def model(x):
        note(tmp_path / "log", x.tolist())
        if len(notes(tmp_path / "log")) in (9, 60):
            raise KeyError
        return sphere(x)

    options = {"checkpoint": tmp_path / "run", "algorithm": "jade", "population_size": 12}
    with pytest.raises(KeyError):
        run(model, workers=1, **options)
    run(model, callback=lambda result: result.nfev > 24, **options)
    with pytest.raises(KeyError):
        run(model, workers=1, **options)
    result = run(model, **options)
    counted = {str([*row.values()]) for row in result.evaluations.select(["x0", "x1", "x2"]).to_pylist()}
    assert result.nfev == 80 and counted == set(notes(tmp_path / "log"))  # JADE may propose a point twice.
    assert len(notes(tmp_path / "log")) <= 80 + 2 + 2


def test_a_killed_caller_loses_no_evaluation_that_was_saved(tmp_path):
    source = """
        import pathlib, mlcc_ray
        from running import *
        folder, OTHERS = pathlib.Path.cwd(), {"backend": "inline", "log": "log.csv"}

        def model(x):
            if len(notes(folder / "log")) >= 30:
                wait_until((folder / "open").exists)
            note(folder / "log", x.tolist())
            return sphere(x)

        result = mlcc_ray.run(model, BOX, max_evals=60, workers=2, asynchronous=True, checkpoint="run", **OTHERS)
        print(result.nfev, result.fun)
    """

    def saved():
        return mlcc_ray.Optimizer.load(tmp_path / "run")

    with start_script(tmp_path, source) as script:
        wait_until(lambda: (tmp_path / "run").exists() and saved().result().nfev == len(notes(tmp_path / "log")) >= 30)
        wait_until(lambda: len(saved().pending) == 2)
        script.kill()
    before, running = notes(tmp_path / "log"), [str(trial.x.tolist()) for trial in saved().pending]
    (tmp_path / "next").mkdir()
    (tmp_path / "next" / "open").touch()
    with start_script(tmp_path, source.replace("cwd()", "cwd() / 'next'")) as script:
        nfev, fun = script.communicate(timeout=120)[0].split()
    after = notes(tmp_path / "next" / "log")
    assert set(Counter(before + after).values()) == {1} and set(running) <= set(after)
    logged = pyarrow.csv.read_csv(tmp_path / "log.csv").select(["x0", "x1", "x2"]).to_pylist()
    assert sorted(str([*row.values()]) for row in logged) == sorted(before + after)
    assert (int(nfev), float(fun)) == (
        len(before + after),
        min(sphere(np.array(json.loads(x))) for x in before + after),
    )


def test_a_synchronous_run_with_idle_workers_names_the_option_once(monkeypatch, tmp_path):
    monkeypatch.setattr(workers, "JUDGED_AFTER", 0.2)

    def model(x):
        note(tmp_path / "log", os.getpid())
        time.sleep(0.5 if notes(tmp_path / "log")[0] == str(os.getpid()) else 0.03)
        return sphere(x)

    with pytest.warns(UserWarning, match="idle .* asynchronous=True") as caught:
        run(model, asynchronous=False, workers=4, algorithm="jade", population_size=4, max_evals=20)
    assert sum("asynchronous" in str(warning.message) for warning in caught) == 1
