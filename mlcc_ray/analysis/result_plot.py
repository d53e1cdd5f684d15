"""The pictures of a result."""

from typing import Any

import numpy as np

from mlcc_ray._support.checks import one_of

BINS = 60


def plot(result: Any, kind: str) -> Any:
    from mlcc_ray.analysis import fit_plots, plots
    from mlcc_ray.analysis.documents.canvas import STYLE, require_matplotlib
    from mlcc_ray.analysis.view import RunView

    kind = one_of("kind", kind, ["history", *plots.PLOTS, *fit_plots.PLOTS])
    require_matplotlib()
    import matplotlib.pyplot as plt

    if kind == "history":
        return _history(plt, result.history, result.layers)
    view = RunView(result.evaluations, result.history, find_uncertainty=lambda: result.uncertainty)
    if kind in fit_plots.PLOTS and "fit" not in view.about:
        raise ValueError(f"There is no plot {kind!r}. {fit_plots.why_empty(view, kind)}")
    with plt.rc_context(STYLE):
        plots.draw(view, kind, figure := plt.figure(layout="constrained"))
    return figure


def _history(plt: Any, history: np.ndarray, layers: list[str]) -> Any:
    figure, (top, bottom) = plt.subplots(2, sharex=True, height_ratios=[2, 1], layout="constrained")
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
