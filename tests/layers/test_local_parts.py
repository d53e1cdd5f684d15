"""The local layer's mathematics, against its definitions."""

import numpy as np
import pytest
from layer_support import started

from mlcc_ray.layers import Local
from mlcc_ray.layers.local.curvature import POWELL_DAMPING, bfgs_update, conjugate_axes, rescale_along
from mlcc_ray.layers.local.line_search import next_length
from mlcc_ray.layers.local.quadratic import newton_step, restoration_step
from mlcc_ray.layers.local.starts import perturbed_start, random_starts
from mlcc_ray.layers.local.stencil import Stencil, conjugate_steps


def definite(rng, dim):
    root = rng.normal(size=(dim, dim))
    return root @ root.T + 0.01 * np.eye(dim)


def test_the_newton_step_meets_the_optimality_conditions():
    rng = np.random.default_rng(1)
    for _ in range(100):
        dim, count = rng.integers(1, 7), rng.integers(0, 9)
        hessian, gradient, jacobian = definite(rng, dim), 5 * rng.normal(size=dim), rng.normal(size=(count, dim))
        met = jacobian @ rng.uniform(-1, 1, dim)
        lower, upper = met - rng.choice([1e-9, 1, np.inf], count), met + rng.choice([1e-9, 1, np.inf], count)
        box = -np.ones(dim), np.ones(dim)
        step, multipliers = newton_step(conjugate_axes(hessian), gradient, jacobian, (lower, upper), box)
        reached, pull = jacobian @ step, gradient + hessian @ step + multipliers @ jacobian
        assert np.all((lower - 1e-8 <= reached) & (reached <= upper + 1e-8))
        assert reached[multipliers > 0] == pytest.approx(upper[multipliers > 0], abs=1e-8)
        assert reached[multipliers < 0] == pytest.approx(lower[multipliers < 0], abs=1e-8)
        assert (step - pull).clip(-1, 1) == pytest.approx(step, abs=1e-5)


def test_contradictory_limits_have_no_newton_step_and_a_restoration_step_between_them():
    jacobian, limits = np.ones((2, 1)), (np.array([3.0, -np.inf]), np.array([np.inf, 1.0]))
    box = np.array([-9.0]), np.array([9.0])
    assert newton_step(np.eye(1), np.ones(1), jacobian, limits, box) is None
    assert restoration_step(np.ones(1), jacobian, limits, box, 1e-3) == pytest.approx([2], abs=1e-4)


def test_the_update_meets_the_secant_equation_and_stays_definite():
    rng = np.random.default_rng(2)
    hessian, step = definite(rng, 4), rng.normal(size=4)
    change = definite(rng, 4) @ step
    assert bfgs_update(hessian, step, change, False) @ step == pytest.approx(change)
    assert np.linalg.eigvalsh(bfgs_update(hessian, step, -change, True)).min() > 0


def test_rescaling_changes_the_curvature_along_each_step_by_its_factor():
    hessian = definite(np.random.default_rng(3), 3)
    steps, factors = conjugate_axes(hessian), np.array([0.5, 1, 7])
    assert steps @ rescale_along(hessian, steps, factors) @ steps.T == pytest.approx(np.diag(factors), abs=1e-9)


@pytest.mark.parametrize("x", [[0.2, 0.5, 0.7], [0.0, 0.5, 1.0], [1e-9, 0.4, 0.6]])
def test_a_second_order_stencil_stays_in_the_box_and_is_exact_on_a_quadratic(x):
    x, box, hessian = np.array(x), (np.zeros(3), np.ones(3)), definite(np.random.default_rng(4), 3)
    steps, stencil = conjugate_steps(x, hessian, 0.01, np.ones(3), box), Stencil()
    points = stencil.begin(x, steps, box, True, True)
    assert np.all((points >= 0) & (points <= 1))
    stencil.tell(np.array([x @ hessian @ x / 2]), np.array([[p @ hessian @ p / 2] for p in points]))
    slopes, curvatures = stencil.derivatives(np.zeros(3))
    assert stencil.gradients(slopes)[0] == pytest.approx(hessian @ x)
    assert curvatures[:, 0] == pytest.approx(np.full(3, 1e-4))
    assert stencil.noise(slopes)[0] < 1e-14


def test_the_line_search_goes_to_a_parabolas_minimum_and_stops_there():
    def ask(*lengths):
        t = np.array([0.0, *lengths])
        return next_length(t, t * t - 0.6 * t, -0.6, 1e-3)

    assert [ask(1), ask(0.1), ask(0.2, 1)] == pytest.approx([0.3] * 3)
    assert ask(0.3, 1) is None


def test_the_line_search_shortens_the_step_after_a_failed_point_and_ignores_a_cliff():
    assert 0 < next_length(np.array([0.0, 1]), np.array([0, np.inf]), -1.0, 1e-3) < 1
    assert next_length(np.array([0, 0.2, 1]), np.array([0, -0.08, 1e9]), -0.6, 1e-3) == pytest.approx(0.3)


def test_the_update_scales_the_whole_hessian_down_but_never_up():
    step = np.array([1.0, 0])
    assert bfgs_update(np.eye(2), step, 0.9 * step, False) == pytest.approx(0.9 * np.eye(2))
    assert bfgs_update(np.eye(2), step, 3 * step, False) == pytest.approx(np.diag([3, 1]))


def test_the_update_lowers_a_curvature_that_turns_out_negative():
    step = np.array([1.0, 0])
    along, across = bfgs_update(np.eye(2), step, -step, False).diagonal()
    assert along == pytest.approx(POWELL_DAMPING)
    assert across == 1


def one_variable_stencil(second_order):
    stencil, box = Stencil(), (np.array([-9.0]), np.array([9.0]))
    return stencil, stencil.begin(np.ones(1), np.array([[0.5]]), box, second_order, False)


def test_a_forward_difference_is_corrected_by_the_expected_curvature():
    stencil, points = one_variable_stencil(second_order=False)
    assert not len(stencil.tell(np.ones(1), points**2))
    slopes, curvatures = stencil.derivatives(np.array([2 * 0.5**2]))
    assert stencil.gradients(slopes).item() == pytest.approx(2)
    assert np.isnan(curvatures).all()


def test_a_failed_direction_is_tried_on_the_other_side_and_then_closer():
    stencil, _ = one_variable_stencil(second_order=False)
    failed = np.full((1, 1), np.nan)
    assert stencil.tell(np.array([3.0]), failed).item() == 0.5
    closer = stencil.tell(np.array([3.0]), failed)
    assert 1 < closer.item() < 1.5
    assert not len(stencil.tell(np.array([3.0]), 3 * closer))
    assert stencil.gradients(stencil.derivatives(np.zeros(1))[0]).item() == pytest.approx(3)


def test_the_noise_estimate_is_near_the_true_deviation():
    rng, estimates = np.random.default_rng(5), []
    for _ in range(200):
        stencil, points = one_variable_stencil(second_order=True)
        stencil.tell(rng.normal(1, 1e-3, 1), rng.normal(points**2, 1e-3))
        estimates.append(stencil.noise(stencil.derivatives(np.zeros(1))[0]))
    assert np.mean(estimates) == pytest.approx(1e-3, rel=0.25)


def test_random_starts_cover_the_decades_of_a_range_with_one_sign():
    rng, box = np.random.default_rng(6), (np.array([1e-9, -1, -1]), np.array([1, -1e-9, 1]))
    points = np.vstack([random_starts(rng, box, False) for _ in range(30)])
    assert ((box[0] < points) & (points < box[1])).all()
    assert (abs(points) < 1e-6).any(axis=0).tolist() == [True, True, False]


def test_a_perturbed_start_is_nearer_to_the_best_point_than_a_random_one():
    rng, box, best = np.random.default_rng(7), (np.zeros(20), np.ones(20)), np.full(20, 0.9)
    points = np.vstack([perturbed_start(rng, box, best) for _ in range(100)])
    assert ((points >= 0) & (points <= 1)).all()
    assert (points != best).any(axis=1).all()
    assert abs(points - best).mean() < 0.15


def idle_layer():
    """A layer with the constraint c <= 0, whose one descent has ended at the value 5 with an uncertainty of 0.01."""
    layer = started(Local(), 4)
    layer.limits, layer.weights = (np.array([-np.inf]), np.zeros(1)), np.array([0.5])
    layer.descents, layer.best_score, layer.descent.step.uncertainty = 1, (0.0, 5.0), 0.01
    return layer


def test_the_best_row_has_the_least_violation_and_then_the_lowest_objective():
    values = np.array([[np.nan, np.nan], [-9, 4], [2, 1], [1, 1], [-np.inf, 0]])
    assert idle_layer()._best_row(values) == (3, (0.5, 1))


def test_an_idle_layer_wakes_only_for_a_feasible_member_that_is_better_by_more_than_the_noise():
    members = np.array([[0, -1], [4.995, -1], [0, 1]])
    assert [idle_layer()._is_worth_following(values) for values in members] == [True, False, False]
