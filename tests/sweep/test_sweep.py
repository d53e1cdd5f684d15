import errno
import itertools
import os
import platform
import shutil
import tracemalloc
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from sweep_support import BOX, problem, raw_runs, results, sphere, stored, wait_for

import mlcc_ray
from mlcc_ray.experiments.store.folder import open_folder
from mlcc_ray.experiments.store.results import Store
from mlcc_ray.experiments.sweeps import recorder as sweep_recorder
from mlcc_ray.experiments.sweeps.grid import Grid
from mlcc_ray.experiments.sweeps.plan import SweepPlan
from mlcc_ray.experiments.sweeps.status import read_status
from mlcc_ray.experiments.sweeps.sweep import count_missing, planned_rows, run_plan
from mlcc_ray.layers import IDE, SHADE
from mlcc_ray.presets import PRESETS
from mlcc_ray.problems import Problem, cec2014


@pytest.fixture
def sweep(tmp_path):
    def call(algorithms="shade", **options):
        own = {} if "suite" in options else {"problems": problem()}
        defaults = {"runs": 2, "max_evals": 200, "out": tmp_path / "out", "backend": "inline"}
        return mlcc_ray.sweep(algorithms, **(own | defaults | options))

    return call


def watched(batches, func=sphere):
    return problem(lambda points: batches.append(points.copy()) or func(points))


def test_every_row_replays_with_run_bit_for_bit(sweep):
    table = sweep(["SHADE", "mlcc-si"], suite="cec2014", functions=[9, 1], dims=[10], max_evals=1003)
    rows = table.to_pylist()
    identities = [(row["algorithm"], row["function"], row["run"]) for row in rows]
    assert identities == list(itertools.product(["mlcc-si", "shade"], [1, 9], [1, 2]))
    for row in rows:
        function = cec2014(row["function"], dim=row["dim"])
        again = mlcc_ray.run(function, algorithm=row["algorithm"], max_evals=1003, seed=row["seed"], backend="inline")
        assert (row["error"], row["x"], row["nfev"]) == (again.fun - function.optimum, again.x.tolist(), 1003)
        assert (row["problem"], row["layers"]) == (function.name, again.layers)
        assert row["layer_wins"] == again.history["wins"].sum(axis=0).tolist()
        assert sum(row["layer_trials"]) == 1003 - row["population_size"]
        versions = (row["mlcc_ray_version"], row["ray_version"], row["python_version"])
        assert versions == (mlcc_ray.__version__, version("ray"), platform.python_version())


@pytest.mark.parametrize("max_evals", [1, 37, 200, 1003, 5000])
@pytest.mark.parametrize("hole", [np.nan, -np.inf])
def test_checkpoint_errors_are_exact_at_their_evaluation_counts(sweep, max_evals, hole):
    def holed(points):
        return np.where(points[:, 0] > 1, hole, sphere(points))

    batches = []
    [row] = sweep("mlcc-si", problems=watched(batches, holed), runs=1, max_evals=max_evals).to_pylist()
    values = holed(np.concatenate(batches))
    best = np.minimum.accumulate(np.where(np.isfinite(values), values, np.inf))
    assert row["checkpoint_errors"] == [best[count - 1] for count in row["checkpoint_evals"]]
    assert (row["checkpoint_evals"][-1], row["checkpoint_errors"][-1]) == (max_evals, row["error"])
    if max_evals == 5000:
        assert row["checkpoint_evals"] == [50, 100, 150, 250, *range(500, 5001, 500)]


def test_a_row_does_not_depend_on_what_else_is_in_the_sweep(sweep, tmp_path):
    other = problem(name="other")
    large = results(sweep(["ide", "shade"], problems=[other, problem()], runs=3, out=tmp_path / "large"))
    assert results(sweep()) == large[9:11]
    assert len({row["seed"] for row in large}) == 6
    assert results(sweep(seed=1, out=tmp_path / "seed"))[0]["x"] != large[9]["x"]


def test_algorithms_start_the_same_run_from_the_same_population(sweep):
    batches = []
    sweep(["shade", "ide", "mlcc-si"], problems=watched(batches), max_evals=12, population_size=12)
    assert [np.array_equal(batch, batches[0]) for batch in batches] == [True] * 3 + [False] * 3
    assert np.array_equal(batches[3], batches[5])


def test_a_sweep_computes_only_what_is_missing_and_returns_only_what_was_asked(sweep, tmp_path):
    batches = []
    counted = watched(batches)
    first = sweep(problems=counted)
    assert sweep(problems=counted).equals(first)
    assert sum(map(len, batches)) == 2 * 200
    assert len(sweep(["shade", "ide"], problems=counted, runs=3)) == 6
    assert sum(map(len, batches)) == 6 * 200
    assert sweep(problems=counted).equals(first)
    assert len(mlcc_ray.load_results(tmp_path / "out")) == 6


def test_custom_mixes_and_pointwise_problems_keep_their_names(sweep):
    mixes = [mlcc_ray.MLCC([SHADE(), IDE()]), mlcc_ray.MLCC([IDE()], name="../a_b & <c>"), "auto"]
    own = Problem(lambda x: 7 + float(x @ x), BOX, name="my/model: v2", optimum=7)
    rows = sweep(mixes, problems=own, runs=1).to_pylist()
    assert {row["algorithm"] for row in rows} == {"+".join(mixes[0].labels), "../a_b & <c>", "auto"}
    assert {(row["suite"], row["function"], row["dim"]) for row in rows} == {("my/model: v2", 1, 3)}
    assert all(row["error"] == pytest.approx(sphere(np.array(row["x"]))) for row in rows)


def test_a_suites_problem_given_as_an_object_is_the_same_run(sweep):
    assert sweep(problems=cec2014(2, dim=10)).equals(sweep(suite="CEC2014", functions=2, dims=10))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"max_evals": 300}, "max_evals=200, not max_evals=300"),
        ({"seed": 5}, "seed=0, not seed=5"),
        ({"population_size": 9}, "not population_size=9"),
        ({"algorithms": mlcc_ray.MLCC([IDE()], name="shade")}, "algorithm 'shade' is stored as"),
        ({"problems": problem(bounds=[(0, 1)] * 3)}, "other bounds"),
    ],
)
def test_conflicting_settings_under_one_name_are_refused_and_change_nothing(sweep, tmp_path, change, message):
    sweep()
    before = {file: file.read_bytes() for file in (tmp_path / "out").iterdir()}
    with pytest.raises(ValueError, match=message):
        sweep(runs=3, **change)
    assert {file: file.read_bytes() for file in (tmp_path / "out").iterdir()} == before


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"algorithms": "shadee"}, ValueError, "Did you mean 'shade'"),
        ({"algorithms": []}, ValueError, "algorithms is empty"),
        ({"algorithms": ["shade", mlcc_ray.MLCC([IDE()], name="shade")]}, ValueError, "Conflicting"),
        ({"suite": "cec2041"}, ValueError, "suite='cec2041'"),
        ({"suite": "cec2014", "functions": [31]}, ValueError, "31"),
        ({"suite": "cec2014", "dims": [11]}, ValueError, "11"),
        ({"dims": [10]}, ValueError, "own bounds"),
        ({"problems": [sphere]}, TypeError, "not a Problem"),
        ({"problems": [problem(), problem(np.sum)]}, ValueError, "Two problems are named 'sphere'"),
        ({"runs": 0}, ValueError, "runs=0"),
        ({"seed": None}, TypeError, "seed=None"),
        ({"max_evals": 0}, ValueError, "max_evals=0"),
        ({"population_size": 2}, ValueError, "too small"),
        ({"backend": "dask"}, ValueError, "backend='dask'"),
        ({"workers": 0}, ValueError, "workers=0"),
        ({"workers": 2}, ValueError, "workers=2 needs actors"),
        ({"layer_actors": True}, ValueError, "layer_actors needs actors"),
        ({"out": __file__}, NotADirectoryError, "is a file"),
        ({"out": f"{__file__}/below"}, OSError, "below"),
    ],
)
def test_bad_arguments_fail_before_anything_is_written(sweep, tmp_path, options, error, message):
    with pytest.raises(error, match=message):
        sweep(**options)
    assert not (tmp_path / "out").exists()


def test_an_interrupted_sweep_is_evenly_filled(sweep, tmp_path):
    calls = itertools.count(1)

    def interrupting(points):
        if next(calls) == 6:
            raise KeyboardInterrupt
        return sphere(points)

    with pytest.raises(KeyboardInterrupt):
        sweep(["shade", "ide"], problems=problem(interrupting), runs=9, max_evals=10, population_size=10)
    assert raw_runs(tmp_path / "out") == [("ide", 1), ("ide", 2), ("shade", 1), ("shade", 2), ("shade", 3)]


def test_a_finished_run_is_stored_while_the_next_still_runs(sweep, tmp_path):
    seen = []

    def waiting(points):
        seen.append(wait_for(lambda: stored(tmp_path / "out"), 30))
        return sphere(points)

    sweep(problems=[problem(), problem(waiting, "slow")], runs=1)
    assert seen[0] == 1


def test_runs_removed_during_a_sweep_are_not_silently_left_out(sweep, tmp_path):
    def tidying(points):
        for file in (tmp_path / "out").glob("runs-*"):
            file.unlink()
        return sphere(points)

    sweep()
    with pytest.raises(OSError, match="2 of the runs were removed"):
        sweep(problems=problem(tidying), runs=3, max_evals=200)
    assert len(sweep(runs=3)) == 3


def test_a_full_disk_stops_the_sweep_before_its_runs_are_spent(sweep, tmp_path, monkeypatch):
    def no_space(file):
        raise OSError(errno.ENOSPC, "No space left on device")

    def filling(points):
        monkeypatch.setattr(os, "fsync", no_space)
        return sphere(points)

    sweep()
    monkeypatch.setattr(sweep_recorder.Recorder, "_rescue", lambda self: "")  # Every disk is full.
    monkeypatch.setattr(sweep_recorder, "_FLUSH_SECONDS", 0.01)
    with pytest.raises(OSError, match="No space left on device"):
        sweep(problems=problem(filling), runs=1_000_000)
    assert stored(tmp_path / "out") == 2


def test_a_sweep_is_refused_while_one_with_other_settings_has_no_rows_yet(sweep, tmp_path):
    refusals = []

    def starting_another(points):
        if not refusals:
            with pytest.raises(ValueError, match="max_evals=200, not max_evals=300") as caught:
                sweep(max_evals=300)
            refusals.append(caught.value)
            sweep("ide", max_evals=300)
        return sphere(points)

    sweep(problems=problem(starting_another))
    assert "is running" in refusals[0].__notes__[0]
    assert raw_runs(tmp_path / "out") == [("ide", 1), ("ide", 2), ("shade", 1), ("shade", 2)]
    assert not read_status(tmp_path / "out").missing.total()


def test_a_run_that_keeps_failing_is_reported_after_the_rest_finished(sweep, tmp_path):
    with pytest.raises(RuntimeError, match=r"2 of 4 runs failed.*shade on bad.*ZeroDivisionError") as caught:
        sweep(problems=[problem(lambda points: 1 / 0, "bad"), problem()])
    assert "1 / 0" in caught.value.__notes__[0]
    assert stored(tmp_path / "out") == 2
    assert len(sweep(problems=[problem(name="bad"), problem()])) == 4


def test_overlapping_grids_share_their_runs_and_are_counted_beforehand(tmp_path):
    common = {"problems": problem(), "max_evals": 50}
    plan = SweepPlan([Grid(["shade", "ide"], runs=2, **common), Grid("shade", runs=3, **common)])
    assert count_missing(plan, tmp_path / "out") == [3, 2]
    assert not (tmp_path / "out").exists()
    assert run_plan(plan, tmp_path / "out", backend="inline") == len(planned_rows(plan, tmp_path / "out")) == 5
    assert count_missing(plan, tmp_path / "out") == [0, 0]


def test_a_plan_of_a_million_runs_takes_no_memory(tmp_path):
    store = Store(open_folder(tmp_path))
    tracemalloc.start()
    plan = SweepPlan([Grid(["shade", "ide"], problems=problem(), runs=500_000)])
    start = (sum(plan.count_missing(store)), list(itertools.islice(plan.missing(store), 3)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert start == (1_000_000, [(0, 1), (1, 1), (0, 2)])
    assert peak < 1_000_000


def test_the_stored_sample_of_format_1_loads_and_resumes(sweep, tmp_path):
    shutil.copytree(Path(__file__).with_name("format_1"), tmp_path / "out")
    sample = mlcc_ray.load_results(tmp_path / "out")
    assert len(sample) == 4
    assert not any(column.null_count for column in sample.columns[:24])
    extended = sweep(["shade", "mlcc-si"], runs=3).to_pylist()
    assert [row for row in extended if row["run"] < 3] == sample.to_pylist()
    fresh = sweep(["shade", "mlcc-si"], out=tmp_path / "fresh")
    assert fresh["seed"].equals(sample["seed"])


@pytest.mark.parametrize("population_size", [None, 12])
def test_a_folder_begun_with_an_earlier_auto_goes_on_with_it(sweep, tmp_path, monkeypatch, population_size):
    options = {"population_size": population_size, "max_evals": 600}
    with monkeypatch.context() as earlier:
        earlier.setitem(PRESETS, "auto", PRESETS["rdex-cma"])
        sweep("auto", runs=1, **options)
        expected = results(sweep("auto", out=tmp_path / "whole", **options))
    monkeypatch.setitem(PRESETS, "auto", PRESETS["jde"])
    with pytest.warns(UserWarning, match="begun with an earlier 'auto'") as notices:
        assert results(sweep("auto", **options)) == expected
    assert len(notices) == 1
    with pytest.raises(ValueError, match="'auto' is stored as"):
        sweep(mlcc_ray.MLCC([IDE()], name="auto"), **options)


def test_the_stored_samples_of_format_2_load_and_resume(sweep, tmp_path):
    here = Path(__file__).parent
    shutil.copytree(here / "format_2" / "own", tmp_path / "out")
    sample = mlcc_ray.load_results(tmp_path / "out")
    assert all(column.null_count < len(sample) for column in sample.columns)
    assert [sample[name].to_pylist() for name in ("instance", "violation", "outside")] == [
        [3, None, 3, None],
        [None, 0, None, 0],
        [0, 0, None, None],
    ]
    rows = sweep(["scipy-de", "shade"], suite="bbob", functions=1, dims=2, instances=[3, 4]).to_pylist()
    assert rows[::2] == sample.to_pylist()[::2]

    for part in ("format_1", "format_2/added_to_format_1"):
        shutil.copytree(here / part, tmp_path / "mixed", dirs_exist_ok=True)
    rows = sweep(runs=4, out=tmp_path / "mixed").to_pylist()
    assert [row["curve_errors"] and row["curve_errors"][-1] for row in rows] == [
        *[None] * 2,
        *(row["error"] for row in rows[2:]),
    ]
