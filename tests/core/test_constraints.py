"""Constraints: their spellings, the order that they impose, and known optima."""

import itertools

import numpy as np
import pytest
from asktell import drive, sphere
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse import csr_array

from mlcc_ray import Optimizer, run
from mlcc_ray.core.ranking import scores
from mlcc_ray.space.constraints import Constraints
from mlcc_ray.space.limits import misses


@pytest.mark.parametrize(
    ("constraints", "violation"),
    [
        (LinearConstraint([[1, 1], [1, -1]], [-np.inf, 0], [3, 5]), 1 + 2),
        (LinearConstraint(csr_array([[1.0, 1.0]]), 0, 4), 0),
        (NonlinearConstraint(lambda x: x**2, 2, 5), 1 + 4),
        (NonlinearConstraint(np.sum, 3, 3), 1),
        (Bounds(0, 2), 1),
        (lambda x: x - 2, 1),
        (lambda x: -np.inf, 0),
        (lambda x: np.nan, np.nan),
        ({"type": "ineq", "fun": lambda x, a: x - a, "args": (1.5,)}, 0.5),
        ([{"type": "eq", "fun": lambda x: x[0] - 1.00005}, Bounds([2, 0], [3, 9])], 1.00005),
    ],
)
def test_each_spelling_gives_the_total_violation(constraints, violation):
    stated, values = Constraints(constraints, 2)(np.array([1.0, 3.0]))
    assert misses(values, *stated.limits()).sum() == pytest.approx(violation, nan_ok=True)


@pytest.mark.parametrize(
    ("constraints", "words"),
    [
        ([np.sum, "x < 1"], r"constraints\[1\]='x < 1' is not a constraint"),
        (LinearConstraint([[1, 1, 1]], 0, 1), "3 columns"),
        (NonlinearConstraint(np.sum, 2, 1), "nothing satisfies"),
        (NonlinearConstraint(np.sum, [0, 0], [1, 1]), "returned 1 values, but has 2 limits"),
        (lambda x: x[0] < 1, "returned True or False"),
    ],
)
def test_a_bad_constraint_is_named(constraints, words):
    with pytest.raises((ValueError, TypeError), match=words):
        Constraints(constraints, 2)(np.zeros(2))


def test_feasible_points_come_first_by_value_and_the_rest_by_violation():
    values = np.array([1e9, -5.0, 3.0, np.inf, -9.0, 0.0])
    violations = np.array([0.0, 2e-300, 0.0, np.inf, 7.0, 1e-300])
    assert scores(values, violations, 0.0).argsort().tolist() == [2, 0, 5, 1, 4, 3]
    assert scores(values, violations, 1.0).argsort().tolist() == [1, 5, 2, 0, 4, 3]


CURVED = NonlinearConstraint(np.prod, 8, 8)


@pytest.mark.parametrize(
    ("algorithm", "constraint", "lower", "optimum"),
    [
        *((name, LinearConstraint([[1, 1, 1]], 3, np.inf), -5, 3) for name in ("auto", "mlccde", "l-shade")),
        *((name, CURVED, 0, 12) for name in ("auto", "mlccde")),
        ("auto", CURVED, -5, 12),  # Four separate sheets, among which one-to-one survival never decides.
    ],
)
def test_the_constrained_optimum_is_found(algorithm, constraint, lower, optimum):
    result = solve(constraint, bounds=[(lower, 5)] * 3, algorithm=algorithm, max_evals=12_000)
    assert result.success
    assert result.fun == pytest.approx(optimum, rel=1e-3)


def test_without_a_feasible_point_the_least_violating_one_is_flagged():
    optimizer = Optimizer([(-1, 1)] * 2, max_evals=3000, target=10, seed=0)
    drive(optimizer, sphere, lambda x: np.column_stack([2 - x[:, 0], x[:, 1] - 5]))
    result = optimizer.result()
    assert (result.success, result.stop) == (False, "max_evals")
    assert result.violation == pytest.approx(1, abs=1e-3)
    assert "No feasible point" in result.message


def solve(constraints, func=lambda x: x @ x, bounds=((-5, 5),) * 3, **options):
    options = {"max_evals": 4000, "seed": 0, "backend": "inline"} | options
    return run(func, bounds, constraints=constraints, **options)


@pytest.mark.parametrize("algorithm", ["auto", "mlccde"])
def test_no_constraints_unit_changes_the_search(algorithm):
    def with_units(a, b, c):
        return solve(
            [
                LinearConstraint(a * np.ones(3), a, a),
                {"type": "eq", "fun": lambda x: b * (x[0] - 2 * x[1])},
                lambda x: c * (1 - x[2]),
            ],
            algorithm=algorithm,
            max_evals=1500,
        )

    plain, scaled = with_units(1, 1, 1), with_units(2.0**-40, 2.0**30, 2.0**12)
    np.testing.assert_array_equal(plain.x, scaled.x)
    np.testing.assert_array_equal(plain.constraint_misses * [2.0**-40, 2.0**30, 2.0**12], scaled.constraint_misses)
    assert plain.success == scaled.success


@pytest.mark.parametrize("total", [1e-9, 1e-3, 1, 1e9])
@pytest.mark.parametrize("form", ["limit", "difference"])
def test_an_equality_holds_in_any_unit_and_its_real_miss_is_reported(total, form):
    equality = NonlinearConstraint(*((np.sum, total, total) if form == "limit" else (lambda x: x.sum() - total, 0, 0)))
    result = solve(equality, lambda x: x @ x / total**2, [(0, total)] * 3)
    assert result.success and result.violation == 0
    assert result.constraint_misses.tolist() == [abs(result.x.sum() - total)]
    assert result.constraint_misses[0] <= 1.0001e-4 * total


def test_a_wide_box_does_not_loosen_an_equality():
    result = solve({"type": "eq", "fun": lambda x: x @ x - 1}, np.sum, [(-100, 100)] * 2)
    assert result.success and result.x @ result.x == pytest.approx(1, abs=2e-4)


def test_the_user_can_state_each_equalitys_tolerance():
    equalities = [LinearConstraint([[1, 0, 0], [0, 1, 0]], 1, 1), lambda x: x[2] - 4]
    result = solve(equalities, equality_tolerance=[0.5, 0.01])
    assert result.success and result.constraint_misses == pytest.approx([0.5, 0.01, 0], abs=1e-3)
    for tolerance, words in [([1, 2, 3], "hold 2 equalities"), (-1, "at least 0"), ("1", "at least 0")]:
        with pytest.raises(ValueError, match=words):
            solve(equalities, equality_tolerance=tolerance)


def test_a_function_may_return_only_the_constraints_that_are_violated():
    result = solve(lambda x: [1 - value for value in x if value < 1])
    assert result.success and result.fun == pytest.approx(3, rel=1e-2)


def test_constraints_count_even_if_the_whole_first_population_fails():
    calls = itertools.count()

    def late(x):
        return 1 - x[:2] if next(calls) >= 25 else 1 / 0

    result = solve(late, algorithm="jade", population_size=20, on_error="skip")
    assert (result.success, result.failures) == (True, 25) and result.fun == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ("offset", "said"), [(0.25, " x misses equalities[sum] by 0.25, where equality_tolerance allows 0.5."), (0, "")]
)
def test_the_message_gives_the_miss_that_a_tolerance_hides(offset, said):
    optimizer = Optimizer([(0, 1)], "shade", max_evals=4, equality_tolerance=0.5, seed=0)
    while not optimizer.done:
        optimizer.tell([{"value": 1, "constraints": [-3], "equalities": {"sum": offset}} for _ in optimizer.ask()])
    assert optimizer.result().message == f"The evaluation budget (max_evals) is spent.{said}"
