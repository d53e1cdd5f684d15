"""The paper's data figures, drawn from the traces of median runs."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlcc_ray._support.types import Floats
from mlcc_ray.analysis.documents.canvas import colour, legend, panels
from mlcc_ray.analysis.documents.document import Picture, Section, Table
from mlcc_ray.experiments.paper.replay import Replay
from mlcc_ray.experiments.reporting.runs import spans

_INTERVAL = 50  # Generations, in Figure 6.
_MEMBERS = 4
_BINS = 25


@dataclass(frozen=True)
class Traces:
    """The median runs of some algorithms on some functions, at one dimension."""

    algorithms: Sequence[str]
    functions: Sequence[int]
    replays: Mapping[tuple[str, int], Replay]

    def of(self, name: str, function: int, part: str) -> np.ndarray:
        return self.replays[name, function].trace[part]

    @property
    def members(self) -> int:
        return int(self.of(self.algorithms[0], self.functions[0], "preferences").shape[1])

    @property
    def middle_rank(self) -> float:
        return (self.members + 1) / 2

    def average_ranks(self, name: str) -> Floats:
        """The paper's AR on each function; NaN where no trial was a new best."""
        ranks = [self.of(name, function, "new_best_ranks") for function in self.functions]
        return np.array([found.mean() if found.size else np.nan for found in ranks])


def figure_section(number: int, title: str, file_name: str, traces: Traces, text: str) -> Section:
    """What the figure shows, the paper's claims about it, and the picture."""
    caption, draw, claims = _FIGURES[number]
    rows = claims(traces) if claims else []
    table = Table(["claim", "functions", "paper", "exceptions"], rows, prose=True) if rows else None
    return Section(title, [f"{caption} {text}"], table, pictures=[Picture(file_name, functools.partial(draw, traces))])


def _claim(text: str, holds: np.ndarray, traces: Traces, printed: str) -> list[str]:
    exceptions = [function for function, held in zip(traces.functions, holds, strict=True) if not held]
    return [text, f"{holds.sum()} of {len(holds)}", printed, spans(exceptions, "F")]


def _claims_3(traces: Traces) -> list[list[str]]:
    middle = traces.middle_rank
    return [
        _claim(f"{name}: AR under {middle:g}", traces.average_ranks(name) < middle, traces, "30 of 30")
        for name in traces.algorithms
    ]


def _claims_7(traces: Traces) -> list[list[str]]:
    mlcc, variant, shade, ide = map(traces.average_ranks, traces.algorithms)
    return [
        _claim("mlcc-si: lower AR than variant-i", mlcc < variant, traces, "30 of 30"),
        _claim("mlcc-si: lower AR than shade and ide", (mlcc < shade) & (mlcc < ide), traces, "28 of 30 (not F3, F8)"),
    ]


def _average_ranks(groups: Sequence[Sequence[int]], traces: Traces, figure: Any) -> None:
    """A bar chart for each group of algorithms, which are given by their positions."""
    handles = {}
    places = np.arange(len(traces.functions))
    for axes, group in zip(panels(figure, len(groups), 1, 2.5 + 0.22 * len(places), 2.1), groups, strict=True):
        width = 0.78 / len(group)
        for offset, index in enumerate(group):
            name = traces.algorithms[index]
            shift = (offset - (len(group) - 1) / 2) * width
            handles[name] = axes.bar(places + shift, traces.average_ranks(name), width, color=colour(index))
        line = axes.axhline(traces.middle_rank, color="#222222", linestyle=":")
        axes.set_xticks(places, [f"F{function}" for function in traces.functions], fontsize=7.5)
        axes.set(ylabel="average rank (AR)", xlim=(-0.7, len(places) - 0.3))
        axes.grid(axis="y")
    legend(figure, handles | {"if rank did not matter": line})


def _frequencies(traces: Traces, figure: Any) -> None:
    grid = iter(panels(figure, len(traces.algorithms) * len(traces.functions), len(traces.functions), 4.2, 2.2))
    for index, name in enumerate(traces.algorithms):
        for function in traces.functions:
            axes = next(grid)
            edges = np.arange(traces.members + 1) + 0.5
            axes.hist(traces.of(name, function, "new_best_ranks"), edges, color=colour(index))
            axes.set(title=f"{name}, F{function}", xlabel="rank (1 is best)", ylabel="new bests found")
            axes.yaxis.get_major_locator().set_params(integer=True)
            axes.grid(axis="y")


def layer_shares(preferences: np.ndarray, layers: int) -> Floats:
    """Each layer's part of one member's trials, (layers, intervals). Under RAB, every layer makes one."""
    made = (preferences == np.arange(layers)[:, None]) | (preferences == -1)
    counts = np.add.reduceat(made.astype(float), np.arange(0, len(preferences), _INTERVAL), axis=1)
    return np.asarray(counts / counts.sum(axis=0))


def _preferences(traces: Traces, figure: Any) -> None:
    (name,) = traces.algorithms
    members = np.sort(np.random.default_rng(0).choice(traces.members, _MEMBERS, replace=False))
    grid = iter(panels(figure, len(traces.functions) * _MEMBERS, _MEMBERS, 2.5, 1.7))
    for function in traces.functions:
        layers = traces.replays[name, function].layers
        preferences = traces.of(name, function, "preferences")[:-1]  # The budget cuts the last generation short.
        edges = np.append(np.arange(0, len(preferences), _INTERVAL), len(preferences))
        for member in members:
            axes, shares = next(grid), layer_shares(preferences[:, member], len(layers))
            areas = [
                axes.stairs(top, edges, baseline=top - share, fill=True, color=colour(index), alpha=0.85)
                for index, (share, top) in enumerate(zip(shares, shares.cumsum(axis=0), strict=True))
            ]
            axes.set(title=f"F{function}, member {member + 1}", xlim=(0, edges[-1]), ylim=(0, 1))
            axes.set_yticks([0, 0.5, 1], ["0%", "50%", "100%"])
    legend(figure, dict(zip(layers, areas, strict=True)))
    figure.supxlabel("generation", fontsize=10)
    figure.supylabel("share of the member's trials", fontsize=10)


def _parameters(traces: Traces, figure: Any) -> None:
    from matplotlib.colors import LogNorm

    views = [*((name, False) for name in traces.algorithms), (traces.algorithms[-1], True)]
    grid = iter(panels(figure, len(traces.functions) * len(views), len(views), 2.5, 2.3))
    for function in traces.functions:
        for name, only_rab in views:
            axes, successes = next(grid), traces.of(name, function, "successes")
            successes = successes[successes["rab"]] if only_rab else successes
            if len(successes):
                axes.hist2d(successes["F"], successes["CR"], _BINS, [[0, 1], [0, 1]], cmap="Blues", norm=LogNorm())
            axes.set(title=f"F{function}, {'RAB in ' * only_rab}{name}", xlabel="F", ylabel="CR", aspect="equal")
            axes.set(xticks=[0, 0.5, 1], yticks=[0, 0.5, 1])
            axes.spines[:].set_visible(True)


_AVERAGE = "AR is the average rank of the members whose trial was a new best solution; 1 is the best member."
_FIGURES: dict[int, tuple[str, Callable[[Traces, Any], None], Callable[[Traces], list[list[str]]] | None]] = {
    3: (_AVERAGE, functools.partial(_average_ranks, [[0], [1]]), _claims_3),
    4: ("How many new best solutions came from the member of each rank.", _frequencies, None),
    6: (f"The layers that made the trials of four random members, per {_INTERVAL} generations.", _preferences, None),
    7: (_AVERAGE, functools.partial(_average_ranks, [[0, 1], [0, 2, 3]]), _claims_7),
    8: ("F and CR of the trials that beat their target. Darker is more frequent, on a log scale.", _parameters, None),
}
