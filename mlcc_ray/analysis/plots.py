"""The plots of one run. Each fills an empty Matplotlib figure."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mlcc_ray._support.types import Floats
from mlcc_ray.analysis import fit_plots, marks
from mlcc_ray.analysis.documents.canvas import legend, panels
from mlcc_ray.analysis.marks import BLACK, BLUE, CROSS, GREY, MOST_PANELS, RED, STAR, label
from mlcc_ray.analysis.view import Axis, RunView
from mlcc_ray.space.parameters import Choice, Integer
from mlcc_ray.storage.table import limits_of

_BINS = 10
_MOST_LINES = 400
_INACTIVE = -0.1
"""The height at which a line passes a parameter that is inactive."""


def progress(view: RunView, figure: Any) -> None:
    (axes,) = panels(figure, 1, 1, 9, 3.6)
    numbers = view.numbers()
    shown = marks.dots(axes, view, numbers, marks.sampled(view))
    steps, best = view.progress()
    if len(steps):
        end = max(numbers.max(), view.nfev)
        (shown["best so far"],) = axes.step([*steps, end], [*best, best[-1]], where="post", color=BLACK)
    known = " (known ones at 0)" if (numbers == 0).any() else ""
    axes.set(xlabel=f"evaluation{known}", ylabel=marks.value_scale(axes, view))
    legend(figure, shown)


def parameters(view: RunView, figure: Any) -> None:
    rows, free = marks.sampled(view), view.free[:MOST_PANELS]
    for axes, axis in zip(panels(figure, len(free), _across(len(free)), 2.9, 2.6), free, strict=True):
        shown = marks.dots(axes, view, marks.spread(axis), rows)
        marks.parameter_scale(axes, axis)
        name = marks.value_scale(axes, view)
    figure.supylabel(name, fontsize="medium")
    legend(figure, shown)


def parallel(view: RunView, figure: Any) -> None:
    from matplotlib.collections import LineCollection

    free, rows = view.free[:MOST_PANELS], marks.sampled(view, _MOST_LINES)
    figure.set_size_inches(max(6.5, min(1.35 * len(free) + 2.5, 12)), 4.8)
    axes, crowded = figure.add_subplot(), len(free) > 8
    ranks, by_value = np.full(len(view.values), np.nan), np.argsort(view.sign * view.values)[: len(view.ranked)]
    ranks[by_value] = np.linspace(0, 1, len(by_value))
    heights = np.column_stack([*(axis.shares()[rows] for axis in free), 1 - ranks[rows]])
    heights[:, :-1] = np.nan_to_num(heights[:, :-1], nan=_INACTIVE)
    lines = np.stack([np.broadcast_to(np.arange(len(free) + 1), heights.shape), heights], axis=-1)
    failed, feasible, shown = view.failed[rows], view.feasible[rows], {}
    if (infeasible := ~failed & ~feasible).any():
        shown["infeasible"] = axes.add_collection(LineCollection(list(lines[infeasible]), colors="#cfd4da", lw=0.7))
    order = np.flatnonzero(feasible)[np.argsort(-ranks[rows][feasible])]
    colours: dict[str, Any] = {"array": ranks[rows][order], "cmap": "viridis", "clim": (0, 1)}
    axes.add_collection(LineCollection(list(lines[order]), lw=0.7, alpha=0.55, **colours))
    if failed.any():
        alpha = 0.8 if failed.sum() < 40 else 0.35
        dashed = LineCollection(list(lines[failed, :-1]), colors=RED, lw=0.7, alpha=alpha, linestyles="dashed")
        shown["failed"] = axes.add_collection(dashed)
    (shown["best"],) = axes.plot(*lines[rows == view.best][0].T, color=BLACK, linewidth=2.2, marker="o")
    for place, axis in enumerate(free):
        _rule(axes, place, _ticks(axis))
    picks = np.unique(np.linspace(0, len(view.ranked) - 1, 5).astype(int))
    _rule(axes, len(free), {1 - ranks[row]: f"{view.values[row]:.4g}" for row in by_value[picks]})
    names = [
        label(name, 24, 1) if crowded else label(name, 17, 4) for name in [*(a.name for a in free), "value, by rank"]
    ]
    axes.set_xticks(range(len(names)), names, **({"rotation": 40, "ha": "right"} if crowded else {}))
    axes.set(xlim=(-0.25, len(free) + 0.7), ylim=(min(0, np.nanmin(heights)) - 0.05, 1.05), yticks=[])
    axes.spines[:].set_visible(False)
    legend(figure, shown)


def _ticks(axis: Axis) -> dict[float, str]:
    if isinstance(axis.kind, Choice):
        entries = np.arange(0, len(axis.kind.options), -(-len(axis.kind.options) // 12), dtype=float)
    else:
        entries = np.array([axis.kind.low, axis.kind.high], float)
    shares = Axis(axis.name, axis.kind, entries).shares()
    names = [label(axis.shown(entry, 4), 19, 2) for entry in entries]
    names[-1] += " (log)" * getattr(axis.kind, "log", False)
    return dict(zip(shares, names, strict=True)) | ({_INACTIVE: "inactive"} if np.isnan(axis.entries).any() else {})


def _rule(axes: Any, place: int, ticks: dict[float, str]) -> None:
    axes.plot([place] * 2, [0, 1], color=BLACK, linewidth=0.8)
    box = {"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 1}
    for height, text in ticks.items():
        axes.annotate(text, (place, height), (6, 0), textcoords="offset points", va="center", fontsize=8, bbox=box)


def failures(view: RunView, figure: Any) -> None:
    """The share that failed along each parameter, those that tell most first, and a map over the first two."""
    binned = sorted(((axis, *_failing(view, axis)) for axis in view.free), key=lambda one: -one[3])[: MOST_PANELS - 1]
    count, shown = len(binned) + (len(binned) > 1), {}
    plots = panels(figure, count, _across(count), 2.9, 2.6)
    if len(binned) > 1:
        axes, rows, (one, other) = plots.pop(0), marks.sampled(view), (binned[0][0], binned[1][0])
        x, y = marks.spread(one), other.entries + (marks.spread(other) - other.entries)[::-1]
        good, bad = rows[~view.failed[rows]], rows[view.failed[rows]]
        shown["gave a value"] = axes.scatter(x[good], y[good], s=10, color=BLUE, alpha=0.4, linewidths=0)
        shown["failed"] = axes.scatter(x[bad], y[bad], **CROSS)
        marks.parameter_scale(axes, one)
        marks.parameter_scale(axes, other, "y")
    for axes, (axis, edges, shares, _) in zip(plots, binned, strict=True):
        bars = axes.bar(edges[:-1], np.nan_to_num(100 * shares), np.diff(edges), align="edge", color=RED, ec="white")
        shown["share that failed"] = bars
        for start, end in zip(edges[:-1][np.isnan(shares)], edges[1:][np.isnan(shares)], strict=True):
            shown["not tried"] = axes.axvspan(start, end, color=GREY, alpha=0.15, linewidth=0)
        marks.parameter_scale(axes, axis)
        axes.set(ylim=(0, 100), ylabel="failed, %")
        axes.grid(axis="y")
    legend(figure, shown)


def _failing(view: RunView, axis: Axis) -> tuple[Floats, Floats, float]:
    """Bins along a parameter, the share that failed in each, and how much those shares differ."""
    kind = axis.kind
    if isinstance(kind, Choice):
        edges: Any = np.arange(len(kind.options) + 1) - 0.5
    elif isinstance(kind, Integer) and kind.log:
        edges = np.unique(np.geomspace(kind.low, kind.high + 1, _BINS + 1).round()) - 0.5
    elif isinstance(kind, Integer):
        edges = np.unique(np.linspace(kind.low, kind.high + 1, min(kind.high + 2 - kind.low, 21)).round()) - 0.5
    else:
        edges = (
            np.geomspace(kind.low, kind.high, _BINS + 1) if kind.log else np.linspace(kind.low, kind.high, _BINS + 1)
        )
    tried, failed = (np.histogram(entries, edges)[0] for entries in (axis.entries, axis.entries[view.failed]))
    shares = np.where(tried > 0, failed / np.maximum(tried, 1), np.nan)
    return edges, shares, float(np.nansum(tried * (shares - view.failed.mean()) ** 2))


def constraints(view: RunView, figure: Any) -> None:
    rows, names = marks.sampled(view), [one["name"] for one in view.about["constraints"]]
    rows, standings = rows[~view.failed[rows]], [view.standing(column) for column in range(len(names))]
    columns = sorted(range(len(names)), key=lambda column: standings[column] == "slack")[:MOST_PANELS]
    for axes, column in zip(panels(figure, len(columns), _across(len(columns)), 2.9, 2.7), columns, strict=True):
        shown = marks.dots(axes, view, view.constraints[:, column], rows)
        for ends in limits_of(view.about, "stated"):
            if np.isfinite(ends[column]):
                shown["limit"] = axes.axvline(ends[column], color=BLACK, linestyle="--", linewidth=1)
        axes.set_title(standings[column], color=GREY if standings[column] == "slack" else RED)
        axes.set_xlabel(label(names[column]))
        axes.locator_params(axis="x", nbins=5)
        name = marks.value_scale(axes, view)
    figure.supylabel(name, fontsize="medium")
    legend(figure, shown)


def bounds(view: RunView, figure: Any) -> None:
    best, leaders = view.ranked[0], view.ranked[: max(1, len(view.ranked) // 10)]
    ranged = sorted(_ranged(view), key=lambda axis: not axis.place(best))[: 2 * MOST_PANELS]
    figure.set_size_inches(9, 0.9 + 0.5 * len(ranged))
    axes, shown = figure.add_subplot(), {}
    for row, axis in enumerate(ranged):
        shares, place, kind = axis.shares(), axis.place(best), axis.kind
        assert not isinstance(kind, Choice)
        axes.plot([0, 1], [row] * 2, color=GREY, linewidth=1, marker="|", markersize=9)
        span = np.nanmin(shares[leaders]), np.nanmax(shares[leaders])
        (shown["the best tenth"],) = axes.plot(span, [row] * 2, color=BLUE, lw=7, alpha=0.45, solid_capstyle="butt")
        shown["best"] = axes.scatter(shares[best], row, **STAR)
        axes.text(-0.025, row, axis.shown(kind.low, 4), ha="right", va="center", color=GREY)
        axes.text(1.025, row, axis.shown(kind.high, 4) + " (log)" * getattr(kind, "log", 0), va="center", color=GREY)
        text = axis.shown(axis.entries[best], 4) + (f", {place}" if place else "")
        side = "left" if shares[best] < 0.2 else "right" if shares[best] > 0.8 else "center"
        axes.annotate(
            text, (shares[best], row), (0, 9), textcoords="offset points", ha=side, color=RED if place else BLACK
        )
    axes.set_yticks(range(len(ranged)), [label(axis.name, 34, 2) for axis in ranged])
    axes.set(xlim=(-0.16, 1.24), ylim=(len(ranged) - 0.6, -0.8), xticks=[])
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    legend(figure, shown)


def _ranged(view: RunView) -> list[Axis]:
    """The parameters that have a range, and are active at the best point."""
    ranged = [axis for axis in view.free if not isinstance(axis.kind, Choice)]
    return [axis for axis in ranged if view.best is None or not np.isnan(axis.entries[view.best])]


def _across(count: int) -> int:
    return 3 if count in (5, 6, 9) else 4


PLOTS: dict[str, Callable[[RunView, Any], None]] = {
    plot.__name__: plot for plot in (progress, parameters, parallel, failures, constraints, bounds)
}


def why_empty(view: RunView, kind: str) -> str:
    """Why that plot has nothing to show, if so."""
    if kind in fit_plots.PLOTS:
        return fit_plots.why_empty(view, kind)
    reasons = {
        "Nothing has been evaluated.": not len(view.values),
        "No evaluation failed.": kind == "failures" and not view.failed.any(),
        "There are no constraints.": kind == "constraints" and not view.about["constraints"],
        "No evaluation gave a value.": kind in ("parallel", "constraints", "bounds") and view.best is None,
        "Every parameter is fixed.": kind in ("parameters", "parallel", "failures") and not view.free,
        "No parameter has a range.": kind == "bounds" and not _ranged(view),
    }
    return next((reason for reason, holds in reasons.items() if holds), "")


def draw(view: RunView, kind: str, figure: Any) -> None:
    if reason := why_empty(view, kind):
        marks.nothing(figure, reason)
    else:
        (PLOTS | fit_plots.PLOTS)[kind](view, figure)
