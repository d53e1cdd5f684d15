"""What the plots of a run share: which rows are drawn and how, scales, and labels that fit."""

import textwrap
from typing import Any

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.analysis.documents.canvas import colour
from mlcc_ray.analysis.documents.document import printable
from mlcc_ray.analysis.view import Axis, RunView
from mlcc_ray.space.parameters import Choice, Integer

MOST_POINTS = 1500
MOST_PANELS = 24
BLUE, ORANGE, RED, BLACK, GREY = (colour(index) for index in (0, 1, 4, 6, 9))
STAR = {"marker": "*", "s": 170, "color": "#ffd23f", "edgecolors": BLACK, "zorder": 5, "clip_on": False}
CROSS = {"marker": "x", "s": 16, "color": RED, "linewidths": 0.9}
_STYLES: dict[str, dict[str, Any]] = {
    "infeasible": {"facecolors": "none", "edgecolors": ORANGE},
    "dominated": {"color": "#b4bbc4", "linewidths": 0},
}


def sampled(view: RunView, most: int = MOST_POINTS) -> Ints:
    """All rows, or the best few and an even sample of the others."""
    if (count := len(view.values)) <= most:
        return np.arange(count)
    return np.union1d(np.linspace(0, count - 1, most - most // 20).astype(int), view.ranked[: most // 20])


def label(text: str, width: int = 30, lines: int = 3) -> str:
    """A name in a few lines. One that is too long for them loses its middle, as names often differ at the end."""
    text, room = printable(text), (width - 2) * lines
    if len(text) > room:
        text = f"{text[: room // 2]}\N{HORIZONTAL ELLIPSIS}{text[1 - room // 2 :]}"
    pieces = textwrap.fill(text.replace("_", "_\t"), width, expand_tabs=False, replace_whitespace=False)
    return pieces.replace("\t", "")  # The tabs let it break after an underscore.


def scatter(axes: Any, view: RunView, x: Floats, y: Floats, rows: Ints) -> dict[str, Any]:
    """Those of the rows that have a value, each in the style of its group. Returns the marks for a legend."""
    marks = {}
    for name, which in view.groups().items():
        if len(own := rows[which[rows]]):
            style = _STYLES.get(name, {"color": BLUE, "linewidths": 0})
            marks[name] = axes.scatter(x[own], y[own], s=14, alpha=0.6, **style)
    return marks


def dots(axes: Any, view: RunView, x: Floats, rows: Ints) -> dict[str, Any]:
    """The value against ``x``. Failed points have none, and lie in a strip above. Returns the marks for a legend."""
    marks, values = scatter(axes, view, x, view.values, rows), view.values
    if len(own := rows[view.failed[rows] & ~np.isnan(x[rows])]):
        strip = {"transform": axes.get_xaxis_transform(), "clip_on": False}
        marks["failed"] = axes.scatter(x[own], np.full(len(own), 1.03), **CROSS, **strip)
    if view.best is not None:
        marks[view.best_name] = axes.scatter(x[view.best], values[view.best], **STAR)
    axes.grid()
    axes.figure.get_layout_engine().set(h_pad=0.1)  # Room for the strip.
    return marks


def value_scale(axes: Any, view: RunView) -> str:
    """Choose a scale on which the good values can be told apart. Returns the axis' label."""
    values = view.values[~view.failed]
    if not len(values) or view.best is None:
        axes.set_yticks([])
        return view.value_name
    if values.min() > 0 and values.max() > 100 * values.min() and view.sign > 0:
        logarithmic(axes, "y")
        return view.value_name
    best, first = view.values[view.best], values[:200]
    reach = 4 * max(np.quantile(abs(own - best), 0.75) for own in (first, values))
    if not (far := abs(values - best) > reach).any() or not reach:
        return view.value_name
    low, high = values[~far].min(), values[~far].max()
    axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    return f"{view.value_name} ({far.sum():,} off the scale)"


def logarithmic(axes: Any, which: str) -> None:
    """With plain numbers, as the usual ones are set as formulas, which names must not be."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    axes.set(**{f"{which}scale": "log"})
    axis = getattr(axes, f"{which}axis")
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1,) if high > 30 * low else (1, 2, 5), numticks=4 if which == "x" else 7))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def spread(axis: Axis) -> Floats:
    """The entries, with those that take few values moved a little apart."""
    if not isinstance(axis.kind, Choice | Integer):
        return axis.entries
    return axis.entries + np.random.default_rng(0).uniform(-0.18, 0.18, len(axis.entries))


def parameter_scale(axes: Any, axis: Axis, which: str = "x") -> None:
    """Let one axis of a plot span a parameter."""
    from matplotlib.ticker import MaxNLocator

    kind, ticks = axis.kind, getattr(axes, f"{which}axis")
    if isinstance(kind, Choice):
        names = [label(str(option), 19, 2) for option in kind.options]
        step, slanted = -(-len(names) // 12), which == "x" and len(names) * max(map(len, names)) > 34
        slant = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
        ticks.set_ticks(range(0, len(names), step), names[::step], **slant)
        ends = -0.5, len(names) - 0.5
    elif getattr(kind, "log", False):
        margin = (kind.high / kind.low) ** 0.04
        ends = kind.low / margin, kind.high * margin
    else:
        margin = max(0.04 * (kind.high - kind.low), 0.4 * isinstance(kind, Integer))
        ends = kind.low - margin, kind.high + margin
        ticks.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=isinstance(kind, Integer)))
    axes.set(**{f"{which}lim": ends, f"{which}label": label(axis.name)})
    if getattr(kind, "log", False):
        logarithmic(axes, which)


def nothing(figure: Any, text: str) -> None:
    figure.set_size_inches(5.5, 1)
    figure.text(0.5, 0.5, text, ha="center", va="center", color=GREY, fontsize=11)
