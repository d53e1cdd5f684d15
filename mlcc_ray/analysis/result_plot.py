"""The pictures of a result."""

from typing import Any

import numpy as np

from mlcc_ray._support.checks import one_of
from mlcc_ray._support.warn import warn
from mlcc_ray.core.snapshot import Snapshot, omissions

BINS = 60


def plot(result: Any, snapshot: Snapshot | None, kind: str, limits: dict[str, Any]) -> Any:
    from mlcc_ray.analysis import fit_plots, front_plots, plots
    from mlcc_ray.analysis.documents.canvas import STYLE, require_matplotlib
    from mlcc_ray.analysis.reading import view_of

    kind = one_of("kind", kind, ["history", "front", *plots.PLOTS, *fit_plots.PLOTS])
    if limits and kind != "front":
        raise TypeError(f"Only the plot 'front' takes limits. Leave out {', '.join(limits)}.")
    require_matplotlib()
    import matplotlib.pyplot as plt

    if kind == "history" and "hypervolume" not in result:
        return _history(plt, result.history, result.layers, None)
    if snapshot is None:
        raise AttributeError("evaluations")
    view: Any = view_of(*snapshot.read(), result.history)
    if note := omissions(view.about):
        warn(f"The plot {note} Pass log= for a file with everything.")
    if kind == "history":
        return _history(plt, result.history, result.layers, view)
    if (kind in fit_plots.PLOTS and "fit" not in view.about) or (kind == "front" and "objectives" not in view.about):
        raise ValueError(f"There is no plot {kind!r}. {plots.why_empty(view, kind)}")
    if limits:
        result.pick(**limits)  # It refuses bad limits before a window opens.
    with plt.rc_context(STYLE):
        figure = plt.figure(layout="constrained")
        if limits:
            front_plots.front(view, figure, limits)
        else:
            plots.draw(view, kind, figure)
    return figure


def _history(plt: Any, history: np.ndarray, layers: list[str], front_view: Any) -> Any:
    from mlcc_ray.analysis.front_plots import hypervolumes

    figure, (top, bottom) = plt.subplots(2, sharex=True, height_ratios=[2, 1], layout="constrained")
    if front_view is not None:
        hypervolumes(top, front_view)
    else:
        feasible = history[history["violation"] == 0]
        top.step(feasible["nfev"], feasible["best"], where="post", color="black")
        top.set(ylabel="best value", yscale="log" if len(feasible) and feasible["best"].min() > 0 else "linear")
    top.grid(alpha=0.3)

    generations = history[history["trials"].sum(axis=1) > 0]
    if len(generations):
        groups = np.array_split(generations, min(BINS, len(generations)))
        trials = np.array([group["trials"].sum(axis=0) for group in groups])
        shares = trials.T / trials.sum(axis=1)
        areas = bottom.stackplot([group["nfev"][-1] for group in groups], shares, alpha=0.8)
        for text in bottom.legend(areas, layers, loc="lower right", ncols=len(layers)).get_texts():
            text.set_parse_math(False)
    bottom.set(xlabel="evaluations", ylabel="share of trials", ylim=(0, 1))
    return figure
