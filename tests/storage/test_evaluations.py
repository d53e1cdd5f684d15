import copy
import math
import pickle

import numpy as np
import pytest
from log_support import BOUNDS, STUDY, rows, simulate, strict, study, told
from running import BOX, SMALL, sphere
from scipy.optimize import NonlinearConstraint

from mlcc_ray import Optimizer, run
from mlcc_ray.core import record


@pytest.mark.parametrize("algorithm", ["auto", "mlcc-si", "cma-es"])
def test_each_call_is_a_row_with_all_that_it_returned(algorithm):
    calls = []
    options = STUDY | {
        "algorithm": algorithm,
        "x0": {"gap": 0.9, "leak": 1, "fins": 2, "metal": "al"},
        "on_error": "skip",
        "backend": "inline",
    }
    result = run(lambda p: calls.append(p) or strict(p), BOUNDS, **options)
    table = result.evaluations.to_pylist()
    assert [{name: row[name] for name in BOUNDS} for row in table] == calls
    assert [row["id"] for row in table] == list(range(90))
    for row, point in zip(table, calls, strict=True):
        assert row["seconds"] > 0 and row["layer"] in [None, *result.layers]
        if point["gap"] > 0.8:
            assert (row["status"], row["value"], row["constraints[stress]"], row["mass"]) == (
                "failed",
                None,
                None,
                None,
            )
            assert row["error"].startswith('RuntimeError: =no mesh,\n"gap"')
        else:
            wanted = simulate(point)
            assert (row["status"], row["value"], row["mass"], row["error"]) == (
                "ok",
                wanted["value"],
                wanted["mass"],
                None,
            )
            assert row["constraints[stress]"] == point["gap"] - 0.6 and row["violation"] == max(0, point["gap"] - 0.6)
    assert sum(row["status"] == "failed" for row in table) == result.failures > 0
    made = [sum(row["layer"] == layer for row in table) for layer in result.layers]
    assert made == result.history["trials"].sum(axis=0).tolist()


def test_constraints_of_the_argument_have_columns_and_unnamed_variables_numbers():
    band = NonlinearConstraint(lambda x: x[:2], 1, 2)
    table = run(sphere, BOX, constraints=band, integrality=[0, 0, 1], backend="inline", **SMALL).evaluations
    assert table.column_names == "id x0 x1 x2 value status layer seconds error violation g0 g1".split()  # noqa: SIM905
    assert table["g1"] == table["x1"] and str(table["x2"].type) == "int64"
    both = np.array([table["x0"], table["x1"]])
    np.testing.assert_allclose(table["violation"], abs(both - both.clip(1, 2)).sum(axis=0))


def test_a_result_keeps_the_rows_of_its_moment_also_those_that_wait_for_others():
    optimizer = study(workers=3)
    first, second, third = (optimizer.suggest() for _ in range(3))
    optimizer.observe(third, {"value": 3.0, "note": "c"})
    optimizer.observe(first, {"value": 1.0, "note": "a"})
    early = optimizer.result()
    optimizer.observe(second, 2.0)
    told(optimizer, lambda p: p["gap"])
    assert [(row["id"], row["value"], row["note"]) for row in early.evaluations.to_pylist()] == [
        (0, 1, "a"),
        (2, 3, "c"),
    ]
    assert optimizer.result().evaluations["note"].to_pylist() == ["a", None, "c"] + [None] * 87


def test_a_callback_sees_the_rows_so_far_and_copies_keep_theirs():
    kept, counts = [], []

    def callback(result):
        kept.append(copy.deepcopy(result))
        counts.append(len(result.evaluations) if len(kept) % 2 else result.nfev)

    result = run(sphere, BOX, callback=callback, backend="inline", **SMALL)
    assert counts == [len(one.evaluations) for one in kept] == [one.nfev for one in kept] and len(kept) > 5
    assert "evaluations" not in result and "x0" not in repr(result)
    assert pickle.loads(pickle.dumps(result)).evaluations == result["evaluations"]


def test_the_rows_travel_from_actors_and_workers():
    here, there = (
        run(strict, BOUNDS, on_error="skip", **STUDY, **where).evaluations
        for where in ({"backend": "inline"}, {"backend": "ray", "workers": 2})
    )
    assert rows(here) == rows(there) and there["seconds"].null_count == 0


def test_a_checkpoint_keeps_the_rows(tmp_path):
    whole, half = study(), study()
    told(whole), told(half, batches=3)
    half.save(tmp_path / "run.ckpt")
    told(resumed := Optimizer.load(tmp_path / "run.ckpt"))
    assert rows(resumed.result().evaluations) == rows(whole.result().evaluations)


@pytest.mark.parametrize("algorithm", ["jade", "auto"])
def test_a_long_run_says_what_it_left_out_and_has_its_best_row(algorithm, monkeypatch):
    monkeypatch.setattr(record, "MOST_BYTES", 200 * 60)
    optimizer = Optimizer(BOX, algorithm, max_evals=1500, population_size=20, seed=1)
    told(optimizer, lambda x: {"value": sphere(x), "twice": 2 * sphere(x)}, batches=5)
    early = optimizer.result()
    told(optimizer, lambda x: {"value": sphere(x), "twice": 2 * sphere(x)})
    result = optimizer.result()
    with pytest.warns(UserWarning, match=r"leaves out 1,\d+ evaluations.*log="):
        table = result.evaluations
    assert len(table) <= 201 and int(table.schema.metadata[b"left_out"]) == 1500 - len(table)
    best = min(table.to_pylist(), key=lambda row: row["value"])
    assert ([best["x0"], best["x1"], best["x2"]], best["twice"]) == (result.x.tolist(), 2 * result.fun)
    assert len(optimizer._coordinator.ledger.record.texts) <= 220
    assert early.evaluations["id"].to_pylist() == list(range(early.nfev))


def test_huge_side_outputs_are_dropped_except_the_best_ones(monkeypatch):
    monkeypatch.setattr(record, "MOST_TEXT_BYTES", 20_000)
    optimizer, values = Optimizer(BOX, **SMALL), iter(range(1000))
    told(optimizer, lambda x: {"value": next(values), "field": "#" * 1000})
    with pytest.warns(UserWarning, match="lacks the side outputs"):
        fields = optimizer.result().evaluations["field"].to_pylist()
    assert fields[0] and fields[-1] and 2 < sum(map(bool, fields)) < 20


def test_names_that_clash_get_a_prefix_and_odd_outputs_a_type():
    optimizer = Optimizer({"layer": (0, 1), "size": (0, 1)}, max_evals=4, population_size=4, algorithm="cma-es")
    outputs = [
        {"size": 1, "error": 0.5, "mixed": 1, "curve": [1, 2.5], "deep": {"a": [1]}, "huge": 10**30},
        {"size": 2.5, "mixed": "b\udcff", "curve": []},
    ]
    for more in outputs:
        optimizer.observe(optimizer.suggest(), {"value": math.pi} | more)
    table = optimizer.result().evaluations.to_pydict()
    assert list(table)[1:3] == ["parameter.layer", "size"] and table["error"] == [None, None]
    assert {name: table[name] for name in list(table)[8:]} == {
        "output.size": [1.0, 2.5],
        "output.error": [0.5, None],
        "mixed": ["1", "b\\udcff"],
        "curve": [[1.0, 2.5], []],
        "deep": ['{"a": [1]}', None],
        "huge": [str(10**30), None],
    }
