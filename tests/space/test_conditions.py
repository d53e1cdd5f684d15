"""Grids, whole numbers on a log scale, and conditional parameters."""

import json
from decimal import Decimal

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint
from typer.testing import CliRunner

import mlcc_ray
from mlcc_ray import Choice, Integer, Real
from mlcc_ray.analysis.reading import read_run
from mlcc_ray.cli import app
from mlcc_ray.cli.problem import problem_of
from mlcc_ray.layers import Layer, Local
from mlcc_ray.space.box import make_space
from mlcc_ray.space.constraints import Constraints
from mlcc_ray.space.names import Parameters

NESTED = {
    "degree": Integer(2, 4, when={"kernel": "poly"}),
    "model": Choice(["svm", "tree", "knn"]),
    "kernel": Choice(["rbf", "poly", "linear"], when={"model": "svm"}),
    "gamma": Real(0.1, 0.35, step=0.1, when={"kernel": ["rbf", "poly"]}),
    "depth": Integer(1, 5, log=True, when={"model": ["tree", "svm"]}),
    "prune": Choice([False, True], when={"model": "tree", "depth": range(4, 6)}),
}
SETTINGS = 5 * (3 + 9 + 1) + (3 + 2 * 2) + 1


def values_of(kind):
    space = make_space({"a": kind})
    return space.decode(space.listing())[:, 0].tolist()


def test_a_grid_has_the_decimal_values_from_low_up_to_high():
    rng = np.random.default_rng(0)
    for _ in range(200):
        unit = Decimal(10) ** int(rng.integers(-30, 30))
        low, step, count = (
            int(rng.integers(-999, 999)) * unit,
            int(rng.integers(2, 99)) * unit,
            int(rng.integers(2, 40)),
        )
        wanted = [float(low + k * step) for k in range(count)]
        high = low + (count - 1) * step + unit * int(rng.integers(2))
        assert values_of(Real(float(low), float(high), step=float(step))) == wanted
    assert values_of(Real(-1, 1, step=1 / 3))[::3] == [-1, 0, 1]


def test_count_and_listing_agree_with_what_random_points_give():
    rng = np.random.default_rng(1)
    for _ in range(30):
        bounds = {}
        for name in "abcde":
            parents = [other for other, kind in bounds.items() if not isinstance(kind, Real) and rng.random() < 0.4]
            when = {other: rng.choice([1, 2, 3], rng.integers(1, 3)) for other in parents}
            kinds = Choice([3, 1, 2], when=when), Integer(1, 3, True, when=when), Real(0, 1, step=1, when=when)
            bounds[name] = kinds[rng.integers(3)]
        space = make_space(dict(reversed(bounds.items())))
        drawn = space.canonical(space.uniform(rng, 6000))
        listed = [point.tobytes() for point in space.listing()]
        assert len(listed) == space.count
        assert sorted(listed) == sorted({point.tobytes() for point in drawn})
        assert (space.canonical(drawn) == drawn).all()


def test_many_switches_are_counted_without_listing_them():
    switches = {f"s{j}": Choice([False, True]) for j in range(30)}
    assert make_space(switches | {f"n{s}": Integer(1, 2, when={s: True}) for s in switches}).count == 3**30


def test_a_finite_space_ends_when_each_setting_was_paid_for_once():
    calls = []
    result = mlcc_ray.run(lambda p: calls.append(p) or len(p), NESTED, max_evals=500, seed=1, backend="inline")
    assert result.stop == "exhausted"
    assert len(calls) == len(set(map(repr, calls))) == SETTINGS
    assert result.params == {"model": "knn"}
    assert result.x.tolist() == [3, 2, 0, 0.2, 2, 0]
    rows = result.evaluations.select(list(NESTED)).to_pylist()
    assert [{name: cell for name, cell in row.items() if cell is not None} for row in rows] == calls


def test_a_layer_is_told_the_choices_and_what_is_active():
    setups = []

    class Watcher(Layer):
        def propose(self, view, targets):
            setups.append(self.setup)
            return view.population[targets]

    mlcc_ray.run(len, NESTED, mlcc_ray.MLCC([Watcher()]), max_evals=20, population_size=5, backend="inline")
    setup, tree = setups[0], np.array([[2, 0.1, 0.9, 0.2, 0.3, 0.8, 0.1, 0, np.log(4.2), 1]])
    assert setup.choices == (slice(1, 4), slice(4, 7))
    assert setup.active(tree).tolist() == [[0, 1, 1, 1, 0, 0, 0, 0, 1, 1]]
    assert setup.canonical(tree).tolist() == [[3, 0, 1, 0, 1, 0, 0, 1, np.log(4), 1]]
    assert setup.discrete.all() and not setup.integers[8]


def test_a_description_gives_the_parameters_back_and_has_only_the_options_in_use():
    described = json.loads(json.dumps(Parameters(NESTED).describe()))
    assert Parameters.from_description(described).describe() == described
    plain = Parameters({"a": Real(0, 1), "n": Integer(0, 1)}).describe()
    assert [list(fields)[2:] for fields in plain] == [["low", "high", "log"], ["low", "high"]]


def test_x0_needs_only_the_active_parameters():
    space = make_space(NESTED)
    assert (space.starting_points({"model": "knn"}) == space.starting_points({"model": "knn", "gamma": None})).all()
    with pytest.raises(ValueError, match=r"x0 lacks kernel, depth\."):
        space.starting_points({"model": "svm"})
    with pytest.raises(ValueError, match=r"not on the grid .* nearest value is 0\.2"):
        space.starting_points({"model": "svm", "kernel": "rbf", "depth": 1, "gamma": 0.22})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: {"a": Real(0, 1, step=0)}, "too small"),
        (lambda: {"a": Real(0, 1, step=2)}, "wider than its range"),
        (lambda: {"a": Real(1, 9, log=True, step=1)}, "equal steps and a log scale"),
        (lambda: {"a": Integer(0, 9, log=True)}, "no logarithm"),
        (lambda: {"a": Real(0, 1, when="svm")}, "not a dict"),
        (lambda: NESTED | {"a": Real(0, 1, when={"modle": "svm"})}, "not a parameter.*'model'"),
        (lambda: NESTED | {"a": Real(0, 1, when={"model": "trea"})}, "not an option.*'tree'"),
        (lambda: NESTED | {"a": Real(0, 1, when={"model": []})}, "never holds"),
        (lambda: NESTED | {"a": Real(0, 1, when={"depth": 6})}, r"when\['depth'\]=6"),
        (lambda: NESTED | {"a": Real(0, 1, when={"gamma": 0.1})}, "is a Real"),
        (lambda: NESTED | {"model": Choice(["svm", "tree"], when={"degree": 2})}, "circular: 'degree' depends on"),
    ],
)
def test_bad_options_are_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make_space(make())


def test_a_log_gives_known_rows_a_replay_and_a_report(tmp_path):
    files = {"log": tmp_path / "run.csv", "checkpoint": tmp_path / "run.ckpt", "max_evals": 40, "seed": 1}
    calls = []

    def cost(p):
        calls.append(p)
        return np.nan if p.get("depth") == 5 else len(p)

    mlcc_ray.run(cost, NESTED, callback=lambda result: True, **files)
    old = files["checkpoint"].read_bytes()
    first = mlcc_ray.run(cost, NESTED, **files)
    files["checkpoint"].write_bytes(old)
    assert mlcc_ray.run(cost, NESTED, **files).params == first.params
    assert len(calls) == 40
    mlcc_ray.run(cost, NESTED, known=files["log"], max_evals=500, seed=2)
    assert len(set(map(repr, calls))) == SETTINGS >= len(calls) - 1  # The best known row may be checked.
    view = read_run(str(files["log"]))
    assert len(view.values) == 40
    assert view.axes[3].shown(view.axes[3].entries[view.best]) == "inactive"


def test_known_rows_need_only_the_active_parameters():
    rows = [{"model": "knn", "value": 1}, {"model": "svm", "kernel": "rbf", "depth": 2, "gamma": 0.1 * 3, "value": 0}]
    result = mlcc_ray.Optimizer(NESTED, known=rows).result()
    assert result.params == {"model": "svm", "kernel": "rbf", "gamma": 0.3, "depth": 2}
    with pytest.warns(match="gamma=0.25 is outside the bounds or off the grid"):
        mlcc_ray.Optimizer(NESTED, known=[rows[0], rows[1] | {"gamma": 0.25}])
    with pytest.raises(ValueError, match="depth is empty"):
        mlcc_ray.Optimizer(NESTED, known=[{"model": "tree", "value": 1}])


def test_an_inactive_parameter_is_0_in_a_sum_and_meets_any_bounds():
    parameters = Parameters({"on": Choice([False, True]), "a": Real(2, 4, when={"on": True})})
    limits = Constraints([LinearConstraint([[0, 1]], ub=1), Bounds([0, 2], [1, 2.5]), len], 2, parameters)
    assert limits(np.array([0.0, 3]))[1].tolist() == [0, 0, 2.5, 1]
    assert limits(np.array([1.0, 3]))[1].tolist() == [3, 1, 3, 2]


def test_a_study_file_has_the_options_and_fills_an_inactive_placeholder(tmp_path):
    (tmp_path / "study.toml").write_text("""
        log = "run.csv"
        [parameters]
        n = {low = 1, high = 2, integer = true, log = true}
        a = {low = 0.1, high = 0.3, step = 0.1, when = {n = 2}}
        [program]
        command = ["echo", "{{n}}{{a}}"]
    """)
    assert CliRunner().invoke(app, ["run", str(tmp_path / "study.toml")]).exit_code == 0
    assert sorted(read_run(str(tmp_path / "run.csv")).values) == [10.2, 20.1, 20.2, 20.3]
    _, box = problem_of("math:sin", None, ["n=1:9:logint,a=0:1:step0.5"])
    assert box == {"n": Integer(1, 9, log=True), "a": Real(0, 1, step=0.5)}


def test_a_fit_has_errors_only_for_the_active_real_parameters():
    t = np.linspace(0, 4, 30)
    bounds = {
        "law": Choice(["decay", "line"]),
        "rate": Real(0, 5, when={"law": "decay"}),
        "slope": Real(-5, 5, when={"law": "line"}),
        "start": (0, 9),
        "shift": Real(0, 1, step=1),
        "power": Integer(1, 2, log=True),
    }

    def model(p):
        shape = np.exp(-p["rate"] * t ** p["power"]) if "rate" in p else 1 + p["slope"] * t
        return p["start"] * shape + p["shift"]

    measured = 5 * np.exp(-0.7 * t) + 1 + np.random.default_rng(0).normal(0, 0.01, 30)
    result = mlcc_ray.fit(model, measured, bounds, max_evals=500, seed=1)
    assert result.params["rate"] == pytest.approx(0.7, abs=0.01)
    assert [name for name, error in result.uncertainty.stderr.items() if error < 0.1] == ["rate", "start"]
    assert "slope" not in str(result.uncertainty)


def test_the_local_layer_spends_no_differences_on_inactive_or_snapped_columns():
    idle = {f"idle{j}": Real(0, 1, when={"on": True}) for j in range(10)}
    bounds = {"on": Choice([False, True]), "a": (-1, 1), "n": Integer(1, 99, log=True), **idle}
    calls, start = [], {"on": False, "a": 0.9, "n": 5}
    mix = mlcc_ray.MLCC([Local()])
    mlcc_ray.run(
        lambda p: calls.append(p) or p["a"] ** 2 + 9 * (p["n"] != 5),
        bounds,
        mix,
        x0=start,
        max_evals=10,
        population_size=4,
        seed=1,
    )
    assert len(set(map(repr, calls[4:]))) == len(calls[4:])
    assert min(abs(p["a"]) for p in calls[4:]) < 1e-3
