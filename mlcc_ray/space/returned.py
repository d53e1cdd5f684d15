"""What one call of an objective returned: a number, or a dict with constraints and side outputs too."""

import difflib
import functools
import math
import numbers
import os
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mlcc_ray._support.checks import nearest
from mlcc_ray._support.types import Floats
from mlcc_ray._support.values import reals
from mlcc_ray.space.limits import Reading, reading

_LOWER_LIMITS = {"constraints": -math.inf, "equalities": 0.0}
KEYS = ("value", *_LOWER_LIMITS)
_SPELLINGS = {
    "constraints": ("constraints", "constraint", "constr", "cons", "inequalities", "inequality", "ineq"),
    "equalities": ("equalities", "equality", "equality_constraints", "eq_constraints"),
}
_OTHER_WORDS = {"constant", "constants", "const", "consts", "constrained", "coins", "icons", "quality", "qualities"}
_DEEPEST = 8


class Returned(NamedTuple):
    value: float
    reading: Reading | None = None
    """Of the constraints, and then the equalities."""
    labels: tuple[str, ...] = ()
    """A name for each of those: ``constraints[0]``, or ``constraints[stress]`` if they came in a dict."""
    outputs: dict[str, Any] | None = None
    """The side outputs as None, bool, int, float and str, and as lists and dicts of these."""


class FailedEvaluation(RuntimeError):
    """Fails its point and lets the run go on, whatever ``on_error`` says."""


def holds_dicts(values: Sequence[Any]) -> bool:
    return any(issubclass(kind, Mapping) for kind in set(map(type, values)))


def read_returned(returned: Any) -> Returned:
    """Raises TypeError for a part that is not numbers, and ValueError for a wrong key or shape."""
    if not isinstance(returned, Mapping):
        return Returned(_scalar(returned))
    check_keys(tuple(returned))
    value, parts, labels = _scalar(returned["value"]), [], []
    for key, lower in _LOWER_LIMITS.items():
        if (given := returned.get(key)) is not None:
            names, values = _constraints(key, given)
            parts.append(reading(values, lower, 0.0))
            labels += [f"{key}[{name}]" for name in names]
    outputs = {str(key): _plain(item) for key, item in returned.items() if key not in KEYS}
    return Returned(value, joined(*parts) if labels else None, tuple(labels), outputs)


def read_many(returned: Any, shape: tuple[int, ...]) -> tuple[Floats, list[Returned] | None]:
    """The values of a vectorised call on points of this shape, and all about each point if it gave a dict."""
    if type(returned) is np.ndarray or not isinstance(returned, Mapping):  # The first test is much the quicker.
        return _vector(returned, shape), None
    check_keys(tuple(returned))
    values = _vector(returned["value"], shape)
    columns = {key: _rows(key, item, len(values)) for key, item in returned.items() if key != "value"}
    rows = [{key: column[row] for key, column in columns.items()} for row in range(len(values))]
    return values, [read_returned(row | {"value": value}) for row, value in zip(rows, values, strict=True)]


def joined(*readings: Any) -> Any:
    """One reading of all those given. Anything else is passed over, and if there is none the result is None."""
    parts = [one for one in readings if isinstance(one, Reading)]
    return np.concatenate(parts, axis=1).view(Reading) if len(parts) > 1 else next(iter(parts), None)


class Form:
    """The constraints that an objective returns, which its first evaluation settles for the whole run."""

    def __init__(self, labels: Sequence[str] | None = None) -> None:
        self.labels = None if labels is None else tuple(labels)

    @classmethod
    def stored_in(cls, problem: dict[str, Any] | None) -> "Form":
        """The reverse of `added_to`."""
        return cls((problem or {}).get("returns"))

    def admit(self, value: float, labels: tuple[str, ...]) -> None:
        """Refuse an evaluation with other constraints. One that failed need not have any."""
        if labels == self.labels or not (labels or math.isfinite(value)):
            return
        if self.labels is not None:
            raise ValueError(
                f"The objective returned {_listed(labels)}, but earlier {_listed(self.labels)}. Return the same "
                "constraints in the same order every time, or NaN as the value of a point that fails."
            )
        self.labels = labels

    def added_to(self, problem: dict[str, Any] | None) -> dict[str, Any] | None:
        """A checkpoint's description of the objective, with what it returns."""
        return problem if self.labels is None else (problem or {}) | {"returns": list(self.labels)}


@functools.lru_cache(maxsize=64)
def check_keys(keys: tuple[Any, ...], whose: str = "The objective returned a dict that") -> None:
    """Refuse a dict without a value, or one in which constraints would pass for a side output."""
    if "value" not in keys:
        found = nearest("value", map(str, keys), " Is it {!r}?")
        raise ValueError(f"{whose} has no 'value'.{found} Put the number to optimise under that key.")
    for key in keys:
        word = str(key).strip().lower()
        if key in KEYS or word in _OTHER_WORDS:
            continue
        for right in ("equalities", "constraints") if word.startswith("e") else ("constraints", "equalities"):
            if right not in keys and difflib.get_close_matches(word, _SPELLINGS[right], 1, 0.87):
                raise ValueError(
                    f"{whose} has the key {key!r}. Did you mean {right!r}? If it is only to be recorded, give it "
                    "a name less like that."
                )
            if right in keys and word in _SPELLINGS[right]:
                raise ValueError(f"{whose} has both {key!r} and {right!r}. Put them all under {right!r}.")


def _constraints(key: str, given: Any) -> tuple[Sequence[Any], Floats]:
    items = list(given.values()) if isinstance(given, Mapping) else given
    try:
        if isinstance(items, list | tuple) and any(isinstance(item, bool | np.bool_) for item in items):
            raise TypeError("True or False has no size")
        values = reals(items, booleans=False).ravel()
        if isinstance(given, Mapping) and len(values) != len(given):
            raise TypeError("a name has several numbers")
    except TypeError as error:
        raise TypeError(
            f"The objective returned {shown(given)} as {key!r} ({error}). Return a list or a dict of numbers, each "
            f"{'at most 0' if key == 'constraints' else '0'} when it is met."
        ) from None
    return list(given) if isinstance(given, Mapping) else range(len(values)), values


def _rows(key: str, item: Any, count: int) -> Sequence[Any]:
    """Each point's part of what a vectorised call returned under ``key``."""
    if isinstance(item, Mapping):
        columns = {name: _rows(key, column, count) for name, column in item.items()}
        return [{name: column[row] for name, column in columns.items()} for row in range(count)]
    rows: Any = list(np.asanyarray(item)) if getattr(item, "ndim", 0) else item
    if isinstance(rows, list | tuple) and len(rows) == count:
        return rows
    if key in _LOWER_LIMITS and item is not None:
        raise ValueError(
            f"The objective returned {shown(item)} as {key!r} for {count} points. With vectorized=True, return "
            f"one row a point: shape ({count},) or ({count}, m)."
        )
    return [item] * count


def _plain(item: Any, depth: int = _DEEPEST) -> Any:
    """A copy that can travel between processes and be stored without pickle."""
    if item is None or type(item) in (bool, int, float, str):
        return item
    if depth and hasattr(item, "tolist") and not isinstance(item, type):
        return _plain(item.tolist(), depth - 1)
    if depth and isinstance(item, Mapping):
        return {str(key): _plain(one, depth - 1) for key, one in item.items()}
    if depth and isinstance(item, list | tuple):
        return [_plain(one, depth - 1) for one in item]
    if isinstance(item, numbers.Real):
        return int(item) if isinstance(item, numbers.Integral) else float(item)
    return os.fsdecode(item) if isinstance(item, os.PathLike) else str(item)


def _listed(labels: tuple[str, ...]) -> str:
    if len(labels) > 6:
        return f"{len(labels)} constraints ({labels[0]} to {labels[-1]})"
    return f"{len(labels)} constraint{'s' * (len(labels) > 1)} ({', '.join(labels)})" if labels else "no constraints"


def _scalar(returned: Any) -> float:
    advice = "Return one real number, or NaN for a point that cannot be evaluated."
    array = _reals(returned, advice)
    if array.size != 1:
        raise ValueError(
            f"The objective returned {shown(returned)} for one point. {advice} "
            "If it takes many points at once, pass vectorized=True."
        )
    return float(array.item())


def _vector(returned: Any, shape: tuple[int, ...]) -> Floats:
    count = shape[0]
    if type(returned) is np.ndarray and returned.shape == (count,) and returned.dtype.kind == "f":
        return returned
    advice = f"With vectorized=True it gets one point a row, here {shape}, and must return shape ({count},)."
    array = _reals(returned, advice)
    if array.shape not in {(count,), (count, 1)} and not array.size == count == 1:
        raise ValueError(f"The objective returned {shown(returned)}. {advice}")
    return array.reshape(count)


def _reals(returned: Any, advice: str) -> Floats:
    try:
        return reals(returned)
    except TypeError:
        raise TypeError(f"The objective returned {shown(returned)}. {advice}") from None


def shown(value: Any) -> str:
    kind = type(value).__name__
    if getattr(value, "ndim", 0):
        return f"an array ({kind}) of {getattr(value, 'dtype', 'numbers')} with shape {tuple(value.shape)}"
    return f"{reprlib.repr(value)} ({kind})"
