import csv

import numpy as np
import pytest

from mlcc_ray import Optimizer, run
from mlcc_ray.storage import known as reading

BOUNDS = {"a": (0, 1), "b": (0, 1)}
AIMS = {"mass": "min", "error": "max"}
OPTIONS = {"objectives": AIMS, "max_evals": 40, "seed": 1, "backend": "inline"}
TENTHS = np.linspace(0, 1, 11)


def design(p):
    return {"mass": p["a"] + p["b"], "error": p["a"] - p["b"], "value": 3}


def rows(along=TENTHS, b=0.0):
    return [(p := {"a": a, "b": b}) | design(p) for a in along.tolist()]


def brought(result):
    return [row for row in result.evaluations.to_pylist() if row["status"] == "known"]


@pytest.mark.parametrize("source", ["result", "run.csv", "run.parquet"])
def test_an_earlier_run_is_known_with_its_objectives_and_outputs(source, tmp_path):
    log = None if source == "result" else tmp_path / source
    first = run(design, BOUNDS, log=log, **OPTIONS)
    later = run(design, BOUNDS, known=log or first, **OPTIONS | {"max_evals": 1})
    names = ["a", "b", *AIMS, "output.value", "evaluation.error"]
    assert [[row[n] for n in names] for row in brought(later)] == [
        [row[n] for n in names] for row in first.evaluations.to_pylist()
    ]
    assert later.front_size == first.front_size and later.hypervolume == first.hypervolume


def test_a_row_that_lacks_one_objective_has_failed(tmp_path):
    with open(path := tmp_path / "lab.csv", "w", newline="") as file:
        csv.writer(file).writerows([["A", "B", "Error", "Mass"], [0.5, 0, 0.5, 0.5], [0, 0, "", 0]])
    result = run(design, BOUNDS, known=path, **OPTIONS | {"max_evals": 1})
    assert result.evaluations["mass"].to_pylist()[:2] == [0.5, None] and result.fun.tolist() == [0.5, 0.5]
    with pytest.raises(ValueError, match="no column 'error'"):
        run(design, BOUNDS, known={"a": [0], "b": [0], "mass": [0]}, **OPTIONS)


@pytest.mark.parametrize("column", ["error", "value"])
def test_one_name_is_the_column_of_values(column):
    options, known = OPTIONS | {"objectives": {"error": "max"}}, [{"a": 1, "b": 0, column: 1}]
    first = run(design, BOUNDS, known=known, **options)
    assert brought(first)[0]["value"] == first.fun == 1
    assert brought(run(design, BOUNDS, known=first, **options))[0]["value"] == 1


def test_the_first_population_is_spread_over_the_known_front(monkeypatch):
    known = rows(np.linspace(0, 1, 200) ** 4) + rows(b=0.5)
    starts, starting_from = [], reading.starting_from
    monkeypatch.setattr(reading, "starting_from", lambda *given: starts.append(starting_from(*given)) or starts[0])
    Optimizer(BOUNDS, "shade", objectives=AIMS, known=known, population_size=10, max_evals=100, seed=1)
    members = starts[0].x0
    assert not members[:, 1].any() and np.diff([0, *np.sort(members[:, 0]), 1]).max() < 0.15


def test_of_too_many_rows_the_best_ranks_are_kept(monkeypatch):
    monkeypatch.setattr(reading, "fitting_rows", lambda *_: 44)
    with pytest.warns(UserWarning, match="the best 22 are used"):
        result = run(design, BOUNDS, known=rows(b=0.9) + rows() + rows(b=0.01), **OPTIONS)
    assert {row["b"] for row in brought(result)} == {0, 0.01}


def test_rows_with_a_wrong_second_objective_are_dropped():
    with pytest.warns(UserWarning, match="known"):
        result = run(design, BOUNDS, known=[row | {"error": row["error"] + 5} for row in rows()], **OPTIONS)
    assert max(result.front["error"].to_pylist()) <= 1


def test_a_run_with_known_rows_resumes_to_the_same_front(tmp_path):
    options = OPTIONS | {"known": rows(b=0.1), "max_evals": 80}
    files = {"checkpoint": tmp_path / "run.ckpt", "log": tmp_path / "run.csv"}
    assert run(design, BOUNDS, callback=lambda result: result.nfev > 20, **options, **files).nfev < 80
    resumed, whole = (run(design, BOUNDS, **options, **more).front.select([*AIMS]) for more in (files, {}))
    assert resumed.equals(whole)
