import itertools
import math

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from log_support import BOUNDS, STUDY, rows, simulate, study, told
from running import BOX, SMALL, assert_same, sphere
from scipy.optimize import NonlinearConstraint

from mlcc_ray import CheckpointError, Choice, Integer, Optimizer, run
from mlcc_ray.core import record
from mlcc_ray.storage.log import Log

PLANE = {"a": (0, 10), "b": (0, 10)}


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """The result of an earlier run, and the folder with its logs."""
    folder = tmp_path_factory.mktemp("night")
    for name in ("run.csv", "run.parquet"):
        told(optimizer := study(log=folder / name, max_evals=60, seed=1))
    return optimizer.result(), folder


def finished(**options):
    told(optimizer := study(**options))
    return optimizer.result()


@pytest.mark.parametrize("algorithm", ["auto", "rdex-cma", "mlcc-si", "l-shade", "cma-es"])
def test_known_points_are_neither_repeated_nor_counted_by_any_algorithm(algorithm):
    grid = {"a": Integer(0, 7), "b": Integer(0, 7)}
    known = [{"a": a, "b": b, "value": math.nan if a == b else a + b} for a in range(4) for b in range(8)]
    optimizer = Optimizer(grid, algorithm, known=known, max_evals=1000, seed=1)
    assert (optimizer.result().nfev, optimizer.result().fun) == (0, 1)
    asked = told(optimizer, lambda p: p["a"] + p["b"])
    assert sorted((p["a"], p["b"]) for p in asked) == list(itertools.product(range(4, 8), range(8)))
    result = optimizer.result()
    assert (result.stop, result.nfev, result.failures, result.fun) == ("exhausted", 32, 0, 1)
    assert result.evaluations["status"].to_pylist() == ["known"] * 32 + ["ok"] * 32


@pytest.mark.parametrize("algorithm", ["auto", "jade", "cma-es"])
def test_a_search_goes_on_from_what_is_known(algorithm):
    def short(seed, known=None):
        return run(sphere, [(-5, 5)] * 6, algorithm, max_evals=60, seed=seed, known=known, backend="inline")

    earlier = run(sphere, [(-5, 5)] * 6, "jade", max_evals=400, population_size=20, seed=9, backend="inline")
    new = [np.median(short(seed, earlier).evaluations["value"][-20:]) for seed in range(3)]
    assert np.median(new) < 10 * earlier.fun and short(0, earlier).fun <= earlier.fun


def test_a_result_its_logs_and_every_kind_of_table_give_the_same_run(night, tmp_path):
    result, folder = night
    table, first = result.evaluations, finished(known=result)
    assert first.fun >= result.fun and first.evaluations["tag"][:20] == table["tag"][:20]
    book = openpyxl.Workbook()
    for row in [table.column_names, *(list(row.values()) for row in table.to_pylist())]:
        book.active.append([f"'{cell}" if cell == "=ti" else cell for cell in row])
    book.save(tmp_path / "run.xlsx")
    frame = table.to_pandas()
    german = frame.rename(columns=str.capitalize).iloc[:, ::-1].to_csv(sep=";", decimal=",", index=False)
    (tmp_path / "german.csv").write_text(f"Night run\r\n\r\n{german}", encoding="utf-16")
    frame.to_parquet(tmp_path / "plain.parquet")
    files = [folder / "run.csv", str(folder / "run.parquet"), tmp_path / "german.csv", tmp_path / "plain.parquet"]
    for known in (*files, table, frame, pl.from_arrow(table), table.to_pylist(), table.to_pydict()):
        assert_same(finished(known=known), first)
    rounded = finished(known=tmp_path / "run.xlsx")  # A workbook keeps 16 digits.
    np.testing.assert_allclose(rounded.population, first.population, rtol=1e-9)


def test_results_in_any_order_start_from_known_points_too(night):
    optimizer, old = (
        study(known=night[0], workers=4),
        {tuple(row[n] for n in BOUNDS) for row in rows(night[0].evaluations)},
    )
    while trials := [trial for _ in range(4) if (trial := optimizer.suggest())]:
        for trial in trials[::-1]:
            assert tuple(trial.params.values()) not in old
            optimizer.observe(trial, simulate(trial.params))
    assert optimizer.result().nfev == 90 and optimizer.result().fun >= night[0].fun


def test_a_run_that_needs_nothing_more_only_checks_its_answer():
    known = {"k": ["a", "b"], "value": [2, 1]}
    for bounds, options in (({"k": Choice(["a", "b"])}, {}), ({"k": Choice(["a", "b", "c"])}, {"target": 1})):
        result = run(lambda p: {"b": 1}[p["k"]], bounds, known=known, backend="inline", **options)
        assert (result.params, result.nfev, result.success) == ({"k": "b"}, 1, True) and "failed" not in result.message


def test_rows_outside_the_bounds_and_repeats_are_left_out_with_a_word():
    known = {"a": [1, 11, 1, 1, 10 + 1e-14], "b": [1] * 5, "value": [None, -9, 5, 6, 7]}
    with pytest.warns(UserWarning) as told_of:
        result = Optimizer(PLANE, known=known).result()
    assert "1 of 5 known rows are left out. The first is known, row 1: a=11 is outside" in str(told_of[0].message)
    assert "1 known rows repeat an earlier point" in str(told_of[1].message)
    assert result.evaluations.select(["a", "value"]).to_pydict() == {"a": [1, 10], "value": [5, 7]}


def test_under_noise_known_points_are_all_kept_and_may_come_again():
    optimizer = Optimizer(PLANE, "jade", known={"a": [1, 1], "b": [2, 2], "value": [5, 6]}, noisy=True, seed=1)
    assert len(optimizer.result().evaluations) == 2 and optimizer.ask()[0] == {"a": 1, "b": 2}


def test_x0_comes_before_the_known_points():
    optimizer = Optimizer(PLANE, "jade", known=[{"a": 1, "b": 2, "value": 0}], x0={"a": 3, "b": 4}, population_size=8)
    assert len(optimizer.ask()) == 7 and optimizer.ask()[0] == {"a": 3, "b": 4}


def test_of_more_rows_than_fit_the_best_are_used(monkeypatch):
    monkeypatch.setattr(record, "MOST_BYTES", 100 * 60)
    points = np.random.default_rng(0).uniform(-5, 5, (300, 3))
    known = pd.DataFrame(points, columns=["x0", "x1", "x2"]).assign(value=sphere(points))
    with pytest.warns(UserWarning, match="Of 300 known rows the best 50"):
        optimizer = Optimizer(BOX, known=known, **SMALL)
    assert sorted(optimizer.result().evaluations["value"].to_pylist()) == sorted(known["value"])[:50]
    assert len(told(optimizer, sphere)) == 203


def test_constraint_functions_are_called_for_every_row_whatever_the_table_holds():
    def reach(x):
        calls.append(x)
        return x[0]

    calls, options = [], SMALL | {"backend": "inline", "constraints": NonlinearConstraint(reach, 1, 2)}
    earlier = run(sphere, BOX, **options)
    table = earlier.evaluations
    stale = table.drop_columns("g0").append_column("g0", [[1.5] * 203])
    for known in (table, table.drop_columns("g0"), stale):
        calls.clear()
        assert run(sphere, BOX, known=known, max_time=0, **options).fun == earlier.fun >= 1
        assert len(calls) == 203
    assert Optimizer(BOX, known=earlier).result().fun == earlier.fun


def test_rows_without_the_constraints_of_the_objective_never_pass_for_feasible(night):
    optimizer = study(known=night[0].evaluations.drop_columns("constraints[stress]"))
    with pytest.raises(ValueError, match=r"constraints \['constraints\[stress\]'\], but the rows of known have \[\]"):
        told(optimizer)
    known = {"a": [1, 2], "b": [1, 2], "value": [0, 5], "constraints[0]": [None, -1]}
    with pytest.warns(UserWarning, match=r"row 0: constraints\[0\] is empty"):
        assert Optimizer(PLANE, known=known).result().fun == 5


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ("missing.csv", "is not a file"),
        (np.zeros((3, 3)), "holds no table"),
        ({"a": [1], "b": [1], "values": [1]}, "no column 'value'. Is it 'values'"),
        ({"a": ["one"], "b": [1], "value": [1]}, "row 0: a='one' is not a number"),
        ({"a": [None], "b": [1], "value": [1]}, "row 0: a is empty"),
        ({"a": [1000], "b": [1], "value": [1]}, "No row of known can be used"),
        ({"a": [1], "b": [1], "value": [1], "constraint": [1]}, r"column 'constraint'.*constraints\[0\]"),
        ({"a": [1], "b": [1], "value": [1], "constraints": [[1, 2]], "constraints[0]": [1]}, "two columns"),
        (b"a;b;value\n1;2;1,234\n", "line 2: value='1,234' may have a decimal mark or a thousands mark. Save"),
    ],
)
def test_what_cannot_be_used_is_refused_with_its_cause(known, message, tmp_path):
    if isinstance(known, bytes):
        (tmp_path / "known.csv").write_bytes(known)
    with pytest.raises((TypeError, ValueError, OSError), match=message):
        Optimizer(PLANE, known=tmp_path / "known.csv" if isinstance(known, bytes) else known)


def test_a_row_may_be_a_point_with_the_dict_that_its_objective_returned(night):
    points = [{name: row[name] for name in BOUNDS} for row in rows(night[0].evaluations)]
    known = [p | (one if isinstance(one := simulate(p), dict) else {"value": one}) for p in points]
    assert_same(finished(known=known), finished(known=night[0]))


def test_a_checkpoint_keeps_what_was_known(night, tmp_path):
    options = STUDY | {"backend": "inline", "checkpoint": tmp_path / "run.ckpt"}
    run(simulate, BOUNDS, known=night[0], callback=lambda result: result.nfev > 30, **options)
    told(loaded := Optimizer.load(tmp_path / "run.ckpt"))
    assert_same(loaded.result(), whole := run(simulate, BOUNDS, known=night[0], backend="inline", **STUDY))
    assert_same(run(simulate, BOUNDS, known=night[1] / "run.csv", **options), whole)
    with pytest.warns(UserWarning, match="goes on with what it knew at its start"):
        assert_same(run(simulate, BOUNDS, known=night[0].evaluations[:5], **options), whole)


@pytest.mark.parametrize("name", ["run.csv", "run.parquet"])
def test_one_file_as_log_and_as_known_grows_from_run_to_run(name, tmp_path):
    path = tmp_path / name
    first = finished(log=path, known=path)
    optimizer = study(log=path, known=path, max_evals=40)
    optimizer.save(tmp_path / "run.ckpt")
    told(optimizer, batches=1)
    told(optimizer := Optimizer.load(tmp_path / "run.ckpt", log=path))
    table = Log(path).table()
    assert table["id"].to_pylist() == list(range(130)) and rows(table[:90]) == rows(first.evaluations)
    points = [tuple(row[name] for name in BOUNDS) for row in rows(table)]
    assert not set(points[:90]) & set(points[90:])
    assert optimizer.result().fun >= first.fun


def test_a_constraint_function_that_has_changed_for_some_rows_judges_them_anew():
    rows = {"x0": [4.0, 0.0], "value": [16.0, 0.0], "g0": [-1.0, -1.0]}
    result = run(sphere, [(0, 5)], known=rows, constraints=lambda x: max(-1, 2 - x[0]), max_time=0, backend="inline")
    assert result.fun == 16


@pytest.mark.parametrize(("column", "word"), [("state", "PRUNED"), ("Trial_Status", "abandoned"), ("status", "failed")])
def test_the_value_of_a_trial_that_did_not_finish_is_left_out(column, word):
    known = {"a": [1, 2], "b": [1, 2], "value": [5, 0], column: ["COMPLETE", word]}
    with pytest.warns(UserWarning, match=f"row 1: {column} is {word}"):
        assert Optimizer(PLANE, known=known).result().fun == 5


@pytest.mark.parametrize("gain", [(0, 1), (1, 1)])
def test_the_rows_of_a_run_that_varied_a_further_parameter_are_refused(gain):
    earlier = run(lambda p: sum(p.values()), PLANE | {"gain": gain}, "shade", max_evals=9, seed=0, backend="inline")
    if gain == (1, 1):
        assert Optimizer(PLANE, known=earlier).result().fun == earlier.fun
    else:
        with pytest.raises(ValueError, match="varied 'gain'"):
            Optimizer(PLANE, known=earlier)


@pytest.mark.parametrize("source", ["result", "run.csv", "run.parquet"])
@pytest.mark.parametrize("output", ["A", "Error", "VALUE", "G0", "state"])
def test_a_runs_own_rows_are_accepted_whatever_its_outputs_and_constraints_are_called(source, output, tmp_path):
    def objective(p):
        return {"value": p["a"], output: "failed", "constraints": {"100": 1 - p["a"], "b": -1, "50": p["b"] - 9}}

    options, log = {"max_evals": 9, "backend": "inline"}, None if source == "result" else tmp_path / source
    earlier = run(objective, PLANE, "shade", seed=0, log=log, **options)
    again = run(objective, PLANE, "shade", seed=1, known=log or earlier, **options)
    assert again.fun <= earlier.fun and again.evaluations.column_names == earlier.evaluations.column_names
    assert len(again.evaluations) == 18


def test_known_rows_do_not_hide_another_x0_from_a_checkpoint(tmp_path):
    options = {"known": {"x0": [3], "value": [9]}, "checkpoint": tmp_path / "run.ckpt", "backend": "inline"}
    run(sphere, [(0, 5)], "shade", x0=[1], max_evals=9, **options)
    assert run(sphere, [(0, 5)], "shade", x0=[1], max_evals=12, **options).nfev == 12
    with pytest.raises(CheckpointError, match="differs in x0"):
        run(sphere, [(0, 5)], "shade", x0=[2], max_evals=15, **options)
