"""Plots of how runs ended: ranks, final errors and the layers' shares."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mlcc_ray.analysis.documents.canvas import colour, fill_style, in_column, legend, panels, wrapped
from mlcc_ray.analysis.documents.document import printable
from mlcc_ray.experiments.reporting.plots.scales import scale_errors
from mlcc_ray.experiments.reporting.runs import ProblemKey, Runs
from mlcc_ray.experiments.reporting.statistics import Friedman

Labels = Mapping[ProblemKey, str]


def ranks(names: Sequence[str], ranking: Friedman, alpha: float, figure: Any) -> None:
    (axes,) = panels(figure, 1, 1, 7.5, 0)
    figure.set_figheight((0.7 if in_column(figure) else 1) * (0.9 + 0.4 * len(names)))
    order = np.argsort(ranking.ranks, kind="stable")
    half = ranking.critical_difference(alpha) / 2
    for place, index in enumerate(order):
        rank = ranking.ranks[index]
        axes.plot([rank - half, rank + half], [place] * 2, color=colour(index), lw=7, alpha=0.35, solid_capstyle="butt")
        axes.plot(rank, place, "o", color=colour(index), markersize=8)
        axes.annotate(f"{rank:.2f}", (rank, place), (0, 7), textcoords="offset points", ha="center")
    axes.set_yticks(range(len(names)), [wrapped(figure, names[index], 26) for index in order])
    low, high = axes.get_xlim()
    axes.set(xlim=(min(low, 1), max(high, len(names))), ylim=(len(names) - 0.5, -0.8))
    axes.set_xticks(range(1, len(names) + 1, math.ceil(len(names) / 15)))
    axes.set_xlabel(f"mean rank over {ranking.problems} problems\n(critical difference {2 * half:.2f})")
    axes.grid(axis="x")


def boxes(runs: Runs, labels: Labels, figure: Any) -> None:
    from matplotlib.patches import Patch

    count = len(runs.algorithms)
    columns = 5 if count <= 6 else 3 if count <= 14 else 2
    grid = panels(figure, len(labels), 1 if in_column(figure) and count > 9 else columns, 11.25 / columns, 1.7)
    for axes, (problem, label) in zip(grid, labels.items(), strict=True):
        samples = runs.on(problem)
        scaled = scale_errors(axes, [sample.errors for sample in samples.values()], log_from=100)
        for name, values in zip(samples, scaled, strict=True):
            index = runs.algorithms.index(name)
            line = {"color": colour(index)}
            axes.boxplot(
                values[np.isfinite(values)],
                positions=[index + 1],
                widths=0.6,
                patch_artist=True,
                manage_ticks=False,
                showcaps=False,
                boxprops={"facecolor": (colour(index), 0.3), "edgecolor": colour(index)},
                medianprops={**line, "linewidth": 2},
                whiskerprops=line,
                flierprops={"marker": ".", "markersize": 3, "markeredgecolor": colour(index)},
            )
        axes.set(title=printable(label), xlim=(0.4, count + 0.6), xticks=range(1, count + 1))
    legend(figure, {f"{index + 1}: {name}": Patch(color=colour(index)) for index, name in enumerate(runs.algorithms)})
    figure.supylabel("error", fontsize="large")


def layer_shares(runs: Runs, name: str, problem: ProblemKey, column: str = "layer_trials") -> dict[str, float]:
    totals: Counter[str] = Counter()
    if sample := runs.samples.get((name, problem)):
        for layers, counts in zip(sample.column("layers"), sample.column(column), strict=True):
            totals.update(dict(zip(layers or (), counts or (), strict=False)))
    return {layer: count / max(totals.total(), 1) for layer, count in totals.items()}


def layers(runs: Runs, labels: Labels, mixes: Sequence[str], figure: Any) -> None:
    views = [(name, kind) for name in mixes for kind in ("trials", "wins")]
    bars: dict[str, Any] = {}
    grid = panels(figure, len(views), 1 if in_column(figure) else 2, min(5.6, 2.5 + 0.25 * len(labels)), 2.0)
    turned = sum(len(label) + 1 for label in labels.values()) > 50
    if turned:
        rows = grid[0].get_gridspec().nrows
        figure.set_figheight(figure.get_figheight() + 0.06 * rows * max(map(len, labels.values())))
    for axes, (name, kind) in zip(grid, views, strict=True):
        shares = [layer_shares(runs, name, problem, f"layer_{kind}") for problem in labels]
        bottom = np.zeros(len(labels))
        for layer in dict.fromkeys(layer for share in shares for layer in share):
            heights = np.array([share.get(layer, 0.0) for share in shares])
            index = list(bars).index(layer) if layer in bars else len(bars)
            bars[layer] = axes.bar(range(len(labels)), heights, bottom=bottom, **fill_style(index))
            bottom += heights
        axes.set_xticks(range(len(labels)), map(printable, labels.values()), rotation=90 * turned, fontsize="small")
        axes.set(title=f"{printable(name)}: {kind}", ylim=(0, 1), xlim=(-0.6, len(labels) - 0.4))
        axes.set_yticks([0, 0.5, 1], ["0%", "50%", "100%"])
    legend(figure, bars)
