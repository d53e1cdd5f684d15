"""Reading a CSV file as people and spreadsheets save it. What cannot be told from the file is an error."""

import codecs
import csv
import io
import os
import re
import unicodedata
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal

from mlcc_ray.experiments.reporting.csv_numbers import AmbiguousNumber, marks_shown, parse_real, parse_whole

Kind = Literal["text", "whole", "real"]
Line = tuple[int, list[str]]  # A row's line number, and its cells.

_SEPARATORS = ",;\t| "
_HEADER_WITHIN = 100  # Rows.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or an archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x1f\x8b": "compressed",
}
_SYNONYMS = {"dimension": "dim", "dimensions": "dim", "dims": "dim", "func": "function", "sd": "std", "stdev": "std"}
_NO_VALUE = {"", "na", "n/a", "#n/a", "null", "none", "-", "\N{EN DASH}", "\N{EM DASH}"}
_UNDECODED = re.compile("[\udc80-\udcff]")
_INVISIBLE = re.compile(r"[\ufeff\u200b\u200e\u200f\u2060\x00\x1a]|\x1b\[[\d;]*m")  # The last is a terminal's colour.


def read_csv(
    path: str | os.PathLike[str],
    columns: Mapping[str, Kind],
    *,
    content: bytes | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> list[dict[str, Any]]:
    """A dict for each row, with these columns and its "line". A real number that is left out is None.

    ``content`` stands in for the file at ``path``. Other columns, lines above the header, empty rows, comment
    lines and repeated headers are passed over.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal={decimal!r} is not allowed. Use '.' or ','.")
    label = os.fspath(path)
    text = _decode(Path(path).expanduser().read_bytes() if content is None else content, encoding, label)
    separator, header, lines = _find_header(text, list(columns), label)
    rows = list(_rows(header, lines, list(columns), label))
    if not rows:
        raise ValueError(f"{label} has a header but no rows below it.")

    reals = [name for name, kind in columns.items() if kind == "real"]
    decimal = decimal or _decimal_mark([(row["line"], row[name]) for row in rows for name in reals], separator, label)
    for row in rows:
        for name, kind in columns.items():
            try:
                row[name] = _convert(row[name], kind, decimal)
            except ValueError as error:
                shown = _UNDECODED.sub("?", row[name])
                raise ValueError(f"{label}, line {row['line']}: {name}={shown!r} {error}") from None
        if "suite" in row and (year := re.fullmatch(r"cec[ _-]?(\d{4})", row["suite"], re.IGNORECASE)):
            row["suite"] = f"cec{year[1]}"
    return rows


def _decode(content: bytes, encoding: str | None, label: str) -> str:
    """The text. Bytes of an unknown code page are kept as surrogates, as they matter only in a cell that is used."""
    for start, kind in _OTHER_FORMATS.items():
        if content.startswith(start):
            raise ValueError(f"{label} is {kind}, not a CSV file. Save it as CSV.")
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    if not (marked or encoding) and content.count(0) > len(content) // 4:
        marked = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    encoding = marked or encoding or "utf-8"
    try:
        return _INVISIBLE.sub("", content.decode(encoding, "surrogateescape"))
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is unknown. Use a name such as cp1252 or shift_jis.") from None
    except UnicodeError:
        raise ValueError(f"{label} is not text in {encoding}. Save it as UTF-8, or give its --encoding.") from None


def _lines(text: str, separator: str, label: str) -> Iterator[Line]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            yield start, [cell.strip() for cell in cells]
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{label}, line {start}, is not CSV ({error}). Look for a quote that is not closed.") from None


def _column_name(cell: str) -> str:
    name = cell.strip("#*:' ").casefold()
    return _SYNONYMS.get(name, name)


def _find_header(text: str, wanted: list[str], label: str) -> tuple[str, list[str], Iterator[Line]]:
    """The separator under which a row names every wanted column, that row, and the rows after it."""
    nearest: tuple[int, list[str]] = (0, wanted)
    for separator in _SEPARATORS:
        lines = _lines(text, separator, label)
        for _, (number, cells) in zip(range(_HEADER_WITHIN), lines, strict=False):
            names = [_column_name(cell) for cell in cells]
            absent = [name for name in wanted if name not in names]
            if not absent:
                if twice := [name for name in wanted if names.count(name) > 1]:
                    raise ValueError(f"{label}, line {number}, has two columns {twice[0]!r}. Rename or remove one.")
                return separator, names, lines
            if len(absent) < len(nearest[1]):
                nearest = number, absent
    number, absent = nearest
    found = f"Its line {number} lacks {', '.join(absent)}." if number else "It has no such line."
    raise ValueError(f"{label} needs a header with the columns {', '.join(wanted)}. {found}")


def _rows(header: list[str], lines: Iterator[Line], wanted: list[str], label: str) -> Iterator[dict[str, Any]]:
    places = {name: header.index(name) for name in wanted}
    width = max(place for place, name in enumerate(header) if name) + 1
    for number, cells in lines:
        row = {name: cells[place] if place < len(cells) else "" for name, place in places.items()}
        is_comment = cells and cells[0].startswith(("#", "```")) and not all(row.values())
        if is_comment or not any(row.values()) or all(_column_name(row[name]) == name for name in wanted):
            continue
        if any(cells[width:]):
            raise ValueError(
                f"{label}, line {number}, has more cells than the header has names. If one holds the separator, "
                "as a decimal comma may, put it in quotes or save the file with semicolons."
            )
        yield {"line": number, **row}


def _decimal_mark(cells: list[tuple[int, str]], separator: str, label: str) -> str | None:
    """The decimal mark that the file's numbers give away, if any does."""
    shown: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        for mark in marks_shown(cell):
            shown.setdefault(mark, (line, cell))
    if len(shown) > 1:
        (line, cell), (other_line, other) = shown.values()
        raise ValueError(
            f"{label} mixes decimal marks: {cell!r} in line {line}, {other!r} in line {other_line}. Use one of them."
        )
    if not shown and separator == "," and not any("," in cell for _, cell in cells):
        return "."
    return next(iter(shown), None)


def _convert(cell: str, kind: Kind, decimal: str | None) -> str | int | float | None:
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
