"""The shared Gaussian process, the global model and the acquisition, against textbook formulas."""

import numpy as np
import pytest
from scipy import integrate, stats

from mlcc_ray.layers.model.acquisition import Requirement, log_chance, log_expected_improvement
from mlcc_ray.layers.model.global_model import GlobalModel, warps
from mlcc_ray.layers.model.step import Quadratics, best_step
from mlcc_ray.layers.shared.gaussian_process import CONSTANT_VARIANCE, GaussianProcess, Kernels

POINTS, OTHERS = np.split(np.random.default_rng(0).random((35, 3)) - 0.5, [30])
TARGETS = np.sin(6 * POINTS[:, 0]) + POINTS[:, 1] ** 2
LENGTHS, VARIANCES = np.array([0.3, 1.0, 2.0]), np.array([0.5, 0.2, 0.3, 0.9, 0.0, 0.02])


def process(rows=slice(None)):
    return GaussianProcess(Kernels(POINTS[rows], LENGTHS), TARGETS[rows], VARIANCES)


def kernel(a, b):
    d = 5**0.5 * np.linalg.norm((a[:, None] - b) / LENGTHS, axis=2)
    parts = [a @ b.T, (a @ b.T) ** 2, a**2 @ (b**2).T, (1 + d + d**2 / 3) * np.exp(-d)]
    return CONSTANT_VARIANCE + np.tensordot(VARIANCES[:4], parts, 1)


def test_the_posterior_is_the_textbooks():
    inverse, cross = np.linalg.inv(kernel(POINTS, POINTS) + VARIANCES[5] * np.eye(30)), kernel(OTHERS, POINTS)
    variances = (kernel(OTHERS, OTHERS) - cross @ inverse @ cross.T).diagonal() * (TARGETS @ inverse @ TARGETS) / 30
    means, deviations = process().predict_with_deviation(OTHERS)
    assert means == pytest.approx(cross @ inverse @ TARGETS)
    assert means == pytest.approx(process().predict(OTHERS))
    assert deviations**2 == pytest.approx(variances)


def test_leaving_one_out_equals_a_fit_without_it():
    whole, rest = process(), process(slice(1, None))
    (mean,), (deviation,) = rest.predict_with_deviation(POINTS[:1])
    errors, deviations = whole.leave_one_out()
    assert errors[0] == pytest.approx(TARGETS[0] - mean)
    assert deviations[0] ** 2 / whole.scale == pytest.approx(deviation**2 / rest.scale + VARIANCES[5])


@pytest.mark.parametrize("trend", [0.0, 3.0])
def test_the_gradient_of_the_fits_loss_is_exact(trend):
    model, (targets, slopes) = GlobalModel(np.array([0, 1, 1]), 2, noisy=True, trend=trend), warps(TARGETS)
    at = model.usual + 0.3

    def loss(parameters):
        return model._loss(POINTS, targets, parameters, slopes)

    differences = [(loss(at + step)[0] - loss(at - step)[0]) / 2e-4 for step in 1e-4 * np.diag(model.spreads)]
    assert loss(at)[1] == pytest.approx(differences, rel=1e-4)


def test_the_length_scales_tell_which_variables_matter():
    model = GlobalModel(np.arange(3), 3, noisy=False)
    lengths = model.fitted(POINTS, TARGETS, model.fitted(POINTS, TARGETS, model.usual))[:3]
    assert lengths.argsort().tolist() == [0, 1, 2]


def test_the_warps_rise_with_the_slopes_that_they_state():
    values = np.linspace(0, 3, 20_001)
    rows, slopes = warps(values)
    assert np.gradient(rows, axis=1)[:, 1:-1] * 10_000 == pytest.approx(np.exp(slopes)[:, 1:-1], rel=1e-3)


@pytest.mark.parametrize("gain", [-8.0, -1.0, 0.0, 2.0])
def test_the_expected_improvement_is_the_integral(gain):
    expected = integrate.quad(lambda y: y * stats.norm.pdf(y, gain, 0.5), 0, 10, epsabs=0)[0]
    assert log_expected_improvement(np.array([gain]), np.array([0.5])) == pytest.approx(np.log(expected))


@pytest.mark.parametrize("limits", [(-np.inf, 0.2), (0.2, np.inf), (0.0, 0.1)])
def test_the_chance_of_a_requirement_is_the_normal_probability(limits):
    normal = stats.norm(*process().predict_with_deviation(OTHERS))
    chances = np.exp(log_chance(Requirement(process(), *limits), OTHERS))
    assert chances == pytest.approx(normal.cdf(limits[1]) - normal.cdf(limits[0]))


def test_the_step_follows_a_curved_constraint_or_nears_one_that_is_out_of_reach():
    models = Quadratics(np.zeros(2), np.array([[-1.0, -1], [0, 0]]), np.array([0 * np.eye(2), 2 * np.eye(2)]))
    box, start = (-np.ones(2), np.ones(2)), np.array([0.6, 0.4])
    step, multipliers = best_step(models, (np.array([-np.inf]), np.array([0.5])), box, start)
    assert (*step, *multipliers) == pytest.approx((0.5, 0.5, 1.0), abs=0.01)
    step, multipliers = best_step(models, (np.array([9.0]), np.array([np.inf])), box, start)
    assert (step.tolist(), multipliers) == ([1, 1], None)
