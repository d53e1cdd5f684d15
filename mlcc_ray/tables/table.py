"""From rows of cells to a table: finding its header, and reading its columns as text or numbers."""

import contextlib
import functools
import itertools
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from mlcc_ray.tables.numbers import AmbiguousNumber, is_number, marks_shown, normalized, parse_real, parse_whole
from mlcc_ray.tables.sheets import Cell, Formula, Line, NotCSV, Sheet, read_sheets

Kind = Literal["text", "whole", "real"]

_HEADER_WITHIN = 100  # Rows.
_SPARE_CELLS, _WIDTH_PER_CELL = 1_000_000, 100
"""Short rows are filled up with empty cells: to so many in all, and so many more for each cell that the file has."""
NO_VALUE = {"", "na", "n/a", "#n/a", "null", "none", "-", "\N{EN DASH}", "\N{EM DASH}"}
_UNDECODED = re.compile("[\udc80-\udcff]")


class NoHeader(ValueError):
    """No row names the columns that are needed."""


@dataclass(frozen=True)
class InputTable:
    """Rows of cells, each as long as the header."""

    label: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    lines: Sequence[int]
    """Each row's line in the file."""
    separator: str = ""
    decimal: str | None = None

    @functools.cached_property
    def places(self) -> dict[str, list[int]]:
        """Where each name stands in the header."""
        places: dict[str, list[int]] = {}
        for place, name in enumerate(self.header):
            places.setdefault(name, []).append(place)
        return places

    def with_decimal_mark_of(self, names: Iterable[str]) -> "InputTable":
        """The table with the decimal mark that these columns give away, so that others can be read one at a time."""
        return replace(self, decimal=self.decimal or self._mark_shown([self.places[name][0] for name in names]))

    def columns(self, kinds: Mapping[str, Kind]) -> dict[str, list[Any]]:
        """The values under these names. A real number that is left out is None; other cells must be filled.

        Ask for all columns at once, as any number may give away the decimal mark of the others.
        """
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal={self.decimal!r} is not allowed. Use '.' or ','.")
        if twice := [name for name in kinds if len(self.places[name]) > 1]:
            raise ValueError(f"{self.label} has two columns {twice[0]!r}. Rename or remove one.")
        places = {name: self.places[name][0] for name in kinds}
        reals = [places[name] for name in kinds if kinds[name] == "real"]
        decimal = self.decimal or self._mark_shown(reals) or self._mark_implied(reals)
        columns: dict[str, list[Any]] = {name: [] for name in kinds}
        for line, row in zip(self.lines, self.rows, strict=True):
            for name, place in places.items():
                try:
                    columns[name].append(_convert(row[place], kinds[name], decimal))
                except ValueError as error:
                    shown = _UNDECODED.sub("?", str(row[place]))
                    raise ValueError(f"{self.label}, line {line}: {name}={shown!r} {error}") from None
        return columns

    def _mark_shown(self, places: Sequence[int]) -> str | None:
        """The decimal mark that the file's numbers give away, if any does."""
        shown: dict[str, tuple[int, str]] = {}
        for line, row in zip(self.lines, self.rows, strict=True):
            for place in places:
                if isinstance(cell := row[place], str):
                    for mark in marks_shown(cell):
                        shown.setdefault(mark, (line, cell))
        if len(shown) > 1:
            found = ", ".join(f"{cell!r} in line {line}" for line, cell in shown.values())
            raise ValueError(f"{self.label} mixes decimal marks: {found}. Use one of them.")
        return next(iter(shown), None)

    def _mark_implied(self, places: Sequence[int]) -> str | None:
        """A point, if commas separate the cells and stand in none of these."""
        has_commas = any("," in str(row[place]) for row in self.rows for place in places)
        return "." if self.separator == "," and not has_commas else None


def column_name(cell: str) -> str:
    """A header's cell without its letter case and decoration."""
    return normalized("NFC", cell).strip("#*:' ").casefold()


def read_table(
    path: str | os.PathLike[str],
    required: Collection[str],
    *,
    name: Callable[[str], str] = column_name,
    content: bytes | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> InputTable:
    """The table whose header has the ``required`` names, after ``name`` has been applied to each of its cells."""

    def lacking(header: list[str]) -> list[str]:
        present = set(header)
        return [column for column in required if column not in present]

    found, refusals = [], []
    for sheet in read_sheets(path, content=content, encoding=encoding):
        try:
            found.append(find_table(sheet, lambda cells: list(map(name, cells)), lacking, decimal))
        except NoHeader as refusal:
            refusals.append(refusal)
    if not found:
        raise refusals[0]
    if len(found) > 1:
        raise ValueError(f"Both {found[0].label} and {found[1].label} hold such a table. Hide or remove one sheet.")
    return found[0]


def find_table(
    sheet: Sheet,
    names: Callable[[list[str]], list[str]],
    lacking: Callable[[list[str]], list[str]],
    decimal: str | None = None,
) -> InputTable:
    """The table below the first row whose ``names`` leave no column ``lacking``.

    Lines above the header, empty rows, comment lines and repeated headers are passed over.
    """
    nearest = 0, lacking([])
    unreadable: list[NotCSV] = []
    for separator, reading in sheet.readings.items():
        lines = reading()
        for number, cells in _first_rows(lines, unreadable):
            header = names(list(map(str, cells)))
            if not (absent := lacking(header)):
                header = header[: max(place for place, name in enumerate(header) if name) + 1]
                body = dict(_body(header, lines, names, lacking, sheet.label))
                if not body and any(is_number(str(cell)) for cell in cells):
                    break  # Every row has these words, so they are the labels of a matrix.
                if not body:
                    raise ValueError(f"{sheet.label} has a header but no rows below it.")
                return InputTable(sheet.label, header, list(body.values()), list(body), separator, decimal)
            if len(absent) < len(nearest[1]):
                nearest = number, absent
    if unreadable:
        raise unreadable[0]
    number, absent = nearest
    found = f"Its line {number} lacks {', '.join(absent)}." if number else "It has no such line."
    raise NoHeader(f"{sheet.label} needs a header with the columns {', '.join(lacking([]))}. {found}")


def _first_rows(lines: Iterator[Line], unreadable: list[NotCSV]) -> Iterator[Line]:
    """The rows that may be the header. Under a wrong separator, a long line is too long for one cell."""
    try:
        yield from itertools.islice(lines, _HEADER_WITHIN)
    except NotCSV as error:
        unreadable.append(error)


def _body(
    header: list[str],
    lines: Iterable[Line],
    names: Callable[[list[str]], list[str]],
    lacking: Callable[[list[str]], list[str]],
    label: str,
) -> Iterator[Line]:
    width = len(header)
    needed = _needed(header, range(width), lacking) or list(range(width))
    spare = _SPARE_CELLS
    for number, cells in lines:
        if not cells:
            continue
        if (spare := spare + _WIDTH_PER_CELL * len(cells) - width) < 0:
            raise ValueError(
                f"{label}, up to line {number}, has many rows that are far shorter than its header of {width:,} "
                "names. Remove those rows, or the columns that are not used."
            )
        row = [*cells[:width], *[""] * (width - len(cells))]
        filled = [row[place] != "" for place in needed]
        is_comment = str(row[0]).startswith(("#", "```")) and not all(filled)
        is_header = all(names([str(row[place])]) == [header[place]] for place in needed)
        if is_comment or is_header or not any(filled):
            continue
        if any(cell != "" for cell in cells[width:]):
            raise ValueError(
                f"{label}, line {number}, has more cells than the header has names. If one holds the separator, "
                "as a decimal comma may, put it in quotes or save the file with semicolons."
            )
        yield number, row


def _needed(header: list[str], places: range, lacking: Callable[[list[str]], list[str]]) -> list[int]:
    """Those of the places that the header cannot do without. Whole ranges are judged at once, as it may be long."""
    absent = lacking(header[: places.start] + header[places.stop :])
    if not absent or len(places) == 1:
        return list(places) if absent else []
    if sorted(absent) == sorted(header[places.start : places.stop]):
        return list(places)
    half = len(places) // 2
    return _needed(header, places[:half], lacking) + _needed(header, places[half:], lacking)


def _convert(cell: Cell, kind: Kind, decimal: str | None) -> str | int | float | None:
    if isinstance(cell, Formula):
        raise ValueError("is a formula without a stored value. Open the file in a spreadsheet, and save it there.")
    if kind == "real" and not isinstance(cell, str):
        with contextlib.suppress(TypeError, OverflowError):  # Otherwise it is judged as text.
            return float(cell)
    cell = str(cell)
    if _UNDECODED.search(cell):
        raise ValueError("is not UTF-8. Give the file's code page, such as --encoding cp1252, or save it as UTF-8.")
    if kind == "real":
        try:
            return None if cell.casefold() in NO_VALUE else parse_real(cell, decimal)
        except AmbiguousNumber:
            raise ValueError("may have a decimal mark or a thousands mark. Give --decimal . or --decimal ,") from None
    if not cell:
        raise ValueError("is empty. Fill the cell, or remove the line if it is not a result.")
    return parse_whole(cell) if kind == "whole" else normalized("NFC", " ".join(cell.split()))
