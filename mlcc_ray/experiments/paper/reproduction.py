"""Some of the paper's experiments: one sweep for all of them, then their tables and figures."""

from collections.abc import Iterator, Mapping, Sequence

import pyarrow as pa

from mlcc_ray._support.text import duration
from mlcc_ray.analysis.documents.document import Document, Section
from mlcc_ray.experiments.paper import summaries
from mlcc_ray.experiments.paper.catalogue import EXPERIMENTS, Counts, Experiment, Figure, Need, Part, RankSums
from mlcc_ray.experiments.paper.figures import Traces, figure_section
from mlcc_ray.experiments.paper.overview import overview
from mlcc_ray.experiments.paper.published import Column, Published
from mlcc_ray.experiments.paper.replay import Key, Replay, replay_medians
from mlcc_ray.experiments.paper.scope import Scope, core_seconds
from mlcc_ray.experiments.reporting.caveats import where
from mlcc_ray.experiments.reporting.runs import ProblemKey, Runs, counted, spans
from mlcc_ray.experiments.reporting.tables import run_counts
from mlcc_ray.experiments.store.folder import Location, open_folder
from mlcc_ray.experiments.store.format import SCHEMA
from mlcc_ray.experiments.sweeps.plan import SweepPlan
from mlcc_ray.experiments.sweeps.sweep import count_missing, planned_rows


class Reproduction:
    def __init__(self, experiments: Sequence[Experiment], scope: Scope, out: Location) -> None:
        self.experiments, self.scope, self.out = experiments, scope, out
        grids = scope.grids(experiments)
        if not grids:
            first = experiments[0]
            raise ValueError(f"Nothing is left of {first.name}, as {_uses(first.parts[0].need)}. Select some of that.")
        self.plan = SweepPlan(grids)
        self.traced: list[Key] = list(
            dict.fromkeys(
                (name, problem)
                for experiment in experiments
                for part in experiment.parts
                if isinstance(part, Figure)
                for name in part.need.algorithms
                for problem in scope.problems(part.need)
            )
        )
        """The algorithms and problems whose median run a figure needs."""

    def stored(self) -> pa.Table:
        """The planned rows that the folder holds. One with conflicting settings is refused."""
        if sum(count_missing(self.plan, self.out)) == self.plan.total:
            return SCHEMA.empty_table()
        return planned_rows(self.plan, self.out)

    def forecast(self, cores: int) -> str:
        """How many runs are needed, and about how long they take."""
        missing = count_missing(self.plan, self.out)
        traced = {(name, *problem) for name, problem in self.traced}
        counts = [count + (series.cell in traced) for series, count in zip(self.plan.series, missing, strict=True)]
        seconds = core_seconds(self.plan.series, counts, self.stored())
        label = open_folder(self.out).label
        text = f"This needs {counted(self.plan.total, 'run')}, of which {label} lacks {sum(missing):,}"
        if traced:
            text += f", and replays {len(traced):,} for the figures"
        if not seconds:
            return f"{text}."
        shared = f", or {duration(seconds / cores)} on {cores} cores" if cores > 1 else ""
        return f"{text}. That takes about {duration(seconds)} on one core{shared}."

    def replay(self, runs: Runs, *, inline: bool, workers: int | None) -> dict[Key, Replay]:
        samples = {key: runs.samples[key] for key in self.traced}
        return replay_medians(self.plan.series, samples, inline=inline, workers=workers)

    def document(self, runs: Runs, published: Published, replays: Mapping[Key, Replay]) -> Document:
        text = [self.scope.describe()]
        if (count := sum(map(len, runs.samples.values()))) < self.plan.total:
            text.append(f"Only {count:,} of its {self.plan.total:,} runs are stored. Each row says what it rests on.")
        sections = [
            section
            for experiment in self.experiments
            for part in experiment.parts
            for section in self._sections(experiment, part, runs, published, replays)
        ]
        sections += overview(runs, published, self._columns(published))
        return Document("The MLCC paper's experiments, reproduced", text, sections)

    def _columns(self, published: Published) -> list[Column]:
        """The published columns that the tables use. With all experiments, none goes unmentioned."""
        if len(self.experiments) == len(EXPERIMENTS):
            return list(published)
        needs = [part.need for one in self.experiments for part in one.parts if not isinstance(part, Figure)]
        used = {
            (name, need.suite, key.dim)
            for need in needs
            for name in need.algorithms
            for key in self.scope.problems(need)
        }
        return [column for column in published if column in used]

    def _sections(
        self, experiment: Experiment, part: Part, runs: Runs, published: Published, replays: Mapping[Key, Replay]
    ) -> Iterator[Section]:
        title = experiment.title + (f", {part.need.suite}" if len(experiment.parts) > 1 else "")
        need, problems = self.scope.cut(part.need), self.scope.problems(part.need)
        runs = runs.select(need.algorithms, problems)
        if not problems:
            yield Section(title, [f"Left out, as {_uses(part.need)}."])
        elif isinstance(part, Figure):
            yield from _figure(title, part, need, runs, replays)
        elif isinstance(part, Counts):
            if part.means:
                yield from summaries.means(title, part, runs, need.dims, published)
            yield from summaries.counts(title, part, runs, need.dims)
        elif isinstance(part, RankSums):
            yield from summaries.rank_sums(title, part, runs)
        else:
            yield from summaries.ranks(title, part, runs)


def _uses(need: Need) -> str:
    return f"it uses {spans(need.functions, 'F')} at D = {spans(need.dims)}"


def _figure(title: str, part: Figure, need: Need, runs: Runs, replays: Mapping[Key, Replay]) -> Iterator[Section]:
    if not replays:
        yield Section(title, ["Not drawn, as a figure needs its median runs to be run again."])
        return
    for dim in need.dims:
        keys = [
            (name, ProblemKey(need.suite, dim, function)) for name in need.algorithms for function in need.functions
        ]
        traces = Traces(
            need.algorithms, need.functions, {(name, key.function): replays[name, key] for name, key in keys}
        )
        text = f"From the median run of {run_counts(len(runs.samples[key]) for key in keys)}, at D = {dim}."
        if unlike := {key[1] for key in keys if replays[key].error not in runs.samples[key].column("error")}:
            text += (
                f" On {where(sorted(unlike))} a replay ended with another error than the stored run, as can happen "
                "on another kind of machine or with another release, so it may not be the median."
            )
        file_name = f"figure{part.number}" + ("" if dim in part.need.dims else f"-d{dim}")
        yield figure_section(part.number, title, file_name, traces, text)
