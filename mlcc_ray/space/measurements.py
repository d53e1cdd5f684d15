"""Measured data, and the residuals by which a model misses them."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray._support.values import reals

MOST_SHOWN = 500
"""A run's description has up to this many of the measurements, for its plots."""
MOST_CURVES = 12
"""A table of measurements with more curves is plotted as one."""


@dataclasses.dataclass(frozen=True, eq=False)
class Curve:
    """Measured values, of which those that are NaN are missing. The arrays are flat and equally long."""

    y: Floats
    sigma: Floats | None = None
    """The standard deviation of each."""
    x: Floats | None = None
    name: str = "measured"
    x_name: str = "x"


@dataclasses.dataclass(frozen=True, eq=False)
class Measurements:
    """What a model is fitted to. The model returns an array of this ``shape``, with the curves one after another."""

    curves: Sequence[Curve]
    shape: tuple[int, ...]

    def __post_init__(self) -> None:
        if len({curve.sigma is None for curve in self.curves}) > 1:
            raise ValueError("Only some curves have standard deviations. Give them for all curves, or for none.")
        for curve in self.curves:
            if np.isinf(curve.y).any() or np.isnan(curve.y).all():
                fault = "an infinite value. Use NaN where one is missing" if np.isinf(curve.y).any() else "no values"
                raise ValueError(f"{curve.name} has {fault}.")
            if curve.sigma is not None:
                for row in np.flatnonzero(~np.isnan(curve.y) & ~((curve.sigma > 0) & (curve.sigma < np.inf)))[:1]:
                    raise ValueError(
                        f"sigma is {curve.sigma[row]} for value {row} of {curve.name}. A standard deviation must be "
                        "above 0 and finite. To leave a measurement out, make its value NaN."
                    )

    @classmethod
    def of(cls, measured: Any, sigma: Any, x: Any) -> Self:
        """Check the arguments of ``fit``. A table stays one flat curve, which only `describe` takes apart."""
        y = _numbers("measured", measured)
        spread = None if sigma is None else _shaped("sigma", _numbers("sigma", sigma), y.shape)
        if x is not None:
            x = _numbers("x", x)
            x = _shaped("x", x[:, None] if y.ndim == 2 and x.shape == y.shape[:1] != y.shape[1:] else x, y.shape)
        return cls([Curve(y.ravel(), spread, x)], y.shape)

    @property
    def values(self) -> Floats:
        return np.concatenate([curve.y for curve in self.curves])

    @property
    def sigma(self) -> Floats | None:
        own = [curve.sigma for curve in self.curves if curve.sigma is not None]
        return np.concatenate(own) if own else None

    def residuals(self, modelled: Floats) -> Floats:
        """The model less the measurements, in standard deviations if those are known."""
        if modelled.shape != self.shape and modelled.squeeze().shape != tuple(n for n in self.shape if n != 1):
            raise ValueError(
                f"The model returned shape {modelled.shape}, and the measurements have shape {self.shape}. Return one "
                "value for each measurement, also for a missing one."
            )
        with np.errstate(all="ignore"):
            residuals: Floats = (modelled.ravel() - self.values) / (1.0 if (sigma := self.sigma) is None else sigma)
        return residuals

    def describe(self) -> list[dict[str, Any]]:
        """An even sample of each curve, in values that JSON can hold. ``places`` are those among the residuals."""
        described, shown = [], self._lines_of_table() or self._whole_curves()
        for curve, places in shown:
            rows = np.flatnonzero(~np.isnan(curve.y) & (True if curve.x is None else np.isfinite(curve.x)))
            rows = rows[np.linspace(0, len(rows) - 1, min(max(2, MOST_SHOWN // len(shown)), len(rows))).astype(int)]
            arrays = {"y": curve.y, "sigma": curve.sigma, "x": curve.x}
            own = {key: None if array is None else array[rows].tolist() for key, array in arrays.items()}
            described.append(own | {"name": curve.name, "x_name": curve.x_name, "places": places[rows].tolist()})
        return described

    def _whole_curves(self) -> list[tuple[Curve, Ints]]:
        ends = np.cumsum([len(curve.y) for curve in self.curves])
        return list(zip(self.curves, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

    def _lines_of_table(self) -> list[tuple[Curve, Ints]]:
        """A table's rows or columns: those along which ``x`` varies, or else the longer ones. Empty if too many."""
        if len(self.curves) > 1 or len(self.shape) != 2 or 1 in self.shape:
            return []
        (whole,), places = self.curves, np.arange(len(self.curves[0].y)).reshape(self.shape)
        x = np.zeros(self.shape) if whole.x is None else np.nan_to_num(whole.x[places])
        by_column = ((x != x[:1]).any(), self.shape[0]) > ((x != x[:, :1]).any(), self.shape[1])
        lines, name = (places.T, "measured[:, {}]") if by_column else (places, "measured[{}]")
        if len(lines) > MOST_CURVES:
            return []
        curves = []
        for number, own in enumerate(lines):
            sigma = None if whole.sigma is None else whole.sigma[own]
            along = (np.arange(len(own), dtype=float), "index") if whole.x is None else (whole.x[own], whole.x_name)
            curves.append((Curve(whole.y[own], sigma, along[0], name.format(number), along[1]), own))
        return curves

    def get_state(self) -> dict[str, Any]:
        return {"curves": [dict(vars(curve)) for curve in self.curves], "shape": self.shape}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls([Curve(**fields) for fields in state["curves"]], state["shape"])


def _numbers(argument: str, given: Any) -> Floats:
    try:
        return np.array(reals(given), float, ndmin=1)
    except TypeError as error:
        advice = "Use NaN for a missing value, and give the real and imaginary parts of complex ones as two rows."
        raise TypeError(f"{argument} is not an array of real numbers ({error}). {advice}") from None


def _shaped(argument: str, array: Floats, shape: tuple[int, ...]) -> Floats:
    try:
        return np.broadcast_to(array, shape).flatten()
    except ValueError:
        raise ValueError(f"{argument} has shape {array.shape}, and measured has {shape}. Make them equal.") from None
