"""Plots against the evaluations spent: convergence, and the share of targets reached."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mlcc_ray._support.types import Floats
from mlcc_ray.analysis.documents.canvas import colour, in_column, legend, line_style, panels
from mlcc_ray.analysis.documents.document import printable
from mlcc_ray.experiments.reporting.plots.scales import scale_errors
from mlcc_ray.experiments.reporting.runs import ProblemKey, Runs
from mlcc_ray.experiments.reporting.samples import Sample
from mlcc_ray.experiments.reporting.statistics import floored

TARGETS = 10.0 ** (np.arange(10, -41, -1) / 5)
"""BBOB's 51 errors from 100 down to 1e-8."""
_POINTS = 200


def _quartiles(sample: Sample, logarithmic: bool) -> tuple[Floats, Floats]:
    """Evaluations, and the runs' quartiles there, (3, evaluations). A run that has ended keeps its last error."""
    if logarithmic:
        evals = np.geomspace(1, max(curve.end for curve in sample.curves), _POINTS // 2)
    else:
        recorded = np.unique([count for counts in sample.column("checkpoint_evals") for count in counts or ()])
        evals = recorded[:: -max(1, len(recorded) // _POINTS)][::-1]
    errors = floored(np.array([curve.at(evals) for curve in sample.curves]))
    errors = np.minimum(errors, np.finfo(float).max)  # Infinity would spoil its neighbours. This too leaves a gap.
    return evals, np.quantile(errors, [0.25, 0.5, 0.75], axis=0)


def convergence(runs: Runs, labels: Mapping[ProblemKey, str], figure: Any) -> None:
    from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullLocator

    lines = {}
    for axes, (problem, label) in zip(panels(figure, len(labels), 5, 2.25, 1.8), labels.items(), strict=True):
        axes.set_title(printable(label))
        samples = {name: sample for name, sample in runs.on(problem).items() if sample.curves}
        if not samples:
            axes.set_axis_off()
            continue
        logarithmic = problem.suite == "bbob" or not all(
            any(one.column("checkpoint_evals")) for one in samples.values()
        )
        curves = {name: _quartiles(sample, logarithmic) for name, sample in samples.items()}
        scaled = scale_errors(axes, [quartiles for _, quartiles in curves.values()], log_from=6)
        for (name, (evals, _)), (low, median, high) in zip(curves.items(), scaled, strict=True):
            index = runs.algorithms.index(name)
            axes.fill_between(evals, low, high, color=colour(index), alpha=0.15, linewidth=0)
            (lines[name],) = axes.plot(evals, median, **line_style(index, len(evals)))
        end = max(evals[-1] for evals, _ in curves.values())
        if logarithmic:
            axes.set(xscale="log", xlim=(1, 1.3 * end))
            axes.xaxis.set(major_locator=LogLocator(numticks=5), minor_locator=NullLocator())
        else:
            axes.set_xlim(0, 1.04 * end)
            axes.xaxis.set_major_locator(MaxNLocator(3 if in_column(figure) else 4, steps=[1, 2, 2.5, 5, 10]))
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    legend(figure, {name: lines[name] for name in runs.algorithms if name in lines})
    figure.supxlabel("evaluations", fontsize="large")
    figure.supylabel("error", fontsize="large")


def share_reached(runs: Runs, name: str, problems: Sequence[ProblemKey], evals: Floats) -> Floats:
    """The share of all pairs of a run and a target that is reached within each count. Problems weigh the same."""
    shares = []
    for problem in problems:
        hits = np.sort(np.concatenate([curve.hits(TARGETS) for curve in runs.samples[name, problem].curves]))
        shares.append(np.searchsorted(hits, evals, side="right") / len(hits))
    return np.asarray(np.mean(shares, axis=0))


def targets_reached(runs: Runs, names: Sequence[str], problems: Sequence[ProblemKey], figure: Any) -> None:
    """The ECDF of run lengths. A line ends with its algorithm's budget."""
    from matplotlib.ticker import EngFormatter, NullFormatter, PercentFormatter

    (axes,) = panels(figure, 1, 1, 7.5, 3.4)
    dims, lines = {problem.dim for problem in problems}, {}
    dim, label = (min(dims), "evaluations / dimension") if len(dims) == 1 else (1, "evaluations")
    for name in names:
        budget = max(runs.samples[name, problem].budget or 1 for problem in problems)
        evals = np.geomspace(1, budget, _POINTS)
        style = line_style(runs.algorithms.index(name), _POINTS)
        (lines[name],) = axes.plot(evals / dim, share_reached(runs, name, problems, evals), clip_on=False, **style)
    axes.set(xscale="log", ylim=(0, 1), xlabel=label, ylabel="targets reached")
    axes.margins(x=0)
    axes.xaxis.set(major_formatter=lambda value, _: f"{value:g}" if value < 1 else EngFormatter(sep="")(value))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid()
    legend(figure, lines)
