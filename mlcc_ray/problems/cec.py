"""CEC2014, CEC2017 and CEC2022 are computed by this package, from the organisers' shifts, rotations and permutations.

Those come from ``data_dir``, else from the folder that the environment variable ``MLCC_RAY_CEC_DATA`` names, else from
the extra ``cec``, which has no wheel for Linux on ARM. Name the folder that holds ``shift_data_1.txt``, or its parent
if it is called ``input_data``. To serve several suites, name a folder with ``input_data_2014``, ``input_data_2017`` and
so on. A file that is missing, short, not numeric or another suite's is reported; a changed digit is not detected.
A pickled problem carries its data, so the other machines of a cluster need no files.

Published results come from the organisers' C programs, so we follow those where they differ from the printed
definitions. Every function, at every dimension, is tested to a relative 1e-10 against minionpy's C++ version of them.

A point's value has the same bits alone or anywhere in any batch, at any thread count, though the last digits can differ
between types of processor. A point of NaNs gives NaN. Eight points are evaluated at a time, so a lone one costs as much
as eight. The first call compiles what the problem uses, and caches it on disk if it can. These functions cannot run
under ``NUMBA_DISABLE_JIT``.
"""

import math
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from mlcc_ray._support.checks import whole_number
from mlcc_ray._support.types import Floats
from mlcc_ray.problems import data
from mlcc_ray.problems.bases import SCALES
from mlcc_ray.problems.evaluator import Component, Evaluator, Term
from mlcc_ray.problems.problem import Problem
from mlcc_ray.problems.tables import CEC2014, CEC2017, CEC2022, CEC2022_OPTIMA, Composition, Definition, Hybrid, Simple

DIMS = (10, 30, 50, 100)


def cec2014(function: int, dim: int = 30, *, data_dir: str | os.PathLike[str] | None = None) -> Problem:
    """Return function 1 to 30 of the CEC2014 suite, as the organisers' program computes it.

    >>> problem = cec2014(9, dim=10)
    >>> problem.name, problem.optimum
    ('cec2014:9', 900.0)

    The box is [-100, 100] in each of 10, 30, 50 or 100 dimensions, and the optimal value is ``100 * function``.
    Functions 1-3 are unimodal and 4-16 multimodal. 17-22 are hybrids, which give groups of coordinates to different
    base functions, and 23-30 compositions, which blend functions that each rule near their own shift.
    """
    return _problem(2014, CEC2014, function, dim, data_dir)


def cec2017(function: int, dim: int = 30, *, data_dir: str | os.PathLike[str] | None = None) -> Problem:
    """Return function 1 to 30 of the CEC2017 suite. The arguments are those of `cec2014`.

    Functions 1-3 are unimodal, 4-10 multimodal, 11-20 hybrids and 21-30 compositions. The numbering is the original
    one, which includes the later withdrawn F2. The organisers' program departs from the printed definitions here:

    - F6 is Schaffer's F7, without rotation.
    - F8's rounding step has no effect, which leaves a Rastrigin function.
    - F9 reaches 900 where every shifted and rotated coordinate is 1, not at its shift.
    - F13's Lunacek part takes its signs from the leading entries of the shift, and has no rotation of its own.
    - In F14 and F20, the Schaffer F7 part reads the leading shuffled coordinates instead of its own.
    """
    return _problem(2017, CEC2017, function, dim, data_dir)


def cec2022(function: int, dim: int = 10, *, data_dir: str | os.PathLike[str] | None = None) -> Problem:
    """Return function 1 to 12 of the CEC2022 suite, in 10 or 20 dimensions. The arguments are those of `cec2014`.

    Function 1 is unimodal, 2-5 are multimodal, 6-8 hybrids and 9-12 compositions. F3, F4 and F7 share the departures
    of `cec2017`'s F6, F8 and F20.
    """
    return _problem(2022, CEC2022, function, dim, data_dir)


SUITES: dict[str, Callable[..., Problem]] = {"cec2014": cec2014, "cec2017": cec2017}
"""The suites that offer 30 functions at each of `DIMS`."""


def _problem(
    year: int, table: dict[int, Definition], function: int, dim: int, data_dir: str | os.PathLike[str] | None
) -> Problem:
    function = whole_number("function", function, 1, len(table))
    *others, last = dims = (10, 20) if year == 2022 else DIMS
    if np.ndim(dim) != 0 or dim not in dims:
        raise ValueError(f"dim={dim!r} is not offered for CEC{year}. Use {', '.join(map(str, others))} or {last}.")
    dim = int(dim)
    folder = data.find_folder(year, data_dir)
    definition = table[function]
    mixture = definition if isinstance(definition, Composition) else Composition((definition, 1, 1))
    components = [
        Component(data.shift(folder, function, dim, c), _terms(member, folder, function, dim, c), sigma, height, bias)
        for c, ((member, sigma, height), bias) in enumerate(zip(mixture.members, mixture.biases, strict=True))
    ]
    bias = float(CEC2022_OPTIMA[function] if year == 2022 else 100 * function)
    bounds = np.tile([-100.0, 100.0], (dim, 1))
    return Problem(Evaluator(components, bias), bounds, name=f"cec{year}:{function}", optimum=bias, vectorized=True)


def _terms(definition: Definition, folder: Path, function: int, dim: int, component: int) -> list[Term]:
    """Fold the scale, rotation and shuffle of each base function into one matrix."""
    place = (folder, function, dim, component)
    signs = np.where(data.shift(*place) < 0, -1.0, 1.0)
    if isinstance(definition, Hybrid):
        return _hybrid_terms(definition, data.rotation(*place)[data.permutation(*place)], signs)
    assert isinstance(definition, Simple)
    matrix = data.rotation(*place) if definition.rotated else np.eye(dim)
    if definition.base == "lunacek":
        matrix = np.vstack([np.eye(dim), matrix]) * signs
    return [_scaled(definition.base, matrix)]


def _hybrid_terms(hybrid: Hybrid, shuffled: Floats, signs: Floats) -> list[Term]:
    cuts = np.cumsum([math.ceil(share * len(shuffled)) for share in hybrid.shares.values()])[:-1]
    terms = []
    for base, rows in zip(hybrid.shares, np.split(shuffled, cuts), strict=True):
        # Two slips of the organisers' program, on which the published results rest.
        if base == "schaffer7":  # It reads the leading coordinates instead of its own.
            rows = shuffled[: len(rows)]
        elif base == "lunacek":  # It takes the leading signs, and its ripple has no rotation of its own.
            rows = np.tile(rows * signs[: len(rows), None], (2, 1))
        terms.append(_scaled(base, rows))
    return terms


def _scaled(base: str, matrix: Floats) -> Term:
    return Term(base, SCALES.get(base, 1.0) * matrix)
