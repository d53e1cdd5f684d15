"""The state of an object, as a tree of arrays and plain values that a checkpoint can hold."""

from collections import deque
from collections.abc import Iterator
from types import FunctionType, MethodType
from typing import Any, ClassVar

import numpy as np

from mlcc_ray._support.content import digest

NUMERIC_KINDS = "biufc"


class Stateful:
    """An object whose state can be saved and restored.

    A class of this package declares the attributes that make up its state in ``_stored``, and loading refuses a
    state with any other name. These names are part of the checkpoint format, so changing one needs a migration.

    A user's subclass declares nothing: all of its attributes are its state. One that a checkpoint cannot hold is
    refused by name when saving, unless `note_start` has seen that starting the object again brings it back.
    """

    __slots__ = ("__dict__", "__weakref__", "_at_start")
    _stored: ClassVar[str] = ""
    """The attributes that this class adds to the state of its bases, separated by spaces."""
    rebuilt: ClassVar[tuple[str, ...]] = ("setup",)
    """Attributes that are no part of the state, because starting the object makes them again."""

    def get_state(self) -> dict[str, Any]:
        """Return what a checkpoint must keep."""
        if not is_built_in(self):
            return _state_of_users_object(self)
        held = {name: getattr(self, name) for name in stored_names(type(self)) if hasattr(self, name)}
        return {name: value.get_state() if isinstance(value, Stateful) else value for name, value in held.items()}

    def set_state(self, state: dict[str, Any]) -> None:
        """Take over what :meth:`get_state` returned. The object has been started as usual."""
        if is_built_in(self):
            _check_names(self, state)
        for name, value in state.items():
            current = getattr(self, name, None)
            if isinstance(current, Stateful) and isinstance(value, dict):
                current.set_state(value)
            else:
                setattr(self, name, value)


def stored_names(kind: type) -> list[str]:
    """The names that a built-in class and its bases declare as their state."""
    return [name for base in kind.__mro__[::-1] for name in vars(base).get("_stored", "").split()]


def _check_names(owner: Stateful, state: dict[str, Any]) -> None:
    """A name may be absent only if the started object lacks it too, as it is first set in mid-run."""
    declared, kind = stored_names(type(owner)), type(owner).__name__
    if unknown := [name for name in state if name not in declared and name not in vars(owner)]:
        raise ValueError(f"the state of {kind} has the unknown name {unknown[0]!r}")
    if missing := [name for name in declared if name not in state and name in vars(owner)]:
        raise ValueError(f"the state of {kind} lacks {missing[0]!r}")


def is_built_in(value: object) -> bool:
    return type(value).__module__.startswith("mlcc_ray.")


def storable(value: Any) -> bool:
    """Whether a checkpoint can hold ``value``."""
    if isinstance(value, np.ndarray | np.generic) and not isinstance(value, str):
        plain = isinstance(value, np.generic) or type(value) in (np.ndarray, np.memmap)
        return plain and value.dtype.kind in NUMERIC_KINDS
    if type(value) in (list, tuple, deque, dict):
        return all(map(storable, value.items() if type(value) is dict else value))
    return value is None or isinstance(value, bool | int | float | str | np.random.Generator)


def note_start(owner: Stateful) -> None:
    """Remember which attributes of a user's object a checkpoint could not keep, as they are just after its start."""
    if is_built_in(owner) or hasattr(owner, "_at_start"):
        return
    owner._at_start = at_start = {}  # type: ignore[attr-defined]
    for name, value in _attributes(owner):
        if isinstance(value, Stateful):
            at_start[name] = type(value)
            note_start(value)
        elif not storable(value):
            at_start[name] = _signature(value)


def _state_of_users_object(owner: Stateful) -> dict[str, Any]:
    kind, at_start, state = type(owner), getattr(owner, "_at_start", None), {}
    converts = kind.get_state is not Stateful.get_state or kind.set_state is not Stateful.set_state
    for name, value in _attributes(owner):
        if isinstance(value, Stateful) and (at_start is None or at_start.get(name) is type(value)):
            state[name] = value.get_state()
        elif (
            at_start is None
            or storable(value)
            or (not (converts and callable(value)) and at_start.get(name) != _signature(value))
        ):
            state[name] = value
    return state


def _signature(value: Any) -> Any:
    """Something that changes when ``value`` does. A function has no state but its owner's, which is saved there."""
    owner = getattr(value, "__self__", None)
    if isinstance(value, FunctionType) or isinstance(owner, Stateful | np.random.Generator):
        return value.__func__ if isinstance(value, MethodType) else value
    return digest(value).text


def _attributes(owner: Stateful) -> Iterator[tuple[str, Any]]:
    slots = [name for kind in type(owner).__mro__ if kind is not Stateful for name in vars(kind).get("__slots__", ())]
    for name in [*vars(owner), *slots]:
        if name not in owner.rebuilt and hasattr(owner, name):
            yield name, getattr(owner, name)
