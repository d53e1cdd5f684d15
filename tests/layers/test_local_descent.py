"""The model, the SQP step and the line search of a descent, against numbers that are worked out in the tests."""

import numpy as np
import pytest

from mlcc_ray.layers.local.descent import Descent
from mlcc_ray.layers.local.line_search import LineSearch
from mlcc_ray.layers.local.model import LocalModel
from mlcc_ray.layers.local.sqp_step import SQPStep
from mlcc_ray.layers.local.stencil import Stencil

UNCONSTRAINED = np.empty(0), np.empty(0)


@pytest.fixture(autouse=True)
def without_floating_point_warnings():
    with np.errstate(all="ignore"):
        yield


def box(dim):
    return np.full(dim, -10.0), np.full(dim, 10.0)


def values_at(func, points):
    return np.array([np.atleast_1d(func(x)) for x in points], float)


def measure(model, func, steps, second_order=True, use_secant=False):
    """Update the model from a two-sided stencil around its point."""
    stencil = Stencil()
    stencil.tell(model.values, values_at(func, stencil.begin(model.x, steps, model.box, second_order, True)))
    model.update(stencil, use_secant)
    model.is_initial = False


def model_at(func, x, hessian=None):
    model, x = LocalModel(), np.array(x, float)
    model.begin(x, values_at(func, [x])[0], box(len(x)))
    measure(model, func, 1e-4 * np.eye(len(x)))
    if hessian is not None:
        model.hessian = np.array(hessian, float)
    return model


def step_from(model, limits=UNCONSTRAINED):
    step = SQPStep()
    step.begin(tuple(np.array(side, float) for side in limits))
    step.compute(model)
    return step


def test_the_first_model_has_the_gradients_and_the_curvature_along_each_axis():
    model = model_at(lambda x: [50 * x[0] ** 2 + 2 * x[1] ** 2, x[0] * x[1]], [1, 2])
    assert model.gradients == pytest.approx(np.array([[100, 8], [2, 1]]))
    assert model.hessian == pytest.approx(np.diag([100, 4]), rel=1e-4)


def test_the_first_step_on_a_plane_stays_within_the_scale():
    model = model_at(lambda x: x @ [1e6, -3], [0.1, 0.2])
    direction = step_from(model).direction
    assert np.sign(direction).tolist() == [-1, 1]
    assert (abs(direction) <= model.scale).all()


def test_the_secant_update_gives_a_cubics_curvature_at_the_new_point():
    model = model_at(lambda x: x**3, [2])
    model.move(np.array([3.0]), np.array([27.0]))
    measure(model, lambda x: x**3, np.array([[1e-4]]), second_order=False, use_secant=True)
    assert model.hessian.item() == pytest.approx(6 * 3)


def test_the_secant_update_includes_the_curvature_of_an_active_constraint():
    def func(x):
        return [x[0] ** 2, 5 * x[0] ** 2]

    model = model_at(func, [2])
    model.lagrange_weights = np.array([1.0, 3.0])
    model.move(np.array([1.0]), np.array(func([1.0])))
    measure(model, func, np.array([[1e-4]]), second_order=False, use_secant=True)
    assert model.hessian.item() == pytest.approx(2 + 3 * 10)


def test_a_second_order_stencil_corrects_the_hessian_in_both_directions():
    def func(x):
        return x**2 @ [1, 4]

    model = model_at(func, [1, 1], hessian=4 * np.eye(2))
    measure(model, func, 0.1 * np.eye(2))
    assert model.hessian == pytest.approx(np.diag([2, 8]))


def test_differences_widen_and_become_central_when_the_last_step_is_lost_in_noise():
    model = model_at(lambda x: x @ x, [1, 1])
    forward, second_order = model.stencil_steps(1.0, False)
    assert not second_order
    model.noise = model.uncertainty = np.array([0.01])
    central, second_order = model.stencil_steps(1.0, False)
    assert second_order
    assert (model.curvature(forward) < 0.01).all()
    assert (model.curvature(central) > 0.01).all()


def test_the_step_stops_just_inside_a_limit_and_has_its_multiplier():
    # The minimum of |x - (3, 1)|^2 with x0 + x1 <= 2 is at (2, 0), where the gradient is -2 * (1, 1).
    model = model_at(lambda x: [np.square(x - [3, 1]).sum(), x.sum()], [0.5, 0.5], hessian=2 * np.eye(2))
    step = step_from(model, ([-np.inf], [2]))
    assert step.direction == pytest.approx([1.5, -0.5])
    assert model.lagrange_weights == pytest.approx([1, 2])
    assert step.slope == pytest.approx(-5 * 1.5 + 0.5)
    assert 2 - 1e-9 < step.inner_limits[1].item() < 2


@pytest.mark.parametrize("sign", [1, -1])
def test_the_merit_falls_towards_a_limit_though_the_objective_rises(sign):
    model = model_at(lambda x: [x[0] ** 2, sign * x[0]], [1], hessian=[[2]])
    step = step_from(model, ([3], [np.inf]) if sign > 0 else ([-np.inf], [-3]))
    assert step.direction == pytest.approx([2])
    assert step.penalties.item() > 6
    assert step.merit(model.values) == pytest.approx(1 + 2 * step.penalties.item())
    assert step.slope == pytest.approx(4 - 2 * step.penalties.item())


def test_contradictory_limits_start_a_restoration_that_ignores_the_objective_and_the_units():
    model = model_at(lambda x: [1e6 * x[0], x[0], 100 * x[0]], [1.5])
    step = step_from(model, ([3, -np.inf], [np.inf, 100]))
    assert step.restoring
    assert step.direction == pytest.approx([0.5], abs=1e-3)
    assert step.merit(np.array([9e9, 2, 200])) < step.merit(model.values)


def on_circle(x):
    """With x @ x <= 1, the SQP step from (0, 1) follows the tangent and leaves the disc (the Maratos effect)."""
    return [-0.5 * x[0] - 2 * x[1], x @ x]


def step_on_circle():
    model = model_at(on_circle, [0, 1], hessian=2 * np.eye(2))
    return model, step_from(model, ([-np.inf], [1]))


def test_the_second_order_correction_undoes_the_constraints_curvature():
    model, step = step_on_circle()
    assert step.direction == pytest.approx([0.25, 0], abs=1e-9)
    reached = np.array(on_circle(model.x + step.direction))
    assert step.second_order_correction(model, reached) == pytest.approx([0, -(0.25**2) / 2], abs=1e-9)
    assert step.second_order_correction(model, np.array([reached[0], 0.99])) is None


def test_the_corrected_line_search_follows_the_constraint():
    (model, step), search = step_on_circle(), LineSearch()
    straight = search.begin(model, step, width=3)
    x0, x1 = search.tell(values_at(on_circle, straight), model, step).T
    assert x0 == pytest.approx(straight[:, 0])
    assert x1 == pytest.approx(1 - x0**2 / 2, abs=1e-9)


@pytest.mark.parametrize("assumed_curvature", [0.5, 2, 5])
def test_the_line_search_ends_at_a_parabolas_minimum(assumed_curvature):
    def func(x):
        return np.square(x - 1).sum()

    model, search = model_at(func, np.full(10, 2), hessian=assumed_curvature * np.eye(10)), LineSearch()
    step = step_from(model)
    points = search.begin(model, step, width=1)
    while len(points):
        points = search.tell(values_at(func, points), model, step)
    assert search.points[search.best] == pytest.approx(np.ones(10))
    assert search.merits[search.best] == pytest.approx(-10)
    assert search.rounds <= 2


def descend(func, x, rounds=1000, **options):
    descent, x = Descent(), np.array(x, float)
    descent.begin(x, values_at(func, [x])[0], box(len(x)), UNCONSTRAINED, **options)
    while len(descent.points) and (rounds := rounds - 1) >= 0:
        descent.tell(values_at(func, descent.points))
    return descent


def quartic(x):
    return np.sum((x - 1) ** 4 * [1, 30]) + 5


def test_a_descent_gives_up_early_if_it_cannot_reach_the_value_to_beat():
    reachable, unreachable = (descend(quartic, [3, -2], value_to_beat=value).model.values[0] for value in (6, -1e9))
    assert reachable == pytest.approx(5, abs=1e-9)
    assert unreachable > 5 + 1e-9


def test_a_descent_ends_where_it_began_if_every_step_fails():
    descent = descend(lambda x: 1.0 if (x == 2).all() else np.inf, [2, 2])
    assert not len(descent.points)
    assert descent.model.x.tolist() == [2, 2]


@pytest.mark.parametrize(("distance", "kept"), [(1e-3, True), (8, False)])
def test_a_jump_keeps_the_hessian_only_if_it_is_short(distance, kept):
    descent = descend(quartic, [3, -2], rounds=8)
    hessian, x = descent.model.hessian, descent.model.x - distance
    descent.jump(x, np.array([quartic(x)]))
    assert descent.model.x.tolist() == x.tolist()
    assert np.array_equal(descent.model.hessian, hessian) == kept


def test_a_descent_is_outpaced_only_by_a_lead_beyond_its_recent_gains():
    descent = descend(quartic, [3, -2], rounds=20)
    while descent.in_line_search:
        descent.tell(values_at(quartic, descent.points))
    assert descent.is_outpaced_by(descent.model.values - 2 * sum(descent.gains))
    assert not descent.is_outpaced_by(descent.model.values - descent.gains[-1] / 2)


def test_a_measured_curvature_that_is_within_the_noise_leaves_the_hessian_alone():
    model, stencil = model_at(lambda x: x @ x, [1], hessian=[[4]]), Stencil()
    values = stencil.begin(model.x, np.array([[0.1]]), model.box, True, True) ** 2
    values[-3:, 0] += [0.1, -0.1, 0.1]  # The noise probes scatter by far more than the curvature's 0.02.
    stencil.tell(model.values, values)
    model.update(stencil, False)
    assert model.hessian.item() == pytest.approx(4)


def test_a_step_keeps_more_than_the_noise_away_from_a_noisy_limit():
    model = model_at(lambda x: [(x[0] - 5) ** 2, x[0]], [1], hessian=[[2]])
    model.noise = model.uncertainty = np.array([0, 0.01])
    assert 0.9 < step_from(model, ([-np.inf], [2])).direction.item() < 0.99


def test_only_iterates_that_an_earlier_one_beats_in_objective_and_violation_count_as_dominated():
    descent, counts = Descent(), []
    descent.begin(np.ones(1), np.array([9.0, 9]), box(1), (np.array([-np.inf]), np.zeros(1)))
    search = descent.line_search
    search.best, search.nonsmooth, search.merits, search.points = 0, True, -np.ones(1), np.ones((1, 1))
    for values in [(5, 5), (4, 4), (6, 1), (7, 2), (5, 4), (3, 9)]:
        search.values = np.array([values], float)
        descent._accept_step()
        counts.append(descent.dominated)
    assert counts == [0, 0, 0, 1, 2, 0]
