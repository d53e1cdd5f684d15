"""Evaluates any function of the CEC suites in one compiled call per batch.

Every such function is a weighted mean of components, and every component a sum of base functions,
each applied to a linear map of ``x - shift``. The components are packed into records that hold the
addresses of their base functions, so one kernel serves all, and only the bases in use are compiled.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types

from mlcc_ray._support.jit import kernel
from mlcc_ray._support.types import Floats
from mlcc_ray.problems import bases
from mlcc_ray.problems.elementary import exp, inlined
from mlcc_ray.problems.lanes import (
    CAPACITY,
    REDUCTION,
    WIDTH,
    Vector,
    as_floats,
    call,
    fma,
    full,
    scratch,
    sqrt,
    where,
)


class Term(NamedTuple):
    """The base function called ``base``, applied to ``matrix @ (x - shift)``."""

    base: str
    matrix: Floats


class Component(NamedTuple):
    """A sum of terms times ``height``, plus ``bias``. In a mixture, ``sigma`` is how far its weight reaches."""

    shift: Floats
    terms: list[Term]
    sigma: float
    height: float
    bias: float


_HEADROOM = 2.0**64  # Keeps the products of subnormal weights precise, far outside the box.
_MOST_DIMS = 100
_MOST_TERMS = 6
_BAND = 4  # Rows of a matrix that are multiplied together, each summed in a register of its own.
_MOST_BANDS = CAPACITY // _BAND
_RECORD = np.dtype(
    [
        ("sigma", "f8"),
        ("height", "f8"),
        ("bias", "f8"),
        ("shift", "f8", _MOST_DIMS),
        ("terms", "i8"),
        ("addresses", "u8", _MOST_TERMS),
        ("sizes", "i8", _MOST_TERMS),
        ("bands", "i8"),
        ("rows", "i8", (_MOST_BANDS, _BAND)),
        ("ends", "u8", _MOST_BANDS),  # Where each band's run of columns and entries stops.
        ("columns", "i8", _MOST_BANDS * _MOST_DIMS),
        ("entries", "f8", (_MOST_BANDS * _MOST_DIMS, _BAND)),
    ]
)


class Evaluator:
    """Maps an (n, D) array to n values. It compiles at its first call, and pickles with its data.

    Checkpoints hold a digest of the objective that covers this class's name, so the name must not change.
    """

    def __init__(self, components: Sequence[Component], bias: float) -> None:
        self._components = components
        self._bias = bias
        self._dim = len(components[0].shift)
        self._records: np.ndarray | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Evaluator, (self._components, self._bias)  # Addresses mean nothing in another process.

    def __call__(self, points: Floats) -> Floats:
        # The kernel is entered without Numba's dispatch, so this is the only check of its argument.
        points = np.ascontiguousarray(points, np.float64)
        if points.ndim != 2 or points.shape[1] != self._dim:
            raise ValueError(f"points has shape {points.shape}. Pass an array of shape (n, {self._dim}).")
        evaluate = _entry_point()
        if self._records is None:
            self._records = _pack(self._components)
        values = np.empty(len(points))
        evaluate(self._records, self._bias, points, values)
        return values


@functools.cache
def _entry_point() -> Callable[..., None]:
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise RuntimeError("The CEC functions exist only as compiled code. Unset NUMBA_DISABLE_JIT.")
    records = numba.from_dtype(_RECORD)[::1]
    points = types.Array(types.float64, 2, "C", readonly=True)
    return _evaluate.compile((records, types.float64, points, types.float64[::1]))  # type: ignore[attr-defined]


@functools.cache
def _address(base: str) -> int:
    compiled: Any = types.CompileResultWAP(getattr(bases, base).get_compile_result(REDUCTION))
    return compiled.address


def _pack(components: Sequence[Component]) -> np.ndarray:
    records = np.zeros(len(components), _RECORD)
    for record, (shift, terms, sigma, height, bias) in zip(records, components, strict=True):
        record["sigma"], record["height"], record["bias"], record["terms"] = sigma, height, bias, len(terms)
        record["shift"][: len(shift)] = shift
        record["addresses"][: len(terms)] = [_address(term.base) for term in terms]
        record["sizes"][: len(terms)] = [len(term.matrix) for term in terms]
        _pack_matrix(record, np.vstack([term.matrix for term in terms]))
    return records


def _pack_matrix(record: np.void, matrix: Floats) -> None:
    """Store bands of rows without their empty columns.

    Most of the organisers' rotations mix only small groups of coordinates, so rows with the same
    zeros are put in the same band.
    """
    order = np.lexsort(matrix.T != 0)
    bands = np.pad(order, (0, -len(order) % _BAND), mode="edge").reshape(-1, _BAND)
    record["bands"] = len(bands)
    record["rows"][: len(bands)] = bands
    end = 0
    for band, rows in enumerate(bands):
        columns = np.flatnonzero(matrix[rows].any(axis=0))
        start, end = end, end + len(columns)
        record["ends"][band] = end
        record["columns"][start:end] = columns
        record["entries"][start:end] = matrix[np.ix_(rows, columns)].T


@inlined
def _multiply(component: Any, y: Vector, z: Vector) -> None:
    """Set ``z`` to the component's matrix times ``y``, summing each row from left to right."""
    rows, entries = component.rows, component.entries
    start = np.uint64(0)
    for band in range(component.bands):
        end = component.ends[band]
        a = b = c = d = full(0.0)
        for k in range(start, end):
            value = y[component.columns[k]]
            a = fma(value, entries[k, 0], a)
            b = fma(value, entries[k, 1], b)
            c = fma(value, entries[k, 2], c)
            d = fma(value, entries[k, 3], d)
        z[rows[band, 0]], z[rows[band, 1]], z[rows[band, 2]], z[rows[band, 3]] = a, b, c, d
        start = end


@kernel(nogil=True)
def _evaluate(components: Any, bias: float, points: Floats, values: Floats) -> None:
    count, dim = points.shape
    x, y, z = scratch(), scratch(), scratch()
    for first in range(0, count, WIDTH):
        for lane in range(WIDTH):
            row = first + lane if first + lane < count else first  # Spare lanes repeat a point.
            for i in range(dim):
                as_floats(x)[i * WIDTH + lane] = points[row, i]

        weighted = weights = plain = full(0.0)
        for c in range(components.size):
            component = components[c]
            distance = full(0.0)  # squared
            for i in range(dim):
                y[i] = x[i] - component.shift[i]
                distance = fma(y[i], y[i], distance)
            _multiply(component, y, z)

            value, start = full(0.0), 0
            for term in range(component.terms):
                value += call(component.addresses[term], z, start, component.sizes[term])
                start += component.sizes[term]
            value = value * component.height + component.bias
            plain += value
            if components.size > 1:
                weight = exp(distance * (-0.5 / (dim * component.sigma * component.sigma))) / sqrt(distance)
                weight = where(distance == 0.0, 1e99, weight)
                weighted += weight * _HEADROOM * value
                weights += weight * _HEADROOM

        z[0] = where(weights == 0.0, plain / components.size, weighted / weights) + bias
        for lane in range(WIDTH):
            if first + lane < count:
                values[first + lane] = as_floats(z)[lane]
