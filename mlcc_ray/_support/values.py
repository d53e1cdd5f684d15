"""The one place where numbers from a user's code are read."""

from typing import Any

import numpy as np

from mlcc_ray._support.types import Floats

_PLAIN = frozenset({float, int, np.float64})


def reals(given: Any, booleans: bool = True) -> Floats:
    """A new float array of the same shape, with NaN for a masked entry at any depth.

    Raises TypeError for None, text, complex numbers and ragged lists, all of which NumPy would take or garble.
    """
    try:
        array = np.asarray(_unmasked(given))
        if array.dtype.kind in ("fiub" if booleans else "fiu"):
            return array.astype(float)
        if array.dtype.kind == "O":  # Fractions, decimals and the like. Adding 0 refuses None and text.
            return np.array([float(_unmasked(item) + 0) for item in array.flat]).reshape(array.shape)
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(str(error)) from None
    raise TypeError("True or False has no size" if array.dtype.kind == "b" else f"the type is {array.dtype}")


def _unmasked(given: Any) -> Any:
    if isinstance(given, list | tuple):
        return given if _PLAIN.issuperset(map(type, given)) else [_unmasked(item) for item in given]
    if isinstance(given, np.ndarray) and hasattr(given, "mask") and given.dtype.kind in "fiubO":
        hidden = np.ma.getmaskarray(given)
        return np.where(hidden, np.nan, np.ma.getdata(given)) if hidden.any() else np.ma.getdata(given)
    return given
