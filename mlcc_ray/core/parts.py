"""What layers and rules have in common: options that are checked, copied and described."""

import copy
import dataclasses
import hashlib
import numbers
from typing import Any

import numpy as np

from mlcc_ray._support.checks import flag
from mlcc_ray._support.content import digest
from mlcc_ray._support.state import Stateful, is_built_in

_PLAIN = frozenset({bool, int, float, str, type(None)})


class Part(Stateful):
    """A piece of an algorithm. The user's object holds only options; each run works on its own copy."""

    def __post_init__(self, *_: Any) -> None:
        """Give each built-in option the type that it declares. A part with limits on its options extends this."""
        for field in _built_in_fields(self):
            value = getattr(self, field.name)
            if field.type is bool:
                setattr(self, field.name, flag(field.name, value))
            elif isinstance(value, numbers.Real) and not isinstance(value, bool):
                whole = isinstance(value, numbers.Integral) or (field.type in (int, int | None) and value % 1 == 0)
                setattr(self, field.name, int(value) if whole else float(value))  # type: ignore[call-overload]

    def describe(self) -> dict[str, Any]:
        """Return the class and the options that differ from their defaults, as plain values."""
        kind = type(self)
        options = dict(vars(self))
        if dataclasses.is_dataclass(self):
            for field in dataclasses.fields(self):
                if _plain(options.get(field.name)) == _plain(field.default):
                    options.pop(field.name, None)
        label = kind.__name__ if is_built_in(self) else f"custom:{kind.__qualname__}"
        return {"type": label, "options": {name: _plain(value) for name, value in options.items()}}


def checked(part: Any) -> Any:
    """A copy of ``part`` whose built-in options, which may have been set since it was made, pass their checks."""
    if not isinstance(part, Part):
        return part
    part = copy.copy(part)
    _built_in_class(part).__post_init__(part)
    vars(part).update({name: checked(value) for name, value in vars(part).items()})
    return part


def fresh(part: Any) -> Any:
    """A deep copy of ``part`` for one search. A built-in one with plain options is copied far more quickly."""
    options = vars(part)
    if not (is_built_in(part) and _PLAIN.issuperset(map(type, options.values()))):
        return copy.deepcopy(part)
    own = object.__new__(type(part))
    for name, value in options.items():
        setattr(own, name, value)  # Filling its dict instead would slow every later call of its methods.
    return own


def _built_in_class(part: Part) -> Any:
    return next(kind for kind in type(part).__mro__ if kind.__module__.startswith("mlcc_ray."))


def _built_in_fields(part: Part) -> tuple[dataclasses.Field[Any], ...]:
    kind = _built_in_class(part)
    return dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()


CONTENT = " with content "
"""In a description, this joins the name of an option that is not a plain value to its digest."""


def _plain(value: Any) -> Any:
    """Describe an option in a way that is the same in every process."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        return "array:" + hashlib.sha256(repr(value.tolist()).encode()).hexdigest()[:16]
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, Part):
        return value.describe()
    return f"{getattr(value, '__qualname__', type(value).__qualname__)}{CONTENT}{digest(value).text}"
