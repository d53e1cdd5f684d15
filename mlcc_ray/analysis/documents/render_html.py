"""A document as one HTML page that needs no other file, no script and no network."""

import base64
import html
from collections.abc import Iterator, Sequence

from mlcc_ray.analysis.documents.canvas import image
from mlcc_ray.analysis.documents.document import Cell, Document, Table, parts, printable

_STYLE = """
body { margin: 0; color: #1c2430; background: #fff; font: 15px/1.5 system-ui, sans-serif; }
main { max-width: 1120px; margin: 0 auto; padding: 32px 24px 64px; }
h1 { margin: 0 0 8px; font-size: 28px; }
h2 { margin: 40px 0 6px; padding-top: 16px; border-top: 1px solid #dde2e8; font-size: 19px; }
p, ul { max-width: 860px; margin: 6px 0; color: #465262; overflow-wrap: anywhere; }
nav { display: flex; flex-wrap: wrap; gap: 6px; margin-top: 16px; }
nav a { padding: 2px 10px; border-radius: 12px; background: #eef2f7; color: #17538f; font-size: 13px;
        text-decoration: none; }
.scroll { margin: 14px 0; overflow-x: auto; }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { padding: 3px 14px; text-align: right; white-space: nowrap; }
.text { text-align: left; }
td.text:last-child { white-space: normal; }
thead th { border-bottom: 2px solid #1c2430; }
tbody tr:nth-child(even) { background: #f5f7fa; }
tfoot td { border-top: 2px solid #1c2430; font-weight: 600; }
.mark { display: inline-block; width: 20px; border-radius: 4px; color: #6a7686; text-align: center; }
.worse { background: #fbe0d3; color: #9a3700; }
.better { background: #d3ebe1; color: #00603f; }
img { display: block; max-width: 100%; margin: 14px 0; }
@media print { nav { display: none; } img, tr { break-inside: avoid; } h2 { break-after: avoid; } }
"""
_ROOM = 135  # Characters of a table across the page.
_MARKS = {
    "": "",
    "-": ' <span class="mark worse" title="significantly worse than the reference">&minus;</span>',
    "=": ' <span class="mark" title="no significant difference">=</span>',
    "+": ' <span class="mark better" title="significantly better than the reference">+</span>',
}


def to_html(document: Document) -> str:
    links = (f'<a href="#s{index}">{_escape(section.title)}</a>' for index, section in enumerate(document.sections))
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{_escape(document.title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<main>",
        *_opening(document),
        f"<nav>{''.join(links)}</nav>",
        *_sections(document),
        "</main>\n</body>\n</html>\n",
    ]
    return "\n".join(lines)


def to_fragment(document: Document) -> str:
    """The content alone, for a page that brings its own style, as a notebook does."""
    return "\n".join([*_opening(document), *_sections(document)])


def _opening(document: Document) -> list[str]:
    return [f"<h1>{_escape(document.title)}</h1>", *map(_paragraph, document.text)]


def _sections(document: Document) -> Iterator[str]:
    for index, section in enumerate(document.sections):
        yield f'<h2 id="s{index}">{_escape(section.title)}</h2>'
        yield from map(_paragraph, section.text)
        for piece in section.table.split(_ROOM, gap=3) if section.table else ():
            yield from _table(piece)
        if section.points:
            yield f"<ul>{''.join(f'<li>{_escape(point)}</li>' for point in section.points)}</ul>"
        for picture in section.pictures:
            data = base64.b64encode(image(picture, "svg")).decode()
            yield f'<img alt="{_escape(section.title)}" src="data:image/svg+xml;base64,{data}">'


def _table(table: Table) -> Iterator[str]:
    def row(cells: Sequence[Cell], tag: str) -> str:
        shown = []
        for column, (text, best, mark) in enumerate(map(parts, cells)):
            content = f"<b>{_escape(text)}</b>" if best else _escape(text)
            kind = ' class="text"' if table.is_text(column) else ""
            shown.append(f"<{tag}{kind}>{content}{_MARKS[mark]}</{tag}>")
        return f"<tr>{''.join(shown)}</tr>"

    yield f'<div class="scroll"><table>\n<thead>{row(table.header, "th")}</thead>\n<tbody>'
    yield from (row(cells, "td") for cells in table.rows)
    yield f"</tbody>\n<tfoot>{''.join(row(cells, 'td') for cells in table.footer)}</tfoot>\n</table></div>"


def _paragraph(text: str) -> str:
    return f"<p>{_escape(text)}</p>"


def _escape(text: str) -> str:
    return html.escape(printable(text))
