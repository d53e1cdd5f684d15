"""A cloudpickle pickler that also handles cached functions, and can name the object at which it failed."""

import contextlib
import functools
import inspect
import io
import pkgutil
import random
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numpy as np
from ray import cloudpickle

_CACHED = type(functools.cache(print))
_GENERATORS = (np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random)
_GLOBAL_GENERATORS = {id(pkgutil.resolve_name(name)): name for name in ("numpy.random.mtrand:_rand", "random:_inst")}
"""``random.gauss`` and SciPy's distributions refer to these. They are pickled by name, so each process uses its own."""


class Packer(cloudpickle.Pickler):
    """Pickles one value."""

    def __init__(self) -> None:
        self.buffer = io.BytesIO()
        self.met: list[Any] = []
        super().__init__(self.buffer)

    def packed(self, value: object) -> bytes:
        self.dump(value)
        return self.buffer.getvalue()

    def reducer_override(self, value: Any) -> Any:
        if id(value) in _GLOBAL_GENERATORS:
            return pkgutil.resolve_name, (_GLOBAL_GENERATORS[id(value)],)
        self.met.append(value)
        if type(value) is _CACHED and not _importable(value):  # Pickle would store only its name.
            return _cached, (value.__wrapped__, value.cache_parameters())
        if type(value) is functools.cached_property:  # It holds a lock before Python 3.12.
            return functools.cached_property, (value.func,), {"attrname": value.attrname}
        return super().reducer_override(value)

    def latest(self) -> str:
        """The object that was being pickled last."""
        return self._named(self.met[-1]) if self.met else "its content"

    def generator(self) -> str | None:
        """The first random generator that was pickled, if any."""
        return next((self._named(value) for value in self.met if isinstance(value, _GENERATORS)), None)

    def _named(self, value: Any) -> str:
        kind = f"{type(value).__module__.partition('.')[0]}.{type(value).__qualname__}"
        for holder in reversed(self.met):
            with contextlib.suppress(TypeError, ValueError):  # It has no attributes, or an empty cell.
                if isinstance(holder, FunctionType):
                    variables = inspect.getclosurevars(holder)
                    held, owner = {**variables.globals, **variables.nonlocals}, holder.__name__
                else:
                    held, owner = dict(vars(holder)), getattr(holder, "__name__", type(holder).__name__)
                for name in (name for name, member in held.items() if member is value):
                    return f"`{name}` in {owner} (a {kind})"
        return f"a {kind}"


def _importable(function: Any) -> bool:
    module = function.__module__ or "__main__"
    if module == "__main__" or any(
        f"{module}.".startswith(f"{name}.") for name in cloudpickle.list_registry_pickle_by_value()
    ):
        return False
    with contextlib.suppress(ImportError, AttributeError, ValueError):
        return pkgutil.resolve_name(f"{module}:{function.__qualname__}") is function
    return False


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    return functools.lru_cache(**options)(function)
