"""Reading the arguments of ``tell`` and ``observe``."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray._support.values import reals
from mlcc_ray.core.evaluated import Evaluated
from mlcc_ray.core.returned import Collector, Reader, read_rows
from mlcc_ray.space.limits import at_most_zero


def read_told(ids: Ints, values: Any, violations: Any, dim: int, seconds: float, reader: Reader) -> Evaluated:
    """Read the arguments of a ``tell`` for the points with these ids."""
    count, times = len(ids), np.full(len(ids), seconds)
    numbered = None if violations is None else _told_violations(violations, count)
    if isinstance(values, Mapping) or (reader and not isinstance(values, list | tuple)):
        values = read_rows(values, (count, dim), reader)
    elif not reader and not (
        isinstance(values, list | tuple) and any(issubclass(kind, Mapping) for kind in set(map(type, values)))
    ):
        evaluated = Evaluated(ids, _told_values(values, count), times)
        if numbered is not None:
            evaluated.set_constraints(at_most_zero(numbered.shape[1]), numbered)
        return evaluated
    _told_values(np.empty(len(values)), count)
    collector = Collector(reader)
    for row, one in enumerate(values):
        collector.add(one, None if numbered is None else (at_most_zero(numbered.shape[1]), numbered[row]))
    return collector.evaluated(ids, times)


def _told_values(values: Any, count: int) -> Floats:
    array = _told_numbers("values", values)
    if array.shape not in {(count,), (count, 1)}:
        got = f"{len(array)} values" if array.ndim == 1 else f"values of shape {array.shape}"
        fits = " For residuals, make the Optimizer with least_squares=True." * (array.ndim > 1)
        raise ValueError(f"tell got {got} for the {count} points of the last ask. Pass one for each.{fits}")
    return array.reshape(count)


def _told_violations(violations: Any, count: int) -> Floats:
    array = _told_numbers("violations", violations)
    if array.ndim not in (1, 2) or len(array) != count:
        raise ValueError(
            f"tell got violations of shape {array.shape} for the {count} points of the last ask. Pass one "
            "number for each, or one row with a number per constraint; 0 or less means satisfied."
        )
    return np.where(array == np.inf, np.nan, array).reshape(count, array.size // count)


def _told_numbers(argument: str, given: Any) -> Floats:
    try:
        return reals(given)
    except TypeError as error:
        advice = "Pass real numbers, with NaN for an evaluation that failed."
        raise TypeError(f"tell cannot read its {argument} ({error}). {advice}") from None
