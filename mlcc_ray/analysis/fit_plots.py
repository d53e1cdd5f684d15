"""The plots of a fit. Each fills an empty Matplotlib figure."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mlcc_ray._support.types import Floats
from mlcc_ray.analysis import marks
from mlcc_ray.analysis.documents.canvas import legend, panels
from mlcc_ray.analysis.marks import BLACK, BLUE, GREY, MOST_PANELS, RED, label
from mlcc_ray.analysis.view import RunView

_MOST_NUMBERED = 12
"""The correlations of more parameters are shown by colour alone."""


def fit(view: RunView, figure: Any) -> None:
    shown = {}
    for axes, name, curve in _panels(view, figure):
        x, y, sigma = curve["x"], curve["y"], curve.get("sigma")
        model = y + curve["residuals"] * (1 if sigma is None else sigma)
        dots = axes.errorbar(x, y, sigma, fmt="o", color=BLUE, elinewidth=0.7, **_dot_style(len(x)))
        shown["measured" if sigma is None else "measured ± sigma"] = dots
        is_function = not ((np.diff(x) == 0) & (abs(np.diff(model)) > 1e-9 * np.ptp(model))).any()
        (shown["model"],) = axes.plot(x, model, "-" if is_function and np.ptp(x) else "_", color=RED, zorder=3)
        axes.set_ylabel(label(name))
        if _spans_decades(y) and model.min() > 0:
            marks.logarithmic(axes, "y")
    legend(figure, shown)


def residuals(view: RunView, figure: Any) -> None:
    for axes, name, curve in _panels(view, figure):
        axes.axhline(0, color=BLACK, linewidth=0.8)
        axes.plot(curve["x"], curve["residuals"], "o", color=BLUE, **_dot_style(len(curve["x"])))
        text = "model \N{MINUS SIGN} measured" if "y" in curve else "residual"
        if "sigma" in curve:
            text, band = f"({text}) / sigma", axes.axhspan(-2, 2, color=GREY, alpha=0.15, linewidth=0)
        axes.set(ylabel=text, title=label(name) if len(view.about["fit"]["curves"]) > 1 else "")
    if view.about["fit"]["has_sigma"]:
        legend(figure, {"where 95% of pure noise lies": band})


def _panels(view: RunView, figure: Any) -> Iterator[tuple[Any, str, dict[str, Floats]]]:
    """For each curve, a panel with its x axis, its name, and the arrays that it has, in the order of x."""
    curves = _curves(view)[:MOST_PANELS]
    across, size = (2 if len(curves) == 4 else 3), ((8, 3.4) if len(curves) == 1 else (3.8, 2.7))
    for axes, curve in zip(panels(figure, len(curves), across, *size), curves, strict=True):
        given = curve | {"x": curve["x"] or curve["places"]}
        order = np.argsort(given["x"], kind="stable")
        arrays = {key: np.array(given[key], float)[order] for key in ("x", "y", "sigma", "residuals") if given[key]}
        yield axes, curve["name"], arrays
        axes.set_xlabel(label(curve["x_name"]) if curve["x"] else "index")
        axes.grid()
        if curve["x"] and _spans_decades(arrays["x"]):
            marks.logarithmic(axes, "x")
    drawn, count = sum(len(curve["places"]) for curve in curves), view.about["fit"]["count"]
    if drawn < count:
        figure.supxlabel(f"A sample of {drawn:,} of the {count:,} points is drawn.", fontsize="medium", color=GREY)


def _curves(view: RunView) -> list[dict[str, Any]]:
    return [curve for curve in view.about["fit"]["curves"] if curve["residuals"]]


def _dot_style(count: int) -> dict[str, float]:
    return {"markersize": 4 if count <= 100 else 2.5, "alpha": 0.9 if count <= 100 else 0.55}


def _spans_decades(values: Floats) -> bool:
    """Whether a linear axis would crowd a quarter of the values into its first twentieth."""
    return bool(0 < 100 * values.min() < values.max() and 20 * np.quantile(values, 0.25) < values.max())


def correlations(view: RunView, figure: Any) -> None:
    """A triangle with a cell for each pair. Of many parameters it has those with the strongest correlations."""
    found, estimated = view.uncertainty, _estimated(view)
    matrix = found.correlation[np.ix_(estimated, estimated)]
    strongest = np.nan_to_num(abs(matrix - np.eye(len(matrix)))).max(axis=1)
    kept = np.sort(np.argsort(-strongest, kind="stable")[:MOST_PANELS])
    names = [label(view.axes[estimated[j]].name, 26, 1) for j in kept]
    matrix, side = matrix[np.ix_(kept[1:], kept[:-1])], min(2.4 + 0.5 * len(kept), 8.5)
    figure.set_size_inches(side + 1.4, side)
    axes, lower = figure.add_subplot(aspect="equal"), np.tri(len(matrix), dtype=bool)
    cells = axes.pcolormesh(np.where(lower, matrix, np.nan), cmap="RdBu_r", vmin=-1, vmax=1, ec="white")
    for row, column in np.argwhere(lower):
        if np.isnan(value := matrix[row, column]) or len(kept) <= _MOST_NUMBERED:
            text, ink = "?" if np.isnan(value) else f"{value:z.2f}", "white" if abs(value) > 0.6 else BLACK
            axes.text(column + 0.5, row + 0.5, text, ha="center", va="center", color=ink)
    centres = np.arange(len(matrix)) + 0.5
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if len(names) * max(map(len, names)) > 36 else {}
    axes.set_xticks(centres, names[:-1], **slant)
    axes.set_yticks(centres, names[1:])
    axes.invert_yaxis()
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    figure.colorbar(cells, label="correlation", shrink=0.8, ticks=[-1, -0.5, 0, 0.5, 1])
    notes = ["? marks a pair with an undetermined parameter."] * bool(np.isnan(matrix).any())
    notes += [f"These are the {len(kept)} most correlated of {len(estimated)}."] * (len(kept) < len(estimated))
    if notes:
        figure.supxlabel(" ".join(notes), fontsize="medium", color=GREY)


def _estimated(view: RunView) -> list[int]:
    """The parameters that have a standard error, even an infinite one."""
    return [j for j, error in enumerate(view.uncertainty.stderr.values()) if error > 0]


PLOTS: dict[str, Callable[[RunView, Any], None]] = {plot.__name__: plot for plot in (fit, residuals, correlations)}


def why_empty(view: RunView, kind: str) -> str:
    """Why that plot has nothing to show, if so."""
    if "fit" not in view.about:
        return "This run is not a fit. Use mlcc_ray.fit, or return residuals and pass least_squares=True."
    if view.best is None:
        return "No evaluation gave a value."
    if kind == "correlations":
        few = len(_estimated(view)) - len(view.uncertainty.undetermined) < 2
        return "Fewer than two parameters have a standard error." if few else ""
    if not (curves := _curves(view)):
        return "There are no residuals to draw."
    return 'This run has no measurements. Plot its "residuals".' if kind == "fit" and not curves[0]["y"] else ""
