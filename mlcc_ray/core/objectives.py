"""The named objectives of a run, and how they are read from the dict that its function returns."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from mlcc_ray._support.checks import nearest
from mlcc_ray._support.text import listed, shown
from mlcc_ray._support.types import Floats
from mlcc_ray._support.values import reals

MOST_OBJECTIVES = 5
_SIGNS = {"min": 1.0, "minimize": 1.0, "minimise": 1.0, "max": -1.0, "maximize": -1.0, "maximise": -1.0}
_FLOATS = frozenset({float, np.float64})
_RESERVED = ("id", "status", "constraints", "equalities")


@dataclasses.dataclass(frozen=True)
class Objectives:
    """With one name, the run is an ordinary one on that key."""

    names: tuple[str, ...]
    signs: tuple[float, ...]
    """-1 for an objective that is maximised, otherwise 1."""

    @classmethod
    def of(cls, given: Any) -> Self:
        example = 'such as {"mass": "min", "range": "max"}'
        if not isinstance(given, str | list | tuple | Mapping):
            raise TypeError(f"objectives={given!r} is not allowed. Use a list of names, or a dict {example}.")
        names = [given] if isinstance(given, str) else list(given)
        if not 1 <= len(names) <= MOST_OBJECTIVES:
            raise ValueError(
                f"objectives has {len(names)} names. Use from 1 to {MOST_OBJECTIVES}, and make any others constraints."
            )
        for name in names:
            if not isinstance(name, str) or not name.strip() or name in _RESERVED or names.count(name) > 1:
                raise ValueError(
                    f"objectives has {name!r}. Give each a name of its own, other than {listed(_RESERVED)}."
                )
        words = {name: given[name] if isinstance(given, Mapping) else "min" for name in names}
        for name, word in words.items():
            if str(word).lower() not in _SIGNS:
                raise ValueError(f"objectives[{name!r}]={word!r} is no direction. Use 'min' or 'max'.")
        return cls(tuple(names), tuple(_SIGNS[word.lower()] for word in words.values()))

    def describe(self) -> dict[str, str]:
        return {name: "min" if sign > 0 else "max" for name, sign in zip(self.names, self.signs, strict=True)}

    def split(self, returned: Any) -> tuple[list[Any] | None, Any]:
        """One call's objectives, or None if it failed, and what it would have returned in an ordinary run.

        The first objective stands in for the value. One that is not finite fails the point.
        """
        if type(returned) is dict and len(returned) == len(self.names) > 1:  # This usual case needs few checks.
            values: list[Any] = [returned.get(name) for name in self.names]
            if _FLOATS.issuperset(map(type, values)) and math.isfinite(sum(values)):
                return values, values[0]
        if not isinstance(returned, Mapping):
            if isinstance(returned, float | np.floating) and not math.isfinite(returned):
                return None, math.nan
            raise TypeError(f"The function returned {shown(returned)}. Return a dict with {self._keys()}, or NaN.")
        others = dict(returned)
        values = [self._number(name, others.pop(name)) for name in self.names if name in others]
        has_failed = not all(map(math.isfinite, values))
        if len(values) < len(self.names) and not has_failed:
            name = next(name for name in self.names if name not in returned)
            hint = nearest(name, map(str, others), " Is it {!r}?")
            raise ValueError(f"The function returned a dict without {name!r}.{hint} It needs {self._keys()}.")
        if "value" in others:
            others["output.value"] = others.pop("value")
        value = math.nan if has_failed else values[0]
        vector = None if has_failed or len(values) == 1 else values
        return vector, others | {"value": value} if others else value

    def table(self, returned: Any, count: int) -> Floats | None:
        """A vectorised call's objectives, if it returned nothing else and all are arrays of finite floats."""
        if not (type(returned) is dict and len(returned) == len(self.names) > 1):
            return None
        columns: list[Any] = [returned.get(name) for name in self.names]
        if not all(type(one) is np.ndarray and one.shape == (count,) and one.dtype == float for one in columns):
            return None
        return table if np.isfinite(table := np.column_stack(columns)).all() else None

    def _keys(self) -> str:
        return f"the key{'s' * (len(self.names) > 1)} {listed(map(repr, self.names))}"

    def _number(self, name: str, given: Any) -> float:
        if isinstance(given, float):
            return given
        try:
            return float(reals(given).item())
        except (TypeError, ValueError):
            raise TypeError(f"The function returned {shown(given)} as {name!r}. Return one real number.") from None
