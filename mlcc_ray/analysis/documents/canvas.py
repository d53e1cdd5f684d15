"""Drawing with Matplotlib, without a window and without touching the user's settings."""

import importlib.util
import io
import math
import textwrap
import warnings
from collections.abc import Mapping
from typing import Any

from mlcc_ray.analysis.documents.document import Picture, printable

# Okabe and Ito's colours, which colour-blind readers can tell apart, and three more.
_COLOURS = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#cc79a7",
    "#d55e00",
    "#56b4e9",
    "#222222",
    "#7b4fb5",
    "#8c6d31",
    "#999999",
)
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2)))
_MARKERS = "os^DvP*X<>p"
_HATCHES = ("", "//////", "....", "xxxxx", "\\" * 6, "----")
COLUMN = 3.35
"""Inches, or 85 mm: about one of a journal's two columns."""
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": "large",
    "axes.titleweight": "bold",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#8a94a0",
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e4e8ed",
    "xtick.color": "#465262",
    "ytick.color": "#465262",
    "legend.frameon": False,
    "svg.fonttype": "none",  # The browser draws the text, in any script.
    "svg.hashsalt": "mlcc-ray",
    "text.parse_math": False,  # A name with dollar signs stays text.
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "hatch.linewidth": 0.5,
    "lines.markersize": 4.5,
}
_IN_COLUMN: dict[Any, Any] = {
    "figure.figsize": (COLUMN, COLUMN),
    "font.size": 7,
    "axes.titlepad": 3,
    "xtick.color": "black",
    "ytick.color": "black",
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
}
_UNDATED = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


def has_matplotlib() -> bool:
    return importlib.util.find_spec("matplotlib") is not None


def require_matplotlib() -> None:
    if not has_matplotlib():
        raise ImportError("Plots need Matplotlib: install the extra 'plot', or `pip install matplotlib`.")


def image(picture: Picture, kind: str) -> bytes:
    """The picture as the content of a "pdf", "png" or "svg" file."""
    require_matplotlib()
    import matplotlib.style
    from matplotlib.figure import Figure

    buffer = io.BytesIO()
    with matplotlib.style.context(["default", STYLE, _IN_COLUMN if picture.column else {}]), warnings.catch_warnings():
        if kind == "svg":
            warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure = Figure(layout="constrained")
        picture.draw(figure)
        figure.savefig(buffer, format=kind, dpi=600 if picture.column else 110, metadata=_UNDATED.get(kind))
    return buffer.getvalue()


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def line_style(index: int, points: int) -> dict[str, Any]:
    """Dashes and markers tell the lines apart in grey. The markers of neighbours are staggered."""
    step = max(1, points // 5)
    return {
        "color": colour(index),
        "linestyle": _DASHES[index % len(_DASHES)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "markevery": slice(points - 1 - int(step * (0.38 * index % 1)), None, -step),
        "markerfacecolor": "white" if index % 2 else colour(index),
        "markeredgewidth": 0.8,
    }


def fill_style(index: int) -> dict[str, Any]:
    """Hatching tells the areas apart in grey."""
    hatch = _HATCHES[index % len(_HATCHES)]
    return {"facecolor": (colour(index), 0.35 if hatch else 1), "edgecolor": colour(index), "hatch": hatch, "lw": 0.5}


def in_column(figure: Any) -> bool:
    return bool(figure.get_figwidth() <= COLUMN)


def wrapped(figure: Any, name: str, width: int) -> str:
    """A name, which in a column is broken into lines of this many characters."""
    return textwrap.fill(printable(name), width) if in_column(figure) else printable(name)


def panels(figure: Any, count: int, most_columns: int, width: float, height: float) -> list[Any]:
    """Size the figure for ``count`` small plots of about these inches each, and return them. A column stays one."""
    columns = min(count, most_columns, 2 if in_column(figure) else count)
    rows = math.ceil(count / columns)
    if in_column(figure):
        figure.set_figheight(rows * (2.0 if count == 1 else 0.68 * height) + 0.45)
    else:
        figure.set_size_inches(max(columns * width, 5.5), rows * height + 0.7)
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def legend(figure: Any, handles: Mapping[str, Any]) -> None:
    """A legend above the plots, in as many columns as fit."""
    names = [wrapped(figure, name, 44) for name in handles]
    points = 7 if in_column(figure) else 10
    columns = max(1, int(72 * figure.get_figwidth() / (points * (4.6 + 0.61 * max(map(len, names))))))
    figure.set_figheight(figure.get_figheight() + 0.022 * points * ((len(names) - 1) // columns))
    layout = {"ncols": columns, "fontsize": points, "handlelength": 2.8, "columnspacing": 1}
    shown = figure.legend(handles.values(), ["x"] * len(names), loc="outside upper center", **layout)
    for text, name in zip(shown.get_texts(), names, strict=True):
        text.set_text(name)  # Given directly, a name that starts with "_" would be dropped.
