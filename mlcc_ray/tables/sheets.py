"""From a file's bytes to rows of cells: encodings, separators and workbooks."""

import codecs
import csv
import functools
import io
import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mlcc_ray.tables import limits

Cell = str | int | float
"""A number only where a workbook stores one. An empty cell is ""."""
Line = tuple[int, list[Cell]]  # A row's line number, and its cells.

_SEPARATORS = ",;\t| "
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or a password-protected workbook. Save it as CSV or as a plain .xlsx file",
    b"\x1f\x8b": "compressed. Unpack it",
    b"MATLAB ": "a MATLAB file. Save it as CSV",
}
_INVISIBLE = re.compile(r"[\ufeff\u200b\u200e\u200f\u2060\x00\x1a]|\x1b\[[\d;]*m")  # The last is a terminal's colour.


class NotCSV(ValueError):
    """Under one separator, a cell has no end. Another separator may still fit the text."""


class Formula(str):
    """A workbook's formula whose value was never stored, as when a script wrote the file."""


@dataclass(frozen=True)
class Sheet:
    """A text file, or one sheet of a workbook."""

    label: str
    readings: Mapping[str, Callable[[], Iterator[Line]]]
    """Its rows under each separator that it may have. A workbook's one reading has the separator ""."""
    title: str = ""


def read_sheets(
    path: str | os.PathLike[str], *, content: bytes | None = None, encoding: str | None = None
) -> list[Sheet]:
    """The one sheet of a text file, or a workbook's visible ones. ``content`` stands in for the file at ``path``."""
    label = os.fspath(path)
    content = limits.read_bytes(Path(path).expanduser()) if content is None else content
    limits.check_size(len(content), label)
    if content.startswith(limits.ZIP_START):
        return _workbook(content, label)
    text = decode_text(content, encoding, label)
    return [Sheet(label, {separator: functools.partial(_lines, text, separator, label) for separator in _SEPARATORS})]


def decode_text(content: bytes, encoding: str | None, label: str) -> str:
    """The text. Bytes of an unknown code page are kept as surrogates, as they matter only in a cell that is used."""
    for start, kind in _OTHER_FORMATS.items():
        if content.startswith(start):
            raise ValueError(f"{label} is {kind}.")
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
    if separator == " ":
        text = text.replace("\t", " ")
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            yield start, [cell.strip() for cell in cells]
            start = reader.line_num + 1
    except csv.Error as error:
        raise NotCSV(f"{label}, line {start}, is not CSV ({error}). Look for a quote that is not closed.") from None


def is_workbook(content: bytes, label: str) -> bool:
    return content.startswith(limits.ZIP_START) and "xl/workbook.xml" in limits.open_zip(content, label).namelist()


def _workbook(content: bytes, label: str) -> list[Sheet]:
    if not is_workbook(content, label):
        raise ValueError(f"{label} is an archive, or a workbook of another kind than .xlsx. Save it as CSV or .xlsx.")
    try:
        import openpyxl
    except ImportError:
        raise ImportError(f"{label} needs openpyxl: install the extra 'excel', or save it as CSV.") from None

    sheets: dict[str, list[Line]] = {}
    cells = 0
    try:
        with warnings.catch_warnings(action="ignore"):  # About styles and extensions, which do not matter here.
            load = functools.partial(openpyxl.load_workbook, read_only=True, keep_links=False)
            book, formulas = load(io.BytesIO(content), data_only=True), load(io.BytesIO(content))
            for sheet in (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"):
                for number, row in enumerate(_rows(sheet, formulas[sheet.title]), 1):
                    if (cells := cells + max(len(row), 1)) > limits.MOST_CELLS:
                        break
                    if any(value is not None for value in row):
                        sheets.setdefault(sheet.title, []).append((number, list(map(_cell, row))))
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise ValueError(f"{label} is a damaged workbook ({error}). Open it and save it again.") from error
    if cells > limits.MOST_CELLS:
        raise ValueError(f"{label} has over {limits.MOST_CELLS:,} cells. Remove what is not needed, or save it as CSV.")
    if all(isinstance(cell, Formula) or cell == "" for lines in sheets.values() for _, row in lines for cell in row):
        raise ValueError(f"{label} has no visible sheet with values. A formula has one once a spreadsheet saves it.")
    return [Sheet(f"{label}, sheet {title!r}", {"": lines.__iter__}, title) for title, lines in sheets.items()]


def _rows(values: Any, formulas: Any) -> Iterator[list[Any]]:
    """The rows of one sheet, which has been opened once for its stored values and once for its formulas."""
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Some programs state them wrongly.
    for stored, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        yield [
            Formula(getattr(formula.value, "text", formula.value))
            if cell.value is None and cell.data_type == "n" and formula.data_type == "f"
            else cell.value
            for cell, formula in zip(stored, written, strict=True)
        ]


def _cell(value: Any) -> Cell:
    if type(value) in (int, float, Formula):
        return value
    return "" if value is None else _INVISIBLE.sub("", str(value)).strip()
