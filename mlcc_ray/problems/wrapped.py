"""The suites that other packages compute: BBOB by COCO, CEC2011 by minionpy and CEC2006 by pygmo."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlcc_ray._support.checks import whole_number
from mlcc_ray._support.optional import optional
from mlcc_ray._support.types import Floats
from mlcc_ray.problems.problem import Problem

EQUALITY_TOLERANCE = 1e-4
"""An equality holds within this distance, as in the CEC competitions on constrained problems."""
MOST_INSTANCES = 100_000
# Where minionpy's box is not that of the published results: (variable, side) and the limit.
_CEC2011_LIMITS = {3: {(0, 0): 0.6}, 21: {(0, 1): 2300.0, (1, 1): 4.05}}


def bbob(function: int, dim: int = 10, instance: int = 1) -> Problem:
    """Return function 1 to 24 of the noiseless BBOB suite, in 2 to 40 dimensions, as COCO computes it.

    The box is [-5, 5]. Each instance has its own shift, rotation and optimal value.
    """
    function = whole_number("function", function, 1, 24)
    dim = whole_number("dim", dim, 2, 40)
    instance = whole_number("instance", instance, 1, MOST_INSTANCES)
    optimum = _coco(function, dim, instance).best_value()
    problem = Problem(_Bbob(function, dim, instance), [(-5, 5)] * dim, f"bbob:{function}", optimum, vectorized=True)
    problem.instance = instance
    return problem


def cec2011(function: int, dim: int | None = None) -> Problem:
    """Return real-world problem 1 to 22 of CEC2011, except 4, as minionpy computes it. Each has its own dimension.

    The optima are unknown, so ``optimum`` is 0 and a sweep's errors are the values themselves.

    The organisers' program needs MATLAB and was not run. These checks were made in its place:

    - 2, 5 to 8, 10 and 12 agree at random points with the formulas of that program, written again in NumPy.
    - 3, 13 to 19, 21 and 22 give the values that DIRECTGOLib lists for its points. So does 11, apart from the penalty
      that comes from two loss coefficients, which DIRECTGOLib has as 0 and the organisers do not.
    - 1 is 0 at the target sound. 9 is unchecked, and so is 20, which is the same function as 18.

    Problem 12 has 240 variables, where many papers count 216: the tenth generator, which is fixed at 55, is a variable
    from 55 to 55.1 with a penalty for all above 55. For 3 and 21 we use the boxes of the published results, which
    differ from minionpy's: [0.6, 0.9], and the upper limits 2300 and 4.05. Problem 4 is left out, as minionpy gives
    27.8 instead of 13.77 at its best known point.
    """
    function = whole_number("function", function, 1, 22)
    if function == 4:
        raise ValueError(
            "cec2011:4 is not offered. The organisers' value is a sum over the steps of MATLAB's ode45, and "
            "minionpy's version is another function. Leave it out."
        )
    bounds = np.array(_minion(function).get_bounds())
    for place, limit in _CEC2011_LIMITS.get(function, {}).items():
        bounds[place] = limit
    return _of_dim(Problem(_Cec2011(function), bounds, f"cec2011:{function}", vectorized=True), dim)


def cec2006(function: int, dim: int | None = None) -> Problem:
    """Return the constrained problem g01 to g24 of CEC2006, as pygmo computes it. Each has its own dimension.

    ``optimum`` is the value at the organisers' best known point. Equalities hold within 1e-4.

    All 24 are tested against the organisers' list, to six decimals. No feasible point of g20 is known, and g17 has a
    slightly better point than the listed one, so its error can be negative. A sweep's ``violation`` is a sum, where
    the competition reports a mean.
    """
    from scipy.optimize import NonlinearConstraint

    function = whole_number("function", function, 1, 24)
    inner, best = _pygmo(function)
    equal = np.arange(inner.get_nc()) < inner.get_nec()
    limits = np.where(equal, -EQUALITY_TOLERANCE, -np.inf), np.where(equal, EQUALITY_TOLERANCE, 0.0)
    problem = Problem(
        _Cec2006(function),
        np.transpose(inner.get_bounds()),
        f"cec2006:{function}",
        inner.fitness(best)[0],
        vectorized=True,
        constraints=NonlinearConstraint(_Cec2006Constraints(function), *limits),
    )
    return _of_dim(problem, dim)


def _of_dim(problem: Problem, dim: int | None) -> Problem:
    if dim not in (None, problem.dim):
        raise ValueError(f"dim={dim!r} is not offered for {problem.name}, which has {problem.dim}. Leave it out.")
    return problem


# The objectives hold only numbers, so that they pickle. Each process makes the packages' objects for itself.


@dataclass(frozen=True)
class _Bbob:
    function: int
    dim: int
    instance: int

    def __call__(self, points: Floats) -> Floats:
        return _coco(self.function, self.dim, self.instance)(np.array(points, order="C"))  # It must be writable.


@dataclass(frozen=True)
class _Cec2011:
    function: int

    def __call__(self, points: Floats) -> Floats:
        values, finite = np.full(len(points), np.nan), np.isfinite(points).all(axis=1)
        if finite.any():
            values[finite] = _minion(self.function)(points[finite].tolist())
        return values


@dataclass(frozen=True)
class _Cec2006:
    function: int

    def __call__(self, points: Floats) -> Floats:
        fitness = _pygmo(self.function)[0].fitness
        return np.array([fitness(x)[0] for x in points], float)


@dataclass(frozen=True)
class _Cec2006Constraints:
    function: int

    def __call__(self, x: Floats) -> Floats:
        return _pygmo(self.function)[0].fitness(x)[1:]


@functools.lru_cache(maxsize=256)
def _coco(function: int, dim: int, instance: int) -> Any:
    return optional("cocoex", "The suite bbob").BareProblem("bbob", function, dim, instance)


@functools.cache
def _minion(function: int) -> Any:
    return optional("minionpy", "The suite cec2011").CEC2011Functions(function)


@functools.cache
def _pygmo(function: int) -> tuple[Any, Floats]:
    """The problem, and its best known point."""
    pygmo = optional("pygmo", "The suite cec2006")
    definition = pygmo.cec2006(function)
    return pygmo.problem(definition), definition.best_known()
