"""A document for a terminal, and as Markdown."""

import io
import re
import sys
from collections.abc import Iterator, Sequence

import rich.box
import rich.table
from rich.console import Console
from rich.text import Text

from mlcc_ray.analysis.documents.document import Cell, Document, Table, parts, printable

_PLAIN_WIDTH = 120
_MARKUP = re.compile(r"[\\`*_\[\]<>|&~$#]")
_LIST_START = re.compile(r"^(\d*)([-+.)])(?= )")


def show(document: Document) -> None:
    """Print to standard output, in tables that fit the terminal."""
    console = Console()
    if not console.is_terminal:
        encoding = sys.stdout.encoding or "utf-8"
        print(to_text(document).encode(encoding, "backslashreplace").decode(encoding), end="", flush=True)
    else:
        _print(document, console)


def to_text(document: Document) -> str:
    buffer = io.StringIO()
    _print(document, Console(file=buffer, width=_PLAIN_WIDTH, force_terminal=False, force_jupyter=False))
    return "".join(f"{line.rstrip()}\n" for line in buffer.getvalue().splitlines())


def _print(document: Document, console: Console) -> None:
    def say(text: str, style: str = "") -> None:
        console.print(Text(printable(text), style), soft_wrap=not console.is_terminal)

    say(document.title, "bold")
    for paragraph in document.text:
        say(paragraph)
    for section in document.sections:
        console.print()
        say(section.title, "bold underline")
        for paragraph in section.text:
            say(paragraph)
        for piece in section.table.split(console.width, gap=2) if section.table else ():
            console.print()
            console.print(_grid(piece))
        if section.table and section.points:
            console.print()
        for point in section.points:
            say(f"- {point}")


_RULES = rich.box.Box("    \n    \n -- \n    \n -- \n -- \n    \n    \n", ascii=True)


def _grid(table: Table) -> rich.table.Table:
    grid = rich.table.Table(box=_RULES, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for column, name in enumerate(table.header):
        grid.add_column(Text(printable(name)), justify="left" if table.is_text(column) else "right", overflow="fold")
    for rows in (table.rows, table.footer):
        grid.add_section()
        for row in rows:
            cells = map(parts, row)
            grid.add_row(
                *(Text(f"{'*' * best}{text} {mark}".rstrip(), "bold" if best else "") for text, best, mark in cells)
            )
    return grid


def to_markdown(document: Document) -> str:
    """Markdown with GitHub's tables. A picture is a link to its file."""
    return "\n\n".join(_blocks(document)) + "\n"


def _blocks(document: Document) -> Iterator[str]:
    yield f"# {_escape(document.title)}"
    yield from map(_escape, document.text)
    for section in document.sections:
        yield f"## {_escape(section.title)}"
        yield from map(_escape, section.text)
        if table := section.table:
            rule = "|".join(":--" if table.is_text(column) else "--:" for column in range(len(table.header)))
            yield "\n".join([_row(table.header), f"|{rule}|", *map(_row, [*table.rows, *table.footer])])
        if section.points:
            yield "\n".join(f"- {_escape(point)}" for point in section.points)
        for picture in section.pictures:
            yield f"![{_escape(section.title)}]({picture.file})"


def _row(cells: Sequence[Cell]) -> str:
    shown = (f"{'**' * best}{_escape(text)}{'**' * best} {mark}".strip() for text, best, mark in map(parts, cells))
    return f"| {' | '.join(shown)} |"


def _escape(text: str) -> str:
    return _LIST_START.sub(r"\1\\\2", _MARKUP.sub(r"\\\g<0>", printable(text).strip()))
