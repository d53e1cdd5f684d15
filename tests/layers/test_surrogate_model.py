"""The surrogate's Gaussian process and its manager, against finite differences and the textbook formulas."""

import math

import numpy as np
import pytest
from asktell import sphere
from scipy import special, stats

from mlcc_ray.layers.shared import gaussian_process as gp
from mlcc_ray.layers.shared.gaussian import Gaussian
from mlcc_ray.layers.shared.gaussian_process import FIRST_VARIANCES
from mlcc_ray.layers.surrogate.local_model import BOX_COX_SHIFT, POWERS, LocalModel, box_cox, capacity
from mlcc_ray.layers.surrogate.manager import PRUNE_ABOVE, TRUSTED_ERROR, USELESS_ERROR, ModelManager

POINTS = np.random.default_rng(0).random((40, 3)) * 4 - 1
BOX = np.full(3, -1.0), np.full(3, 3.0)


def ellipsoid(points):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    return sphere((points - 1) @ rotation * np.logspace(0, 2, 3))


def wavy(points):
    return sphere(points - 1) + 3 * np.sin(2 * points).sum(axis=1)


def isotropic():
    return Gaussian(3, np.full(3, 4.0))


def correlated():
    gaussian = Gaussian(3, np.array([2.0, 4, 3]))
    gaussian.stretch(np.array([[2, 0.8, 0], [0.8, 1, -0.3], [0, -0.3, 1]]))
    return gaussian


def fitted(func, gaussian=None):
    variances = np.array(FIRST_VARIANCES)
    for _ in range(8):
        model = LocalModel(POINTS, func(POINTS), gaussian or isotropic(), variances)
        variances = model.process.next_variances()
    return model


def finite_differences(func, h=1e-4):
    """The gradient and the Hessian at 0 of a function of rows of three numbers."""
    steps = h * np.eye(3)
    rows = [func(a + steps) - func(a - steps) - func(steps - a) + func(-a - steps) for a in steps]
    return (func(steps) - func(-steps)) / (2 * h), np.array(rows) / (4 * h * h)


@pytest.mark.parametrize(("power", "undone_by"), [(1, 1), (2, 0.5)])
def test_the_model_finds_the_power_that_makes_the_values_quadratic(power, undone_by):
    assert fitted(lambda x: (8 + sphere(x - 1)) ** power).power == undone_by


def test_the_model_leads_to_a_quadratics_minimum_and_stays_in_the_box():
    model = fitted(ellipsoid)
    assert model.minimise(np.full(3, 2.0), *BOX) == pytest.approx(np.ones(3), abs=1e-3)
    assert (model.minimise(np.full(3, 2.0), BOX[0] + 2.5, BOX[1]) >= 1.5).all()


def test_the_minimum_is_found_from_a_correlated_distribution_too():
    model = fitted(lambda x: sphere(x - 1), correlated())
    assert model.minimise(np.full(3, 2.0), *BOX) == pytest.approx(np.ones(3), abs=1e-3)


def test_the_search_for_the_minimum_goes_downhill_where_the_model_is_concave():
    model = fitted(lambda x: 99 - sphere(x - 1))
    assert model.minimise(np.array([1.01, 0.99, 1.01]), *BOX) == pytest.approx([3, -1, 3])


@pytest.mark.parametrize("func", [wavy, lambda x: np.exp(x[:, 0]), lambda x: np.log(sphere(x - 1))])
def test_the_prediction_is_the_posterior_mean_with_the_likeliest_power(func):
    points, gaussian, variances = POINTS[:15], correlated(), np.array([0.5, 0.2, 0.3, 0.9, 0.01, 0.02])
    model = LocalModel(points, func(points), gaussian, variances)

    def kernel(a, b):
        a, b = model.whiten(a), model.whiten(b)
        d = math.sqrt(5) / gp.SMOOTH_LENGTH * np.linalg.norm(a[:, None] - b, axis=2)
        axial = (a @ gaussian.root) ** 2 @ ((b @ gaussian.root) ** 2).T
        parts = [a @ b.T, (a @ b.T) ** 2, axial, (1 + d + d**2 / 3) * np.exp(-d)]
        return gp.CONSTANT_VARIANCE + np.tensordot(variances[:4], parts, 1)

    heights = (func(points) - func(points).min()) / (np.median(func(points)) - func(points).min())
    noise = np.diag(variances[4] * (gp.NOISE_OFFSET + heights) ** 2 + variances[5])
    weights = np.linalg.solve(kernel(points, points) + noise, box_cox(heights, model.power))
    assert model.predict(POINTS[15:]) == pytest.approx(kernel(POINTS[15:], points) @ weights)
    assert model.transform(func(points)) == pytest.approx(box_cox(heights, model.power))

    def log_likelihood(power):
        y, covariance = box_cox(heights, power), kernel(points, points) + noise
        scale = y @ np.linalg.solve(covariance, y) / len(y)
        slopes = (box_cox(heights + 1e-6, power) - y) / 1e-6
        return stats.multivariate_normal(cov=scale * covariance).logpdf(y) + np.log(slopes).sum()

    assert model.power == max(POWERS, key=log_likelihood)


def test_the_derivatives_are_those_of_the_prediction():
    gaussian, u = correlated(), np.array([0.3, -0.2, 0.4])
    model = LocalModel(POINTS, wavy(POINTS), gaussian, np.array([1, 1, 1, 10, 1e-3, 1e-6]))
    gradient, hessian = finite_differences(
        lambda d: model.predict(gaussian.mean + gaussian.steps(model.radius * (u + d)))
    )
    assert model.process.derivatives(u)[0] == pytest.approx(gradient, rel=1e-5)
    assert model.process.derivatives(u)[1] == pytest.approx(hessian, abs=1e-4)


def test_the_hessian_at_the_mean_follows_a_distribution_that_has_changed_since_the_fit():
    model, later = fitted(wavy, correlated()), isotropic()
    later.stretch(np.array([[1, -0.5, 0.2], [-0.5, 3, 0], [0.2, 0, 0.5]]))
    hessian = finite_differences(lambda z: model.predict(later.mean + later.steps(z)), h=1e-3)[1]
    assert model.hessian_at_mean(later) / model.radius**2 == pytest.approx(hessian, abs=1e-4)


def test_the_variances_move_towards_the_kernel_that_explains_the_values():
    assert fitted(ellipsoid).process.next_variances()[3] < 1e-3 * fitted(wavy).process.next_variances()[3]


@pytest.mark.parametrize("power", POWERS)
def test_the_transformation_is_box_and_coxs_with_zero_kept_in_place(power):
    heights = np.array([0, 0.5, 7])
    expected = special.boxcox(heights + BOX_COX_SHIFT, power)
    assert box_cox(heights, power) == pytest.approx(expected - expected[0])


def error_after(errors, size=10):
    """A manager that has long seen batches with these errors, in units of the gap from best to median prediction."""
    manager, model = ModelManager(3), fitted(lambda x: sphere(x - 1))
    assert model.power == 1
    predictions = model.predict(POINTS[:11])
    gap = np.median(predictions) - predictions.min()
    values = model.lowest + model.unit * (predictions + gap * np.resize(errors, 11))
    for _ in range(100):
        manager.update_error(manager.forecast(model, POINTS[:11]), values, size)
    return manager


def test_distrust_rises_with_the_logarithm_of_the_error():
    between = math.sqrt(TRUSTED_ERROR * USELESS_ERROR)
    distrusts = [error_after(error).distrust for error in (0, TRUSTED_ERROR, between, USELESS_ERROR, np.inf)]
    assert distrusts == pytest.approx([0, 0, 0.5, 1, 1], abs=1e-6)


def test_a_small_part_of_a_generation_changes_the_distrust_less():
    assert 0 < error_after(USELESS_ERROR, size=10_000).distrust < 0.5


def test_failed_points_are_left_out_and_equal_values_give_no_model():
    manager = ModelManager(3)
    manager.add(POINTS, np.where(np.arange(40) < 5, np.inf, 1.0))
    assert manager.points.tolist() == POINTS[5:].tolist()
    assert manager.fit(isotropic()) is None


def test_pruning_keeps_the_best_the_newest_and_the_nearest_points():
    manager, gaussian, count = ModelManager(3), isotropic(), PRUNE_ABOVE * capacity(3) + 1
    points, values = gaussian.mean + np.random.default_rng(1).normal(size=(count, 3)), np.arange(float(count))
    points[[0, 1, -1]] += 50
    points[2] = gaussian.mean + 1e-3
    manager.add(points, values)
    manager.fit(gaussian)
    assert {0, 2, count - 1} <= set(manager.values)
    assert 1 not in manager.values


def test_a_minimiser_whose_canonical_point_is_known_is_not_proposed_again():
    manager, model = ModelManager(3), fitted(lambda x: sphere(x - 1.2))
    assert manager.new_minimiser(model, np.full(3, 2.0), BOX, np.rint) == pytest.approx(np.full((1, 3), 1.2), abs=1e-3)
    manager.add(np.ones((1, 3)), np.zeros(1))
    assert not len(manager.new_minimiser(model, np.full(3, 2.0), BOX, np.rint))


def test_the_covariance_narrows_where_the_model_is_steep_and_keeps_its_determinant():
    gaussian, model = isotropic(), fitted(lambda x: sphere((x - 1) * [1, 2, 4]))
    ModelManager(3).adapt_covariance(gaussian, model)
    wide, middle, narrow = gaussian.scales
    assert wide > 1 > narrow
    assert wide / middle == pytest.approx(middle / narrow, rel=1e-2)
    assert np.linalg.det(gaussian.steps(np.eye(3))) == pytest.approx(1)


def test_a_useless_model_leaves_the_covariance_alone():
    gaussian = isotropic()
    error_after(np.inf).adapt_covariance(gaussian, fitted(ellipsoid))
    assert gaussian.steps(np.eye(3)) == pytest.approx(np.eye(3))
