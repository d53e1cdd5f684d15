"""An axis for errors, which may span many powers of ten, be zero or be negative."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mlcc_ray._support.types import Floats
from mlcc_ray.experiments.reporting.statistics import ZERO, settled

_FLOOR = math.log10(ZERO)
_LARGEST = 1e300  # Beyond this, Matplotlib's margins overflow.


def scale_errors(axes: Any, series: Sequence[Floats], log_from: float) -> list[Floats]:
    """Set up the axis, logarithmic if the errors span this ratio, and return where they lie on it."""
    from matplotlib.ticker import MaxNLocator

    series = [np.where(np.abs(values) < _LARGEST, settled(values), np.nan) for values in series]
    known = np.concatenate([values[np.isfinite(values)] for values in series])
    axes.grid(axis="y")
    if not known.size or np.ptp(known) <= 1e-9 * abs(known[0]):
        value = known[0] if known.size else 0.0
        axes.set_ylim(value - 1 - abs(value), value + 1 + abs(value))
        axes.set_yticks([value], [f"{value:.5g}" if known.size else "inf"])
        return series
    if known.min() < 0 or known.max() < log_from * max(known.min(), ZERO):
        digits = 2 + max(2, math.ceil(math.log10(np.abs(known).max() / np.ptp(known))))
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
        axes.yaxis.set_major_formatter(lambda value, _: f"{value:.{digits}g}")
        return series
    low, high = np.log10([max(known.min(), ZERO), known.max()])  # Zero sits at the reporting threshold.
    axes.set_autoscaley_on(False)
    axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    ticks = _log_ticks(low, high)
    axes.set_yticks(list(ticks), ticks.values())
    return [np.log10(np.maximum(values, ZERO)) for values in series]


def _log_ticks(low: float, high: float) -> dict[float, str]:
    """A few round numbers between two powers of ten, by their logarithm."""
    span = high - low
    factors = (1, 2, 5) if span < 1.5 else (1, 3) if span < 2.5 else (1,)
    ticks = {}
    for power in range(math.floor(low) if span < 2.5 else math.ceil(low), math.floor(high) + 1, math.ceil(span / 4.5)):
        for factor in factors:
            if low <= (place := power + math.log10(factor)) <= high:
                plain = span < 4.5 and -3 < power < 4
                ticks[place] = "0" if place == _FLOOR else f"{factor * 10.0**power:g}" if plain else f"{factor}e{power}"
    return ticks
