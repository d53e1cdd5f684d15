import contextlib
import functools
import pickle
import sys

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from sweep_support import BOX, problem, results, sphere

import mlcc_ray
from mlcc_ray import Solver
from mlcc_ray.experiments.solvers.ready import READY, Ready
from mlcc_ray.experiments.sweeps.curve import Curve
from mlcc_ray.problems import Problem


@pytest.fixture
def sweep(tmp_path):
    def call(algorithm, **options):
        defaults = {"problems": problem(), "runs": 1, "max_evals": 100, "out": tmp_path, "backend": "inline"}
        return mlcc_ray.sweep(Solver("mine", algorithm) if callable(algorithm) else algorithm, **(defaults | options))

    return call


def sampling(func, bounds, max_evals, seed, size=None):
    rng = np.random.default_rng(seed)
    while True:
        func(rng.uniform(*bounds.T, size and (size, len(bounds))))


def swallowing(func, bounds, max_evals, seed):
    while True:
        try:  # noqa: SIM105
            sampling(func, bounds, max_evals, seed)
        except BaseException:
            pass


def swallowing_twice(func, bounds, max_evals, seed):
    while True:
        with contextlib.suppress(BaseException):
            swallowing(func, bounds, max_evals, seed)


def translating(func, bounds, max_evals, seed):
    try:
        sampling(func, bounds, max_evals, seed)
    except BaseException as error:
        raise RuntimeError("The callback failed") from error


@pytest.mark.parametrize(
    "solve", [sampling, functools.partial(sampling, size=7), swallowing, swallowing_twice, translating]
)
def test_a_solver_is_stopped_at_the_budget_and_its_convergence_is_exact(sweep, solve):
    batches, tracer = [], sys.gettrace()
    [row] = sweep(solve, problems=problem(lambda points: batches.append(points.copy()) or sphere(points))).to_pylist()
    values = sphere(np.concatenate(batches))
    assert (len(values), row["nfev"], row["outside"], row["violation"]) == (100, 100, 0, None)
    assert row["error"] == values.min() == sphere(np.array(row["x"]))
    assert row["checkpoint_errors"] == [values[:count].min() for count in row["checkpoint_evals"]]
    assert sys.gettrace() is tracer


def test_a_solver_gets_seeds_and_is_resumed_like_a_preset(sweep):
    seeds = []

    def solve(func, bounds, max_evals, seed):
        seeds.append(seed)
        func(bounds[:, 0])

    sweep(solve, runs=2)
    rows = sweep([Solver("mine", solve), "shade"], runs=3).to_pylist()
    assert len(set(seeds)) == len(seeds) == 3 and all(0 < seed < 2**31 for seed in seeds)
    assert [row["seed"] for row in rows[:3]] == [row["seed"] for row in rows[3:]]
    assert (rows[0]["nfev"], rows[0]["checkpoint_errors"][-1]) == (1, 75)
    with pytest.raises(ValueError, match="'mine' is stored as"):
        sweep(sampling)


def test_a_point_outside_the_box_is_paid_for_and_noted_but_never_the_best(sweep):
    def solve(func, bounds, max_evals, seed):
        assert func([[0, 0, 0], [2, 2, 2], [np.nan, 1, 1]])[0] == 0

    [row] = sweep(solve, problems=problem(bounds=[(1, 5)] * 3)).to_pylist()
    assert (row["nfev"], row["outside"], row["error"], row["curve_evals"]) == (3, 2, 12, [2])


def test_a_value_and_its_constraints_cost_one_evaluation_and_feasibility_comes_first(sweep):
    def solve(func, bounds, max_evals, seed):
        assert func.constraints([0, 0, 0]).tolist() == pytest.approx([1, -1e-4, -1e-4])
        assert func([[0, 0, 0], [2, 0, 0]]).tolist() == [0, 4]
        assert func.constraints([[2, 0, 0]]).max() <= 0
        func([1, 0.5, 0])

    constraints = [lambda x: 1 - x[0], NonlinearConstraint(lambda x: x[1], 0, 0)]
    [row] = sweep(solve, problems=Problem(sphere, BOX, constraints=constraints)).to_pylist()
    assert (row["nfev"], row["error"], row["violation"]) == (3, 4, 0)
    assert row["checkpoint_errors"][:2] == [np.inf, 4]


@pytest.mark.parametrize(
    ("solve", "func", "message"),
    [
        (swallowing, lambda points: 1 / 0, "ZeroDivisionError"),
        (lambda *_: {}["typo"], sphere, "KeyError"),
        (lambda *_: None, sphere, "evaluated no point"),
        (lambda func, *_: func([1, 2]), sphere, r"shape \(2,\)"),
        (lambda func, *_: pickle.dumps(func), sphere, "another process"),
    ],
)
def test_a_fault_of_the_solver_or_of_the_problem_fails_the_run(sweep, solve, func, message):
    with pytest.raises(RuntimeError, match=message):
        sweep(solve, problems=problem(func))


def test_ctrl_c_in_the_objective_ends_even_a_solver_that_swallows_it(sweep):
    def interrupted(points):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        sweep(swallowing, problems=problem(interrupted))


def test_bad_solvers_are_refused_before_anything_is_written(sweep, tmp_path, monkeypatch):
    with pytest.raises(TypeError, match=r"solve\(func, bounds, max_evals, seed\)"):
        Solver("mine", lambda func, bounds: None)
    with pytest.raises(ValueError, match="must be some text"):
        Solver(sampling, "mine")
    with pytest.raises(ValueError, match="takes no constraints"):
        sweep("minion-jso", problems=Problem(sphere, BOX, constraints=np.sum))
    with pytest.raises(ValueError, match="Did you mean 'pycma'"):
        sweep("py-cma")
    monkeypatch.setitem(sys.modules, "cma", None)
    with pytest.raises(ImportError, match=r"pycma needs the package cma.*pip install cma"):
        sweep(["shade", "pycma"])
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("name", READY)
def test_a_ready_solver_spends_its_budget_gets_somewhere_and_repeats_itself(sweep, tmp_path, name):
    pytest.importorskip(READY[name].package)
    first, again = (results(sweep(name, max_evals=600, out=tmp_path / folder)) for folder in "ab")
    assert first == again
    assert first[0]["nfev"] == 600 and first[0]["error"] < first[0]["checkpoint_errors"][0]


@pytest.mark.parametrize("name", [name for name in READY if name not in ("pygmo-sga", "pygmo-gaco", "pygmo-gwo")])
def test_no_tolerance_keeps_a_ready_solver_from_solving_the_sphere(sweep, name):
    """The three that are left out have no tolerance, and converge slowly by their nature."""
    pytest.importorskip(READY[name].package)
    solvable = Problem(sphere, [(-4, 6)] * 2, optimum=0, vectorized=True)
    assert (
        sweep(name, problems=solvable, max_evals=40_000 if name == "pygmo-ihs" else 10_000)["error"][0].as_py() <= 1e-8
    )


def test_runs_with_pygmos_own_tolerances_are_not_pooled_with_new_ones(sweep, monkeypatch):
    pytest.importorskip("pygmo")
    with monkeypatch.context() as earlier:
        earlier.setattr(Ready, "describe", lambda solver: {"solver": solver.name})
        sweep("pygmo-de")
    with pytest.raises(ValueError, match="pygmo-de"):
        sweep("pygmo-de", runs=2)


@pytest.mark.parametrize("name", ["shade", *(name for name in READY if READY[name].takes_constraints)])
def test_those_that_take_constraints_approach_the_constrained_optimum(sweep, name):
    pytest.importorskip(READY[name].package if name in READY else "scipy")
    bounded = Problem(sphere, [(-5, 5)] * 2, optimum=9, constraints=lambda x: 3 - x[0])
    [row] = sweep(name, problems=bounded, max_evals=600).to_pylist()
    assert row["violation"] == 0 and 0 <= row["error"] < 0.5


@pytest.mark.parametrize("seed", range(5))
def test_the_curve_is_short_and_exact_at_every_target_and_ten_counts_a_decade(seed):
    rng, curve = np.random.default_rng(seed), Curve()
    values = 10 ** (np.linspace(4, -12, 20_000) + rng.normal(0, 0.01, 20_000))
    values[rng.random(len(values)) < 0.1] = rng.choice([np.nan, -np.inf, np.inf])
    for batch in np.split(values, np.sort(rng.integers(len(values), size=300))):
        curve.add(batch)
    columns = curve.columns(0.0, len(values), [1234])
    counts, errors = np.array(columns["curve_evals"]), np.array(columns["curve_errors"])
    best = np.minimum.accumulate(np.where(np.isfinite(values), values, np.inf))
    assert len(counts) < 130 and np.array_equal(errors, best[counts - 1])
    for target in 10 ** (np.arange(-40, 11) / 5):
        assert counts[np.argmax(errors <= target)] == np.argmax(best <= target) + 1
    for count in [1234, 20_000, *(int(10 ** (k / 10)) for k in range(10, 43))]:
        assert errors[counts <= count][-1] == best[count - 1]


@pytest.mark.parametrize("size", [7, 150, 25_000])
def test_the_curve_ignores_violating_points_and_later_changes_to_a_batch(size):
    rng, curve, plain = np.random.default_rng(size), Curve(), Curve()
    values = 10 ** (np.linspace(4, -8, 25_000) + rng.normal(0, 0.1, 25_000))
    violations = rng.choice([0.0, 1.0, np.nan], len(values))
    for start in range(0, len(values), size):
        batch = slice(start, start + size)
        curve.add(values[batch], violations[batch])
        plain.add(feasible := np.where(violations[batch] == 0, values[batch], np.inf))
        feasible[:] = 0
    columns = curve.columns(0.0, len(values))
    assert columns == plain.columns(0.0, len(values))
    assert columns["checkpoint_errors"][-1] == values[violations == 0].min()
