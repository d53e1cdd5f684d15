"""A checkpoint holds a tree of arrays and plain values. It holds no code, and is read without pickle.

The layout: the line ``mlcc-ray checkpoint <version>``, one line of JSON, the bytes of the arrays, and the
SHA-256 of all that. In the JSON, everything but None, booleans, numbers, text and lists is an object whose
single key names its kind. An object that the tree holds twice is stored once, and stays one object.

The version is 3, and every earlier one is read. A file may have 8 GiB; it holds about three populations, the history,
and up to 32 MiB of evaluations. A damaged file, a newer version or another run's file raises ``CheckpointError``.
"auto" and the layer ``Local`` change between releases. An earlier release's run with either keeps its evaluations, its
population and the points that were out, and today's version goes on from those, with one warning.
"""

import hashlib
import json
import math
import os
import re
import secrets
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from mlcc_ray._support.state import NUMERIC_KINDS, storable

VERSION = 4
MAX_BYTES = 8 * 2**30
_FIRST_LINE = re.compile(rb"mlcc-ray checkpoint (\d{1,9})\n")
_DIGEST_BYTES = 32
_MUTABLE = (np.ndarray, np.random.Generator, list, deque, dict)
_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")


class CheckpointError(ValueError):
    """A checkpoint cannot be written or used. An existing file is left as it was."""


def write(path: Path, tree: Any) -> None:
    """Replace ``path`` in one step, so that it always holds a whole checkpoint."""
    blobs = bytearray()
    header = f"mlcc-ray checkpoint {VERSION}\n{json.dumps(_encode(tree, blobs, '', {}))}\n".encode()
    if len(header) + len(blobs) + _DIGEST_BYTES > MAX_BYTES:
        raise CheckpointError(f"{path} would pass the limit of {MAX_BYTES >> 30} GiB. Use fewer members or no trace.")
    digest = hashlib.sha256(header)
    digest.update(blobs)
    path = Path(os.path.realpath(path))
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(draft, "xb") as file:
            try:
                file.writelines([header, blobs, digest.digest()])
                file.flush()
                os.fsync(file.fileno())
                file.close()
                os.replace(draft, path)
            finally:
                draft.unlink(missing_ok=True)
    except OSError as error:
        advice = "Any earlier checkpoint is intact; free some space or choose another path."
        raise OSError(error.errno, f"Cannot write the checkpoint {path}: {error.strerror}. {advice}") from error


def is_checkpoint(path: Path) -> bool:
    """Whether the file starts like a checkpoint in a format that this release knows."""
    with open(path, "rb") as file:
        first = _FIRST_LINE.fullmatch(file.readline(64))
    return first is not None and int(first[1]) <= VERSION


def read(path: Path) -> tuple[Any, int]:
    """The tree, and the version of its format."""
    advice = "It was left untouched; choose another path, or move it away to start afresh."
    if path.exists() and not path.is_file():
        raise CheckpointError(f"{path} is not a file. Give a checkpoint's own name, such as {path / 'run.ckpt'}.")
    with open(path, "rb") as file:
        first = _FIRST_LINE.fullmatch(file.readline(64))
        if first is None:
            raise CheckpointError(f"{path} is damaged or not an mlcc_ray checkpoint. {advice}")
        if int(first[1]) > VERSION:
            raise CheckpointError(
                f"{path} has format version {int(first[1])}, newer than this release's {VERSION}. "
                "Upgrade mlcc_ray to open it."
            )
        if os.fstat(file.fileno()).st_size > MAX_BYTES:
            raise CheckpointError(f"{path} is larger than a checkpoint's limit of {MAX_BYTES >> 30} GiB. {advice}")
        header, rest = file.readline(), memoryview(file.read())
    blobs = rest[:-_DIGEST_BYTES]
    digest = hashlib.sha256(first[0] + header)
    digest.update(blobs)
    try:
        if digest.digest() != rest[-_DIGEST_BYTES:]:
            raise ValueError("its checksum does not match")
        return _decode(json.loads(header), blobs, []), int(first[1])
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise CheckpointError(f"{path} is damaged: {error}. {advice}") from error


def _encode(value: Any, blobs: bytearray, where: str, seen: dict[int, tuple[int, Any]]) -> Any:
    """``seen`` numbers the mutable objects as they are completed, and holds them so that no id is used again."""
    if id(value) in seen:
        return {"same": seen[id(value)][0]}
    node: Any
    if type(value) is dict:
        pairs = value.items()
        node = {"dict": [[_encode(k, blobs, where, seen), _encode(v, blobs, f"{where}.{k}", seen)] for k, v in pairs]}
    elif type(value) in (list, tuple, deque):
        node = [_encode(item, blobs, f"{where}[{index}]", seen) for index, item in enumerate(value)]
        if type(value) is not list:
            node = {"tuple": node} if type(value) is tuple else {"deque": [node, value.maxlen]}
    elif not storable(value):
        raise CheckpointError(
            f"A checkpoint cannot hold {where.lstrip('.')}, a {type(value).__name__}. Keep state in numeric arrays, "
            "plain values, lists and dicts, or give its owner get_state and set_state methods that convert it."
        )
    elif isinstance(value, np.random.Generator):
        node = {"generator": _encode(value.bit_generator.state, blobs, where, {})}
    elif isinstance(value, np.ndarray | np.generic) and not isinstance(value, str):
        fortran = value.ndim > 1 and value.flags.f_contiguous and not value.flags.c_contiguous
        order: Any = "F" if fortran else "C"  # The layout decides NumPy's order of summation.
        node = {
            "scalar" if isinstance(value, np.generic) else "array": [value.dtype.str, value.shape, order, len(blobs)]
        }
        blobs += value.tobytes(order)
    else:
        return value
    if isinstance(value, _MUTABLE):
        seen[id(value)] = len(seen), value
    return node


def _decode(node: Any, blobs: memoryview, seen: list[Any]) -> Any:
    value: Any
    if isinstance(node, list):
        value = [_decode(item, blobs, seen) for item in node]
    elif not isinstance(node, dict):
        return node
    else:
        ((kind, body),) = node.items()
        if kind == "same":
            return seen[body]
        value = _build(kind, body, blobs, seen)
    if isinstance(value, _MUTABLE):
        seen.append(value)
    return value


def _build(kind: str, body: Any, blobs: memoryview, seen: list[Any]) -> Any:
    if kind in ("array", "scalar") and np.dtype(body[0]).kind in NUMERIC_KINDS:
        dtype, shape, order, start = body
        array = np.frombuffer(blobs, dtype, math.prod(shape), start).reshape(shape, order=order).copy(order)
        return array[()] if kind == "scalar" else array
    if kind == "generator" and (state := _decode(body, blobs, []))["bit_generator"] in _GENERATORS:
        bits = getattr(np.random, state["bit_generator"])(0)
        bits.state = state
        return np.random.Generator(bits)
    if kind == "dict":
        return {_decode(key, blobs, seen): _decode(item, blobs, seen) for key, item in body}
    if kind == "deque":
        return deque([_decode(item, blobs, seen) for item in body[0]], body[1])
    if kind == "tuple":
        return tuple(_decode(item, blobs, seen) for item in body)
    raise ValueError(f"it holds an object of the unknown kind {kind!r}")
