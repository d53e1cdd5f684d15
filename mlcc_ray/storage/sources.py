"""Whatever ``known=`` may be, as columns of Python values."""

import contextlib
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq
from scipy.optimize import OptimizeResult

from mlcc_ray._support.checks import nearest
from mlcc_ray.core.snapshot import About
from mlcc_ray.storage.log import Log
from mlcc_ray.storage.log_files import KINDS, unescaped
from mlcc_ray.storage.other_tools import TOOLS, Tool
from mlcc_ray.storage.table import CONSTRAINT, OWN, about_table
from mlcc_ray.tables import InputTable, Kind, NoHeader, column_name, read_table

_ADVICE = {
    r"Give --decimal \. or --decimal ,": "Save the file without thousands marks, or as .xlsx.",
    r"Give the file's code page, such as --encoding cp1252, or save": "Save",
    r", or give its --encoding": "",
}
"""`known=` has no such options."""


class KnownTable(NamedTuple):
    label: str
    columns: dict[str, list[Any]]
    """None stands for an empty cell."""
    lines: list[int] | None = None
    about: About | None = None
    tool: Tool | None = None
    """The other tool that wrote it."""

    def place(self, row: int) -> str:
        return f"{self.label}, row {row}" if self.lines is None else f"{self.label}, line {self.lines[row]}"


def read_source(given: Any, kinds: Mapping[str, Kind], required: Collection[str]) -> KnownTable:
    """The columns of ``given``. Those in ``kinds`` are found whatever their letter case, and read as it says.

    A table that lacks a ``required`` column may be another tool's, whose names are then translated.
    """
    name = _namer([*kinds, *OWN])
    try:
        return _read(given, kinds, required, name)
    except NoHeader:
        for tool in TOOLS:
            with contextlib.suppress(NoHeader):
                return _read_as(tool, given, kinds, required, name)
        raise


def _read_as(
    tool: Tool, given: Any, kinds: Mapping[str, Kind], required: Collection[str], name: Callable[[str], str]
) -> KnownTable:
    def translated(cell: str) -> str:
        if cell.lower() in tool.marks:
            return cell.lower()
        own = name(tool.plain_name(cell))
        return own if own in kinds else name(cell)

    table = _read(given, kinds, [*tool.marks, *(one for one in required if one != "value")], translated)
    columns, candidates = table.columns, tool.value_columns(table.columns, kinds)
    if "value" in required and "value" not in columns:
        if not candidates:
            raise NoHeader
        if len(candidates) > 1:
            raise ValueError(
                f"{table.label} is a table of {tool.name} in which several columns could be the value: "
                f"{', '.join(candidates)}. Which is it? Rename that column to 'value'."
            )
        columns["value"] = columns.pop(candidates[0])
    return table._replace(tool=tool)


def _read(given: Any, kinds: Mapping[str, Kind], required: Collection[str], name: Callable[[str], str]) -> KnownTable:
    if isinstance(given, str | os.PathLike):
        path = Path(given).expanduser()
        if not path.is_file():
            raise FileNotFoundError(f"known={os.fspath(given)!r} is not a file. Give its path from {os.getcwd()}.")
        if (table := _arrow_file(path)) is None:
            return _spreadsheet(path, kinds, required, name)
        label, given = str(path), table
    else:
        label, given = "known", given.evaluations if isinstance(given, OptimizeResult) else given
    about = about_table(given.schema) if isinstance(given, pa.Table) else None
    columns = _columns(given)
    names = [name(str(key)) for key in columns]
    if about is not None:  # In a run's own table, a name that differs in case from one of ours is a side output.
        names = [new if new in kinds and new not in columns else key for key, new in zip(columns, names, strict=True)]
    if twice := [one for one, count in Counter(names).items() if count > 1]:
        raise ValueError(f"{label} has two columns {twice[0]!r}. Rename or remove one.")
    present = set(names)
    for one in required if columns else ():
        if one not in present:
            hint = nearest(one, names, " Is it {!r}?")
            raise NoHeader(f"{label} has no column {one!r}.{hint} It needs these: {', '.join(required)}.")
    return KnownTable(label, dict(zip(names, columns.values(), strict=True)), None, about)


def _namer(wanted: list[str]) -> Callable[[str], str]:
    loose: dict[str, list[str]] = {}
    for one in dict.fromkeys(wanted):
        loose.setdefault(column_name(one), []).append(one)

    def name(cell: str) -> str:
        if cell in loose.get(column_name(cell), ()):
            return cell
        alike = loose.get(column_name(cell), [])
        if len(alike) == 1:
            return alike[0]
        head, bracket, rest = unescaped(cell).partition("[")
        lowered = head.lower() + bracket + rest
        return lowered if CONSTRAINT.fullmatch(lowered) else unescaped(cell)

    return name


def _arrow_file(path: Path) -> pa.Table | None:
    """A Parquet file, or a log that nobody has saved in another program."""
    if path.suffix.lower() in KINDS and (log := Log(path)).about is not None:
        may_be_torn = log.about["session"]["stop"] == "running"
        with contextlib.suppress(ValueError):
            table = log.table()
            if may_be_torn or getattr(log.file, "whole_bytes", path.stat().st_size) == path.stat().st_size:
                return table
    with open(path, "rb") as file:
        if file.read(4) != b"PAR1":
            return None
    try:
        return pq.ParquetFile(path).read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{path} is a damaged Parquet file ({error}). Copy or write it again.") from None


def _columns(given: Any) -> dict[Any, list[Any]]:
    if isinstance(given, pa.Table):
        return given.to_pydict()
    if isinstance(given, list | tuple) and all(isinstance(row, Mapping) for row in given):
        return {key: [row.get(key) for row in given] for key in dict.fromkeys(key for row in given for key in row)}
    if isinstance(given, Mapping) or hasattr(given, "columns"):  # Or a frame of pandas or Polars.
        with contextlib.suppress(TypeError):
            columns = {key: _listed(given[key]) for key in getattr(given, "columns", given)}
            if len(set(map(len, columns.values()))) <= 1:
                return columns
    raise TypeError(
        f"known is a {type(given).__name__} that holds no table. Pass a result, a .csv, .xlsx or .parquet file, a "
        "data frame, a list of dicts, or a dict of equally long columns."
    )


def _listed(column: Any) -> list[Any]:
    if hasattr(column, "isna"):
        return [None if missing else cell for cell, missing in zip(column.tolist(), column.isna(), strict=True)]
    return column.tolist() if hasattr(column, "tolist") else list(column)


def _spreadsheet(
    path: Path, kinds: Mapping[str, Kind], required: Collection[str], name: Callable[[str], str]
) -> KnownTable:
    try:
        table = read_table(path, required, name=name)
        numbers = [one for one in table.header if kinds.get(one) == "real" or CONSTRAINT.fullmatch(one)]
        columns = table.columns(dict.fromkeys(numbers, "real"))
        columns |= table.columns({one: "text" for one in table.header if kinds.get(one) == "text"})
    except ValueError as error:
        message = str(error)
        for pattern, advice in _ADVICE.items():
            message = re.sub(pattern, advice, message)
        raise (NoHeader if isinstance(error, NoHeader) else ValueError)(message) from None
    columns = {one: [unescaped(cell) if isinstance(cell, str) else cell for cell in columns[one]] for one in columns}
    table = table.with_decimal_mark_of(numbers)
    others = {one: _recorded(table, one) for one in table.header if one and one not in columns}
    return KnownTable(table.label, columns | others, list(table.lines))


def _recorded(table: InputTable, name: str) -> list[Any]:
    """A column that is only carried along, and so is never a reason to refuse the file."""
    if name not in ("status", "layer", "error"):
        with contextlib.suppress(ValueError):
            return table.columns({name: "real"})[name]
    place = table.places[name][0]
    return [unescaped(unicodedata.normalize("NFC", str(row[place]))) or None for row in table.rows]
