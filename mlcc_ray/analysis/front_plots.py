"""The plots of a run with several objectives. Each fills an empty Matplotlib figure."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mlcc_ray.analysis import marks
from mlcc_ray.analysis.documents.canvas import legend, panels
from mlcc_ray.analysis.front import picked_row
from mlcc_ray.analysis.front_view import FrontView
from mlcc_ray.analysis.marks import BLACK, BLUE, GREY, MOST_POINTS, STAR, label
from mlcc_ray.analysis.view import Axis, RunView
from mlcc_ray.core import pareto
from mlcc_ray.space.parameters import Real

REACH = 0.5
"""An axis shows the evaluations up to this share of the front's range beyond its ends."""
_EMPTY = "The front is empty, as no evaluation was feasible."


def front(view: FrontView, figure: Any, limits: Mapping[str, Any] | None = None) -> None:
    """Each pair of objectives, with the design that is picked within ``limits``."""
    picked, count, rows = view.best, len(view.names), marks.sampled(view)
    if len(view.front):
        picked = view.front[picked_row(view.table.take(view.front), limits or {})]
        own = np.sort(view.front)  # In the order of an objective, thinning would leave stripes.
        rows = np.union1d(rows, own[pareto.thinned(view.minimised[own], MOST_POINTS)])
    else:
        figure.supxlabel(_EMPTY, fontsize="medium", color=GREY)
    figure.set_size_inches((7.5, 4.8) if count == 2 else (2.4 * count - 0.6, 2.2 * count - 0.7))
    grid = figure.subplots(count - 1, count - 1, sharex="col", sharey="row", squeeze=False)
    for across, up in itertools.product(range(count - 1), range(1, count)):
        axes, x, y = grid[up - 1, across], view.objectives[:, across], view.objectives[:, up]
        if across >= up:
            axes.remove()
            continue
        shown = marks.scatter(axes, view, x, y, rows)
        if count == 2:  # The steps border on what the front dominates.
            axes.step(x[view.front], y[view.front], where="post", color=BLUE, linewidth=1)
        shown[view.best_name] = axes.scatter(x[picked], y[picked], **STAR)
        for which, column, line in (("x", across, axes.axvline), ("y", up, axes.axhline)):
            _objective_scale(axes, view, column, which)
            for end in (limits or {}).get(view.names[column], ()):
                if end is not None:
                    shown["limit"] = line(end, color=BLACK, linestyle="--", linewidth=1)
        axes.locator_params(nbins=8 if count == 2 else 4)
        axes.grid()
        axes.label_outer()
    legend(figure, shown)


def _objective_scale(axes: Any, view: FrontView, column: int, which: str) -> None:
    name, values = view.names[column], view.objectives[:, column]
    axes.set(**{f"{which}label": f"{label(name)} ({view.about['objectives'][name]})"})
    if len(view.front) and (width := np.ptp(own := values[view.front])):
        low = max(np.nanmin(values), own.min() - REACH * width)
        high = min(np.nanmax(values), own.max() + REACH * width)
        axes.set(**{f"{which}lim": (low - 0.04 * width, high + 0.04 * width)})


def progress(view: FrontView, figure: Any) -> None:
    (axes,) = panels(figure, 1, 1, 9, 3.2)
    hypervolumes(axes, view)
    axes.set_xlabel("evaluations")


def hypervolumes(axes: Any, view: FrontView) -> None:
    """If the run has dropped rows, its earlier fronts are known only in part."""
    axes.plot(*view.progress(), color=BLACK, marker=".")
    axes.set_ylabel("hypervolume of the kept rows" if view.about.get("left_out") else "hypervolume")
    axes.grid(True)
    if not len(view.front):
        axes.text(0.5, 0.5, _EMPTY, transform=axes.transAxes, ha="center", color=GREY)
        axes.set_yticks([])


def objective_axes(view: FrontView) -> list[Axis]:
    pairs = zip(view.names, view.objectives.T, strict=True)
    return [Axis(name, Real(own.min(), own.max()), own) for name, own in pairs]


PLOTS: dict[str, Callable[[FrontView, Any], None]] = {plot.__name__: plot for plot in (front, progress)}


def why_empty(view: RunView, kind: str) -> str:
    """Why that plot has nothing to show, if the reason lies in the front."""
    if not isinstance(view, FrontView):
        return "This run has one objective. Name several in objectives=." if kind == "front" else ""
    if kind in ("front", "progress", "parallel") and view.best is None:
        return "No evaluation gave a value."
    is_empty = kind in ("progress", "parallel") and not len(view.front)
    return _EMPTY if is_empty else ""
