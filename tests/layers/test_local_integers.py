"""How the local layer holds integers and choices during a descent, and moves them between descents."""

from types import SimpleNamespace

import numpy as np
import pytest

from mlcc_ray import MLCC, Choice, Integer, Optimizer
from mlcc_ray.core.layer import Setup
from mlcc_ray.layers import Local
from mlcc_ray.layers.local.integer_moves import WORST_SCORE, IntegerMoves
from mlcc_ray.space.box import make_space

pytestmark = pytest.mark.filterwarnings("error")


def moves_from(bounds, base, func, gradients):
    """Integer moves from ``base``. Its last variable is real, with a curvature of 2, and the constraint is c <= 0."""
    space, base = make_space(bounds | {"x": (-50, 50)}), np.array(base, float)
    moves = IntegerMoves(Setup(*space.search_box(), 4, 100, space.integers, _canonical=space.rounded))
    values, box = np.array(func(base), float), (np.array([-50.0]), np.array([50.0]))
    model = SimpleNamespace(values=values, gradients=np.c_[gradients], hessian=2 * np.eye(1), box=box, scale=np.ones(1))
    limits = np.array([-np.inf]), np.zeros(1)
    moves.note_descent(base, (0.0, values[0]), np.array([len(base) - 1]), model, limits, np.ones(1))
    return moves


def values_of(moves, func):
    return np.array([func(point) for point in moves.points], float)


def test_differences_are_central_inside_the_box_and_one_sided_at_its_bounds():
    def func(p):
        return [p[:3] @ p[:3], p[:3] @ [1, 2, 3] - 99]

    moves = moves_from(dict.fromkeys("abc", Integer(1, 5)), [1, 3, 5, 0], func, [0.0, 0.0])
    slopes, curvatures = moves.differences(values_of(moves, func))
    assert slopes.tolist() == [[4 - 1, 1], [(16 - 4) / 2, 2], [25 - 16, 3]]
    assert curvatures.tolist() == [[0, 0], [2, 0], [0, 0]]


def test_a_failed_neighbour_leaves_a_one_sided_difference():
    moves = moves_from({"n": Integer(1, 5)}, [3, 0], lambda p: [9, -1], [0.0, 0.0])
    assert moves.differences(np.array([[16, np.nan], [4, -1]]))[0].tolist() == [[5, 0]]


def test_a_prediction_is_the_minimum_of_the_quadratic_model_within_the_limit():
    moves = moves_from({"n": Integer(1, 5)}, [3, 0], lambda p: [0, -1], [-6.0, 1.0])
    for constraint, step in [(-9, 3), (-1, 1), (2, -2)]:
        score, found = moves.predict_descent(np.zeros(1), np.array([10.0, constraint]))
        assert found == pytest.approx([step])
        assert score == pytest.approx((0, 10 - 6 * step + step**2))
    assert moves.predict_descent(np.zeros(1), np.array([10.0, 53]))[0] == pytest.approx((3, 10))


def test_the_best_start_is_the_minimum_of_a_quadratic_with_the_real_variable_adapted():
    # With x = n on the limit, the objective is (n - 40)^2 + (n - 20)^2, which is least at n = 30.
    def func(p):
        return [(p[0] - 40) ** 2 + (p[1] - 20) ** 2, p[0] - p[1]]

    moves = moves_from({"n": Integer(0, 100)}, [5, 20], func, [0.0, -1.0])
    while len(moves.points):
        moves.tell(values_of(moves, func))
    start, values = moves.pop_start()
    assert start == pytest.approx([30, 30])
    assert values == pytest.approx([200, 0], abs=1e-9)


def test_no_move_returns_to_the_integers_of_an_earlier_descent():
    def func(p):
        return [(p[0] - 3) ** 2, -1]

    moves = moves_from({"n": Integer(1, 5)}, [3, 0], func, [0.0, 0.0])
    moves.note_descent(np.array([4.0, 0]), (0.0, 1.0), None, None, None, None)
    moves.tell(values_of(moves, func))
    assert moves.points[:, 0].tolist() == [2]


def test_each_other_option_of_a_choice_is_evaluated_once_and_credited_with_its_own_value():
    def func(p):
        return [p[:5] @ [3, 1, 2, 0, 4] + (p[5] - 2) ** 2, -1]

    moves = moves_from({"m": Choice(list("abcde")), "n": Integer(0, 3)}, [0, 0, 1, 0, 0, 3, 0], func, [0.0, 0.0])
    assert moves.points[:, :5].tolist() == np.eye(5)[[0, 1, 3, 4, 2]].tolist()
    assert moves.differences(values_of(moves, func))[0][:, 0].tolist() == [1, -1, 0, -2, 2, 1]
    moves.tell(values_of(moves, func))
    assert (moves.points[:, :5].sum(axis=1) == 1).all()
    assert len(np.unique(moves.points, axis=0)) == len(moves.points)
    moves.tell(values_of(moves, func))
    assert moves.pop_start()[0][:6].tolist() == [0, 0, 0, 1, 0, 2]


COSTS = {"a": 3.0, "b": 1.0, "c": 2.0, "d": 0.0, "e": 4.0}
BOUNDS = dict.fromkeys("xyz", (-5, 5)) | {"m": Choice(list(COSTS))}


def with_choice(p):
    x = np.array([p[name] for name in "xyz"])
    return {"value": np.square(x - 1).sum() + COSTS[p["m"]], "constraints": [x.sum() - 1.5]}


@pytest.mark.parametrize("seed", range(3))
def test_all_points_of_a_gradient_have_the_same_option(seed):
    algorithm = MLCC([Local(restarts=True)], population_size=4)
    optimizer, gradients = Optimizer(BOUNDS, algorithm, max_evals=300, seed=seed), 0
    while not optimizer.done:
        batch = optimizer.ask()
        optimizer.tell([with_choice(p) for p in batch])
        x = np.array([[p[name] for name in "xyz"] for p in batch])
        if len(np.unique(x, axis=0)) == len(x) >= 3 and np.ptp(x, axis=0).max() < 1e-2:
            gradients += 1
            assert len({p["m"] for p in batch}) == 1
    assert gradients >= 3
    assert optimizer.result().params["m"] == "d"
    assert optimizer.result().fun == pytest.approx(0.75)


@pytest.mark.parametrize("seed", range(5))
def test_the_first_descent_starts_at_once_with_the_option_that_the_best_member_was_evaluated_with(seed):
    optimizer = Optimizer(BOUNDS, MLCC([Local()], population_size=4), max_evals=50, seed=seed)
    first = optimizer.ask()
    optimizer.tell([0.0, 1, 2, 3])
    stencil = optimizer.ask()
    assert len(stencil) >= 2 * 3
    assert {p["m"] for p in stencil} == {first[0]["m"]}


def test_a_run_with_a_choice_that_is_saved_at_every_round_keeps_its_bits(tmp_path):
    def finish(reload):
        optimizer, asked = Optimizer(BOUNDS, max_evals=120, seed=1), []
        while not optimizer.done:
            asked += (batch := optimizer.ask())
            optimizer.tell([with_choice(p) for p in batch])
            if reload:
                optimizer.save(tmp_path / "run")
                optimizer = Optimizer.load(tmp_path / "run")
        return asked

    assert finish(reload=True) == finish(reload=False)


def test_moves_are_ranked_with_the_curvature_in_each_integer():
    # At (5, 5) the first integer has the steeper slope, but a step in either direction makes it worse.
    def func(p):
        return [100 * (p[0] - 5.4) ** 2 + (p[1] - 6) ** 2, -1]

    moves = moves_from(dict.fromkeys("ab", Integer(0, 9)), [5, 5, 0], func, [0.0, 0.0])
    moves.tell(values_of(moves, func))
    assert moves.points[0].tolist() == [5, 6, 0]


def test_a_step_whose_nearest_whole_number_is_infeasible_is_rounded_the_other_way():
    def func(p):
        return [(p[0] - 90) ** 2, p[0] - 30.7]

    moves = moves_from({"n": Integer(0, 100)}, [5, 0], func, [0.0, 0.0])
    moves.tell(values_of(moves, func))
    assert moves.points[0, 0] == 30


def test_a_descent_from_a_start_with_tied_options_holds_the_option_that_was_evaluated():
    space, layer = make_space(BOUNDS), Local()
    layer.start(Setup(*space.search_box(), 4, 100, space.integers, _canonical=space.rounded), np.random.default_rng(0))
    layer.limits, start = (np.empty(0), np.empty(0)), np.array([1, 2, 3, 1.5, 1.5, 0, 1.5, 0])
    layer._begin_descent(start, np.zeros(1), WORST_SCORE)
    assert layer.origin.tolist() == space.rounded(start).tolist()
