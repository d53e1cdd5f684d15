"""A few columns of numbers, chosen by name or by number, from a table that may have a title, units or no header."""

import re
from collections.abc import Iterable, Iterator, Sequence

from mlcc_ray.tables.matrix import COMMENT
from mlcc_ray.tables.numbers import is_number
from mlcc_ray.tables.sheets import Line, NotCSV, Sheet
from mlcc_ray.tables.table import NO_VALUE, InputTable, column_name

Column = str | int
"""A name in the header, or a place counted from 1."""
_Row = tuple[int, list[str]]

_SEPARATORS = ("", "\t", ";", "|", " ", ",")
"""Of two that fit equally well, the earlier is right, as blanks and commas also occur within cells."""
_RULE = re.compile(r"[-=_+:| ]*")
_LIKE_A_NUMBER = re.compile(r"\W*(\d|$)")


def find_columns(sheets: Sequence[Sheet], columns: Sequence[Column], within_text: bool = False) -> InputTable:
    """A table of just these columns, in their order.

    Titles, units, comments, rules and repeated headers are passed over. With ``within_text``, any other text ends the
    table, as in a program's output. Otherwise it stays a row, and is refused when the numbers are read.
    """
    found = [table for sheet in sheets if (table := _table_in(sheet, columns, within_text))]
    if len(found) > 1:
        raise ValueError(f"Both {found[0].label} and {found[1].label} hold such a table. Hide or remove one sheet.")
    if not found:
        wanted = " and ".join(map(repr, columns))
        raise ValueError(
            f"{sheets[0].label} has no table with numbers in the columns {wanted}. Give each column's whole name as "
            "its header has it, or its number, counted from 1."
        )
    return found[0]


def _table_in(sheet: Sheet, columns: Sequence[Column], within_text: bool) -> InputTable | None:
    """The table under the separator that makes the most rows readable."""
    best, most, unreadable = None, 0, None
    for separator in filter(sheet.readings.__contains__, _SEPARATORS):
        lines = _filled(sheet.readings[separator]())
        try:
            header, places = _header(lines, columns, separator)
            above, rows = _rows(lines, header, places, within_text) if places else ([], [])
        except NotCSV as error:
            unreadable = error
            continue
        chosen = [_cells(row, places) for _, row in rows]
        if separator == " " and all(any(cell.endswith(",") for cell in cells) for cells in chosen):
            continue  # In "1, 2" the comma is the separator.
        count = sum(all(is_number(cell) or cell.casefold() in NO_VALUE for cell in cells) for cells in chosen)
        if count > most and any(all(map(is_number, cells)) for cells in chosen):
            if not header and separator == ",":  # A header shows whether decimal commas have split the cells.
                header = max((row for row in above if len(row) > max(places)), key=len, default=[])
            best, most = (separator, header, places, rows), count
    if best is None:
        if unreadable:
            raise unreadable
        return None
    separator, header, places, rows = best
    _check_widths(sheet.label, separator, header, rows)
    for column in (column for column in columns if isinstance(column, str)):
        if len(twins := _places(header, column)) > 1 and any(len(set(_cells(row, twins))) > 1 for _, row in rows):
            raise ValueError(f"{sheet.label} has two columns {column!r}. Give the number of the one that you mean.")
    names = [column if isinstance(column, str) else f"column {column}" for column in columns]
    return InputTable(sheet.label, names, [_cells(row, places) for _, row in rows], [n for n, _ in rows], separator)


def _filled(lines: Iterable[Line]) -> Iterator[_Row]:
    """The rows that are neither empty nor rules, without the empty cells at their end."""
    for number, cells in lines:
        # A workbook's number gets an exponent, so that its point cannot be taken for a thousands mark.
        row = [cell if isinstance(cell, str) else f"{cell:.17e}" for cell in cells]
        while row and not row[-1]:
            row.pop()
        if not all(map(_RULE.fullmatch, row)):
            yield number, row


def _header(lines: Iterator[_Row], columns: Sequence[Column], separator: str) -> tuple[list[str], list[int]]:
    """Read up to the row that has the names, if any are given. Returns it and the columns' places, if it is found."""
    if all(isinstance(column, int) for column in columns):
        return [], [int(column) - 1 for column in columns]
    for _, cells in lines:
        row = cells[1:] if separator == " " and cells[0] in ("#", "%") else cells
        if all(places := [_places(row, column) for column in columns]):
            return row, [own[0] for own in places]
    return [], []


def _places(header: list[str], column: Column) -> list[int]:
    """Where a column may be. Letter case counts only where it tells two apart, such as t and T."""
    if isinstance(column, int):
        return [column - 1]
    exact = [place for place, cell in enumerate(header) if cell == column]
    return exact or [place for place, cell in enumerate(header) if column_name(cell) == column_name(column)]


def _rows(
    lines: Iterable[_Row], header: list[str], places: list[int], within_text: bool
) -> tuple[list[list[str]], list[_Row]]:
    """The text above the first row of numbers, and the rows from there on."""
    above = {tuple(header): header}
    rows: list[_Row] = []
    for number, row in lines:
        cells = _cells(row, places)
        if COMMENT.match(row[0]) or tuple(row) in above or not (any(cells) or within_text):
            continue
        is_data = any(map(is_number, cells)) and (_LIKE_A_NUMBER.match(cells[0]) or (header and not within_text))
        if within_text and len(rows) > 1 and is_number(rows[0][1][0]) and not is_number(row[0]):
            break  # The title of the next table may have numbers in these columns.
        if is_data or (rows and not within_text):
            rows.append((number, row))
        elif len(rows) > 1:
            break
        else:  # A single row of numbers within text was a title.
            above[tuple(row)], rows = row, []
    return list(above.values()), rows


def _cells(row: list[str], places: list[int]) -> list[str]:
    return [row[place] if place < len(row) else "" for place in places]


def _check_widths(label: str, separator: str, header: list[str], rows: list[_Row]) -> None:
    """Refuse rows whose cells may have slipped into other columns."""
    width = len(header or rows[0][1])
    for number, row in rows:
        if (separator == " " and len(row) != width) or (separator == "," and header and len(row) > width):
            advice = {
                " ": "Between blanks, no cell can be empty or hold a blank. If a name does, give the columns by number",
                ",": "If these are decimal commas, save the file with semicolons",
            }
            other = "the header" if header else f"line {rows[0][0]}"
            raise ValueError(
                f"{label}, line {number}, has {len(row)} cells, and {other} has {width}. {advice[separator]}."
            )
