"""A document as a LaTeX file that pdflatex compiles with its standard packages."""

import unicodedata
from collections.abc import Iterator, Sequence

from mlcc_ray.analysis.documents.document import Cell, Document, Picture, Table, parts, printable

_PREAMBLE = r"""\documentclass{article}
\usepackage[T1]{fontenc}
\usepackage[a4paper,margin=18mm]{geometry}
\IfFileExists{lmodern.sty}{\usepackage{lmodern}}{}
\usepackage{booktabs,graphicx}
\setlength{\parindent}{0pt}
\setlength{\parskip}{1ex}
\begin{document}
\raggedright"""
_ROOM = 112  # Characters of \footnotesize across the page.
_PAGE_ROWS = 45  # A longer table is cut, as a tabular cannot cross pages.
_SPECIAL = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    **{char: f"{{{char}}}" for char in "[]*"},  # After a line's end or \item, these would start an option.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\textquotedbl{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    "\N{EN DASH}": r"\textendash{}",
    "\N{EM DASH}": r"\textemdash{}",
    "\N{RIGHT SINGLE QUOTATION MARK}": "'",
    "\N{MICRO SIGN}": r"$\mu$",
    "\N{GREEK SMALL LETTER LAMDA}": r"$\lambda$",
    "\N{GREEK CAPITAL LETTER LAMDA}": r"$\Lambda$",
    "Ł": r"\L{}",
    "ł": r"\l{}",
}
_GREEK = "αβγδεζηθικμνξπρστυφχψωΓΔΘΞΠΣΦΨΩ"
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327\u0328", "`'^~=u.\"rHvck", strict=True)
)


def to_latex(document: Document) -> str:
    """A picture is included from its file."""
    return "\n\n".join(_blocks(document)) + "\n"


def _blocks(document: Document) -> Iterator[str]:
    yield _PREAMBLE
    yield rf"\section*{{{_escape(document.title)}}}"
    yield from map(_escape, document.text)
    for section in document.sections:
        yield rf"\subsection*{{{_escape(section.title)}}}"
        yield from map(_escape, section.text)
        for piece in section.table.split(_ROOM, gap=3) if section.table else ():
            yield from _tabulars(piece)
        if section.points:
            items = [rf"\item {_escape(point)}" for point in section.points]
            yield "\n".join([r"\begin{itemize}", *items, r"\end{itemize}"])
        if section.pictures:  # They flow like words, so that two columns' pictures share a line.
            yield "\n".join([r"\nopagebreak", *map(_included, section.pictures)])
    yield r"\end{document}"


def _included(picture: Picture) -> str:
    if picture.column:
        return rf"\raisebox{{-\height}}{{\includegraphics{{{picture.file}}}}}"
    return rf"\includegraphics[width=\linewidth]{{{picture.file}}}"


def _tabulars(table: Table) -> Iterator[str]:
    columns = ["l" if table.is_text(column) else "r" for column in range(len(table.header))]
    if table.prose:
        columns[-1] = r"p{0.3\linewidth}"
    for start in range(0, len(table.rows), _PAGE_ROWS):
        lines = [rf"{{\footnotesize\begin{{tabular}}{{{''.join(columns)}}}", r"\toprule", _row(table.header)]
        lines += [r"\midrule", *map(_row, table.rows[start : start + _PAGE_ROWS])]
        if table.footer and start + _PAGE_ROWS >= len(table.rows):
            lines += [r"\midrule", *map(_row, table.footer)]
        yield "\n".join([*lines, r"\bottomrule", r"\end{tabular}}"])


def _row(cells: Sequence[Cell]) -> str:
    shown = []
    for text, best, mark in map(parts, cells):
        escaped = rf"\textbf{{{_escape(text)}}}" if best else _escape(text)
        shown.append(f"{escaped} ${mark}$" if mark else escaped)
    return rf"{' & '.join(shown)} \\"


def _escape(text: str) -> str:
    escaped = "".join(map(_character, unicodedata.normalize("NFC", printable(text))))
    return escaped.replace("--", "-{}-").replace("--", "-{}-").replace(",,", ",{},")  # No ligatures.


def _character(char: str) -> str:
    if char in _SPECIAL or char.isascii():
        return _SPECIAL.get(char, char)
    if "\xa0" <= char <= "\xff":
        return char
    if char in _GREEK:
        name = unicodedata.name(char).split()[-1].lower()
        return f"$\\{name if char.islower() else name.title()}$"
    base, *accents = list(unicodedata.normalize("NFD", char))
    if base.isascii() and len(accents) == 1 and accents[0] in _ACCENTS:
        return f"\\{_ACCENTS[accents[0]]}{{{base}}}"
    return f"{{[}}U+{ord(char):04X}{{]}}"  # pdflatex has no glyph for it.
