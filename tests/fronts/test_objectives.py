"""Runs with several objectives, through every door and together with the other features."""

import math
import pickle

import numpy as np
import pytest
from running import assert_same

from mlcc_ray import MLCC, CheckpointError, Choice, Integer, Layer, Optimizer, Real, run
from mlcc_ray.core import front, pareto
from mlcc_ray.layers import SHADE

BOX = [(-2, 3)] * 3
AIMS = {"near": "min", "far": "min"}
NAMED = {
    "gap": (0, 1),
    "leak": Real(1e-3, 1, log=True, when={"metal": ["ti", "cu"]}),
    "fins": Integer(1, 64, log=True),
    "oven": Real(20, 120, step=5),
    "metal": Choice(["al", "ti", "cu"]),
}


def bowls(x):
    return {"near": (x * x).sum(axis=-1), "far": ((x - 1) ** 2).sum(axis=-1)}


def design(p):
    if p["gap"] > 0.9:
        return math.nan
    mass = p["gap"] + p["fins"] / 64 + (p["metal"] == "cu")
    reach = math.sqrt(p["gap"]) + math.log(p["fins"]) / 4 - abs(p["oven"] - 70) / 100 - p.get("leak", 0.5)
    return {"mass": mass, "range": reach, "constraints": {"stress": 0.2 - p["gap"]}, "note": p["metal"]}


def solved(func=bowls, bounds=BOX, *args, **options):
    return run(func, bounds, *args, **{"objectives": AIMS, "max_evals": 400, "seed": 1, "backend": "inline"} | options)


def designed(*args, **options):
    return solved(design, NAMED, *args, **{"objectives": {"mass": "min", "range": "max"}} | options)


def table_of(rows, names=AIMS):
    return np.column_stack([rows[name].to_numpy() for name in names])


def brute_front(table):
    return np.array([not ((table <= row).all(axis=1) & (table < row).any(axis=1)).any() for row in table])


def gap(result):
    """The share of the true front's hypervolume that is missing."""
    t = np.linspace(0, 1, 2000)
    whole = pareto.hypervolume(3 * np.column_stack([t, 1 - t]) ** 2, reference := np.array([3.3, 3.3]))
    return 1 - pareto.hypervolume(table_of(result.front), reference) / whole


@pytest.mark.parametrize(("budget", "most"), [(100, 0.02), (1500, 0.002), (25_000, 0.0005)])
def test_auto_finds_the_front_at_every_size_of_budget(budget, most):
    assert gap(solved(max_evals=budget, vectorized=True)) < most


class Nudge(Layer):
    def propose(self, view, targets):
        return self.rng.normal(view.population[targets], 0.1)


@pytest.mark.parametrize(
    "algorithm", ["mlcc-si", "l-shade", "rdex", MLCC([SHADE(), Nudge()])], ids=lambda one: str(one)[:8]
)
def test_the_papers_mixes_and_a_users_layer_find_the_front_too(algorithm):
    assert gap(solved(bowls, BOX, algorithm, max_evals=3000, vectorized=True)) < 0.02


@pytest.mark.parametrize("asynchronous", [False, True])
@pytest.mark.parametrize("algorithm", ["auto", "mlcc-si"])
def test_the_front_is_every_feasible_row_that_no_other_dominates(algorithm, asynchronous):
    result = designed(algorithm, asynchronous=asynchronous, max_evals=700)
    rows = [row for row in result.evaluations.to_pylist() if row["status"] == "ok" and row["violation"] == 0]
    kept = brute_front(np.array([[row["mass"], -row["range"]] for row in rows]))
    expected = sorted((row for row, own in zip(rows, kept, strict=True) if own), key=lambda row: row["id"])
    assert sorted(result.front.to_pylist(), key=lambda row: row["id"]) == expected
    picked = result.pick()
    assert result.params == {name: picked[name] for name in NAMED if picked[name] is not None}
    assert result.fun.tolist() == [picked["mass"], picked["range"]] and picked["note"] == picked["metal"]
    assert result.success and result.front_size == len(expected) > 10


@pytest.mark.parametrize("count", [3, 5])
def test_more_objectives_work_alike(count):
    corners, names = np.eye(count), [f"f{j}" for j in range(count)]

    def distances(x):
        return dict(zip(names, np.square(x - corners).sum(axis=1), strict=True))

    result = solved(distances, [(-1, 2)] * count, objectives=names, max_evals=600)
    assert brute_front(table_of(result.evaluations, names)).sum() == result.front_size
    assert abs(result.x - 1 / count).max() < 0.2 and table_of(result.front, names).min(axis=0).max() < 0.2


def test_pick_keeps_to_its_limits_or_says_what_there_is():
    result = pickle.loads(pickle.dumps(solved()))
    assert result.pick()["near"] == pytest.approx(0.75, abs=0.1)
    assert 0.15 < result.pick(near=(None, 0.2))["near"] <= 0.2
    assert result.pick(x0=(0.8, None), far=(0, 9))["x0"] >= 0.8
    for limits, words in [({"near": (None, -1)}, "runs from"), ({"neer": (0, 1)}, "near"), ({"near": 1}, "pair")]:
        with pytest.raises((TypeError, ValueError), match=words):
            result.pick(**limits)


@pytest.mark.parametrize("algorithm", ["auto", "mlcc-si"])
@pytest.mark.parametrize("budget", [150, 700])
def test_neither_the_unit_nor_the_direction_of_an_objective_matters(algorithm, budget):
    def other(x):
        return {"near": -(2.0**40) * bowls(x)["near"], "far": 2.0**-30 * bowls(x)["far"]}

    plain = solved(bowls, BOX, algorithm, max_evals=budget)
    scaled = solved(other, BOX, algorithm, max_evals=budget, objectives={"near": "max", "far": "min"})
    np.testing.assert_array_equal(scaled.x, plain.x)
    assert scaled.hypervolume == pytest.approx(2.0**10 * plain.hypervolume)


def test_every_door_gives_the_same_run():
    plain = solved()
    assert_same(solved(vectorized=True), plain)
    assert_same(solved(lambda x: bowls(x) | {"value": 7}, vectorized=True), plain)
    assert_same(solved(lambda x: bowls(x), backend="ray", workers=2), plain)
    optimizer = Optimizer(BOX, objectives=list(AIMS), max_evals=400, seed=1)
    while not optimizer.done:
        optimizer.tell([*map(bowls, optimizer.ask())])
    assert_same(optimizer.result(), plain)


@pytest.mark.parametrize("pause", [2, 25, 60])
@pytest.mark.parametrize(("algorithm", "budget"), [("auto", 300), ("auto", 900), ("mlcc-si", 2400)])
def test_a_run_resumes_to_the_bit_also_from_a_log_that_is_ahead(algorithm, budget, pause, tmp_path):
    files = {"checkpoint": tmp_path / "run.ckpt", "log": tmp_path / "run.csv", "max_evals": budget}
    designed(algorithm, **files, callback=lambda result: result.nit >= pause)
    earlier = files["checkpoint"].read_bytes()
    designed(algorithm, **files, callback=lambda result: result.nit >= pause + 4)
    files["checkpoint"].write_bytes(earlier)
    resumed, whole = designed(algorithm, **files), designed(algorithm, max_evals=budget)
    np.testing.assert_array_equal(resumed.x, whole.x)
    assert resumed.front["id"].to_pylist() == whole.front["id"].to_pylist()


def test_a_checkpoint_takes_a_larger_budget_but_no_other_objectives(tmp_path):
    first = solved(max_evals=60, checkpoint=(path := tmp_path / "run.ckpt"))
    with pytest.raises(CheckpointError, match="differs in objectives"):
        solved(checkpoint=path, objectives={"near": "min", "far": "max"})
    optimizer = Optimizer.load(path, max_evals=500)
    while trials := [trial for _ in range(3) if (trial := optimizer.suggest())]:
        for trial in trials[::-1]:
            optimizer.observe(trial, bowls(trial.x))
    assert gap(optimizer.result()) < gap(first) / 2


def test_an_objective_may_have_the_name_of_a_column_or_a_parameter(tmp_path):
    names, files = ["error", "value", "n"], {"log": tmp_path / "run.csv", "checkpoint": tmp_path / "run.ckpt"}

    def objective(p):
        return {"error": (p["n"] - 1) ** 2, "value": (p["n"] - 2) ** 2, "n": 2 * p["n"]}

    for budget in (20, 40):
        result = solved(objective, {"n": (0, 3)}, objectives=names, max_evals=budget, **files)
    assert {name: result.pick()[name] for name in names} == objective({"n": result.pick()["parameter.n"]})


def test_one_name_gives_an_ordinary_run_on_that_key():
    plain = run(lambda x: -bowls(x)["far"], BOX, maximize=True, max_evals=80, seed=1)
    named = solved(lambda x: {"far": -bowls(x)["far"], "mass": 1}, objectives={"far": "max"}, max_evals=80)
    assert_same(named, plain)
    assert not hasattr(named, "front")


@pytest.mark.parametrize("returned", [math.nan, {"near": math.nan}, {"near": 1, "far": 2, "constraints": 1}])
def test_without_a_feasible_point_the_front_is_empty(returned):
    result = solved(lambda x: returned, max_evals=60)
    assert (result.success, result.nfev, len(result.front), result.hypervolume) == (False, 60, 0, 0)
    with pytest.raises(ValueError, match="front is empty"):
        result.pick()


def test_a_finite_space_is_used_up():
    bounds = {"n": Integer(0, 5), "kind": Choice(["a", "b", "c"])}
    result = solved(lambda p: {"near": p["n"], "far": 5 - p["n"] + (p["kind"] != "b")}, bounds)
    assert (result.stop, result.nfev, result.front["kind"].to_pylist()) == ("exhausted", 18, ["b"] * 6)


def test_an_equality_in_a_wide_box_holds_on_the_whole_front():
    result = solved(lambda x: bowls(x) | {"equalities": x[0] - x[1] - 1}, [(-1e6, 1e6)] * 3, max_evals=2000)
    assert result.success and abs(result.front["equalities[0]"].to_numpy()).max() < 1e-2


def test_a_front_beyond_its_limit_is_thinned_evenly(monkeypatch):
    monkeypatch.setattr(front, "MOST_ROWS", 200)
    result = solved(lambda x: {"near": x[..., 0], "far": 1 - x[..., 0]}, [(0, 1)], max_evals=3000, vectorized=True)
    near = result.front["near"].to_numpy()
    assert 100 < len(near) <= 200 and np.diff(near).max() < 0.02 and np.ptp(near) > 0.999


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"objectives": {"near": "small"}}, "Use 'min' or 'max'"),
        ({"objectives": list("abcdef")}, "from 1 to 5"),
        ({"objectives": ["near", "near"]}, "a name of its own"),
        ({"objectives": ["near", "fat"]}, "without 'fat'. Is it 'far'"),
        ({"func": lambda x: (1.0, 2.0)}, "Return a dict with the keys 'near' and 'far'"),
        ({"func": lambda x: {"near": x, "far": 1}}, "as 'near'"),
        ({"noisy": True}, "noisy cannot be combined"),
        ({"target": 0}, "target cannot be combined"),
        ({"maximize": True}, "its direction"),
        ({"least_squares": True}, "least_squares cannot be combined"),
    ],
)
def test_a_mistake_says_what_to_do(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        solved(**options)


@pytest.mark.parametrize("count", [2, 3, 4])
@pytest.mark.parametrize("seed", range(5))
def test_dominance_agrees_with_comparing_all_pairs_also_with_ties(count, seed):
    table = np.random.default_rng(seed).integers(0, [5, 50, 10**6][seed % 3], (80, count)).astype(float)
    np.testing.assert_array_equal(pareto.is_nondominated(table), brute_front(table))
    np.testing.assert_array_equal(pareto.ranks(table) == 0, brute_front(table))
