"""Named parameters, ``maximize`` and returned dicts, through ask and tell."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest
from asktell import assert_same_result, drive, sphere

from mlcc_ray import MLCC, CheckpointError, Choice, Integer, Optimizer, Real
from mlcc_ray.core.returned import read_returned
from mlcc_ray.layers import SHADE
from mlcc_ray.presets import PRESETS
from mlcc_ray.space.box import make_space

METALS = {"al": 3.0, "ti": 0.0, "cu": 5.0, "fe": 1.0}
BOUNDS = {
    "gap": (0, 1),
    "leak": Real(1e-12, 1, log=True),
    "fins": Integer(2, 12),
    "metal": Choice(METALS),
    "length": (2.5, 2.5),
}
START = {"gap": 0.1, "leak": 1e-3, "fins": 12, "metal": "cu"}


def cost(p):
    return (p["gap"] - 0.3) ** 2 + (math.log10(p["leak"]) + 9) ** 2 + (p["fins"] - 7) ** 2 + METALS[p["metal"]]


def each(func):
    return lambda points: [func(point) for point in points]


def solved(func, bounds=BOUNDS, algorithm="shade", **options):
    optimizer = Optimizer(bounds, algorithm, **{"max_evals": 600, "seed": 1} | options)
    asked = [point for batch in drive(optimizer, each(func)) for point in batch]
    return optimizer.result(), asked


@pytest.mark.parametrize("name", PRESETS)
def test_every_algorithm_hands_out_python_values_within_the_bounds_and_reports_the_best(name):
    result, asked = solved(lambda p: -cost(p), algorithm=name, x0=START, maximize=True, max_evals=300)
    assert START | {"length": 2.5} in asked
    for p in asked:
        assert [*map(type, p.values())] == [float, float, int, str, float]
        assert 0 <= p["gap"] <= 1 and 1e-12 <= p["leak"] <= 1 and 2 <= p["fins"] <= 12 and p["length"] == 2.5
    assert result.fun == -cost(result.params) == -min(map(cost, asked))
    assert result.x.tolist() == [*(result.params | {"metal": [*METALS].index(result.params["metal"])}).values()]
    assert result.population.shape[1] == 5


def test_the_default_algorithm_finds_a_mixed_optimum():
    result, _ = solved(cost, algorithm="auto", max_evals=3000)
    gap, leak = pytest.approx(0.3, rel=0.02), pytest.approx(1e-9, rel=0.02)
    assert result.params == {"gap": gap, "leak": leak, "fins": 7, "metal": "ti", "length": 2.5}


def test_names_alone_change_no_point():
    named, _ = solved(lambda p: p["a"] ** 2 + p["b"] ** 2, {"a": (-5, 5), "b": Integer(-3, 9)})
    plain, _ = solved(lambda x: x[0] ** 2 + x[1] ** 2, [(-5, 5), (-3, 9)], integrality=[False, True])
    assert [*named.pop("params").values()] == [*plain.params.values()] and [*plain.params] == ["x0", "x1"]
    assert_same_result(named, plain)


def test_a_log_scale_hits_its_bounds_exactly_and_gives_short_numbers_back():
    rng = np.random.default_rng(0)
    for low, high in np.sort(10 ** rng.uniform(-100, 100, (200, 2))):
        space = make_space({"a": Real(low, high, log=True)})
        assert space.decode(np.array(space.search_box())).tolist() == [[low], [high]]
        inside = space.decode(np.nextafter(space.search_box(), space.search_box()[::-1]))
        assert (low <= inside).all() and (inside <= high).all()
        start = float(f"{math.sqrt(low * high):.9g}")
        assert space.decode(space.starting_points({"a": start})) == start
    _, asked = solved(cost, max_evals=400, population_size=400)
    assert 0.4 < np.mean([p["leak"] < 1e-6 for p in asked]) < 0.6


@pytest.mark.parametrize("draw", [np.asarray, np.rint])
def test_no_option_is_favoured_or_lies_nearer_to_another(draw):
    space, rng = make_space({"c": Choice(["a", "b", "c", "d", "e"]), "x": (0, 1e6)}), np.random.default_rng(1)
    points = space.uniform(rng, 20_000)
    before, after = (space.decode(draw(one))[:, 0] for one in (points, points + rng.normal(0, 0.5, points.shape)))
    moves = Counter((a, b) for a, b in zip(before, after, strict=True) if a != b)
    assert len(moves) == 20 and max(moves.values()) < 1.35 * min(moves.values())


def test_a_finite_space_is_searched_once_through():
    options = [["p", "q", "r"], [True, False], [None], range(-1, 2)]
    bounds = {"a": Choice(options[0]), "b": Choice(options[1]), "c": Choice([None]), "d": Integer(-1, 1)}
    result, asked = solved(lambda p: p["d"], bounds, MLCC(layers=[SHADE()], skip_repeats=True))
    assert Counter(tuple(p.values()) for p in asked) == Counter(itertools.product(*options))
    assert result.stop == "exhausted"
    space = make_space(bounds)
    assert len(np.unique(space.decode(space.listing()), axis=0)) == space.count == 18


@pytest.mark.parametrize(
    ("attempt", "complaint"),
    [
        (lambda: Real(0, 1, log=True), "no logarithm"),
        (lambda: Real(0, math.inf), "high=inf"),
        (lambda: Integer(1.5, 3), "whole number"),
        (lambda: Choice("abc"), "not a list"),
        (lambda: Choice([]), "no options"),
        (lambda: Choice(["a", "b", "a"]), "'a' twice"),
        (lambda: Optimizer({"gap": (1, 0)}), r"bounds\['gap'\].*reversed"),
        (lambda: Optimizer({"metal": ["al", "ti"]}), "Choice"),
        (lambda: Optimizer({"gap": 3}), r"\(3, 3\)"),
        (lambda: Optimizer({1: (0, 1)}), "key 1"),
        (lambda: Optimizer([Integer(0, 1)]), "need names"),
        (lambda: Optimizer(BOUNDS, integrality=True), "Integer"),
        (lambda: Optimizer([(0, 1)], x0={"a": 1}), "x0 has names"),
        (lambda: Optimizer(BOUNDS, x0=START | {"gapp": 1}), "Did you mean 'gap'"),
        (lambda: Optimizer(BOUNDS, x0={"gap": 1}), "lacks leak, fins, metal"),
        (lambda: Optimizer(BOUNDS, x0=[START, START | {"fins": 2.5}]), r"x0\[1\]\['fins'\]"),
        (lambda: Optimizer(BOUNDS, x0=START | {"metal": "Ti"}), "Did you mean 'ti'"),
        (lambda: Optimizer(BOUNDS, x0=[0, 1, 2, 4, 2.5]), "metal, by position"),
    ],
)
def test_a_mistake_is_named(attempt, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        attempt()


def test_x0_takes_a_result_and_tells_equal_options_apart():
    result, _ = solved(cost, max_evals=50)
    assert Optimizer(BOUNDS, x0=result.x).ask()[0] == Optimizer(BOUNDS, x0=result.params).ask()[0] == result.params
    options = [1, 1.0, True, np.zeros(2), (1, [2])]
    asked = Optimizer({"c": Choice(options)}, x0=[{"c": one} for one in options]).ask()
    assert all(p["c"] is one for p, one in zip(asked, options, strict=False))


def test_a_checkpoint_keeps_the_parameters_and_the_sign(tmp_path):
    options = {"max_evals": 400, "seed": 1, "x0": START | {"leak": 1 / 3}, "maximize": True}
    optimizer = Optimizer(BOUNDS, "shade", **options)
    while not optimizer.done:
        drive(optimizer, each(cost), batches=3)
        optimizer.save(tmp_path / "run.ckpt")
        optimizer = Optimizer.load(tmp_path / "run.ckpt")
    assert_same_result(optimizer.result(), solved(cost, **options)[0])
    with pytest.raises(CheckpointError, match="the parameter 'metal'"):
        Optimizer.load(tmp_path / "run.ckpt", bounds=BOUNDS | {"metal": Choice(["ti", "al", "cu", "fe"])})


def test_options_that_are_code_are_stored_as_text_and_can_be_passed_again(tmp_path):
    bounds = {"f": Choice([math.sin, lambda x: 2, lambda x: 3, object()]), "shape": Choice([(1, 2), {"a": None}])}
    optimizer = Optimizer(bounds, x0={"f": math.sin, "shape": (1, 2)})
    optimizer.save(tmp_path / "run.ckpt")
    with pytest.warns(UserWarning, match="options of f only as text"):
        assert Optimizer.load(tmp_path / "run.ckpt").ask()[0] == {"f": "sin", "shape": (1, 2)}
    assert Optimizer.load(tmp_path / "run.ckpt", bounds=bounds).ask() == optimizer.ask()


@pytest.mark.parametrize("one_at_a_time", [False, True])
def test_maximising_mirrors_minimising_in_all_that_the_user_sees(one_at_a_time):
    results = []
    for sign in (1, -1):
        optimizer = Optimizer([(-5, 5)] * 3, "shade", max_evals=3000, seed=2, target=sign * 1.01, maximize=sign < 0)
        assert optimizer.result().fun == sign * math.inf

        def func(x, sign=sign):
            return {"value": math.inf if x[0] > 4 else sign * sphere(x[None])[0], "constraints": 1 - x[1]}

        while one_at_a_time and (trial := optimizer.suggest()):
            optimizer.observe(trial, func(trial.x))
        drive(optimizer, each(func))
        results.append(optimizer.result())
    low, high = results
    assert low.stop == "target" and 1 <= low.fun <= 1.01 and low.failures
    high.fun, high.population_energies = -high.fun, -high.population_energies
    high.history["best"] *= -1
    assert_same_result(low, high)


def test_returned_constraints_act_as_violations_do_and_failed_points_need_none():
    def func(x):
        return math.nan if x[0] > 3 else {"value": x @ x, "constraints": {"wall": 1 - x[0]}, "equalities": [x[1] - 2]}

    optimizer = Optimizer([(-5, 5)] * 3, "shade", max_evals=6000, seed=1, x0=[4, 0, 0], equality_tolerance=1e-3)
    drive(optimizer, each(func), lambda points: 3 - points[:, 2])
    result = optimizer.result()
    assert result.success and result.x == pytest.approx([1, 2, 3], abs=0.01) and len(result.constraint_misses) == 3


@pytest.mark.parametrize(
    ("later", "complaint"),
    [
        ({"value": 1, "constraints": [0, 0]}, "2 constraints .* but earlier 1 constraint"),
        ({"value": 1, "equalities": [0]}, "equalities.* but earlier"),
        (1.0, "no constraints, but earlier"),
        ({"value": 1, "constraint": [0]}, "Did you mean 'constraints'"),
        ({"value": 1, "Contraints": [0]}, "Did you mean 'constraints'"),
        ({"value": 1, "inequalities": [0]}, "Did you mean 'constraints'"),
        ({"value": 1, "constraints": [0], "equality": 0}, "Did you mean 'equalities'"),
        ({"Value": 1, "constraints": [0]}, "no 'value'. Is it 'Value'"),
        ({"value": 1, "constraints": [True]}, "True or False"),
        ({"value": None, "constraints": [0]}, "one real number"),
    ],
)
def test_a_changed_or_misspelt_dict_is_refused_even_after_a_checkpoint(later, complaint, tmp_path):
    optimizer = Optimizer([(0, 1)], "shade", max_evals=10)
    optimizer.observe(optimizer.suggest(), {"value": 2, "constraints": [-1]})
    optimizer.save(tmp_path / "run.ckpt")
    optimizer = Optimizer.load(tmp_path / "run.ckpt")
    with pytest.raises((TypeError, ValueError), match=complaint):
        optimizer.observe(optimizer.suggest(), later)
    optimizer.observe(1, {"value": 1, "constraints": 0})
    assert optimizer.result().fun == 1


def test_side_outputs_become_plain_copies():
    words = dict.fromkeys(["quality", "constants", "valve", "cost", "count", "n_constraints_met", "contrast"], 1)
    buffer = np.zeros(2)
    outputs = read_returned({"value": 1, "field": buffer, "n": np.int8(3), 7: {"z": 1j}, **words})[2]
    buffer += 1
    assert outputs == {"field": [0, 0], "n": 3, "7": {"z": "1j"}, **words} and type(outputs["n"]) is int
