"""Reading what an objective returns: a number, or a dict with constraints and side outputs too."""

import difflib
import functools
import math
import numbers
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mlcc_ray._support.checks import nearest
from mlcc_ray._support.text import shown
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray._support.values import reals
from mlcc_ray.core.evaluated import Evaluated, joined, objects
from mlcc_ray.core.objectives import Objectives
from mlcc_ray.core.residuals import Fit
from mlcc_ray.space.limits import ConstraintSet, ConstraintValues, union

_LOWER_LIMITS = {"constraints": -math.inf, "equalities": 0.0}
KEYS = ("value", *_LOWER_LIMITS)
_SPELLINGS = {
    "constraints": ("constraints", "constraint", "constr", "cons", "inequalities", "inequality", "ineq"),
    "equalities": ("equalities", "equality", "equality_constraints", "eq_constraints"),
}
_OTHER_WORDS = {"constant", "constants", "const", "consts", "constrained", "coins", "icons", "quality", "qualities"}
_DEEPEST = 8
Reader = Fit | Objectives | None
"""What takes the residuals or the named objectives out of a call's return, and leaves a value in their place."""


class FailedEvaluation(RuntimeError):
    """Fails its point and lets the run go on, whatever ``on_error`` says."""


class Collector:
    """Reads what consecutive calls returned, and makes one `Evaluated` of it."""

    def __init__(self, reader: Reader = None) -> None:
        self.reader, self.is_plain = reader, reader is None
        """Whether a bare number may go straight into ``values``."""
        self.vectors: dict[int, Any] = {}
        """The residuals or the objectives of each row that has any."""
        self.values: list[float] = []
        self.constraints: dict[int, ConstraintValues] = {}
        self.errors: dict[int, str] = {}
        self.outputs: dict[int, dict[str, Any]] = {}
        self.names: tuple[str, ...] | None = None
        """Those of the constraints that the objective returns; None until a call has shown them."""

    def add(self, returned: Any, numbered: ConstraintValues | None = None) -> None:
        """Take one call's return, and the values of the constraint functions there. A refusal changes nothing."""
        vector, returned = (None, returned) if self.reader is None else self.reader.split(returned)
        if vector is not None and numbered is None and self.names == () and isinstance(returned, float):
            self.vectors[len(self.values)] = vector
            return self.values.append(returned)
        row, (value, own, outputs) = len(self.values), read_returned(returned)
        if own is not None or (self.names != () and math.isfinite(value)):
            earlier = () if self.names is None and any(map(math.isfinite, self.values)) else self.names
            self.names = same_constraints(earlier, () if own is None else own[0].names)
            self.is_plain &= not self.names
        if vector is not None:
            self.vectors[row] = vector
        if own is not None and numbered is not None:
            self.constraints[row] = union(numbered[0], own[0]), np.concatenate([numbered[1], own[1]])
        elif either := own or numbered:
            self.constraints[row] = either
        if outputs:
            self.outputs[row] = outputs
        self.values.append(value)

    def add_failure(self, error: BaseException | str) -> None:
        self.errors[len(self.values)] = error if isinstance(error, str) else f"{type(error).__name__}: {error}"
        self.values.append(math.nan)

    def evaluated(self, ids: Ints, seconds: Any) -> Evaluated:
        """The first rows, one for each of ``ids``."""
        rows = range(len(ids))
        whole = Evaluated(ids, np.array(self.values[: len(ids)], float), np.asarray(seconds, float))
        if self.errors or self.outputs:
            whole.errors, whole.outputs = (objects([*map(own.get, rows)]) for own in (self.errors, self.outputs))
        if self.vectors and isinstance(self.reader, Objectives):
            failed = np.full(len(self.reader.names), np.nan)
            whole.objectives = np.array([self.vectors.get(row, failed) for row in rows]).reshape(-1, len(failed))
        elif self.vectors:
            whole.residuals = objects([*map(self.vectors.get, rows)])
        if not (self.constraints and len(ids)):
            return whole
        if len(self.constraints) == len(ids) == len(self.values):
            sets, values = zip(*self.constraints.values(), strict=True)
            if sets.count(sets[0]) == len(sets):  # Usually every point has the same constraints.
                whole.set_constraints(sets[0], np.array(values))
                return whole
        groups: dict[ConstraintSet | None, list[int]] = {}
        for row in rows:
            groups.setdefault(self.constraints[row][0] if row in self.constraints else None, []).append(row)
        parts = [whole[own] for own in groups.values()]
        for part, (constraint_set, own) in zip(parts, groups.items(), strict=True):
            if constraint_set is not None:
                part.set_constraints(constraint_set, np.array([self.constraints[row][1] for row in own]))
        return joined(parts)


def read_returned(returned: Any) -> tuple[float, ConstraintValues | None, dict[str, Any] | None]:
    """The value, the constraints and the side outputs of one call.

    The side outputs become None, bool, int, float and str, or lists and dicts of these. Raises TypeError for a part
    that is not numbers, and ValueError for a wrong key or shape.
    """
    if isinstance(returned, float):
        return returned, None, None
    if not isinstance(returned, Mapping):
        return _scalar(returned), None, None
    check_keys(tuple(returned))
    value = _scalar(returned["value"])
    given = {key: _constraints(key, returned[key]) for key in _LOWER_LIMITS if returned.get(key) is not None}
    constraint_set = named_constraints(tuple(f"{key}[{name}]" for key in given for name in given[key][0]))
    own = (constraint_set, np.concatenate([values for _, values in given.values()])) if constraint_set.names else None
    return value, own, {str(key): plain(item) for key, item in returned.items() if key not in KEYS}


def read_rows(returned: Any, shape: tuple[int, ...], reader: Reader = None) -> Any:
    """What a vectorised call on points of this shape returned: an array of values, or a list with each one's part."""
    if isinstance(reader, Fit):
        return _dict_rows(returned if isinstance(returned, Mapping) else {reader.key: returned}, shape[0], [reader.key])
    if reader is not None:
        if not isinstance(returned, Mapping):
            raise TypeError(f"The function returned {shown(returned)}. Return a dict with an array for each objective.")
        return _dict_rows(returned, shape[0], reader.names)
    if type(returned) is np.ndarray or not isinstance(returned, Mapping):  # The first test is much the quicker.
        return _vector(returned, shape)
    check_keys(tuple(returned))
    columns: dict[str, Any] = {"value": _vector(returned["value"], shape)}
    columns |= {key: _rows(key, item, shape[0]) for key, item in returned.items() if key != "value"}
    return [{key: column[row] for key, column in columns.items()} for row in range(shape[0])]


def _dict_rows(returned: Mapping[str, Any], count: int, keys: Sequence[str]) -> list[dict[str, Any]]:
    for key in keys:
        if key in returned and not (np.iterable(returned[key]) and len(returned[key]) == count):
            raise ValueError(f"Got {shown(returned[key])} for {count} points. Give one row of {key!r} for each point.")
    columns = {name: _rows(name, item, count) for name, item in returned.items()}
    return [{name: column[row] for name, column in columns.items()} for row in range(count)]


@functools.lru_cache(maxsize=64)
def named_constraints(names: tuple[str, ...]) -> ConstraintSet:
    """The limits that go with names such as ``constraints[0]`` and ``equalities[mass]``."""
    return ConstraintSet(names, tuple(_LOWER_LIMITS[name.partition("[")[0]] for name in names), (0.0,) * len(names))


def same_constraints(earlier: tuple[str, ...] | None, names: tuple[str, ...]) -> tuple[str, ...]:
    """Return ``names``, or refuse them if the objective has returned other constraints before."""
    if earlier is not None and names != earlier:
        raise ValueError(
            f"The objective returned {_listed(names)}, but earlier {_listed(earlier)}. Return the same "
            "constraints in the same order every time, or NaN as the value of a point that fails."
        )
    return names


@functools.lru_cache(maxsize=64)
def check_keys(keys: tuple[Any, ...], whose: str = "The objective returned a dict that") -> None:
    """Refuse a dict without a value, or one in which constraints would pass for a side output."""
    if "value" not in keys and "residuals" in keys:
        raise ValueError(f"{whose} has 'residuals' and no 'value'. To fit them, pass least_squares=True.")
    if "value" not in keys:
        found = nearest("value", map(str, keys), " Is it {!r}?")
        raise ValueError(
            f"{whose} has no 'value'.{found} Put the number to optimise under that key, or pass objectives=."
        )
    present = set(keys)
    for key in keys:
        word = str(key).strip().lower()
        if key in KEYS or word in _OTHER_WORDS:
            continue
        for right in ("equalities", "constraints") if word.startswith("e") else ("constraints", "equalities"):
            if right not in present and difflib.get_close_matches(word, _SPELLINGS[right], 1, 0.87):
                raise ValueError(
                    f"{whose} has the key {key!r}. Did you mean {right!r}? If it is only to be recorded, give it "
                    "a name less like that."
                )
            if right in present and word in _SPELLINGS[right]:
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


def plain(item: Any, depth: int = _DEEPEST) -> Any:
    """A copy that can travel between processes and be stored without pickle."""
    if item is None or type(item) in (bool, int, float, str):
        return item
    if depth and hasattr(item, "tolist") and not isinstance(item, type):
        return plain(item.tolist(), depth - 1)
    if depth and isinstance(item, Mapping):
        return {str(key): plain(one, depth - 1) for key, one in item.items()}
    if depth and isinstance(item, list | tuple):
        return [plain(one, depth - 1) for one in item]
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
            "If these are the residuals of a fit, pass least_squares=True. If it takes many points at once, pass "
            "vectorized=True."
        )
    return float(array.item())


def _vector(returned: Any, shape: tuple[int, ...]) -> Floats:
    count = shape[0]
    if type(returned) is np.ndarray and returned.shape == (count,) and returned.dtype.kind == "f":
        return returned.astype(float)  # The objective may use its array again.
    advice = f"With vectorized=True it gets one point a row, here {shape}, and must return shape ({count},)."
    array = _reals(returned, advice)
    if array.shape not in {(count,), (count, 1)} and not array.size == count == 1:
        fits = " If these are the residuals of a fit, pass least_squares=True." * (array.shape[:-1] == (count,))
        raise ValueError(f"The objective returned {shown(returned)}. {advice}{fits}")
    return array.reshape(count)


def _reals(returned: Any, advice: str) -> Floats:
    try:
        return reals(returned)
    except TypeError:
        raise TypeError(f"The objective returned {shown(returned)}. {advice}") from None
