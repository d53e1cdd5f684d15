"""Matching the tables that a program writes with measured curves."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mlcc_ray._support.checks import nearest, real_number
from mlcc_ray._support.types import Floats
from mlcc_ray.programs.inputs import inner_name
from mlcc_ray.programs.outputs import NoResult
from mlcc_ray.space.measurements import Curve
from mlcc_ray.tables.columns import Column, find_columns
from mlcc_ray.tables.sheets import read_sheets
from mlcc_ray.tables.table import InputTable

_EXAMPLE = "simulated = {file = 'out.txt', x = 1, y = 2} and measured = {file = 'data.csv', x = 'time', y = 'volts'}"
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]\d)")


class Mismatch(NoResult):
    """The program's table lacks a curve's columns, or does not reach all of its measured points."""


@dataclasses.dataclass(frozen=True, eq=False)
class MatchedCurve:
    """A measured curve, and where the program writes its counterpart."""

    output: str
    columns: list[Column]
    """The x and the y of the table in ``output``."""
    measured: Curve
    label: str
    lines: list[int]
    """The line of each measurement in the file ``label``."""

    def simulated(self, text: str) -> Floats:
        """The table in ``text``, interpolated onto the measured x."""
        x, y = self._table(text)
        at = np.asarray(self.measured.x)
        low, high = x[0] - _rounding(x[:5]), x[-1] + _rounding(x[::-1][:5])
        for row in np.flatnonzero(((at < low) | (at > high)) & ~np.isnan(self.measured.y))[:1]:
            raise Mismatch(
                f"simulated from {x[0]:.9g} to {x[-1]:.9g} in {self.output}, which leaves out the measured point at "
                f"{self.measured.x_name} = {at[row]:.9g} ({self.label}, line {self.lines[row]}). Simulate a wider "
                "range in the same unit, or remove that point"
            )
        return interpolated(x, y, at.clip(x[0], x[-1]))

    def _table(self, text: str) -> tuple[Floats, Floats]:
        """The simulated x and y, with x rising."""
        try:
            sheets = read_sheets(self.output, content=_FORTRAN_EXPONENT.sub("e", text).encode())
            table = find_columns(sheets, self.columns, within_text=True)
            has_commas = any("," in str(cell) for row in table.rows for cell in row)
            x, y = _numbers(table, "," if has_commas else ".")
        except ValueError as error:
            raise Mismatch(f"wrote a table that cannot be read: {str(error).removesuffix('.')}") from None
        for row in np.flatnonzero(~np.isfinite(x) | ~np.isfinite(y))[:1]:
            raise NoResult(f"wrote no finite number in line {table.lines[row]} of {self.output}")
        step = 1 if x[0] <= x[-1] else -1
        for row in np.flatnonzero(step * np.diff(x) < 0)[:1]:
            raise Mismatch(
                f"wrote an x that both rises and falls, at line {table.lines[row + 1]} of {self.output}. Write each "
                "sweep to a file of its own"
            )
        return x[::step], y[::step]


def interpolated(x: Floats, y: Floats, at: Floats) -> Floats:
    """Monotone cubic interpolation, which does not overshoot at a corner. ``x`` rises, and ``at`` lies within it.

    A repeated x is a jump, whose two sides are kept apart. A sweep by about equal factors is interpolated in log x.
    """
    from scipy.interpolate import PchipInterpolator

    if x[0] > 0 and len(x) > 3 and (steps := np.diff(np.log(x[:-1]))).max() < 2 * steps.min():
        x, at = np.log(x), np.log(at)
    edges = np.r_[0, np.flatnonzero(np.diff(x) == 0) + 1, len(x)]
    pieces = np.searchsorted(x[edges[1:-1]], at, "right")
    values = np.empty(len(at))
    for piece in np.unique(pieces):
        own, rows = slice(edges[piece], edges[piece + 1]), pieces == piece
        values[rows] = PchipInterpolator(x[own], y[own])(at[rows]) if len(x[own]) > 1 else y[own]
    return values


def _rounding(end: Floats) -> float:
    """How far printing may have moved the first of these numbers. They are taken to have four to six digits."""
    digits = next((count for count in (4, 5) if all(float(f"{one:.{count}g}") == one for one in end)), 6)
    return float(5 * 10.0**-digits * abs(end[0]) + 1e-9 * np.ptp(end))


def read_curves(curves: Any, base: Path, output: str) -> list[MatchedCurve]:
    """Check the argument ``curves``, and read its measured files. ``output`` is the default for a simulated file."""
    if not isinstance(curves, list | tuple):
        raise TypeError(f"curves is not a list. In a study, begin each with [[curves]], followed by {_EXAMPLE}.")
    matched = []
    for number, curve in enumerate(curves, 1):
        with _errors_of(f"Curve {number}"):
            _check_keys("It", curve, ("simulated", "measured"))
            simulated, measured = curve["simulated"], curve["measured"]
            _check_keys("simulated", simulated, ("x", "y"), ("file",))
            _check_keys("measured", measured, ("file", "x", "y"), ("sigma", "sigma_column", "decimal"))
            name = inner_name("simulated.file", simulated.get("file", output))
            matched.append(MatchedCurve(name, _columns("simulated", simulated), *_measured(measured, base)))
    return matched


@contextlib.contextmanager
def _errors_of(curve: str) -> Iterator[None]:
    """Name the curve in a mistake, and turn the table readers' advice on flags into advice on keys."""
    try:
        yield
    except (TypeError, ValueError) as error:
        text = str(error).replace("--decimal . or --decimal ,", "decimal = '.' or decimal = ',' in measured.")
        text = re.sub(r"Give the file's code page.*|Save it as UTF-8, or give.*", "Save it as UTF-8.", text)
        raise ValueError(f"{curve}: {text}") from None


def _check_keys(title: str, given: Any, needed: tuple[str, ...], optional: tuple[str, ...] = ()) -> None:
    if not isinstance(given, Mapping):
        raise TypeError(f"{title} is {given!r}. A curve has two tables, such as {_EXAMPLE}.")
    for key in given:
        if key not in (known := needed + optional):
            raise ValueError(f"{title} has the key {key!r}.{nearest(str(key), known)} Choose from: {', '.join(known)}.")
    if absent := [key for key in needed if key not in given]:
        raise ValueError(f"{title} lacks {absent[0]}. A curve has two tables, such as {_EXAMPLE}.")


def _columns(title: str, given: Mapping[str, Any]) -> list[Column]:
    columns = {key: given[key] for key in ("x", "y", "sigma_column") if key in given}
    for key, column in columns.items():
        if not (column.strip() if isinstance(column, str) else type(column) is int and column > 0):
            raise ValueError(f"{title}.{key} = {column!r} is no column. Give its name, or its number, counted from 1.")
    if len(set(columns.values())) < len(columns):
        raise ValueError(f"{title} names one column twice. Give {' and '.join(columns)} a column each.")
    return list(columns.values())


def _measured(given: Mapping[str, Any], base: Path) -> tuple[Curve, str, list[int]]:
    """The curve, the label of its file, and the line of each point."""
    if isinstance(given.get("sigma"), str) or given.keys() >= {"sigma", "sigma_column"}:
        raise ValueError("Give either sigma, which is one number for all points, or sigma_column.")
    file = given["file"]
    path = base / os.path.expanduser(str(file).replace("\\", "/"))
    if not os.path.isfile(path):
        raise ValueError(f"There is no measured file {file!r}. Give its path from {base}.")
    table = find_columns(read_sheets(path), _columns("measured", given))
    x, y, *spread = _numbers(table, given.get("decimal"))
    if "sigma" in given:
        spread = [np.full(len(y), real_number("measured.sigma", given["sigma"]))]
    faults = {
        f"{table.header[0]} is not a finite number": ~np.isfinite(x),
        f"{table.header[1]} is infinite": np.isinf(y),
    }
    for sigma in spread:
        faults["the standard deviation is not a finite number above 0"] = ~((sigma > 0) & (sigma < np.inf))
    for fault, rows in faults.items():
        for row in np.flatnonzero(rows & ~np.isnan(y))[:1]:
            raise ValueError(f"{table.label}, line {table.lines[row]}: {fault}. Correct it, or remove the line.")
    curve = Curve(y, spread[0] if spread else None, x, name=table.header[1], x_name=table.header[0])
    return curve, table.label, list(table.lines)


def _numbers(table: InputTable, decimal: str | None) -> Floats:
    """A row for each column, with NaN for an empty cell."""
    columns = dataclasses.replace(table, decimal=decimal).columns(dict.fromkeys(table.header, "real"))
    return np.array(list(columns.values()), float)
