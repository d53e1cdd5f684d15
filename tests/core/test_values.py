"""Numbers from a user's code mean the same wherever they enter."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

import mlcc_ray
from mlcc_ray._support.values import reals
from mlcc_ray.problems import Problem

BOX = [(-1, 1)] * 2
SMALL = {"max_evals": 200, "seed": 0, "algorithm": "jade"}


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (np.ma.masked, np.nan),
        ([1, np.ma.masked], [1, np.nan]),
        ([np.ma.array([1, 2], mask=[0, 1]), (np.ma.masked, 4)], [[1, np.nan], [np.nan, 4]]),
        (np.array([Fraction(1, 2), np.ma.masked], object), [0.5, np.nan]),
        ([Decimal(2), True, np.float32(3)], [2, 1, 3]),
    ],
)
def test_a_masked_entry_is_nan_at_any_depth(given, expected):
    np.testing.assert_array_equal(reals(given), expected)


@pytest.mark.parametrize("given", [None, "1", [1, None], [Fraction(1), "2"], 1j, [[1], [1, 2]], {}])
def test_what_is_not_a_real_number_is_refused(given):
    with pytest.raises(TypeError):
        reals(given)


def root(x):
    """At least 1, and masked where the first variable is negative."""
    return 1 + np.ma.sqrt(x[..., 0]) + x[..., 1] ** 2


def told(tell):
    optimizer = mlcc_ray.Optimizer(BOX, **SMALL)
    while not optimizer.done:
        tell(optimizer, optimizer.ask())
    return optimizer.result()


def ran(func, **options):
    return mlcc_ray.run(func, BOX, backend="inline", **SMALL, **options)


@pytest.mark.parametrize(
    "solve",
    [
        lambda: ran(root),
        lambda: ran(root, vectorized=True),
        lambda: ran(Problem(root, BOX)),
        lambda: ran(Problem(root, BOX, vectorized=True)),
        lambda: ran(lambda x: x[0], constraints=lambda x: [-root(x), -1]),
        lambda: told(lambda optimizer, x: optimizer.tell(root(x))),
        lambda: told(lambda optimizer, x: optimizer.tell([root(one) for one in x])),
        lambda: told(lambda optimizer, x: optimizer.tell(x[:, 0], -root(x))),
        lambda: mlcc_ray.differential_evolution(root, BOX, maxiter=5, polish=False, rng=0),
    ],
)
def test_a_masked_point_is_never_the_result(solve):
    result = solve()
    assert result.x[0] >= 0 and np.isfinite(result.fun)
