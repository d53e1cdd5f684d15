"""Which plots a report has, what they are called, and how they are cut to fit a column."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from mlcc_ray.analysis.documents.document import Picture, Section
from mlcc_ray.experiments.reporting.plots import outcomes, progress
from mlcc_ray.experiments.reporting.plots.outcomes import Labels
from mlcc_ray.experiments.reporting.protocols import has_optima
from mlcc_ray.experiments.reporting.runs import Runs, counted

_PANELS = 6  # In one figure of a column.


def rank_section(runs: Runs, alpha: float, column: bool) -> list[Section]:
    ranking = runs.friedman()
    if ranking is None or ranking.problems < 2:
        return []
    text = (
        "Mean Friedman ranks; further left is better. Two algorithms whose bars do not overlap differ "
        f"significantly by Nemenyi's test at alpha = {alpha:g}."
    )
    draw = partial(outcomes.ranks, runs.algorithms, ranking, alpha)
    return [Section("Rank diagram", [text], pictures=[Picture("ranks", draw, column)])]


def problem_sections(runs: Runs, column: bool) -> Iterator[Section]:
    """With ``column``, each picture is as wide as a paper's column."""
    tags: list[str] = []
    for heading, labels in runs.groups().items():
        tag = "-".join(re.findall("[a-z0-9]+", heading.lower().replace("d = ", "d")))[-60:]
        tags.append(f"{tag}-no{len(tags) + 1}" if tag in tags else tag)
        for title, text, kind, draws in _plots(runs, labels, column):
            numbers = [f"-{number}" for number in range(1, len(draws) + 1)] if len(draws) > 1 else [""]
            names = [f"{kind}-{tags[-1]}{number}" for number in numbers]
            pictures = [Picture(name, draw, column) for name, draw in zip(names, draws, strict=True)]
            yield Section(f"{title}: {heading}", [text], pictures=pictures)


def _plots(runs: Runs, labels: Labels, column: bool) -> Iterator[tuple[str, str, str, Sequence[Callable[[Any], None]]]]:
    """Each plot's title, caption, name for its files, and parts."""
    group = runs.select(runs.algorithms, labels)
    curved = Runs({key: sample for key, sample in group.samples.items() if sample.curves}, runs.algorithms)
    absent = [name for name in group.algorithms if name not in curved.algorithms]
    without = f" There are no checkpoints for {', '.join(absent)}." if absent else ""
    shared = [problem for problem in curved.shared(curved.algorithms) if has_optima(problem.suite)]
    if shared:
        text = (
            f"The share of {len(progress.TARGETS)} target errors, from 100 down to 1e-8, that a run has reached, "
            f"averaged over its runs and {counted(len(shared), 'problem')}. Higher is better.{without}"
        )
        yield "Targets reached", text, "ecdf", [partial(progress.targets_reached, runs, curved.algorithms, shared)]
    if curved.samples:
        text = f"The median error over the evaluations spent. The band holds the middle half of the runs.{without}"
        parts = _cut({problem: label for problem, label in labels.items() if problem in curved.problems}, column)
        yield "Convergence", text, "convergence", [partial(progress.convergence, runs, part) for part in parts]
    text = "The median, the middle half of the runs, whiskers to 1.5 times the box, and the runs beyond."
    if not all(sample.feasible.all() for sample in group.samples.values()):
        text += " Infeasible runs are left out."
    yield "Final errors", text, "errors", [partial(outcomes.boxes, runs, part) for part in _cut(labels, column)]
    mixes = [
        name for name in group.algorithms if any(len(outcomes.layer_shares(runs, name, key)) > 1 for key in labels)
    ]
    if mixes:
        text = "Each layer's part of all trials, and of the trials that replaced their target, over all runs."
        each = [[name] for name in mixes] if column else [mixes]
        yield "Layer shares", text, "layers", [partial(outcomes.layers, runs, labels, names) for names in each]


def _cut(labels: Labels, column: bool) -> list[Labels]:
    items = list(labels.items())
    return [dict(items[start : start + _PANELS]) for start in range(0, len(items), _PANELS)] if column else [labels]
