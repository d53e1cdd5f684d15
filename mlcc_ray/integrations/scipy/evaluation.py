"""Calling an objective by SciPy's conventions: here, through a map, on Ray workers or a batch at once."""

import contextlib
import math
import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic
from typing import Any

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray._support.values import reals
from mlcc_ray.integrations.scipy.constraints import Restrictions
from mlcc_ray.runtime.evaluator import Evaluator, open_evaluator
from mlcc_ray.runtime.objective import SLICE, Objective


@dataclass(frozen=True)
class PointFunction:
    """The objective of one point, with its ``args``. A class, so that a process pool's map can pickle it."""

    func: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Floats) -> float:
        returned = self.func(x, *self.args)
        if isinstance(returned, float):
            return returned
        return float(_numbers(returned, 1, "func(x, *args) must return a scalar value")[0])


class Energies:
    """Evaluates points, one a row, without Ray, and counts as SciPy does: a vectorised call is one evaluation."""

    def __init__(self, func: Callable[..., Any], args: tuple[Any, ...], vectorized: bool, workers: Any) -> None:
        self.func, self.args, self.vectorized = func, args, vectorized
        self.mapper = workers if callable(workers) else _in_turn
        self.nfev = 0

    def __call__(self, points: Floats) -> Floats:
        count = len(points)
        if self.vectorized:
            self.nfev += 1
            rule = f"The vectorized function gets points as columns, here {points.T.shape}, and must return ({count},)"
            return _numbers(self.func(points.copy().T, *self.args), count, rule)
        self.nfev += count
        returned = self.mapper(PointFunction(self.func, self.args), points.copy())
        values = list(returned) if np.iterable(returned) else returned
        return _numbers(values, count, f"workers(func, points) must return a value for each of the {count} points")


class CountingEvaluator:
    """Evaluates here or on Ray workers, and has ``energies`` count the calls in either case."""

    def __init__(self, energies: Energies, restrictions: Restrictions, workers: Any, size: int) -> None:
        self.energies, self.restrictions = energies, restrictions
        self.on_ray = not callable(workers) and workers != 1
        self.inner: Evaluator = (
            open_evaluator(Objective(PointFunction(energies.func, energies.args)), workers, math.inf, {}, size, size)
            if self.on_ray
            else open_evaluator(Objective(energies, vectorized=True))
        )

    def __getattr__(self, name: str) -> Any:
        return getattr(self.inner, name)

    def value(self, x: Floats) -> float:
        """The objective at one point, feasible or not."""
        self.submit(np.zeros(1, np.int64), x[None])
        while True:
            evaluated, abort = self.inner.collect(monotonic() + SLICE, math.inf)
            if abort is not None:
                raise abort.error
            if len(evaluated):
                return float(evaluated.values[0])

    def submit(self, ids: Ints, points: Floats) -> None:
        self.energies.nfev += len(ids) * self.on_ray
        self.inner.submit(ids, points)


def _in_turn(function: PointFunction, points: Floats) -> list[float]:
    return [function(x) for x in points]  # Unlike map, this does not take the objective's StopIteration for an end.


def _numbers(returned: Any, count: int, rule: str) -> Floats:
    """``count`` real numbers in any shape. The error has SciPy's type, which programs may catch."""
    with contextlib.suppress(TypeError, ValueError):
        return reals(returned).reshape(count)
    raise RuntimeError(f"{rule}, not {reprlib.repr(returned)} ({type(returned).__name__}).")
