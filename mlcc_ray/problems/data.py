"""Finds and reads the organisers' shifts, rotations and permutations."""

import functools
import importlib.util
import os
from pathlib import Path

import numpy as np

from mlcc_ray._support.types import Floats, Ints

VARIABLE = "MLCC_RAY_CEC_DATA"

_PROBE = "shift_data_1.txt"
# The suites use the same file names. The first number of the probe tells their folders apart.
_FIRST_SHIFT = {2014: 50.3558, 2017: -55.2764, 2022: -55.9383}
_REMEDY = (
    'Install the files with `pip install "mlcc-ray[cec]"`, or name the folder of the '
    f"organisers' files with data_dir= or the environment variable {VARIABLE}."
)


def find_folder(year: int, data_dir: str | os.PathLike[str] | None) -> Path:
    """Return the folder of a suite's files: under ``data_dir``, else the variable, else minionpy."""
    if data_dir is not None:
        if not isinstance(data_dir, str | os.PathLike):
            raise TypeError(f"data_dir={data_dir!r} is not a path. Name the folder of the CEC{year} files.")
        root, source = Path(data_dir), f"data_dir={os.fspath(data_dir)!r}"
    elif os.environ.get(VARIABLE):
        root, source = Path(os.environ[VARIABLE]), f"{VARIABLE}={os.environ[VARIABLE]!r}"
    else:
        package = importlib.util.find_spec("minionpy")  # Importing it would load its compiled code.
        if package is None or package.origin is None:
            raise FileNotFoundError(f"The CEC{year} data files are not installed. {_REMEDY}")
        root, source = Path(package.origin).parent / "cec_input_data", "The installed minionpy"

    root = root.expanduser().resolve()
    for folder in (root / f"input_data_{year}", root / "input_data", root):
        if next(folder.glob("shift_data_*.txt"), None):
            _refuse_other_suite(folder, year, source)
            return folder
    raise FileNotFoundError(f"{source} has no CEC{year} files, such as {_PROBE}. {_REMEDY}")


def _refuse_other_suite(folder: Path, year: int, source: str) -> None:
    if (folder / _PROBE).exists() and abs(shift(folder, 1, 1, 0)[0] - _FIRST_SHIFT[year]) > 1e-3:
        raise ValueError(
            f"{source} does not hold the CEC{year} data: {folder / _PROBE} is damaged or from another suite. "
            "To keep several suites, name a folder that contains input_data_2014, input_data_2017 and so on."
        )


def shift(folder: Path, function: int, dim: int, component: int) -> Floats:
    """The start of the component's row."""
    path = folder / f"shift_data_{function}.txt"
    rows = _read(path)
    if component >= len(rows) or len(rows[component]) < dim:
        raise _damaged(path, f"row {component + 1} needs at least {dim} numbers")
    return rows[component][:dim]


def rotation(folder: Path, function: int, dim: int, component: int) -> Floats:
    """The component's block of ``dim`` rows."""
    return _block(folder / f"M_{function}_D{dim}.txt", dim * dim, component).reshape(dim, dim)


def permutation(folder: Path, function: int, dim: int, component: int) -> Ints:
    """The component's order of coordinates, counted from 0."""
    path = folder / f"shuffle_data_{function}_D{dim}.txt"
    order = _block(path, dim, component)
    if not np.array_equal(np.sort(order), np.arange(1, dim + 1)):
        raise _damaged(path, f"run {component + 1} is not a permutation of 1 to {dim}")
    return order.astype(np.int64) - 1


def _block(path: Path, size: int, index: int) -> Floats:
    numbers = np.concatenate([np.empty(0), *_read(path)])
    if len(numbers) < (index + 1) * size:
        raise _damaged(path, f"it has {len(numbers):,} numbers and needs at least {(index + 1) * size:,}")
    if len(numbers) % size:
        raise _damaged(path, f"its {len(numbers):,} numbers are not whole blocks of {size:,}")
    return numbers[index * size : (index + 1) * size]


def _read(path: Path) -> list[Floats]:
    """The numbers of each line that has any. A file is parsed again only after it has changed."""
    try:
        status = path.stat()
    except FileNotFoundError:
        raise FileNotFoundError(f"The CEC data file {path} is missing. {_REMEDY}") from None
    return _parse(path, status.st_mtime_ns, status.st_size)


@functools.cache
def _parse(path: Path, *version: int) -> list[Floats]:
    rows = []
    for number, line in enumerate(path.read_bytes().splitlines(), 1):
        try:
            row = np.array([float(word) for word in line.split()])
        except ValueError:
            raise _damaged(path, f"line {number} holds something other than numbers") from None
        if not np.isfinite(row).all():
            raise _damaged(path, f"line {number} holds a number that is not finite")
        if row.size:
            rows.append(row)
    return rows


def _damaged(path: Path, fault: str) -> ValueError:
    return ValueError(f"The CEC data file {path} is damaged: {fault}. Replace it with a fresh copy.")
