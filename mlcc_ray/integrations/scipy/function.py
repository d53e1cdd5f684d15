"""``differential_evolution``: SciPy's arguments, checked and translated."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from mlcc_ray._support.checks import one_of, real_number, whole_number
from mlcc_ray.core.settings import MAX_EVALS
from mlcc_ray.integrations.scipy.constraints import Restrictions
from mlcc_ray.integrations.scipy.evaluation import CountingEvaluator, Energies
from mlcc_ray.integrations.scipy.evolution import Evolution
from mlcc_ray.integrations.scipy.polish import polish_result
from mlcc_ray.integrations.scipy.start import first_population, random_source, read_init
from mlcc_ray.integrations.scipy.strategies import scipy_algorithm
from mlcc_ray.optimizer import make_settings
from mlcc_ray.runtime.options import checked_workers
from mlcc_ray.space.box import make_space

PRESET = "mlcc-si"
"""Not "auto": SciPy's population, result and stopping rule need one population of a fixed size."""
_NAME = "differential_evolution"


def _default(value: Any) -> Any:
    """An equal value that no caller's literal is identical to, so that ``is`` tells a choice from a default."""
    return type("Default", (type(value),), {})(value)


_STRATEGY, _MUTATION, _RECOMBINATION, _UPDATING = map(_default, ("best1bin", (0.5, 1), 0.7, "immediate"))


def differential_evolution(
    func: Callable[..., Any],
    bounds: Any,
    args: Iterable[Any] | None = (),
    strategy: str | Callable[..., Any] = _STRATEGY,
    maxiter: int | None = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: float | tuple[float, float] = _MUTATION,
    recombination: float = _RECOMBINATION,
    rng: Any = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    polish: bool | Callable[..., Any] = True,
    init: str | ArrayLike = "latinhypercube",
    atol: float = 0,
    updating: str = _UPDATING,
    workers: int | Callable[..., Any] = 1,
    constraints: Any = (),
    x0: ArrayLike | None = None,
    *,
    integrality: ArrayLike | None = None,
    vectorized: bool = False,
    seed: Any = None,
) -> OptimizeResult:
    """Minimise ``func`` within ``bounds``, in place of :func:`scipy.optimize.differential_evolution`.

    >>> from scipy.optimize import rosen
    >>> differential_evolution(rosen, [(0, 2)] * 3, rng=1).x.round(6)
    array([1., 1., 1.])

    Arguments and result follow SciPy 1.17, also where :func:`mlcc_ray.run` does not:

    - ``popsize`` is multiplied by the number of free variables, and ``tol`` and ``atol`` stop the search early.
      ``success`` says that they did, at a feasible point.
    - A ``vectorized`` function gets points as columns, and ``nfev`` then counts calls.
    - Without a seed it draws from NumPy's global generator. A seed repeats a run, but not SciPy's run with that seed.
    - The search does not evaluate infeasible points. An equality must hold exactly, so it relies on polishing.
    - ``callback`` has SciPy's two forms, and Ctrl-C raises.

    It differs from SciPy in the arguments below, and in these ways:

    - Of two infeasible points, the one with the smaller sum of violations wins. NaN from a constraint is a violation.
    - NaN or minus infinity from ``func`` is a failed point, reported as infinity. It is never the best.
    - A ``TypeError`` or ``ValueError`` from ``func`` reaches you as it is.
    - Reversed bounds, a negative ``maxiter``, an unknown ``updating`` or too few members for the strategy are refused
      before any evaluation, in this package's words.
    - ``nit`` counts populations' worth of trials. An MLCC generation has a few more, so now and then one completes two
      iterations, and the callback sees the same population twice.

    Parameters
    ----------
    strategy, mutation, recombination
        Leave all three out to search with MLCC. Passing any, even with its default value, selects
        SciPy's operator. A callable ``strategy`` finds the best member in row 0, and the other two warn beside it.
    maxiter
        The search tries at most ``(maxiter + 1) * population`` points. MLCC paces itself by that budget, so a
        short run is not the start of a longer one.
    updating
        Always ``"deferred"``: a generation is evaluated as one batch. Asking for ``"immediate"`` warns once, as does
        the default beside ``workers`` or ``vectorized``.
    workers
        A number other than 1 evaluates on Ray actors, so lambdas work. A map-like is called as in SciPy.
    polish
        Never calls ``func`` or a constraint outside the bounds, and never trades a feasible point for one
        that breaks an inequality. Integer variables are held, and along those a method sees no slope, which can make
        "trust-constr" stop sooner. A callable's objective includes ``args`` unless it passes its own, and ``nfev``
        counts its calls.
    """
    if not callable(func):
        raise TypeError(f"func={func!r} is not callable. Pass a function of a point.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback={callback!r} is not callable. Pass a function of intermediate_result.")
    if args is not None and not np.iterable(args):
        raise TypeError(f"args={args!r} is not a tuple. Write args=({args!r},).")
    workers = workers if callable(workers) else checked_workers(workers, ", or a function like map")
    tol, atol = real_number("tol", tol), real_number("atol", atol)
    iterations = 1000 if maxiter is None else whole_number("maxiter", maxiter, 0)
    whole = np.asarray(integrality, dtype=bool) if np.any(np.asarray(integrality)) else None
    bounds = list(bounds) if isinstance(bounds, zip | map) else bounds
    space = make_space(bounds, whole)
    init, size = read_init(init, popsize, space)
    source = random_source(rng, seed)
    vectorized = _settle_batches(updating, workers != 1, bool(vectorized))
    restrictions = Restrictions(constraints, len(space.lower), vectorized)

    tuned = mutation is not _MUTATION or recombination is not _RECOMBINATION
    if tuned and callable(strategy):
        warnings.warn(f"{_NAME}: mutation and recombination have no effect on a callable strategy.", stacklevel=2)
    classic = tuned or strategy is not _STRATEGY
    algorithm = scipy_algorithm(strategy, mutation, recombination, size, space, source) if classic else PRESET
    budget, seed = min((iterations + 1) * size, MAX_EVALS), int.from_bytes(source.bytes(8))
    settings = make_settings(bounds, algorithm, max_evals=budget, population_size=size, seed=seed, integrality=whole)
    members = first_population(init, size, x0, space, np.random.default_rng(settings.seed))
    settings = dataclasses.replace(settings, x0=members)

    energies = Energies(func, () if args is None else tuple(args), vectorized, workers)
    with contextlib.closing(CountingEvaluator(energies, restrictions, workers, size)) as evaluator:
        result = Evolution(settings, evaluator).run(tol, atol, callback, disp)
        if polish:
            polish_result(result, polish, space, evaluator, disp)
    if result.get("maxcv", 0) != 0:
        result.update(success=False, message=f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}")
    elif not np.isfinite(result.fun):
        result.update(success=False, message=f"{result.message} No evaluation gave a finite value.")
    return result


def _settle_batches(updating: str, parallel: bool, vectorized: bool) -> bool:
    """Warn of each option that gives way, as SciPy does, and return whether to call ``func`` on columns."""
    immediate = one_of("updating", updating, ["immediate", "deferred"]) == "immediate"
    if immediate and (parallel or vectorized or updating is not _UPDATING):
        cause = "the 'workers' keyword" if parallel else "the 'vectorized' keyword" if vectorized else "mlcc_ray"
        warnings.warn(
            f"{_NAME}: {cause} has overridden updating='immediate', as each generation is evaluated in one batch. "
            "Pass updating='deferred'.",
            stacklevel=3,
        )
    if parallel and vectorized:
        warnings.warn(f"{_NAME}: the 'workers' keyword overrides 'vectorized'. Pass only one of them.", stacklevel=3)
    return vectorized and not parallel
