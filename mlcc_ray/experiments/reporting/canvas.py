"""Drawing with Matplotlib, without a window and without touching the user's settings."""

import importlib.util
import io
import math
import warnings
from collections.abc import Mapping
from typing import Any

from mlcc_ray.experiments.reporting.document import Picture, printable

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
_DASHES = ("-", "--", ":", "-.")
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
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
}


def require_matplotlib() -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise ImportError("Plots need Matplotlib: install the extra 'plot', or `pip install matplotlib`.")


def image(picture: Picture, kind: str) -> bytes:
    """The picture as the content of a "png" or "svg" file."""
    require_matplotlib()
    import matplotlib.style
    from matplotlib.figure import Figure

    buffer = io.BytesIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        if kind == "svg":
            warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure = Figure(layout="constrained")
        picture.draw(figure)
        figure.savefig(buffer, format=kind, dpi=110, metadata={"Date": None} if kind == "svg" else None)
    return buffer.getvalue()


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def dashes(index: int) -> str:
    """The line style that tells apart algorithms of the same colour."""
    return _DASHES[index // len(_COLOURS) % len(_DASHES)]


def panels(figure: Any, count: int, most_columns: int, width: float, height: float) -> list[Any]:
    """Size the figure for ``count`` small plots of about these inches each, and return them."""
    columns = min(count, most_columns)
    rows = math.ceil(count / columns)
    figure.set_size_inches(max(columns * width, 5.5), rows * height + 0.7)
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def legend(figure: Any, handles: Mapping[str, Any]) -> None:
    """A legend above the plots, in as many columns as fit."""
    names = [printable(name) for name in handles]
    columns = max(1, int(figure.get_figwidth() / (0.7 + 0.085 * max(map(len, names)))))
    figure.set_figheight(figure.get_figheight() + 0.22 * ((len(names) - 1) // columns))
    shown = figure.legend(handles.values(), ["x"] * len(names), loc="outside upper center", ncols=columns, fontsize=10)
    for text, name in zip(shown.get_texts(), names, strict=True):
        text.set_text(name)  # Given directly, a name that starts with "_" would be dropped.
