"""The one way in which this package compiles a function."""

import contextlib
import functools
import hashlib
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.runtime import rtsys

from mlcc_ray._support.fingerprint import extensions, fingerprint

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile with Numba on first use, and cache the machine code on disk under the kernel's fingerprint.

    Numba keeps its cache beside the source, or in the user's cache folder if the source is read-only.
    Each process compiles for itself if neither is writable, if the disk is full, or if a cached file is damaged.
    """
    options = {"error_model": "numpy", "no_cfunc_wrapper": True, **options}

    def compile_lazily(function: Function) -> Function:
        if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            return function
        try:
            compiled: Any = numba.njit(cache=True, **options)(function)
            compiled._cache = _Cache(compiled)
            extensions(function.__module__)  # Read them now, while the files are those that were imported.
            return cast(Function, compiled)
        except (RuntimeError, OSError):  # There is no folder to write to, or no source to read.
            pass
        except (AttributeError, TypeError):
            _warn_uncached()
        return cast(Function, numba.njit(**options)(function))

    return compile_lazily


class _Cache:
    """Wraps Numba's private cache of one kernel, which by itself looks at the kernel's own file only.

    The fingerprint waits for the first use, when all that the kernel calls is defined. It is part of the files'
    names, because Numba writes an index before its data, and another process could find old data in between.
    For the same reason the names tell processors and Numba's versions apart, which may share a folder.
    Any trouble with the files only costs a compilation.
    """

    def __init__(self, compiled: Any) -> None:
        self._kernel, self._cache = compiled, compiled._cache
        kind: Any = type(self._cache._cache_file)
        self._open = functools.partial(kind, cache_path=compiled.stats.cache_path)
        self._open(filename_base="", source_stamp="")  # Fails now if Numba has changed the arguments.
        self._cache._index_key, self._load = _index_key, type(self._cache)._load_overload

    @functools.cached_property
    def _named(self) -> Any:
        """Numba's cache, with its files named by the fingerprint."""
        function = self._kernel.py_func
        stamp = fingerprint(self._kernel, function.__module__.partition(".")[0])
        processor = hashlib.sha256(repr(self._kernel.targetctx.codegen().magic_tuple()).encode()).hexdigest()[:8]
        base = f"{function.__name__}-{stamp}-{processor}-numba{numba.__version__}"
        self._cache._cache_file = self._open(filename_base=base, source_stamp=stamp)
        return self._cache

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's own method first sets up the whole compiler, which takes 0.2 s. Cached code needs only the runtime.
        rtsys.initialize(context)
        try:
            return self._load(self._named, signature, context)
        except Exception:  # A damaged file can raise anything. An empty index lets the new code take its place.
            with contextlib.suppress(OSError):
                self._named.flush()
            return None

    def save_overload(self, *args: Any) -> None:
        with contextlib.suppress(Exception):
            self._named.save_overload(*args)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)


def _index_key(signature: Any, codegen: Any) -> Any:
    """What tells the versions of one kernel apart: the types of its arguments, and the fields of named tuples.

    Numba's own key has a pickle of the kernels in a closure, which differs in every process.
    """
    arguments = getattr(signature, "args", signature)
    return signature, tuple(kind.fields for kind in arguments if isinstance(getattr(kind, "fields", None), tuple))


@functools.cache
def _warn_uncached() -> None:
    warnings.warn(
        f"mlcc_ray cannot use the cache of Numba {numba.__version__}, so every process compiles its kernels anew. "
        "Results are the same. For a quick start, upgrade mlcc_ray or install an older Numba.",
        RuntimeWarning,
        stacklevel=2,
    )


loop = kernel(_nrt=False)
"""Compiles a kernel of the search that Python calls.

These allocate nothing and fill arrays that the caller brings: returning a new array from Numba costs more
than most of the loops, and allocation doubles the time to compile.
"""

inner = kernel(_nrt=False, no_cpython_wrapper=True, forceinline=True)
"""Compiles a helper that only other kernels call."""

spliced = kernel(_nrt=False, inline="always")
"""Has a helper compiled only as part of its caller. For one that calls large kernels, that saves a pass over them."""


def composed(function: Function) -> Function:
    """Compile a closure over kernels as a `loop`. It gets a name of its own, as machine code is linked by name."""
    parts = (getattr(cell.cell_contents, "py_func", cell.cell_contents) for cell in function.__closure__ or ())
    function.__qualname__ += "".join(f".{part.__module__}.{part.__name__}" for part in parts)
    return loop(function)


def unchecked(compiled: Function) -> Function:
    """A kernel that has just been called, for more calls with the same types. They skip Numba's check of each array."""
    versions = list(dict.values(getattr(compiled, "overloads", {})))  # An OrderedDict would hash each signature.
    return versions[0].entry_point if len(versions) == 1 else compiled
