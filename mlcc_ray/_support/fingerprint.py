"""A digest of everything that goes into a kernel's machine code.

It is taken from the loaded functions and values, so comments, line numbers, paths and times play no part,
and a file that is replaced under a running program cannot give its name to the old code.
"""

import functools
import hashlib
import inspect
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.extending import is_jitted


def fingerprint(kernel: Any, package: str) -> str:
    """Covers the kernel's code and options, and likewise every kernel and constant that it names.

    What a library other than ``package`` provides counts by its name alone.
    """
    seen: set[object] = set()

    def parts(value: Any, names: tuple[str, ...]) -> Iterator[Any]:
        """``names`` are those that the code in hand may look up in a module."""
        if is_jitted(value):
            yield from parts((value.targetoptions, value.py_func), names)
        elif isinstance(value, FunctionType) and _within(package, value.__module__):
            yield value.__module__, value.__qualname__
            if value not in seen:
                seen.add(value)
                names = tuple(_names(value.__code__))
                cells = [cell.cell_contents for cell in value.__closure__ or ()]
                used = {name: value.__globals__[name] for name in names if name in value.__globals__}
                yield from parts((value.__code__, value.__defaults__, cells, used), names)
                yield extensions(value.__module__)
        elif isinstance(value, ModuleType):
            yield value.__name__
            if _within(package, value.__name__) and (value, names) not in seen:
                seen.add((value, names))
                yield from parts({name: vars(value)[name] for name in names if name in vars(value)}, names)
                yield extensions(value.__name__)
        elif isinstance(value, CodeType):
            yield value.co_code, value.co_exceptiontable, value.co_names, value.co_varnames, value.co_argcount
            yield from parts(value.co_consts, names)
        elif isinstance(value, np.ndarray | np.generic):
            yield value.dtype, value.shape, value.strides, value.tobytes()
        elif isinstance(value, dict):
            yield from parts(sorted(value.items()), names)
        elif isinstance(value, tuple | list | set | frozenset):
            yield type(value).__name__, getattr(value, "_fields", ()), len(value)
            for item in value if isinstance(value, tuple | list) else sorted(value, key=repr):
                yield from parts(item, names)
        elif hasattr(value, "__name__"):
            module = getattr(value, "__module__", None) or ""
            yield module, value.__name__, _source(module) if _within(package, module) else None
        else:
            yield value

    everything = [sys.implementation.cache_tag, *parts(kernel, ())]
    return hashlib.sha256(repr(everything).encode()).hexdigest()[:32]


def extensions(module: str) -> list[bytes]:
    """The source of the modules whose intrinsics ``module`` holds.

    Such a module also teaches Numba types and operators, which a kernel uses without naming them.
    """
    held = list(vars(sys.modules[module]).values())
    kinds = {kind for kind in set(map(type, held)) if _within("numba", kind.__module__)}
    homes = {value.__module__ for value in held if type(value) in kinds and not is_jitted(value)}
    return [_source(home) for home in sorted(homes) if _within(module.partition(".")[0], home)]


@functools.cache
def _source(module: str) -> bytes:
    """A digest of a module's text, and of its numbers, which may come from elsewhere."""
    loaded = sys.modules[module]
    numbers = [value for value in vars(loaded).values() if isinstance(value, int | float)]
    return hashlib.sha256(repr((inspect.getsource(loaded), numbers)).encode()).digest()


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _within(package: str, module: str) -> bool:
    return module.partition(".")[0] == package
