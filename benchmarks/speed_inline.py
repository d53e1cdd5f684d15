"""Comparisons within one process. Each group yields (label, goal, unit, numerator, denominator)."""

import functools
import itertools
import time
from unittest import mock

import minionpy
import numpy as np
import pygmo
from peers import on_lists
from scipy.optimize import NonlinearConstraint, differential_evolution

import mlcc_ray
from mlcc_ray.core import fused
from mlcc_ray.presets import PRESETS
from mlcc_ray.problems import cec2014

DIM, SIZE, BUDGET = 30, 150, 300_000
BOX = [(-100.0, 100.0)] * DIM
PER_EVAL = "us per evaluation"


def sphere(points):
    return np.einsum("ij,ij->i", points, points)


def per_evaluation(optimise, func, budget):
    """Microseconds per point that ``optimise`` sent to the batch function ``func``, counted here."""
    count = 0

    def counted(points):
        nonlocal count
        count += len(points)
        return func(points)

    start = time.perf_counter()
    optimise(counted)
    seconds = time.perf_counter() - start
    if abs(count - budget) > 0.01 * budget:
        raise RuntimeError(f"An optimizer used {count} evaluations of {budget}.")
    return 1e6 * seconds / count


def ours(func=sphere, algorithm="mlcc-si", dim=DIM, size=SIZE, budget=BUDGET):
    """A measurement of an inline run, with its kernels loaded."""
    run = functools.partial(
        mlcc_ray.run, bounds=BOX[:1] * dim, algorithm=algorithm, population_size=size, vectorized=True,
        backend="inline", progress=False,
    )  # fmt: skip
    run(func, max_evals=min(budget, 30_000))
    return lambda: per_evaluation(lambda counted: run(counted, max_evals=budget), func, budget)


def scipy_de(func, budget, **mode):
    generations = budget // SIZE - 1
    differential_evolution(func, BOX, popsize=SIZE // DIM, maxiter=generations, tol=0, atol=-1, polish=False, **mode)


def scipy_vectorised(budget=BUDGET):
    def optimise(func):
        scipy_de(lambda columns: func(columns.T), budget, vectorized=True, updating="deferred")

    return per_evaluation(optimise, sphere, budget)


def minion_lshade():
    def optimise(func):
        options = {"x_tol": -1.0, "f_tol": -1.0}
        minionpy.LSHADE(on_lists(func), BOX, maxevals=BUDGET, options=options).optimize()

    return per_evaluation(optimise, sphere, BUDGET)


def mean_of(count, measure):
    """As long as one run of a slower peer, so that the machine's hiccups hit both sides alike."""
    return lambda: np.mean([measure() for _ in range(count)])


def beside_the_peers():
    auto = mean_of(7, ours(algorithm="auto", size=None))
    yield "Sphere: SciPy's vectorised DE / mlcc-si", ">= 20", PER_EVAL, scipy_vectorised, mean_of(20, ours())
    for function in (1, 9):
        theirs, own = functools.partial(pygmo_sade, function, BUDGET), mean_of(3, ours(cec2014(function, dim=DIM)))
        yield f"CEC2014 F{function}: pygmo's sade / mlcc-si", ">= 2.5", PER_EVAL, theirs, own
    yield "Sphere: SciPy's vectorised DE / auto", ">= 7", PER_EVAL, scipy_vectorised, auto


def in_the_fused_calls():
    """Microseconds per evaluation that a run spends in its two compiled calls."""
    seconds = 0.0

    def timed(call):
        def measured(*arguments):
            nonlocal seconds
            start = time.perf_counter()
            returned = call(*arguments)
            seconds += time.perf_counter() - start
            return returned

        return measured

    measure, unchecked = ours(), fused.unchecked
    with mock.patch.object(fused, "unchecked", lambda call: timed(unchecked(call))):
        measure()
    return 1e6 * seconds / BUDGET


def on_the_sphere():
    for budget in (1_500, 15_000):
        theirs = mean_of(BUDGET // budget // 10, functools.partial(scipy_vectorised, budget))
        own = mean_of(BUDGET // budget, ours(budget=budget))
        yield f"Sphere, {budget:,} evaluations: SciPy's vectorised DE / mlcc-si", "", PER_EVAL, theirs, own
    yield "Sphere: mlcc-si / its two compiled calls", "", PER_EVAL, mean_of(5, ours()), mean_of(5, in_the_fused_calls)
    yield "Sphere: minionpy's L-SHADE / mlcc-si", ">= 5", PER_EVAL, minion_lshade, mean_of(10, ours())


def pygmo_sade(function, budget):
    """All in native code, so pygmo's own counter is the only one that does not slow it down."""
    problem = pygmo.problem(pygmo.cec2014(prob_id=function, dim=DIM))
    algorithm = pygmo.algorithm(pygmo.sade(gen=budget // SIZE - 1, ftol=0, xtol=0))
    start = time.perf_counter()
    population = algorithm.evolve(pygmo.population(problem, SIZE))
    return 1e6 * (time.perf_counter() - start) / population.problem.get_fevals()


def on_cec():
    runs = [ours(cec2014(function, dim=DIM), budget=15_000) for function in range(1, 31)]
    yield (
        "All 30, 15,000 evaluations each: pygmo's sade / mlcc-si", ">= 6", PER_EVAL,
        lambda: np.mean([pygmo_sade(function, 15_000) for function in range(1, 31)]),
        lambda: np.mean([run() for run in runs]),
    )  # fmt: skip


def evaluators():
    points = np.random.default_rng(0).uniform(-100, 100, (SIZE, DIM))
    mine = [cec2014(function, dim=DIM) for function in range(1, 31)]
    theirs = [minionpy.CEC2014Functions(function, DIM) for function in range(1, 31)]
    for own, other in zip(mine, theirs, strict=True):
        np.testing.assert_allclose(own(points), other(points.tolist()), rtol=1e-9)

    def measure(functions, batch):
        start = time.perf_counter()
        for function in functions:
            for _ in range(10):
                function(batch)
        return 1e6 * (time.perf_counter() - start) / (10 * SIZE * len(functions))

    label = "CEC2014 values in batches of 150: minionpy / ours"
    yield label, ">= 10", "us per value", lambda: measure(theirs, points.tolist()), lambda: measure(mine, points)


def point_by_point():
    def measure(optimise):
        count = 0

        def func(x):
            nonlocal count
            count += 1
            return x.dot(x)

        start = time.perf_counter()
        optimise(func)
        return 1e6 * (time.perf_counter() - start) / count

    options = {"population_size": SIZE, "max_evals": 60_000, "backend": "inline", "progress": False}
    yield (
        "Python objective, point by point: SciPy's default / mlcc-si", ">= 10", PER_EVAL,
        lambda: measure(lambda func: scipy_de(func, 60_000)),
        lambda: measure(lambda func: mlcc_ray.run(func, BOX, "mlcc-si", **options)),
    )  # fmt: skip


def own_time():
    """CPU time on plain Python functions in 10 variables."""
    functions = {
        "Rastrigin": lambda x: np.sum(x * x + 10 - 10 * np.cos(2 * np.pi * x)),
        "Rosenbrock": lambda x: np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
        "Sphere": lambda x: np.sum(x * x),
    }
    box, limit = [(-5, 5)] * 10, NonlinearConstraint(lambda x: x[0] + x[1], 1, np.inf)

    def cpu_time(optimise, *arguments, **options):
        def measure():
            start = time.process_time()
            optimise(*arguments, **options)
            return 1e3 * (time.process_time() - start)

        return measure

    for (name, func), budget, constraints in itertools.product(functions.items(), (1_500, 15_000), ((), limit)):
        own = cpu_time(
            mlcc_ray.run, func, box, max_evals=budget, constraints=constraints, backend="inline", progress=False
        )
        whole = {"maxiter": budget // 150 - 1, "tol": 0, "atol": -1, "polish": False}
        theirs = cpu_time(differential_evolution, func, box, constraints=constraints, **whole)
        own()
        label = f"{name}, {budget:,}{', constrained' if constraints else ''}: auto / SciPy's DE"
        yield label, "<= 4" if budget == 1_500 else "<= 1", "ms of CPU time", own, theirs


def scaling():
    wide = ours(dim=10 * DIM)
    unit = "us per evaluation of 30 coordinates"
    yield "Ten times the dimension / base", "<= 1.5", unit, lambda: wide() / 10, ours()
    yield "Ten times the population / base", "<= 1.5", unit, ours(size=10 * SIZE), ours()
    yield "Ten times the budget / base", "<= 1.5", unit, ours(budget=10 * BUDGET), ours()


def presets():
    def suite(algorithm, size):
        runs = [ours(cec2014(function, dim=DIM), algorithm, size=size) for function in (1, 9, 17, 24)]
        return lambda: np.mean([run() for run in runs])

    yield "Sphere: auto / mlcc-si", "<= 5", PER_EVAL, ours(algorithm="auto", size=None), ours()
    yield "CEC2014 F1, F9, F17, F24: auto / mlcc-si", "<= 5", PER_EVAL, suite("auto", None), suite("mlcc-si", SIZE)
    problem = cec2014(9, dim=DIM)
    for name, preset in PRESETS.items():
        if len(preset.algorithm.layers) == 1 and name != "shade":
            fixed = mlcc_ray.MLCC(preset.algorithm.layers, survival=preset.algorithm.survival)
            goal = "" if name in ("cobide", "cma-es") else "<= 3"  # These two work in an eigenbasis.
            sides = (ours(problem, algorithm, budget=100_000) for algorithm in (fixed, "shade"))
            yield f"F9, 150 members: {name} / shade", goal, PER_EVAL, *sides


GROUPS = {
    "sphere": on_the_sphere, "cec": on_cec, "evaluators": evaluators, "pointwise": point_by_point,
    "scaling": scaling, "presets": presets, "own-time": own_time,
}  # fmt: skip
