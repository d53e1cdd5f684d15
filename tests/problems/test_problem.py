"""A user's own named problem."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import Bounds

from mlcc_ray.problems import Problem

BOX = [(-1, 2), (0, 3)]


def sphere(x):
    return np.sum(x**2, axis=-1)


@pytest.mark.parametrize(("vectorized", "shapes"), [(False, [(2,)] * 3), (True, [(1, 2), (2, 2)])])
def test_points_and_batches_reach_the_function_in_the_form_it_takes(vectorized, shapes):
    seen = []
    problem = Problem(lambda x: seen.append(x.shape) or sphere(x), BOX, vectorized=vectorized)
    assert problem([1, 2]) == 5.0
    assert problem([[1, 2], [0, 3]]).tolist() == [5.0, 9.0]
    assert seen == shapes


def test_a_problem_is_named_after_its_function_and_survives_pickling():
    problem = pickle.loads(pickle.dumps(Problem(sphere, BOX, optimum=-1)))
    assert repr(problem) == "Problem(name='sphere', dim=2, optimum=-1.0)"
    assert problem([1, 1]) == 2.0


@pytest.mark.parametrize("bounds", [BOX, np.array(BOX), Bounds([-1, 0], [2, 3]), zip([-1, 0], [2, 3], strict=True)])
def test_every_form_of_bounds_becomes_the_same_array(bounds):
    assert Problem(sphere, bounds).bounds.tolist() == [[-1.0, 2.0], [0.0, 3.0]]


def test_the_callers_bounds_are_copied():
    bounds = np.array(BOX, float)
    problem = Problem(sphere, bounds)
    bounds[0, 0] = -9
    assert problem.bounds[0, 0] == -1


@pytest.mark.parametrize(
    ("arguments", "error", "text"),
    [
        ({"func": 3}, TypeError, "func=3"),
        ({"bounds": [(0, 1), (2, 1)]}, ValueError, r"bounds\[1\]=\(2.0, 1.0\)"),
        ({"bounds": [(0, np.inf)]}, ValueError, r"bounds\[0\].*finite"),
        ({"bounds": [(np.nan, 1)]}, ValueError, r"bounds\[0\].*finite"),
        ({"bounds": (0, 1)}, ValueError, "pair per variable"),
        ({"bounds": []}, ValueError, "pair per variable"),
        ({"bounds": [(0, None)]}, TypeError, "bounds"),
        ({"bounds": [(0, 1), (0,)]}, TypeError, "bounds"),
        ({"name": " "}, ValueError, "name=' '"),
        ({"name": 7}, TypeError, "name=7"),
        ({"optimum": np.nan}, ValueError, "optimum=nan"),
        ({"optimum": -np.inf}, ValueError, "optimum=-inf"),
        ({"optimum": [0, 0]}, TypeError, "optimum="),
        ({"vectorized": "no"}, TypeError, "vectorized='no'"),
    ],
)
def test_a_bad_argument_is_named(arguments, error, text):
    with pytest.raises(error, match=text):
        Problem(**{"func": sphere, "bounds": BOX, **arguments})


@pytest.mark.parametrize("x", [[1j, 0], ["1", "2"], [None, 1]])
def test_a_point_must_hold_real_numbers(x):
    with pytest.raises(TypeError, match="x is the list"):
        Problem(sphere, BOX)(x)


@pytest.mark.parametrize("value", [2, np.float32(2), np.array([2.0]), Fraction(2)])
def test_any_single_real_number_is_a_valid_return(value):
    assert Problem(lambda x: value, BOX)([0, 0]) == 2.0


@pytest.mark.parametrize(
    ("value", "error"), [(None, TypeError), ("1", TypeError), (1j, TypeError), ((1, 2), ValueError)]
)
def test_a_bad_return_fails_on_the_first_point(value, error):
    calls = []
    with pytest.raises(error, match="beam"):
        Problem(lambda x: calls.append(x) or value, BOX, name="beam")(np.zeros((5, 2)))
    assert len(calls) == 1


def test_a_vectorized_function_must_return_a_value_for_each_point():
    with pytest.raises(ValueError, match=r"shape \(\) for 3 point"):
        Problem(np.sum, BOX, vectorized=True)(np.zeros((3, 2)))
