"""The answer must be true of the problem as it is now, and every view of a run must give the same one."""

import warnings

import numpy as np
import pytest

from mlcc_ray import Choice, Integer, Optimizer, Real, run
from mlcc_ray.analysis import page
from mlcc_ray.analysis.reading import read_run

BOX = {"x": (0, 10), "gain": Real(0.1, 10, log=True), "n": Integer(0, 3), "kind": Choice(["a", "b"])}


def design(limit=1.0, shift=0.0, sign=1, calls=None):
    def objective(p):
        if calls is not None:
            calls.append(p)
        value = p["x"] + np.log(p["gain"]) ** 2 + p["n"] + (p["kind"] == "a") + shift
        return {"value": sign * value, "constraints": {"stiff": limit - p["x"]}}

    return objective


def inline(*args, **options):
    return run(*args, **{"seed": 1, "backend": "inline"} | options)


def assert_files_agree(result, *paths):
    for path in paths:
        view = read_run(str(path))
        np.testing.assert_allclose(view.entries[view.best], result.x, rtol=1e-14)
        assert page.summary(view, "").sections[0].text[0].startswith(f"{result.fun:.10g}")


@pytest.fixture(scope="module")
def old():
    return inline(design(), BOX, max_evals=400)


@pytest.mark.parametrize("algorithm", ["auto", "mlcc-si"])
@pytest.mark.parametrize("change", [{"limit": 5.0}, {"limit": 1.001}, {"shift": 3.0}])
@pytest.mark.parametrize("asynchronous", [False, True])
def test_known_rows_of_another_problem_are_dropped(old, algorithm, change, asynchronous, tmp_path):
    files = {"log": tmp_path / "run.csv", "checkpoint": tmp_path / "run.ckpt"}
    objective = design(**change)
    with pytest.warns(UserWarning, match="no known row is used"):
        new = inline(objective, BOX, algorithm, max_evals=300, known=old, asynchronous=asynchronous, **files)
    truth = objective(new.params)
    assert new.nfev == 300
    assert new.fun == truth["value"]
    assert new.success == (truth["constraints"]["stiff"] <= 0)
    assert new.success or algorithm != "auto"
    assert "known" not in new.evaluations["status"].to_pylist()
    assert_files_agree(new, *files.values())


@pytest.mark.parametrize("maximize", [False, True])
def test_only_the_known_winner_is_evaluated_again_and_only_once(maximize):
    sign, calls = -1 if maximize else 1, []
    first = inline(design(sign=sign), BOX, max_evals=400, maximize=maximize)
    new = inline(design(sign=sign, calls=calls), BOX, "mlcc-si", max_evals=40, known=first, maximize=maximize, seed=2)
    known = first.evaluations.select(list(BOX)).to_pylist()
    assert [p for p in calls if p in known] == [first.params]
    assert (new.nfev, new.fun) == (40, first.fun)
    assert "known" not in new.message


def test_a_known_winner_that_is_soon_beaten_costs_nothing():
    calls, rows = [], [{"x0": 4.0, "value": 16.0}, {"x0": 5.0, "value": 25.0}]
    inline(lambda x: calls.append(x[0]) or x[0] ** 2, [(-5, 5)], max_evals=60, known=rows)
    assert not {4.0, 5.0} & set(calls)


def test_rounded_known_values_are_trusted_and_the_answer_is_the_fresh_one():
    rows = [{"x0": x, "value": round(1 / 3 + x * x, 2)} for x in (0.0, 1.0, 2.0, 3.0)]
    result = inline(lambda x: 1 / 3 + x[0] ** 2, [(0, 5)], max_evals=12, known=rows)
    assert (result.x[0], result.fun) == (0, 1 / 3)
    assert result.evaluations["status"].to_pylist().count("known") == 4


@pytest.mark.parametrize("stale", [False, True])
def test_a_known_row_reaches_the_target_only_after_its_check(stale):
    rows = [{"x0": 0.0, "value": 0.0}, {"x0": 1.0, "value": 1.0}]
    with warnings.catch_warnings(action="ignore"):
        result = inline(lambda x: x[0] ** 2 + stale, [(0, 5)], max_evals=30, known=rows, target=0.5)
    assert (result.stop, result.nfev) == (("max_evals", 30) if stale else ("target", 1))


@pytest.mark.parametrize("stale", [False, True])
def test_a_space_that_is_all_known_is_checked_too(stale):
    rows = [{"n": n, "value": float(n)} for n in range(4)]
    with warnings.catch_warnings(action="ignore"):
        result = inline(lambda p: abs(p["n"] - 2 * stale), {"n": Integer(0, 3)}, max_evals=30, known=rows)
    assert (result.stop, result.nfev, result.params["n"]) == ("exhausted", 4 if stale else 1, 2 * stale)


@pytest.mark.parametrize("shift", [0, 50])
def test_noise_is_no_reason_to_drop_known_rows_but_a_shift_is(shift):
    rng = np.random.default_rng(0)
    first = inline(lambda x: x @ x + rng.normal(), [(-2, 2)] * 2, max_evals=300, noisy=True)
    with warnings.catch_warnings(action="ignore"):
        new = inline(lambda x: x @ x + rng.normal() + shift, [(-2, 2)] * 2, max_evals=200, noisy=True, known=first)
    assert ("no known row" in new.message) == bool(shift)
    assert new.fun == pytest.approx(shift, abs=1.5)


def test_ask_and_tell_says_that_its_answer_is_a_known_row(old):
    optimizer = Optimizer(BOX, "mlcc-si", max_evals=8, known=old, seed=1)
    while not optimizer.done:
        optimizer.tell([design(shift=9)(p) for p in optimizer.ask()])
    assert "x is a row of known" in optimizer.result().message


@pytest.mark.parametrize("pause", [1, 3, 6, 12])
def test_a_run_that_drops_known_rows_resumes_to_the_bit(old, pause, tmp_path):
    arguments, options = (design(limit=5.0), BOX, "mlcc-si"), {"max_evals": 200, "known": old}
    with warnings.catch_warnings(action="ignore"):
        whole = inline(*arguments, **options)
        inline(*arguments, **options, checkpoint=tmp_path / "a", callback=lambda result: result.nit >= pause)
        resumed = inline(*arguments, **options, checkpoint=tmp_path / "a")
    assert (resumed.fun, resumed.message) == (whole.fun, whole.message)
    np.testing.assert_array_equal(resumed.history, whole.history)


def test_a_log_does_not_bring_back_rows_that_a_run_has_dropped(tmp_path):
    files = dict.fromkeys(("log", "known"), tmp_path / "run.csv")
    inline(design(), BOX, max_evals=150, **files)
    with pytest.warns(UserWarning, match="no known row is used"):
        inline(design(limit=5.0), BOX, max_evals=150, **files)
    third = inline(design(limit=5.0), BOX, max_evals=50, seed=3, **files)
    assert "no known row" not in third.message
    assert_files_agree(third, files["log"])


@pytest.mark.parametrize("change", [{"bounds": [(0, 7)] * 2}, {"constraints": lambda x: x[0] - 5}])
def test_status_ignores_earlier_rows_that_break_the_new_limits(change, tmp_path):
    options = {"bounds": [(0, 10)] * 2, "constraints": lambda x: x[0] - 8, "max_evals": 60}
    options |= dict.fromkeys(("log", "known"), tmp_path / "run.csv")
    with warnings.catch_warnings(action="ignore"):
        results = [inline(lambda x: -x[0], **options | changed) for changed in ({}, change)]
    assert_files_agree(results[1], options["log"])
    assert read_run(str(options["log"])).progress()[1][-1] == results[1].fun


EQUALITIES = {
    "sum": (lambda x: x.sum() - 1, 1 / 3),
    "product": (lambda x: x[0] * x[1] - 1, 2),
    "through the origin": (lambda x: x[0] - x[1], 0),
    "impossible": (lambda x: x @ x + 1, None),
}


@pytest.mark.parametrize("name", EQUALITIES)
@pytest.mark.parametrize(("unit", "width"), [(1e-6, 1e12), (1e6, 1e9), (1e-3, 1e6), (1e3, 1e3), (1e6, 2), (1e-6, 2)])
def test_an_equality_is_judged_alike_in_every_unit_and_box(name, unit, width):
    equality, best = EQUALITIES[name]
    box, seed = [(-width, width)] * 3, int(np.log10(unit * width) + 6)
    result = inline(lambda x: {"value": x @ x, "equalities": unit * equality(x)}, box, max_evals=900, seed=seed)
    assert result.success == (best is not None)
    if result.success:
        assert abs(equality(result.x)) < 1e-3
        assert result.fun == pytest.approx(best, abs=1e-2)


@pytest.mark.parametrize("algorithm", ["auto", "mlcc-si"])
@pytest.mark.parametrize("pause", [5, 40, 120])
def test_a_run_that_narrows_a_tolerance_resumes_to_the_bit_and_its_files_agree(algorithm, pause, tmp_path):
    arguments = lambda x: {"value": x @ x, "equalities": x.sum() - 1}, [(-1e6, 1e6)] * 2, algorithm
    files = {"log": tmp_path / "run.csv", "checkpoint": tmp_path / "run.ckpt"}
    options = {"max_evals": 700 if algorithm == "auto" else 3000, "population_size": 12}
    paused = inline(*arguments, **options, **files, callback=lambda result: result.nit >= pause)
    assert_files_agree(paused, *files.values())
    assert not paused.success or paused.constraint_misses[0] < 1e-3 * (1 + abs(paused.x).sum())
    resumed, whole = inline(*arguments, **options, **files), inline(*arguments, **options)
    np.testing.assert_array_equal(resumed.x, whole.x)
    assert_files_agree(resumed, *files.values())


@pytest.mark.parametrize("algorithm", ["auto", "mlcc-si"])
@pytest.mark.parametrize(("sign", "asynchronous"), [(1, False), (-1, True)])
@pytest.mark.parametrize("target", [-1.0, 0.1, 2.0])
def test_a_noisy_run_reaches_its_target_only_by_a_mean(algorithm, sign, asynchronous, target, tmp_path):
    rng, files = np.random.default_rng(1), {"log": tmp_path / "run.parquet", "checkpoint": tmp_path / "run.ckpt"}
    options = {"maximize": sign < 0, "asynchronous": asynchronous, "noisy": True, "population_size": 16, **files}
    result = inline(
        lambda x: sign * (x @ x + rng.normal()),
        [(-5, 5)] * 3,
        algorithm,
        max_evals=1500,
        target=sign * target,
        **options,
    )
    assert (result.stop == "target") == (sign * result.fun <= target)
    assert result.standard_error < 0.3
    assert (result.nfev < 1000) == (target == 2.0)
    assert_files_agree(result, *files.values())
