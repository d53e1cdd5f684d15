"""A document as plain text in sections, which each format then escapes in its own way."""

import math
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any


class Best(str):
    """A cell to emphasise."""


@dataclass(frozen=True)
class Marked:
    """A cell with a test's mark after it: "-", "=" or "+"."""

    text: str
    mark: str


Cell = str | Marked


def parts(cell: Cell) -> tuple[str, bool, str]:
    """A cell's printable text, whether it is emphasised, and its mark."""
    text, mark = (cell.text, cell.mark) if isinstance(cell, Marked) else (cell, "")
    return printable(text), isinstance(text, Best), mark


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    footer: Sequence[Sequence[Cell]] = ()
    labels: int = 1
    """How many columns on the left say what a row is about."""
    prose: bool = False
    """Whether the last column is running text, which may be wrapped."""

    def split(self, room: int, gap: int) -> Iterator["Table"]:
        """The table in pieces of at most ``room`` characters in width, each with the label columns."""
        lines = [self.header, *self.rows, *self.footer]
        widths = [gap + max(_width(line[column]) for line in lines) for column in range(len(self.header))]
        labels = list(range(self.labels))
        pieces: list[list[int]] = [[]]
        for column in range(self.labels, len(widths)):
            too_wide = sum(widths[index] for index in [*labels, *pieces[-1], column]) > room + gap
            if pieces[-1] and too_wide and not self.prose:
                pieces.append([])
            pieces[-1].append(column)
        for piece in pieces:
            header, *body = ([line[index] for index in labels + piece] for line in lines)
            yield replace(
                self, header=list(map(str, header)), rows=body[: len(self.rows)], footer=body[len(self.rows) :]
            )

    def is_text(self, column: int) -> bool:
        """Whether the column holds words, which align left."""
        return column < self.labels or (self.prose and column == len(self.header) - 1)


def _width(cell: Cell) -> int:
    text, best, mark = parts(cell)
    return len(text) + best + (2 if mark else 0)


@dataclass(frozen=True)
class Picture:
    """A plot. ``draw`` fills an empty Matplotlib figure, and is called only by formats that show it."""

    name: str
    draw: Callable[[Any], None]
    column: bool = False
    """Whether it is for print, as wide as a paper's column."""

    @property
    def file(self) -> str:
        """Where a document that links to it expects it."""
        return f"{self.name}.{'pdf' if self.column else 'png'}"


@dataclass(frozen=True)
class Section:
    title: str
    text: Sequence[str] = ()
    table: Table | None = None
    points: Sequence[str] = ()
    """A list below the table."""
    pictures: Sequence[Picture] = ()


@dataclass(frozen=True)
class Document:
    title: str
    text: Sequence[str] = ()
    sections: Sequence[Section] = field(default_factory=list)

    @property
    def pictures(self) -> list[Picture]:
        return [picture for section in self.sections for picture in section.pictures]


def printable(text: str) -> str:
    """Text on one line, with control characters spelled out so that no terminal obeys them."""
    if text.isprintable():
        return str(text)
    hidden = ("Cc", "Cf", "Cs", "Cn", "Zl", "Zp")
    return "".join(ascii(char)[1:-1] if unicodedata.category(char) in hidden else char for char in text)


def scientific(value: float) -> str:
    return "n/a" if math.isnan(value) else f"{value:.2e}"


def mean_cell(mean: float, deviation: float) -> str:
    return f"{scientific(mean)} ({scientific(deviation)})"


def probability(p: float) -> str:
    return f"{p:.3f}" if p >= 0.001 else scientific(p)
