"""What makes a run a fit: its objective returns residuals, and its value is their sum of squares."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mlcc_ray._support.checks import nearest
from mlcc_ray._support.text import shown
from mlcc_ray._support.types import Floats
from mlcc_ray._support.values import reals
from mlcc_ray.space.measurements import MOST_SHOWN, Measurements


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """With ``measurements``, the objective is a model and returns its own values, from which they are subtracted."""

    measurements: Measurements | None = None

    @property
    def key(self) -> str:
        """Where a dict that the objective returns has its array."""
        return "residuals" if self.measurements is None else "value"

    def split(self, returned: Any) -> tuple[Floats | None, Any]:
        """One call's residuals, or None if it failed, and what it would have returned in a run that is no fit."""
        others: dict[str, Any] = {}
        if isinstance(returned, Mapping):
            others = dict(returned)
            returned = self._taken_from(others)
        residuals = self._read(returned)
        with np.errstate(over="ignore"):
            value = math.nan if np.isnan(residuals).all() else float(np.nansum(np.square(residuals)))
        return residuals if math.isfinite(value) else None, others | {"value": value} if others else value

    def _taken_from(self, returned: dict[str, Any]) -> Any:
        if self.key != "value" and "value" in returned:
            if isinstance(value := returned.pop("value"), float) and math.isnan(value):
                return value
            raise ValueError(
                "The objective returned a dict with 'value'. With least_squares=True, put the residuals under "
                "'residuals' in its place. The value is their sum of squares."
            )
        if self.key not in returned:
            hint = nearest(self.key, map(str, returned), " Is it {!r}?")
            raise ValueError(f"The objective returned a dict without {self.key!r}.{hint} Put the array under that key.")
        return returned.pop(self.key)

    def _read(self, returned: Any) -> Floats:
        try:
            array = reals(returned)
        except TypeError:
            raise TypeError(
                f"The objective returned {shown(returned)}. Return an array of real numbers, or NaN for a point that "
                "cannot be evaluated. A complex number counts as two: its real and its imaginary part."
            ) from None
        if array.size == 1 and not np.isfinite(array).all():
            return array.ravel()
        if self.measurements is not None:
            return self.measurements.residuals(array)
        if not array.ndim or not array.size:
            raise ValueError(
                f"The objective returned {shown(returned)}. With least_squares=True, return an array of the residuals "
                "themselves, not their sum of squares."
            )
        return array.ravel()

    def shaped(self, residuals: Floats) -> Floats:
        """A copy in the shape of the measurements."""
        return residuals.reshape(-1 if self.measurements is None else self.measurements.shape).copy()

    def describe(self, residuals: Floats | None) -> dict[str, Any]:
        """A sample of the measurements and of the answer's ``residuals``, in values that JSON can hold."""
        if self.measurements is not None:
            curves = self.measurements.describe()
        else:
            rows = np.flatnonzero(~np.isnan(residuals if residuals is not None else []))
            places = rows[np.linspace(0, len(rows) - 1, min(MOST_SHOWN, len(rows))).astype(int)].tolist()
            curves = [{"y": None, "sigma": None, "x": None, "name": "residuals", "x_name": "x", "places": places}]
        own = [None if residuals is None else residuals[curve["places"]].tolist() for curve in curves]
        return {
            "count": None if residuals is None else len(residuals) - count_missing(residuals),
            "has_sigma": self.measurements is not None and self.measurements.sigma is not None,
            "curves": [curve | {"residuals": sample} for curve, sample in zip(curves, own, strict=True)],
        }


def count_missing(residuals: Floats) -> int:
    return int(np.count_nonzero(np.isnan(residuals)))
