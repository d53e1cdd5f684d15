"""A fit's standard errors, and the warnings that go with them."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

from mlcc_ray import Real, fit, run
from mlcc_ray.analysis.uncertainty import Uncertainty

T = np.linspace(0, 5, 40)
BOUNDS = {"a": (0, 20), "k": Real(0.01, 10, log=True), "c": (-10, 10)}
TRUTH = {"a": 5, "k": 0.7, "c": 1}


def decay(p, t=T):
    return p["a"] * np.exp(-p["k"] * t) + p["c"]


MEASURED = decay(TRUTH) + 0.05 * np.random.default_rng(0).standard_normal(40)


def fitted(model=decay, measured=MEASURED, bounds=BOUNDS, **options):
    return fit(model, measured, bounds, **{"seed": 1, "backend": "inline", "max_evals": 150} | options)


@pytest.mark.parametrize("sigma", [None, 0.05 + T / 50])
def test_the_covariance_is_that_of_curve_fit(sigma):
    def curve(t, a, k, c):
        return decay({"a": a, "k": k, "c": c}, t)

    expected = curve_fit(curve, T, MEASURED, [5, 1, 1], sigma, absolute_sigma=sigma is not None)[1]
    np.testing.assert_allclose(fitted(sigma=sigma).uncertainty.covariance, expected, rtol=1e-3)


def test_a_narrow_peak_far_from_zero_gets_the_right_errors():
    def peak(t, height, centre, width):
        return height * np.exp(-(((t - centre) / width) ** 2))

    t = np.linspace(4990, 5010, 50)
    measured = peak(t, 2, 5000, 3) + 0.02 * np.random.default_rng(0).standard_normal(50)
    result = fitted(lambda x: peak(t, *x), measured, [(0, 10), (0, 1e4), (0, 30)], x0=[1, 5001, 4], max_evals=400)
    expected = np.sqrt(curve_fit(peak, t, measured, [2, 5000, 3])[1].diagonal())
    np.testing.assert_allclose([*result.uncertainty.stderr.values()], expected, rtol=0.02)


@pytest.mark.parametrize("sigma", [None, 0.05])
def test_95_percent_intervals_hold_the_truth_that_often(sigma):
    """With only eight measurements, the normal quantile in place of Student's would give 89%."""
    rng, t, hits = np.random.default_rng(1), np.linspace(0, 5, 8), []
    for seed in range(150):
        measured = decay(TRUTH, t) + 0.05 * rng.standard_normal(8)
        result = fitted(lambda p: decay(p, t), measured, sigma=sigma, seed=seed, x0=[4, 1, 0], max_evals=28)
        hits += [low < TRUTH[name] < high for name, (low, high) in result.uncertainty.interval(0.95).items()]
    assert 0.92 <= np.mean(hits) <= 0.98


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("digits", [15, 6])
def test_a_ratio_and_a_parameter_without_effect_are_undetermined(seed, digits):
    def model(p):
        return np.round(decay(p | {"k": p["k"] / p["volume"]}), digits)

    result = fitted(model, bounds=BOUNDS | {"volume": (0.1, 10), "colour": (0, 1)}, seed=seed, max_evals=300)
    uncertainty = result.uncertainty
    assert uncertainty.undetermined == ["k", "volume", "colour"]
    assert uncertainty.interval()["volume"] == (-np.inf, np.inf)
    assert uncertainty.stderr["a"] == pytest.approx(fitted().uncertainty.stderr["a"], rel=0.02)
    assert "k and volume only in combination" in result.message and "do not determine colour" in result.message


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": BOUNDS | {"c": (1.05, 3)}}, "c lies on a bound"),
        ({"algorithm": "mlcc-si"}, "has not converged"),
        (
            {"model": lambda p: decay(p | {"c": p["c"] ** 2}), "max_evals": 400},
            "A distant point fits as well, with c =",
        ),
        ({"model": lambda p: p["a"] - p["k"] * T, "bounds": {"a": (0, 9), "k": (0, 9)}}, "misses a trend"),
        ({"sigma": 0.01}, "times as large as sigma allows"),
        ({"max_evals": 3}, "too few evaluations"),
        ({"model": lambda p: decay(p)[::15], "measured": MEASURED[::15]}, "3 residuals cannot give both"),
    ],
)
def test_each_reason_for_doubt_is_named(options, words):
    result = fitted(**options)
    assert words in result.message and words in str(result.uncertainty)


def test_exact_data_give_tiny_errors_and_no_warning():
    uncertainty = fitted(measured=decay(TRUTH)).uncertainty
    assert max(uncertainty.stderr.values()) < 1e-8 and not uncertainty.warnings


def test_only_a_fit_has_an_uncertainty():
    assert not hasattr(run(sum, [(0, 1)], max_evals=5), "uncertainty")
    failed = run(lambda x: [np.nan], [(0, 1)], max_evals=30, least_squares=True)
    assert failed.residuals is None and np.isnan(failed.uncertainty.stderr["x0"])


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456, 0.0234, "1.235 ± 0.023"),
        (0.99996, 0.000996, "1.0000 ± 0.0010"),
        (-0.0001, 0.5, "0.00 ± 0.50"),
        (1234.5, 56.7, "1234 ± 57"),
        (12345.6, 789, "(1.235 ± 0.079)e4"),
        (4.7123e-9, 2.3e-11, "(4.712 ± 0.023)e-9"),
        (3.0, np.inf, "undetermined"),
    ],
)
def test_a_value_is_printed_to_the_digits_that_its_error_justifies(value, error, text):
    assert Uncertainty({"a": value}, np.array([[error**2]]), 10, []).rounded("a") == text
