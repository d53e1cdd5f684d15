"""A digest of any object's content that is the same in every process.

Checkpoints store these digests, so what goes into one must not change between releases.
"""

import copyreg
import hashlib
import os
import random
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

_PLAIN = (bool, int, float, complex, str, range, type(None), type(...))
_TABLES = {"pandas", "polars", "pyarrow", "torch"}
"""Packages whose arrays pickle together with their caches or their layout in memory."""
_HANDLES = {"ray", "multiprocessing", "threading", "concurrent", "tempfile"}
"""Packages whose objects stand for something that belongs to one process."""
_GENERATORS = (np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random)
_PART_DEPTH, _PART_WIDTH, _MOST_PARTS = 4, 64, 500


class Digest(NamedTuple):
    text: str
    """Equal for equal contents."""
    unread: tuple[str, ...]
    """What is known only by its class, such as ``"args[0].lock (lock)"``."""
    parts: dict[str, str]
    """A digest for each outer attribute and item, by its path. Together they cover what ``text`` does."""


def digest(value: Any, name: str = "value") -> Digest:
    """Digest ``value``, which paths call ``name``.

    An object's content is what pickling it would keep. A class or a module is known by its name, and a function
    by its name, defaults and closure, so that its code can be mended. A lambda has its code for a name.
    """
    reader = _Reader()
    text = reader.read(value, name, 0)
    return Digest(text, tuple(dict.fromkeys(reader.unread)), reader.parts)


class _Reader:
    def __init__(self) -> None:
        self.unread: list[str] = []
        self.parts: dict[str, str] = {}
        self.seen: dict[int, tuple[str, Any]] = {}
        """Each object's digest by its id. Holding the object keeps that id from being used again."""

    def read(self, value: Any, path: str, depth: int) -> str:
        """The digest of ``value``. It is a part of its own unless ``depth`` is beyond the limit."""
        if isinstance(value, np.generic):
            value = value.item()
        if type(value) in _PLAIN:
            text = own = _hashed(hex(value) if type(value) is int else repr(value))
        elif id(value) in self.seen:
            text = own = self.seen[id(value)][0]
        else:
            self.seen[id(value)] = "cycle", value
            try:
                label, members = _opened(value)
                split = depth < _PART_DEPTH and len(members) <= _PART_WIDTH and len(self.parts) < _MOST_PARTS
                below = depth + 1 if split else _PART_DEPTH + 1
                texts = {key: self.read(member, path + key, below) for key, member in members.items()}
            except Exception:  # Any object may refuse in its own way, or be nested too deeply.
                label, texts, split = type(value).__qualname__, {}, False
                self.unread.append(f"{path} ({label})")
            text = _hashed(repr((label, texts)))
            own = _hashed(repr((label, list(texts)))) if split else text
            self.seen[id(value)] = text, value
        if depth <= _PART_DEPTH:
            self.parts[path] = own
        return text


def _opened(value: Any) -> tuple[str, dict[str, Any]]:
    """What ``value`` is, and what it holds by the suffix of each member's path. Raises if that is unknown."""
    kind = type(value)
    package = kind.__module__.partition(".")[0]
    if kind in (list, tuple):
        return "sequence", {f"[{index}]": item for index, item in enumerate(value)}
    if isinstance(value, set | frozenset):
        return repr(sorted(map(_key, value))), {}
    if isinstance(value, Mapping):
        return "mapping", _sorted({f"[{_key(key)}]": item for key, item in value.items()} | _attributes(value))
    if isinstance(value, bytes | bytearray | memoryview):
        return hashlib.sha256(value).hexdigest(), {}
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value)), {}
    if isinstance(value, np.ndarray):
        return _array(value)
    if isinstance(value, type | ModuleType):
        return getattr(value, "__qualname__", value.__name__), {}
    if isinstance(value, CodeType):
        return value.co_code.hex(), {".constants": value.co_consts, ".names": value.co_names}
    if isinstance(value, FunctionType):
        return value.__qualname__, _function(value)
    if callable(value) and "__wrapped__" in getattr(value, "__dict__", ()) and not hasattr(value, "__self__"):
        return "wrapper", {".__wrapped__": value.__wrapped__}  # Cached or compiled.
    if value is np.random.mtrand._rand:  # Every distribution of SciPy refers to it.
        return "np.random", {}
    if package in _HANDLES or isinstance(value, _GENERATORS):
        raise TypeError
    if package in _TABLES and hasattr(value, "__array__"):
        labels = {f".{name}": getattr(value, name, None) for name in ("columns", "index")}
        cells = np.asarray(value.detach().cpu() if package == "torch" else value)
        return "table", {".values": cells} | {key: np.asarray(v) for key, v in labels.items() if np.iterable(v)}
    if kind.__module__.startswith("scipy.sparse") and hasattr(value, "tocoo"):
        cells = value.tocoo(copy=True)  # Arithmetic may sort the original's entries.
        cells.sum_duplicates()
        return f"sparse {cells.shape}", {".coords": np.array(cells.coords, np.int64), ".data": cells.data}
    if package == "scipy" and kind.__name__.endswith("KDTree"):  # Its pickle holds addresses.
        return "tree", {".data": value.data, ".boxsize": value.boxsize}
    return kind.__qualname__, _pickled(value)


def _array(array: np.ndarray) -> tuple[str, dict[str, Any]]:
    label = f"{array.dtype.str} {array.shape}"
    if isinstance(array, np.ma.MaskedArray):
        return label, {".data": array.filled(), ".mask": np.ma.getmaskarray(array)}
    if array.dtype.names:  # The padding between fields is arbitrary.
        return label, {f"[{name!r}]": array[name] for name in array.dtype.names}
    if array.dtype.hasobject:
        return label, {".flat": array.ravel().tolist()}
    cells = array.astype(complex) if array.dtype.char in "gG" else array  # Long doubles are padded too.
    content = hashlib.sha256(np.ascontiguousarray(cells).reshape(-1).view(np.uint8).data).hexdigest()
    return f"{label} {content}", {} if isinstance(array, np.memmap) else _sorted(_attributes(array))


def _function(function: FunctionType) -> dict[str, Any]:
    members = {".defaults": (function.__defaults__, function.__kwdefaults__)}
    code = {".code": function.__code__} if function.__name__ == "<lambda>" else {}
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return members | code | {f".{name}": cell.cell_contents for name, cell in cells}


def _pickled(value: Any) -> dict[str, Any]:
    reducer = copyreg.dispatch_table.get(type(value))
    recipe: Any = value.__reduce_ex__(4) if reducer is None else reducer(value)
    if isinstance(recipe, str):
        return {".name": recipe}
    padded: list[Any] = [*recipe, None, None, None]
    _, arguments, state, items, pairs = padded[:5]
    rest = [list(one) if isinstance(one, Iterator) else one for one in (items, pairs)]
    named = type(state) is dict and all(isinstance(name, str) for name in state)
    members = _sorted({f".{name}": item for name, item in state.items()}) if named else {".state": state}
    return members | {"()": (*arguments, *rest)}


def _attributes(value: Any) -> dict[str, Any]:
    return {f".{name}": item for name, item in getattr(value, "__dict__", {}).items()}


def _sorted(members: dict[str, Any]) -> dict[str, Any]:
    return {key: members[key] for key in sorted(members)}


def _key(key: Any) -> str:
    return repr(key) if type(key) in _PLAIN else digest(key).text


def _hashed(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
