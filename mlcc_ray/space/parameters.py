"""The kinds of named parameter, and how each lies in the search's box.

A value has three forms: the Python *value* that the objective gets, its *entry* in an array such as
``result.x`` (for a choice, the option's position), and its *columns* in the search's box.
"""

import dataclasses
import math
import numbers
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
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
GRID_DIGITS = 14
"""A value on a grid is rounded to this many digits of the larger bound, which removes the error of the sum."""


@dataclasses.dataclass(frozen=True, repr=False)
class _Kind:
    """What all kinds have in common."""

    when: Mapping[str, Any] | None = dataclasses.field(default=None, kw_only=True, hash=False)

    def _forget_unused(self, *options: str) -> None:
        """Check ``when``. An option that is not used is left to the class, so it shows in no checkpoint or message."""
        if not isinstance(self.when, Mapping | None):
            raise TypeError(f"when={self.when!r} is not a dict. Use when={{'kernel': ['rbf', 'poly']}}.")
        when = vars(self).pop("when")
        for option in options:
            if not vars(self)[option]:
                del vars(self)[option]
        if when:
            vars(self)["when"] = dict(when)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"


@dataclasses.dataclass(frozen=True, repr=False)
class Real(_Kind):
    """Any number from ``low`` to ``high``. With ``log=True``, every factor of ten gets equal attention.

    The objective gets a ``float``. On a log scale it has 13 digits, or is a bound.

    With a ``step`` the values are ``low``, ``low + step`` and so on, without stray digits. If ``high`` is not among
    them, the last one lies below it.

    With ``when``, the parameter is *active* only while each :class:`Choice` or :class:`Integer` that it names is active
    and has the given value, or one of a list. An inactive parameter is absent from dicts and empty in tables. In a
    ``LinearConstraint`` it counts as 0. Wherever else a value is needed, as in ``result.x``, a vectorised objective or
    a template, it has the middle of its range, or its first option.

    >>> leak = Real(1e-12, 1, log=True)
    >>> oven = Real(20, 120, step=5)
    >>> gamma = Real(1e-5, 10, log=True, when={"kernel": ["rbf", "poly"]})
    """

    low: float
    high: float
    log: bool = False
    step: float | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        vars(self).update({end: real_number(end, getattr(self, end), -MAX_BOUND, MAX_BOUND) for end in ("low", "high")})
        vars(self)["log"] = flag("log", self.log)
        if self.step is not None:
            vars(self)["step"] = real_number("step", self.step, -MAX_BOUND, MAX_BOUND)
            if self.step <= (finest := 10.0 ** (2 - GRID_DIGITS) * max(abs(self.low), abs(self.high))):
                raise ValueError(f"step={self.step!r} is too small. Use more than {finest:.3g}, or leave it out.")
        self._forget_unused("step")
        _check_range(self)
        if self.step and self.log:
            raise ValueError(f"{self} has equal steps and a log scale. Leave out one, or use Integer(..., log=True).")
        if self.low < self.high and self._size() == 1:
            raise ValueError(f"{self} has a step that is wider than its range. Use a smaller one.")

    def _size(self) -> float:
        """How many values it can take."""
        if self.step:
            slack = 10.0**-GRID_DIGITS * max(abs(self.low), abs(self.high))
            return math.floor((self.high - self.low + slack) / self.step) + 1
        return math.inf if self.low < self.high else 1

    def _box(self) -> list[tuple[float, float]]:
        if self.step:  # The column counts the steps, so layers treat it as an integer.
            return [(0, self._size() - 1)]
        return [(math.log(self.low), math.log(self.high)) if self.log else (self.low, self.high)]

    def _columns(self, entries: Floats) -> Floats:
        if self.step:
            return np.rint((entries[:, None] - self.low) / self.step).clip(0, self._size() - 1) + 0.0
        if self.log:  # As rounded, so that a point has the same columns when it comes back from a checkpoint.
            entries = self._entries(_logarithms(entries))
        return _logarithms(entries) if self.log else entries[:, None]

    def _entries(self, columns: Floats) -> Floats:
        if self.step:
            decimals = GRID_DIGITS - 1 - math.floor(math.log10(max(abs(self.low), abs(self.high)) or 1))
            sums = (self.low + self.step * columns[:, 0]).tolist()
            return np.array([round(one, decimals) for one in sums]).clip(self.low, self.high) + 0.0
        if not self.log:
            return columns[:, 0]
        ((lowest, highest),), logs = self._box(), columns[:, 0]
        entries = np.array([float(f"{math.exp(one):.{LOG_DIGITS}g}") for one in logs.tolist()])
        return np.where(
            logs <= lowest, self.low, np.where(logs >= highest, self.high, entries.clip(self.low, self.high))
        )

    def _entry(self, where: str, value: Any) -> float:
        if not self.step:
            return real_number(where, value, self.low, self.high)
        entries = np.array([real_number(where, value)])
        if math.isnan(entry := self._on_grid(entries).item()):
            closest = self._entries(self._columns(entries)).item()
            raise ValueError(f"{where}={value!r} is not on the grid of {self}. The nearest value is {closest!r}.")
        return float(entry)

    def _on_grid(self, entries: Floats) -> Floats:
        """The values of the grid that these are up to stray digits, or else NaN."""
        closest = self._entries(self._columns(entries))
        return np.where(
            np.isclose(entries, closest, 10.0 ** (1 - GRID_DIGITS), 1e-6 * (self.step or 0)), closest, np.nan
        )

    def _value(self, entry: float) -> float:
        return entry


@dataclasses.dataclass(frozen=True, repr=False)
class Integer(_Kind):
    """A whole number from ``low`` to ``high``, both included. ``log`` and ``when`` are as for :class:`Real`.

    >>> fins = Integer(2, 12)
    >>> batch = Integer(1, 4096, log=True)
    """

    low: int
    high: int
    log: bool = False

    def __post_init__(self) -> None:
        for end in ("low", "high"):
            vars(self)[end] = whole_number(end, getattr(self, end), -MAX_WHOLE, MAX_WHOLE)
        vars(self)["log"] = flag("log", self.log)
        self._forget_unused("log")
        _check_range(self)

    def _size(self) -> float:
        return self.high - self.low + 1

    def _box(self) -> list[tuple[float, float]]:
        if not self.log:
            return [(self.low, self.high)]
        half = 0.5 * (self.low < self.high)  # Each value gets the stretch that rounds to it.
        return [(math.log(self.low - half), math.log(self.high + half))]

    def _columns(self, entries: Floats) -> Floats:
        return _logarithms(entries) if self.log else entries[:, None]

    def _entries(self, columns: Floats) -> Floats:
        if not self.log:
            return columns[:, 0]
        return np.rint([*map(math.exp, columns[:, 0].clip(*self._box()[0]))]).clip(self.low, self.high)

    def _entry(self, where: str, value: Any) -> float:
        return whole_number(where, value, self.low, self.high)

    def _value(self, entry: float) -> int:
        return int(entry)


@dataclasses.dataclass(frozen=True, repr=False)
class Choice(_Kind):
    """One of some ``options``, which may be any Python values and have no order.

    The search gives each option a variable, and the largest wins, so no option lies between two others.

    Many options therefore cost as much as many variables. For sizes that have an order, look them up with an
    :class:`Integer`. ``when`` is as for :class:`Real`.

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
        self._forget_unused()

    def _size(self) -> float:
        return len(self.options)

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


def _check_range(parameter: Real | Integer) -> None:
    if parameter.low > parameter.high:
        raise ValueError(f"{parameter} is reversed. Put the lower limit first.")
    if parameter.log and parameter.low <= 0:
        raise ValueError(f"{parameter} reaches 0, which has no logarithm. Raise low, or leave out log.")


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
