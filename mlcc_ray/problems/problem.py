"""An objective together with its box, its name and its optimal value."""

import math
import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np

from mlcc_ray._support.checks import real_number
from mlcc_ray._support.types import Floats
from mlcc_ray._support.values import reals


class Problem:
    """A function to minimise over a box, which `run` and `sweep` accept on its own.

    Calling it on a point of shape (D,) gives a float, and on points of shape (n, D) an array of n values. Its
    arguments are also its attributes, and ``dim`` is D.

    >>> bowl = Problem(lambda x: 3 + x @ x, [(-5, 5)] * 2, name="bowl", optimum=3)
    >>> bowl([1, 2])
    8.0

    Parameters
    ----------
    func
        The objective. It takes one point, or an (n, D) array if ``vectorized`` is true.
    bounds
        A (lower, upper) pair per variable, or SciPy's ``Bounds``. Kept as a read-only (D, 2) array.
    name
        What results call the problem. By default the name of ``func``.
    optimum
        The lowest value of ``func``, from which a sweep measures errors. Optimizers never see it.
    constraints
        As in `run`. A sweep lets an equality be missed by 1e-4; for another tolerance, state it as a band.
    """

    constraints: Any = None
    instance: int | None = None
    """Which variant of a suite's function this is, if the suite has several."""

    def __init__(
        self,
        func: Callable[..., Any],
        bounds: Any,
        name: str | None = None,
        optimum: float = 0.0,
        vectorized: bool = False,
        *,
        constraints: Any = None,
    ) -> None:
        if not callable(func):
            raise TypeError(f"func={reprlib.repr(func)} is not callable. Pass the objective function itself.")
        if name is None:
            name = str(getattr(func, "__name__", type(func).__name__))
        if not isinstance(name, str):
            raise TypeError(f"name={name!r} is not text. Use a string such as 'beam'.")
        if not name.strip():
            raise ValueError(f"name={name!r} is blank. Use a string such as 'beam'.")
        if not isinstance(vectorized, bool | np.bool_):
            raise TypeError(f"vectorized={vectorized!r} is not allowed. Use True or False.")
        self.optimum = real_number("optimum", optimum)
        if math.isinf(self.optimum):
            raise ValueError(f"optimum={optimum!r} is not finite. Leave it at 0 if it is unknown.")
        self.func = func
        self.bounds = _box(bounds)
        self.dim = len(self.bounds)
        self.name = name
        self.vectorized = bool(vectorized)
        self.constraints = constraints

    def __repr__(self) -> str:
        return f"Problem(name={self.name!r}, dim={self.dim}, optimum={self.optimum!r})"

    def __call__(self, x: Any) -> Any:
        points = x if type(x) is np.ndarray and x.dtype == _FLOAT else _real_numbers("x", x)
        if points.ndim == 2 and points.shape[1] == self.dim:
            return self._values(points)
        if points.shape == (self.dim,):
            return float(self._values(points[None])[0])
        raise ValueError(
            f"x has shape {points.shape}, but {self.name} has {self.dim} variables. "
            f"Use ({self.dim},) for one point or (n, {self.dim}) for n."
        )

    def _values(self, points: Floats) -> Floats:
        if self.vectorized:
            return self._returned(self.func(points), len(points))
        return np.array([self._returned(self.func(point), 1)[0] for point in points])

    def _returned(self, result: Any, count: int) -> Floats:
        if type(result) is np.ndarray and result.shape == (count,) and result.dtype == _FLOAT:
            return result
        values = _real_numbers(f"The return of {self.name}", result)
        if values.size != count or values.squeeze().ndim > 1:
            raise ValueError(
                f"{self.name} returned shape {values.shape} for {count} point(s). Return one number a point; "
                f"with vectorized={self.vectorized} it is given {'(n, D)' if self.vectorized else '(D,)'}."
            )
        return values.reshape(count)


_FLOAT = np.dtype(np.float64)


def _real_numbers(what: str, value: Any) -> Floats:
    try:
        return reals(value)
    except TypeError as error:
        raise TypeError(
            f"{what} is the {type(value).__name__} {reprlib.repr(value)}. Use real numbers only."
        ) from error


def _box(bounds: Any) -> Floats:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    box = _real_numbers("bounds", list(bounds) if isinstance(bounds, zip | map) else bounds)
    if box.ndim != 2 or box.shape[1] != 2 or not len(box):
        raise ValueError(
            f"bounds has shape {box.shape}. Use one (lower, upper) pair per variable, such as [(-5, 5)] * 3."
        )
    for index, (lower, upper) in enumerate(box.tolist()):
        if not -math.inf < lower <= upper < math.inf:
            raise ValueError(f"bounds[{index}]=({lower}, {upper}) must be two finite limits, the lower first.")
    box.flags.writeable = False
    return box
