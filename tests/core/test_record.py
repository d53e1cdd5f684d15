"""The record, the schema and the one definition of a point."""

import math

import numpy as np
import pytest
from asktell import drive, sphere

from mlcc_ray import Choice, Integer, Optimizer, Real, run
from mlcc_ray.core import record
from mlcc_ray.space.box import make_space

BOX = [(-5, 5)] * 3


def record_of(optimizer):
    return optimizer._coordinator.ledger.record


@pytest.mark.parametrize("algorithm", ["jade", "auto"])
def test_the_limit_on_the_records_size_counts_every_column(algorithm, monkeypatch):
    monkeypatch.setattr(record, "MOST_BYTES", 40_000)
    optimizer = Optimizer(BOX, algorithm, max_evals=500, seed=0)
    drive(optimizer, lambda x: np.full(len(x), np.nan), batches=1)
    drive(optimizer, sphere, lambda x: x @ np.ones((3, 40)) - 1)
    assert 39_000 < sum(column.nbytes for column in record_of(optimizer).arrays.values()) <= 40_000
    with pytest.warns(UserWarning, match="leaves out"):
        assert optimizer.result().fun in optimizer.result().evaluations["value"].to_pylist()


def test_a_row_is_marked_as_improved_if_it_was_the_best_when_its_batch_had_entered():
    optimizer = Optimizer(BOX, "jade", max_evals=400, population_size=10, seed=0, maximize=True)
    batches, best, expected = drive(optimizer, sphere, lambda x: x[:, :1]), (math.inf, math.inf), []
    for x in batches:
        scores = list(zip(x[:, 0].clip(min=0), -sphere(x), strict=True))
        expected += [score == min(scores) < best for score in scores]
        best = min(best, *scores)
    kept, points = record_of(optimizer), np.concatenate(batches)
    assert kept.improved.tolist() == expected
    assert kept.values.tolist() == (-sphere(points)).tolist()
    assert kept.violations.tolist() == points[:, 0].clip(min=0).tolist()


def test_a_refused_tell_leaves_no_trace_in_the_names_of_the_constraints():
    optimizer = Optimizer(BOX, max_evals=50, seed=0, equality_tolerance=[1e-3, 1e-3])
    points = optimizer.ask()
    with pytest.raises(ValueError, match="hold 1 equalities"):
        optimizer.tell([{"value": 1.0, "equalities": [x[0]]} for x in points])
    optimizer.tell([{"value": 1.0, "equalities": {"a": x[0], "b": x[1]}} for x in points])
    assert optimizer.result().evaluations.column_names[-2:] == ["equalities[a]", "equalities[b]"]


def test_a_constraint_that_a_point_lacks_is_met_and_one_without_a_number_fails_the_point():
    optimizer = Optimizer(BOX, "jade", seed=0)
    for value, violations in [(3.0, 0), (2.0, [-1, 4]), (1.0, [np.nan, -1]), (0.0, [-1, np.inf])]:
        optimizer.observe(optimizer.suggest(), value, violations)
    result = optimizer.result()
    assert (result.fun, result.failures, result.constraint_misses.tolist()) == (3, 2, [0, 0])
    assert result.evaluations["violation"].to_pylist() == [0, 4, None, None]


def test_points_have_one_canonical_form_exactly_if_the_objective_gets_the_same():
    space = make_space({"a": Real(1e-9, 1e3, log=True), "n": Integer(0, 2), "c": Choice(list("xyz"))})
    rng = np.random.default_rng(0)
    points = space.uniform(rng, 20).repeat(20, axis=0)
    points = (points + rng.normal(size=points.shape) * [2e-14, 0.3, 0.3, 0.3, 0.3]).clip(*space.search_box())
    canonical = space.canonical(points)
    assert np.array_equal(space.canonical(canonical), canonical)
    assert np.array_equal(space.decode(canonical), space.decode(points))
    assert len(np.unique(canonical, axis=0)) == len(np.unique(space.decode(points), axis=0)) < 350


def test_no_point_on_a_log_scale_is_paid_for_twice():
    calls = []

    def distance(p):
        calls.append((p["a"], p["b"]))
        return abs(math.log(p["a"] / 0.3)) + abs(math.log(p["b"] / 2))

    result = run(distance, dict.fromkeys("ab", Real(1e-3, 10, log=True)), max_evals=1500, seed=1, backend="inline")
    assert len(set(calls)) == len(calls) == 1500 and result.fun < 1e-11


def test_a_full_record_keeps_the_latest_of_the_older_improvements(monkeypatch):
    monkeypatch.setattr(record, "MOST_BYTES", 1)
    optimizer = Optimizer(BOX, "jade", max_evals=400, population_size=4, seed=0)
    record_of(optimizer).read = True
    for batch in range(5):  # The last point of each batch is the best so far, and 16 rows fit.
        optimizer.ask()
        optimizer.tell(-4.0 * batch - np.arange(4))
    kept = record_of(optimizer)
    assert kept.ids.tolist() == [3, 7, *range(8, 20)]
    for batch in range(5, 7):
        optimizer.ask()
        optimizer.tell(-4.0 * batch - np.arange(4))
    assert kept.ids.tolist() == [11, 15, *range(16, 28)]


def test_results_that_arrive_out_of_order_are_listed_by_their_ids():
    optimizer = Optimizer(BOX, "jade", max_evals=60, population_size=6, workers=4, seed=0)
    while not optimizer.done:
        while len(optimizer.pending) < 4 and optimizer.suggest():
            pass
        trial = optimizer.pending[-1 if optimizer.result().nfev % 5 else 0]
        optimizer.observe(trial, float(trial.id))
    kept = record_of(optimizer)
    assert kept.ids.tolist() != list(range(60))
    assert kept.evaluated(1.0, None).values.tolist() == list(range(60))
    assert optimizer.result().evaluations["value"].to_pylist() == list(range(60))
