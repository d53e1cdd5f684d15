"""Copying inside kernels. Numba's slice assignment allocates, and its loops are slow on a few dozen numbers."""

from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic


def _one_by_one(target: Any, source: Any) -> None:
    for index in np.ndindex(source.shape):
        target[index] = source[index]


def _in_one_move(typing: Any, target: Any, source: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not (target.layout == source.layout == "C" and target.dtype == source.dtype):
            return context.compile_internal(builder, _one_by_one, signature, arguments)
        into = context.make_array(target)(context, builder, arguments[0])
        of = context.make_array(source)(context, builder, arguments[1])
        cgutils.raw_memmove(builder, into.data, of.data, of.nitems, of.itemsize)
        return context.get_dummy_value()

    return numba.void(target, source), lower


copy_into: Any = _one_by_one if numba.config.DISABLE_JIT else intrinsic(_in_one_move)  # type: ignore[attr-defined]
"""``copy_into(target, source)`` fills the first rows of ``target`` with those of ``source``, which are as wide."""
