"""The kinds of named parameter, and how each lies in the search's box.

A value has three forms: the Python *value* that the objective gets, its *entry* in an array such as
``result.x`` (for a choice, the option's position), and its *columns* in the search's box.
"""

import dataclasses
import math
import numbers
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from mlcc_ray._support.checks import flag, nearest, real_number, whole_number
from mlcc_ray._support.types import Floats

MAX_BOUND = 1e300
"""Differences of differences of coordinates must stay finite."""
MAX_WHOLE = 2**51
"""Beyond this, a float cannot hold the halves between whole numbers."""
LOG_DIGITS = 13
"""A logarithm keeps this many digits, so values are rounded to them: 0.001 comes back as 0.001."""


@dataclasses.dataclass(frozen=True)
class Real:
    """Any number from ``low`` to ``high``. With ``log=True``, every factor of ten gets equal attention.

    The objective gets a ``float``. On a log scale it has 13 digits, or is a bound.

    >>> leak = Real(1e-12, 1, log=True)
    """

    low: float
    high: float
    log: bool = False

    def __post_init__(self) -> None:
        vars(self).update({end: real_number(end, getattr(self, end), -MAX_BOUND, MAX_BOUND) for end in ("low", "high")})
        vars(self)["log"] = flag("log", self.log)
        _check_order(self)
        if self.log and self.low <= 0:
            raise ValueError(f"{self} reaches 0, which has no logarithm. Raise low, or leave out log.")

    def _box(self) -> list[tuple[float, float]]:
        return [(math.log(self.low), math.log(self.high)) if self.log else (self.low, self.high)]

    def _columns(self, entries: Floats) -> Floats:
        if self.log:  # As rounded, so that a point has the same columns when it comes back from a checkpoint.
            entries = self._entries(_logarithms(entries))
        return _logarithms(entries) if self.log else entries[:, None]

    def _entries(self, columns: Floats) -> Floats:
        if not self.log:
            return columns[:, 0]
        ((lowest, highest),), logs = self._box(), columns[:, 0]
        entries = np.array([float(f"{math.exp(one):.{LOG_DIGITS}g}") for one in logs.tolist()])
        return np.where(
            logs <= lowest, self.low, np.where(logs >= highest, self.high, entries.clip(self.low, self.high))
        )

    def _entry(self, where: str, value: Any) -> float:
        return real_number(where, value, self.low, self.high)

    def _value(self, entry: float) -> float:
        return entry


@dataclasses.dataclass(frozen=True)
class Integer:
    """A whole number from ``low`` to ``high``, both included.

    >>> fins = Integer(2, 12)
    """

    low: int
    high: int

    def __post_init__(self) -> None:
        for end in ("low", "high"):
            vars(self)[end] = whole_number(end, getattr(self, end), -MAX_WHOLE, MAX_WHOLE)
        _check_order(self)

    def _box(self) -> list[tuple[float, float]]:
        return [(self.low, self.high)]

    def _columns(self, entries: Floats) -> Floats:
        return entries[:, None]

    def _entries(self, columns: Floats) -> Floats:
        return columns[:, 0]

    def _entry(self, where: str, value: Any) -> float:
        return whole_number(where, value, self.low, self.high)

    def _value(self, entry: float) -> int:
        return int(entry)


@dataclasses.dataclass(frozen=True)
class Choice:
    """One of some ``options``, which may be any Python values and have no order.

    The search gives each option a variable, and the largest wins, so no option lies between two others.

    Many options therefore cost as much as many variables. For sizes that have an order, look them up with an
    :class:`Integer`.

    >>> metal = Choice(["al", "ti"])
    """

    options: Sequence[Any]

    def __post_init__(self) -> None:
        given: Any = self.options.tolist() if isinstance(self.options, np.ndarray) else self.options
        if isinstance(given, str | bytes) or not isinstance(given, Iterable):
            raise TypeError(f"options={given!r} is not a list. Use Choice(['al', 'ti']).")
        options = [one.item() if isinstance(one, np.generic) else one for one in given]
        if isinstance(given, set | frozenset):  # Its order differs from one process to the next.
            options.sort(key=_label)
        if not options:
            raise ValueError("A choice has no options. Give at least one.")
        vars(self)["options"] = tuple(options)
        seen = set()
        for option in options:
            if (key := repr(option) if is_plain(option) else id(option)) in seen:
                raise ValueError(f"A choice has the option {option!r} twice. List each once.")
            seen.add(key)

    def _labels(self) -> list[str]:
        """A distinct text for each option, the same in every process."""
        labels = [_label(option) for option in self.options]
        counts = Counter(labels)
        return [label if counts[label] == 1 else f"{label} #{index}" for index, label in enumerate(labels)]

    def _box(self) -> list[tuple[float, float]]:
        count = len(self.options)
        return [(0, 1)] * count if count > 2 else [(0, count - 1)]

    def _columns(self, entries: Floats) -> Floats:
        count = len(self.options)
        return (entries[:, None] == np.arange(count)).astype(float) if count > 2 else entries[:, None]

    def _entries(self, columns: Floats) -> Floats:
        return columns.argmax(axis=1) if len(self.options) > 2 else columns[:, 0]

    def _entry(self, where: str, value: Any) -> float:
        value = value.item() if isinstance(value, np.generic) else value
        for matches in (_is_same, _is_equal):  # 1, 1.0 and True may all be options.
            for index, option in enumerate(self.options):
                if matches(option, value):
                    return index
        labels = self._labels()
        if isinstance(value, str) and value in labels:
            return labels.index(value)
        raise ValueError(
            f"{where}={value!r} is not an option.{nearest(value, labels)} Use one of: {', '.join(labels)}."
        )

    def _value(self, entry: float) -> Any:
        return self.options[int(entry)]


Parameter = Real | Integer | Choice


def is_plain(value: Any) -> bool:
    """Whether a checkpoint gives ``value`` back as it is."""
    if type(value) in (list, tuple, dict):
        return all(map(is_plain, value.items() if type(value) is dict else value))
    return value is None or type(value) in (bool, int, float, str)


def as_parameter(where: str, given: Any) -> Parameter:
    """``given`` itself, or the `Real` that a pair of numbers stands for."""
    if isinstance(given, Parameter):
        return given
    pair = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(pair, list | tuple) and len(pair) == 2 and all(map(_is_number, pair)):
        try:
            return Real(*pair)
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None
    fixed = f" To fix it, use ({given!r}, {given!r})." if _is_number(given) else ""
    raise TypeError(
        f"{where}={given!r} is not a parameter. Use (low, high), Real(low, high, log=True), Integer(low, high) "
        f"or Choice([...]).{fixed}"
    )


def _logarithms(entries: Floats) -> Floats:
    return np.array([math.log(entry) for entry in entries])[:, None]


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _check_order(parameter: Real | Integer) -> None:
    if parameter.low > parameter.high:
        raise ValueError(f"{parameter} is reversed. Put the lower limit first.")


def _is_same(option: Any, value: Any) -> bool:
    return option is value or (type(option) is type(value) and _is_equal(option, value))


def _is_equal(option: Any, value: Any) -> bool:
    try:
        return bool(np.all(option == value)) and np.shape(option) == np.shape(value)
    except (TypeError, ValueError):  # Arrays of other shapes, or ragged lists.
        return isinstance(option, list | tuple) and is_plain(option) and option == value


def _label(option: Any) -> str:
    if isinstance(option, set | frozenset):
        return "{" + ", ".join(sorted(map(_label, option))) + "}"
    if isinstance(name := getattr(option, "__name__", None), str):
        return name
    if type(option).__repr__ is object.__repr__ and type(option).__str__ is object.__str__:
        return type(option).__name__
    return str(option) if is_plain(option) else re.sub(r" at 0x[0-9a-fA-F]+", "", str(option))
