"""The objective is never called at a point that breaks a constraint with keep_feasible."""

import shutil

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import mlcc_ray
from mlcc_ray import Choice, Integer, Real

BOX = [(0, 1)] * 4
SUM = LinearConstraint([[1] * 4], ub=1, keep_feasible=True)


def cost(x):
    assert x.sum() <= 1
    return ((x - 0.4) ** 2).sum()


def run(func=cost, bounds=BOX, **options):
    return mlcc_ray.run(func, bounds, **{"constraints": SUM, "seed": 1, "backend": "inline"} | options)


def points(result):
    return np.column_stack([result.evaluations[f"x{j}"] for j in range(len(result.x))])


@pytest.mark.parametrize("options", [{}, {"algorithm": "shade"}, {"noisy": True}])
def test_the_whole_budget_goes_to_feasible_points_which_the_result_lists(options):
    calls = []
    result = run(lambda x: calls.append(x.copy()) or cost(x), max_evals=150, **options)
    assert (result.nfev, result.failures) == (150, 0)
    assert np.array_equal(points(result), calls)
    assert result.fun < 0.09 + (0.02 if options else 1e-4)


def test_an_optimum_on_the_limit_of_a_tiny_ball_is_found():
    def inside(x):
        assert ((x - 1) ** 2).sum() <= 0.04
        return x.sum()

    ball = NonlinearConstraint(lambda x: ((x - 1) ** 2).sum(), -np.inf, 0.04, keep_feasible=True)  # 8e-7 of the box.
    assert run(inside, [(-5, 5)] * 4, constraints=ball, max_evals=150).fun == pytest.approx(3.6, abs=1e-3)


def test_only_the_flagged_components_are_kept():
    seen = points(run(np.sum, constraints=Bounds([0.5] * 4, 1, keep_feasible=[True] + [False] * 3), max_evals=40))
    assert seen[:, 0].min() >= 0.5 > seen[:, 1].min()


@pytest.mark.parametrize(("top", "budget", "stop", "count"), [(6, 99, "exhausted", 56), (300, 40, "max_evals", 40)])
def test_no_setting_is_paid_for_twice(top, budget, stop, count):
    bounds = {"a": Integer(0, top), "b": Real(0, top, step=1), "metal": Choice(["al", "ti"])}
    calls, limit = [], LinearConstraint([[1, 1, 0]], ub=6, keep_feasible=True)
    result = run(lambda p: calls.append(p) or -p["a"], bounds, constraints=limit, max_evals=budget)
    assert (result.stop, len(calls), len(set(map(repr, calls)))) == (stop, count, count)
    assert max(p["a"] + p["b"] for p in calls) == 6


def test_a_fit_keeps_its_last_steps_inside():
    t = np.arange(8.0)

    def model(x):
        assert x.sum() <= 1
        return x[0] + x[1] * t

    limit = LinearConstraint([[1, 1]], ub=1, keep_feasible=True)
    result = mlcc_ray.fit(model, 0.6 + 0.6 * t, BOX[:2], 0.1, constraints=limit, max_evals=150, seed=1)
    assert result.x.sum() == pytest.approx(1, abs=1e-4)
    assert result.x[1] == pytest.approx(0.6 + 0.2 * 20 / 92, abs=1e-3)


def test_a_run_resumes_to_the_bit_from_an_old_checkpoint_and_the_log(tmp_path):
    calls, ends = [], iter([25, 61])
    files = {"checkpoint": tmp_path / "run.ckpt", "log": tmp_path / "run.csv", "max_evals": 90}

    def interrupted(x, end):
        if len(calls) == end:
            raise KeyboardInterrupt
        calls.append(x)
        return cost(x)

    def session(end):
        with pytest.warns(match="a change in") if calls else np.errstate():
            return run(lambda x: interrupted(x, end), **files)

    session(next(ends))
    shutil.copy(files["checkpoint"], tmp_path / "old")
    session(next(ends))
    shutil.copy(tmp_path / "old", files["checkpoint"])
    assert np.array_equal(points(session(None)), points(run(max_evals=90)))
    assert len(calls) == 90


def test_an_outage_takes_back_only_its_own_calls():
    calls = []

    def failing(x):
        calls.append(x.copy())
        if len(calls) in (5, 6) or len(calls) > 45:
            raise OSError("no licence")
        return cost(x)

    result = run(failing, algorithm="shade", max_evals=500, on_error="skip")
    assert result.stop == "outage"
    assert np.array_equal(points(result), calls[:45])


def test_x0_is_moved_and_known_rows_are_left_out_if_they_break_it():
    known = {f"x{j}": [0.1, 0.4] for j in range(4)} | {"value": [0.36, 0.0]}
    with pytest.warns(match="At x0, constraints.0. is missed by 1"), pytest.warns(match="1 of 2 known rows"):
        assert run(x0=[0.5] * 4, known=known, max_evals=20).fun >= 0.09


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        (LinearConstraint([[1] * 4], lb=4.5, keep_feasible=True), r"nearest miss .* is missed by 0\.5"),
        (LinearConstraint([[1] * 4], 1, 1, keep_feasible=True), "for an equality"),
        (NonlinearConstraint(np.sin, 0, 1, keep_feasible=[True, False]), "4 values, but 2 flags"),
    ],
)
def test_what_cannot_be_kept_is_refused_before_any_call(limit, message):
    with pytest.raises(ValueError, match=message):
        run(pytest.fail, constraints=limit)
