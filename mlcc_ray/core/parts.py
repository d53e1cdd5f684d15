"""What layers and the coordinator's rules have in common: options that can be described, state that can be saved."""

import dataclasses
import hashlib
from typing import Any

import numpy as np


class Stateful:
    """An object whose attributes are its state: arrays, plain values, generators and other such objects."""

    def get_state(self) -> dict[str, Any]:
        """Return what a checkpoint must keep. Options, functions and the setup are rebuilt instead."""
        state = {}
        for name, value in vars(self).items():
            if isinstance(value, Stateful):
                state[name] = value.get_state()
            elif name != "setup" and not callable(value):
                state[name] = value
        return state

    def set_state(self, state: dict[str, Any]) -> None:
        """Take over what :meth:`get_state` returned. The object has been started as usual."""
        for name, value in state.items():
            current = getattr(self, name, None)
            if isinstance(current, Stateful):
                current.set_state(value)
            else:
                setattr(self, name, value)


class Part(Stateful):
    """A piece of an algorithm. The user's object holds only options; each run works on its own copy."""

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


def is_built_in(part: Part) -> bool:
    return type(part).__module__.startswith("mlcc_ray.")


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
    return getattr(value, "__qualname__", type(value).__qualname__)
