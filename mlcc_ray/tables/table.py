"""From rows of cells to a table: finding its header, and reading its columns as text or numbers."""

import itertools
import os
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from mlcc_ray.tables.numbers import AmbiguousNumber, marks_shown, parse_real, parse_whole
from mlcc_ray.tables.sheets import Cell, Line, Sheet, read_sheets

Kind = Literal["text", "whole", "real"]

_HEADER_WITHIN = 100  # Rows.
_NO_VALUE = {"", "na", "n/a", "#n/a", "null", "none", "-", "\N{EN DASH}", "\N{EM DASH}"}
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

    def columns(self, kinds: Mapping[str, Kind]) -> dict[str, list[Any]]:
        """The values under these names. A real number that is left out is None; other cells must be filled.

        Ask for all columns at once, as any number may give away the decimal mark of the others.
        """
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal={self.decimal!r} is not allowed. Use '.' or ','.")
        if twice := [name for name in kinds if self.header.count(name) > 1]:
            raise ValueError(f"{self.label} has two columns {twice[0]!r}. Rename or remove one.")
        places = {name: self.header.index(name) for name in kinds}
        decimal = self.decimal or self._decimal_mark([places[name] for name in kinds if kinds[name] == "real"])
        columns: dict[str, list[Any]] = {name: [] for name in kinds}
        for line, row in zip(self.lines, self.rows, strict=True):
            for name, place in places.items():
                try:
                    columns[name].append(_convert(row[place], kinds[name], decimal))
                except ValueError as error:
                    shown = _UNDECODED.sub("?", str(row[place]))
                    raise ValueError(f"{self.label}, line {line}: {name}={shown!r} {error}") from None
        return columns

    def _decimal_mark(self, places: Sequence[int]) -> str | None:
        """The decimal mark that the file's numbers give away, if any does."""
        shown: dict[str, tuple[int, str]] = {}
        has_commas = False
        for line, row in zip(self.lines, self.rows, strict=True):
            for place in places:
                if isinstance(cell := row[place], str):
                    has_commas |= "," in cell
                    for mark in marks_shown(cell):
                        shown.setdefault(mark, (line, cell))
        if len(shown) > 1:
            found = ", ".join(f"{cell!r} in line {line}" for line, cell in shown.values())
            raise ValueError(f"{self.label} mixes decimal marks: {found}. Use one of them.")
        return next(iter(shown), "." if self.separator == "," and not has_commas else None)


def column_name(cell: str) -> str:
    """A header's cell without its letter case and decoration."""
    return unicodedata.normalize("NFC", cell).strip("#*:' ").casefold()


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
    found, refusals = [], []
    for sheet in read_sheets(path, content=content, encoding=encoding):
        try:
            found.append(
                find_table(
                    sheet,
                    lambda cells: list(map(name, cells)),
                    lambda header: [column for column in required if column not in header],
                    decimal,
                )
            )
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
    for separator, reading in sheet.readings.items():
        lines = reading()
        for number, cells in itertools.islice(lines, _HEADER_WITHIN):
            header = names(list(map(str, cells)))
            if not (absent := lacking(header)):
                header = header[: max(place for place, name in enumerate(header) if name) + 1]
                body = dict(_body(header, lines, names, lacking, sheet.label))
                if not body:
                    raise ValueError(f"{sheet.label} has a header but no rows below it.")
                return InputTable(sheet.label, header, list(body.values()), list(body), separator, decimal)
            if len(absent) < len(nearest[1]):
                nearest = number, absent
    number, absent = nearest
    found = f"Its line {number} lacks {', '.join(absent)}." if number else "It has no such line."
    raise NoHeader(f"{sheet.label} needs a header with the columns {', '.join(lacking([]))}. {found}")


def _body(
    header: list[str],
    lines: Iterable[Line],
    names: Callable[[list[str]], list[str]],
    lacking: Callable[[list[str]], list[str]],
    label: str,
) -> Iterator[Line]:
    width = len(header)
    needed = [place for place in range(width) if lacking(header[:place] + header[place + 1 :])] or list(range(width))
    for number, cells in lines:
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


def _convert(cell: Cell, kind: Kind, decimal: str | None) -> str | int | float | None:
    if kind == "real" and not isinstance(cell, str):
        return float(cell)
    cell = str(cell)
    if _UNDECODED.search(cell):
        raise ValueError("is not UTF-8. Give the file's code page, such as --encoding cp1252, or save it as UTF-8.")
    if kind == "real":
        try:
            return None if cell.casefold() in _NO_VALUE else parse_real(cell, decimal)
        except AmbiguousNumber:
            raise ValueError("may have a decimal mark or a thousands mark. Give --decimal . or --decimal ,") from None
    if not cell:
        raise ValueError("is empty. Fill the cell, or remove the line if it is not a result.")
    return parse_whole(cell) if kind == "whole" else unicodedata.normalize("NFC", " ".join(cell.split()))
