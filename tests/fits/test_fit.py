"""Fits through every door, and together with the other features."""

import pickle
import warnings

import numpy as np
import pytest
from running import assert_same
from scipy.optimize import least_squares, minimize

from mlcc_ray import MLCC, CheckpointError, Choice, Integer, Optimizer, Real, fit, run
from mlcc_ray.layers import SHADE, GaussNewton

T = np.linspace(0, 5, 40)
MEASURED = 5 * np.exp(-0.7 * T) + 1 + 0.05 * np.random.default_rng(0).standard_normal(40)
BOUNDS = {"a": (0, 100), "k": Real(1e-3, 100, log=True), "c": (-10, 10)}
BOX = [(0, 100), (0, 10), (-10, 10)]
OPTIONS = {"seed": 1, "backend": "inline", "max_evals": 100}


def model(p):
    return p["a"] * np.exp(-p["k"] * T) + p["c"]


def residuals(x):
    return x[..., :1] * np.exp(-x[..., 1:2] * T) + x[..., 2:] - MEASURED


BEST = 2 * least_squares(residuals, [5, 1, 1], xtol=1e-14, ftol=1e-14).cost


def fitted(func=model, measured=MEASURED, bounds=BOUNDS, **options):
    return fit(func, measured, bounds, **OPTIONS | options)


def by_hand(func=residuals, **options):
    return run(func, BOX, least_squares=True, **OPTIONS | options)


@pytest.mark.parametrize("seed", range(4))
def test_a_fit_without_a_start_needs_few_evaluations(seed):
    result = fitted(seed=seed)
    assert result.fun == pytest.approx(BEST, rel=1e-6)
    np.testing.assert_allclose(result.residuals, model(result.params) - MEASURED)
    assert (result.nfev, result.uncertainty.warnings) == (100, [])


def test_every_way_to_give_residuals_gives_the_same_run():
    plain = by_hand()
    assert_same(by_hand(vectorized=True), plain)
    assert_same(by_hand(lambda x: {"residuals": list(residuals(x)), "mass": 1}), plain)
    assert_same(by_hand(lambda x: {"residuals": residuals(x)}, vectorized=True, on_error="skip"), plain)
    optimizer = Optimizer(BOX, least_squares=True, max_evals=100, seed=1)
    while not optimizer.done:
        optimizer.tell(residuals(optimizer.ask()))
    assert_same(optimizer.result(), plain)
    assert pickle.loads(pickle.dumps(optimizer.result())).uncertainty.stderr == plain.uncertainty.stderr


@pytest.mark.parametrize("algorithm", ["mlcc-si", "l-shade", "cma-es", MLCC([GaussNewton(), SHADE()])], ids=str)
def test_any_algorithm_fits_and_gives_the_errors(algorithm):
    result = fitted(algorithm=algorithm, max_evals=3000)
    assert result.uncertainty.stderr == pytest.approx(fitted().uncertainty.stderr, rel=0.01)


@pytest.mark.parametrize("power", [-40, 40])
def test_the_units_of_parameters_and_residuals_do_not_matter(power):
    unit, plain = 2.0**power, by_hand()
    scaled = run(lambda x: unit * residuals(x * unit), np.array(BOX) / unit, least_squares=True, **OPTIONS)
    np.testing.assert_allclose(scaled.x * unit, plain.x, rtol=1e-5)
    np.testing.assert_allclose(scaled.uncertainty.covariance * unit**2, plain.uncertainty.covariance, rtol=1e-3)


@pytest.mark.parametrize("kind", ["ineq", "eq"])
@pytest.mark.parametrize("seed", range(3))
def test_a_curved_constraint_is_met_at_its_limit(kind, seed):
    def limit(x):
        return x[0] * x[1] - 3

    key = "constraints" if kind == "ineq" else "equalities"
    result = by_hand(lambda x: {"residuals": residuals(x), key: limit(x)}, seed=seed, max_evals=150)
    side = {"type": kind, "fun": lambda x: -limit(x)}
    best = minimize(lambda x: residuals(x) @ residuals(x), [4, 0.7, 1], constraints=side, tol=1e-12).fun
    assert result.success and result.fun == pytest.approx(best, rel=2e-3)
    assert f"at the limit of {key}[0]" in result.message


def test_integers_and_choices_are_found_too():
    def family(p):
        return p["a"] * {"exp": np.exp, "cos": np.cos}[p["shape"]](-p["k"] * T) + p["n"]

    bounds = {"a": (0, 100), "k": BOUNDS["k"], "n": Integer(-1, 2), "shape": Choice(["cos", "exp"]), "fixed": (2, 2)}
    result = fitted(family, bounds=bounds, max_evals=1000)
    errors = result.uncertainty.stderr
    assert (result.params["n"], result.params["shape"], errors["fixed"]) == (1, "exp", 0)
    assert np.isnan(errors["n"]) and 0 < errors["k"] < 0.01
    assert "only for this value of n and shape" in result.message


def test_a_descent_finds_its_way_along_a_region_that_fails():
    result = fitted(lambda p: np.nan if p["k"] > 0.75 or p["a"] > 40 else model(p), max_evals=200)
    assert result.failures and result.fun == pytest.approx(BEST, rel=1e-6)


def test_rough_residuals_do_not_stop_a_descent():
    result = fitted(lambda p: np.round(model(p), 3), max_evals=200)
    assert result.fun == pytest.approx(BEST, rel=0.02)
    assert result.uncertainty.stderr == pytest.approx(fitted().uncertainty.stderr, rel=0.1)


def test_missing_measurements_are_left_out():
    gaps = np.where(np.arange(40) % 7 == 3, np.nan, 0)
    clean = by_hand(lambda x: residuals(x)[gaps == 0])
    for result in (by_hand(lambda x: residuals(x) + gaps), fitted(lambda x: residuals(x), gaps, BOX)):
        assert result.fun == pytest.approx(clean.fun)
        assert result.uncertainty.stderr == pytest.approx(clean.uncertainty.stderr, rel=1e-3)
        np.testing.assert_array_equal(np.isnan(result.residuals), np.isnan(gaps))


@pytest.mark.parametrize("asynchronous", [False, True])
@pytest.mark.parametrize("batch", [1, 12])
def test_a_model_that_stops_halfway_is_not_rewarded_for_it(asynchronous, batch):
    calls = []

    def stopping(x):
        calls.append(x)
        return np.where((T > 0.2) & (len(calls) <= batch or x[1] > 3), np.nan, residuals(x))

    result = by_hand(stopping, asynchronous=asynchronous, max_evals=200)
    assert result.fun == pytest.approx(BEST, rel=1e-6)
    assert result.failures == sum(row < batch or x[1] > 3 for row, x in enumerate(calls))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: run(residuals, BOX), "pass least_squares=True"),
        (lambda: run(residuals, BOX, vectorized=True), "pass least_squares=True"),
        (lambda: run(lambda x: {"residuals": residuals(x)}, BOX), "pass least_squares=True"),
        (lambda: run(sum, BOX, MLCC([GaussNewton()])), "pass least_squares=True"),
        (lambda: by_hand(lambda x: residuals(x)[x[1] > T]), r"residuals, but earlier \d+.*interpolate"),
        (lambda: by_hand(lambda x: x @ x), "not their sum of squares"),
        (lambda: by_hand(lambda x: {"value": 1.0}), "under 'residuals'"),
        (lambda: by_hand(lambda x: x * 1j), "real and its imaginary part"),
        (lambda: by_hand(maximize=True), "Leave out maximize"),
        (lambda: fitted(lambda p: model(p)[1:]), r"shape \(39,\).*shape \(40,\)"),
        (lambda: fitted(sigma=np.zeros(40)), "sigma is 0.0 for value 0"),
        (lambda: fitted(sigma=[1, 2]), r"sigma has shape \(2,\)"),
        (lambda: fitted(measured=[np.nan]), "no values"),
    ],
)
def test_a_mistake_says_what_to_do(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


@pytest.mark.parametrize("pause", [1, 4, 20, 45])
@pytest.mark.parametrize("log", ["run.csv", "run.parquet"])
def test_a_fit_resumes_to_the_bit_also_from_a_log_that_is_ahead(pause, log, tmp_path):
    files, calls = {"checkpoint": tmp_path / "run.ckpt", "log": tmp_path / log}, []
    fitted(**files, callback=lambda result: result.nit >= pause)
    earlier = files["checkpoint"].read_bytes()
    later = fitted(**files, callback=lambda result: result.nit >= pause + 3)
    files["checkpoint"].write_bytes(earlier)
    with warnings.catch_warnings(action="ignore"):
        resumed = fitted(**files, callback=lambda result: calls.append(result.nfev))
    assert_same(resumed, whole := fitted())
    assert resumed.uncertainty.stderr == whole.uncertainty.stderr
    assert min(calls, default=100) >= later.nfev


def test_a_checkpoint_takes_a_larger_budget_but_no_other_measurements(tmp_path):
    path = tmp_path / "run.ckpt"
    first = fitted(checkpoint=path, max_evals=25)
    with pytest.raises(CheckpointError, match="differs in measurements"):
        fitted(measured=MEASURED + 1, checkpoint=path)
    optimizer = Optimizer.load(path, max_evals=150)
    while trial := optimizer.suggest():
        optimizer.observe(trial, model(trial.params))
    for result in (optimizer.result(), fitted(checkpoint=path, max_evals=150)):
        assert result.fun == pytest.approx(BEST, rel=1e-6) and result.fun <= first.fun
        assert result.uncertainty.warnings == []


@pytest.mark.parametrize("form", ["result", "log", "values", "residuals"])
def test_known_rows_start_a_fit(form, tmp_path):
    first = fitted(log=tmp_path / "run.csv")
    known = {
        "result": first,
        "log": tmp_path / "run.csv",
        "values": first.evaluations.drop_columns("residuals"),
        "residuals": first.evaluations.select([*BOUNDS, "residuals"]).to_pylist(),
    }
    result = fitted(known=known[form], max_evals=30, seed=2)
    assert result.fun == pytest.approx(BEST, rel=1e-6) and "known" not in result.message
    assert result.uncertainty.stderr == pytest.approx(first.uncertainty.stderr, rel=0.02)


def test_known_rows_of_other_measurements_are_dropped():
    with pytest.warns(UserWarning, match="no known row is used"):
        result = fitted(measured=MEASURED + 1, known=fitted(), max_evals=200)
    assert result.fun == pytest.approx(BEST, rel=1e-6)


def rounds_to_converge(workers, seed):
    """Evaluations of uneven length on so many workers. Returns the time at which the minimum was found."""
    optimizer = Optimizer(BOX, least_squares=True, max_evals=100 * workers, workers=workers, seed=seed)
    rng, out, now, found = np.random.default_rng(seed), [], 0.0, np.inf
    while not optimizer.done:
        while len(out) < workers and (trial := optimizer.suggest()):
            out.append((now + rng.uniform(0.5, 1.5), trial.id, trial))
        now, _, trial = out.pop(out.index(min(out)))
        optimizer.observe(trial, own := residuals(trial.x))
        found = min(found, now if own @ own < 1.001 * BEST else np.inf)
    assert optimizer.result().uncertainty.stderr == pytest.approx(by_hand().uncertainty.stderr, rel=0.02)
    return found


def test_more_workers_find_the_fit_sooner():
    alone, together = (np.median([rounds_to_converge(count, seed) for seed in range(3)]) for count in (1, 6))
    assert together < 0.85 * alone


def test_a_fit_is_the_same_on_actors_and_workers():
    assert_same(on_ray := fitted(lambda p: model(p), backend="ray", workers=2), inline := fitted())
    assert on_ray.uncertainty.stderr == inline.uncertainty.stderr


def test_a_noisy_fit_ends_with_a_mean():
    rng = np.random.default_rng(1)
    result = fitted(lambda p: model(p) + 0.01 * rng.standard_normal(40), noisy=True, max_evals=800)
    assert result.fun == pytest.approx(BEST + 40 * 0.01**2, abs=5 * result.standard_error + 0.01)
    np.testing.assert_allclose(result.residuals, model(result.params) - MEASURED, atol=0.01)


def test_a_hundred_thousand_residuals_leave_the_files_small(tmp_path):
    t, files = np.linspace(0, 1, 100_000), {"checkpoint": tmp_path / "run.ckpt", "log": tmp_path / "run.csv"}
    measured = 2 * t + np.random.default_rng(0).normal(0, 0.1, t.size)
    result = fitted(lambda x: x[0] * t + x[1], measured, [(-5, 5)] * 2, max_evals=60, **files)
    assert result.evaluations.num_rows == 60
    assert result.uncertainty.stderr["x0"] == pytest.approx(0.1 * np.sqrt(12 / t.size), rel=0.02)
    assert files["checkpoint"].stat().st_size < 16e6 and files["log"].stat().st_size < 2e4
