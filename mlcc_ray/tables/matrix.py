"""A sheet that holds only numbers, perhaps under a title and with a label before each row."""

import itertools
import math
import re
from collections.abc import Iterable, Sequence

from mlcc_ray.tables.numbers import is_number
from mlcc_ray.tables.sheets import Cell, Line, NotCSV, Sheet
from mlcc_ray.tables.table import InputTable

COMMENT = re.compile(r"%|```|#(?!N/A$|[A-Z/0]+[!?]$)")  # A spreadsheet's #DIV/0! is a cell.


def read_matrix(sheet: Sheet, decimal: str | None = None) -> list[list[float]]:
    """Its rows, which are equally long and have no gaps."""
    readings: dict[str, list[Line]] = {}
    refusal = ValueError(f"{sheet.label} has no rows of numbers.")
    for separator, reading in sheet.readings.items():
        try:
            readings[separator] = [] if separator == decimal == "," else _numeric_rows(reading())
        except NotCSV as error:
            readings[separator], refusal = [], error
    separator = max(readings, key=lambda separator: _merit(readings[separator], separator))
    if not (lines := readings[separator]):
        raise refusal
    first, width = lines[0][0], len(lines[0][1])
    for number, cells in lines:
        if len(cells) != width:
            raise ValueError(
                f"{sheet.label}, line {number}, has {len(cells)} cells, but line {first} has {width}. "
                "Complete or remove it."
            )
    names = [f"column {place}" for place in range(1, width + 1)]
    table = InputTable(
        sheet.label, names, [cells for _, cells in lines], [line for line, _ in lines], separator, decimal
    )
    if separator == "," and width == 2 and not decimal and all(str(cells[1]).isdecimal() for _, cells in lines):
        raise ValueError(f"{sheet.label} may have two columns, or decimal commas. Give --decimal . or --decimal ,")
    rows = [list(row) for row in zip(*table.columns(dict.fromkeys(names, "real")).values(), strict=True)]
    for line, row in zip(table.lines, rows, strict=True):
        if None in row:
            raise ValueError(f"{sheet.label}, line {line}: column {row.index(None) + 1} has no number. Fill it in.")
    return rows


def _numeric_rows(lines: Iterable[Line]) -> list[Line]:
    """The rows from the first one of numbers on, without comments, labels and empty cells at either end."""
    rows: list[Line] = []
    for number, cells in lines:
        cells = cells[: max((end for end, cell in enumerate(cells, 1) if cell != ""), default=0)]
        if not cells or COMMENT.match(str(cells[0])):
            continue
        if rows or (2 * sum(map(_is_numeric, cells)) > len(cells) and not _is_heading(cells)):
            rows.append((number, cells))
    labels = 0
    while rows and all(len(cells) > labels + 1 and not _is_numeric(cells[labels]) for _, cells in rows):
        labels += 1
    return [(number, cells[labels:]) for number, cells in rows]


def _is_heading(cells: Sequence[Cell]) -> bool:
    """A title with a number or two, as in "Function 5 30", or a label before the columns' numbers."""
    numbers = [str(cell) for cell in cells[1:]]
    if _is_numeric(cells[0]) or not all(map(str.isdecimal, numbers)):
        return False
    return len(numbers) <= 2 or all(float(second) - float(first) == 1 for first, second in itertools.pairwise(numbers))


def _is_numeric(cell: Cell) -> bool:
    return not isinstance(cell, str) or is_number(cell)


def _merit(rows: Sequence[Line], separator: str) -> tuple[float, int, bool]:
    """A separator is likelier the more of the file it turns into numbers, and then the more cells it finds."""
    cells = [cell for _, row in rows for cell in row]
    digits = sum(sum(map(str.isdecimal, str(cell))) for cell in cells if _is_numeric(cell))
    return (digits if rows else -math.inf), len(cells), separator == ","
