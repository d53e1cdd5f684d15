"""The local search at the end, which calls none of the user's functions outside the bounds."""

import copy
import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult, minimize

from mlcc_ray._support.types import Floats
from mlcc_ray.integrations.scipy.evaluation import CountingEvaluator, Energies
from mlcc_ray.space.box import Space


def polish_result(result: OptimizeResult, polish: Any, space: Space, evaluator: CountingEvaluator, disp: bool) -> None:
    """Start a local search at ``result.x``, and put what it finds into ``result`` if that is better."""
    energies, restrictions = evaluator.energies, evaluator.restrictions
    integers = np.zeros(len(result.x), bool) if space.integers is None else space.integers
    lower, upper = np.where(integers, result.x, space.lower), np.where(integers, result.x, space.upper)
    infeasible = result.get("maxcv", 0) > 0
    if (lower == upper).all() or not (infeasible or np.isfinite(result.fun)):
        return
    if infeasible:
        warnings.warn(
            "differential_evolution found no feasible point, so polishing starts from the least violating one.",
            stacklevel=3,
        )

    def inside(function: Callable[..., Any]) -> Callable[..., Any]:
        # trust-constr steps over bounds, and so may a user's method. The transposes allow for columns of points.
        return lambda x, *rest: function(np.clip(np.transpose(x), lower, upper).T, *rest)

    objective: Callable[..., Any]
    if callable(polish):
        method, objective = polish, functools.partial(_as_written, energies)
    else:
        name = "trust-constr" if restrictions else "L-BFGS-B"
        method, objective = functools.partial(minimize, method=name), evaluator.value
        if disp:
            print(f"Polishing solution with '{name}'")
    constraints = [_for_minimize(one, len(lower), inside) for one in restrictions.given]
    found = method(inside(objective), result.x.copy(), bounds=Bounds(lower, upper), constraints=constraints)
    if not isinstance(found, OptimizeResult):
        raise ValueError(
            f"The result from a user defined polishing function must be an OptimizeResult, not {type(found).__name__}."
        )
    result.nfev = energies.nfev
    x, fun = np.clip(found.x, lower, upper), np.float64(np.asarray(found.fun).item())
    if not (found.success and np.isfinite(fun)):
        return
    if (restrictions.lenient(x), fun) < (restrictions.lenient(result.x), result.fun):
        result.update(restrictions.fields(x), x=x, fun=fun, jac=found.get("jac"))
        result.population[0], result.population_energies[0] = x, fun


def _as_written(energies: Energies, x: Floats, *args: Any) -> Any:
    """The objective for a user's method. SciPy leaves it to that method to pass ``args``, so it may."""
    energies.nfev += 1
    return energies.func(x, *(args or energies.args))


def _for_minimize(constraint: Any, dim: int, inside: Callable[..., Any]) -> Any:
    if isinstance(constraint, Bounds):
        return LinearConstraint(np.eye(dim), constraint.lb, constraint.ub)
    if isinstance(constraint, NonlinearConstraint):
        constraint = copy.copy(constraint)
        for name in ("fun", "jac", "hess"):
            if callable(function := getattr(constraint, name)):
                setattr(constraint, name, inside(function))
    return constraint
