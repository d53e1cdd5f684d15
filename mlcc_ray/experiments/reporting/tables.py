"""A comparison in words and tables."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

from mlcc_ray.analysis.documents.document import (
    Best,
    Cell,
    Marked,
    Section,
    Table,
    mean_cell,
    probability,
    scientific,
)
from mlcc_ray.experiments.reporting.comparison import Comparison
from mlcc_ray.experiments.reporting.runs import ProblemKey, Runs, counted
from mlcc_ray.experiments.reporting.samples import Sample

MARKS = {"win": "-", "tie": "=", "loss": "+", None: ""}
"""By the reference's outcome. A mark stands beside the other algorithm and describes it, as in the MLCC paper."""


def slashed(totals: Iterable[int]) -> str:
    return "/".join(map(str, totals))


def run_counts(counts: Iterable[int]) -> str:
    """Such as "51", or "10-51" if they differ."""
    ordered = sorted(set(counts)) or [0]
    return str(ordered[0]) if len(ordered) == 1 else f"{ordered[0]}-{ordered[-1]}"


def headline(runs: Runs) -> str:
    counts = [len(sample) for sample in runs.samples.values() if not sample.is_mean]
    parts = [f"{counted(sum(counts), 'run')}, {run_counts(counts)} per algorithm and problem"] if counts else []
    if means := len(runs.samples) - len(counts):
        parts.append(counted(means, "mean"))
    return (
        f"{counted(len(runs.algorithms), 'algorithm')} on {counted(len(runs.problems), 'problem')}: "
        f"{', and '.join(parts)}. Errors under 1e-8 count as 0."
    )


def notes_on_tests(comparison: Comparison) -> Iterator[str]:
    """Where the test differs from the signed-rank test, or has too few runs to find anything."""
    runs, powerless = comparison.runs, 0
    for name, tests in comparison.tests.items():
        if unpaired := sum(test == "rank-sum" for test, _ in tests.values()):
            yield (
                f"{name} is compared with {comparison.reference} by the rank-sum test on {unpaired} of "
                f"{counted(len(tests), 'problem')}, where their runs are not paired."
            )
        for problem, (test, _) in tests.items():
            first, second = (len(runs.samples[owner, problem]) for owner in (comparison.reference, name))
            orders = 2**first if test == "signed-rank" else math.comb(first + second, first)
            powerless += 2 / orders >= comparison.alpha and comparison.outcome(name, problem) == "tie"
    if powerless:
        yield f"In {counted(powerless, 'comparison')} the runs are too few for any difference to be significant."


def error_sections(comparison: Comparison) -> Iterator[Section]:
    runs, reference = comparison.runs, comparison.reference
    text = ["Mean error (standard deviation). The lowest mean of a row is marked."]
    if any(sample.is_constrained for sample in runs.samples.values()):
        text = [
            "Mean error (standard deviation) of the feasible runs. The best of a row is marked: feasibility counts "
            "first, there and in every test and rank, and then the error."
        ]
    if any(comparison.tests.values()):
        tests = Counter(test for tests in comparison.tests.values() for test, _ in tests.values())
        text.append(
            f"An algorithm is significantly worse (-) than {reference}, not different (=), or better (+), by "
            f"Wilcoxon's {' or '.join(tests)} test at alpha = {comparison.alpha:g}. "
            f"The last row counts these marks, so it is the win/tie/loss of {reference}."
        )
    for heading, labels in runs.groups().items():
        names = runs.select(runs.algorithms, labels).algorithms
        rows = [[label, *error_cells(comparison, problem, names)] for problem, label in labels.items()]
        totals = [comparison.totals(name, labels) for name in names]
        cells = [
            slashed(total) if any(total) else "reference" * (name == reference)
            for name, total in zip(names, totals, strict=True)
        ]
        footer = [["-/=/+", *cells]]
        yield Section(f"Errors: {heading}", text, Table(["", *names], rows, footer if any(map(any, totals)) else []))
        yield from _feasibility(runs, heading, labels, names)
        text = []


def _feasibility(runs: Runs, heading: str, labels: Mapping[ProblemKey, str], names: list[str]) -> Iterator[Section]:
    def cell(sample: Sample | None) -> str:
        if sample is None or not sample.is_constrained:
            return "no runs" if sample is None else "not stated"
        share = f"{sample.feasible.sum()}/{len(sample)}"
        return share if sample.feasible.all() else f"{share} ({scientific(sample.violations.mean())})"

    def total(name: str) -> str:
        samples = (runs.samples.get((name, problem)) for problem in problems)
        flags = [flag for sample in samples if sample and sample.is_constrained for flag in sample.feasible]
        return f"{sum(flags) / len(flags):.1%}" if flags else ""

    problems = [problem for problem in labels if any(sample.is_constrained for sample in runs.on(problem).values())]
    if problems:
        rows = [[labels[problem], *(cell(runs.samples.get((name, problem))) for name in names)] for problem in problems]
        text = "The runs that ended feasible, and (the mean violation of all runs)."
        yield Section(f"Feasible runs: {heading}", [text], Table(["", *names], rows, [["share", *map(total, names)]]))


def error_cells(comparison: Comparison, problem: ProblemKey, names: Iterable[str]) -> Iterator[Cell]:
    samples, best = comparison.runs.on(problem), comparison.runs.best(problem)
    for name in names:
        text = mean_cell(samples[name].mean, samples[name].deviation) if name in samples else "no runs"
        if name in samples and not samples[name].feasible.any():
            text = "infeasible"
        yield Marked(
            Best(text) if name in best and len(samples) > 1 else text, MARKS[comparison.outcome(name, problem)]
        )


def overall_sections(comparison: Comparison) -> list[Section]:
    return [*_wilcoxon(comparison), *_friedman(comparison)]


def _wilcoxon(comparison: Comparison) -> Iterator[Section]:
    reference, rows = comparison.reference, []
    for name, row in comparison.by_algorithm.items():
        if "p" in row:
            ahead = reference if row["r_plus"] > row["r_minus"] else name
            numbers = [
                f"{row['r_plus']:.1f}",
                f"{row['r_minus']:.1f}",
                probability(row["p"]),
                probability(row["p_holm"]),
            ]
            verdict = ahead if row["p_holm"] < comparison.alpha else "neither"
            rows.append([name, slashed(comparison.totals(name)) if comparison.tests[name] else "", *numbers, verdict])
    if rows:
        text = (
            f"Win/tie/loss counts the problems on which {reference} is significantly better, not different, or worse. "
            f"R+ and R- are the rank sums for and against {reference} in the multi-problem Wilcoxon test of the mean "
            f"errors. The last column goes by the Holm-adjusted p at alpha = {comparison.alpha:g}."
        )
        header = ["against", "win/tie/loss", "R+", "R-", "p", "p (Holm)", "better"]
        yield Section(f"Wilcoxon tests of {reference}", [text], Table(header, rows))


def _friedman(comparison: Comparison) -> Iterator[Section]:
    ranking, total = comparison.ranking, len(comparison.runs.problems)
    if ranking is None:
        if comparison.others:
            yield Section("Friedman ranks", ["None, as no problem has runs of all algorithms. Select fewer of them."])
        return
    scope = counted(ranking.problems, "problem")
    if ranking.problems < total:
        scope = f"the {ranking.problems} of {total} problems that all algorithms ran"
    test = "" if math.isnan(ranking.p) else f" Friedman's test gives p = {probability(ranking.p)}."
    text = f"Mean ranks over {scope}; 1 is best.{test} The post-hoc p-values are against {comparison.reference}."
    rows = []
    for row in sorted(comparison.by_algorithm.values(), key=lambda row: row["rank"]):
        rank = f"{row['rank']:.3f}"
        p_values = [probability(row[column]) if column in row else "" for column in ("rank_p", "rank_p_holm")]
        rows.append([row["algorithm"], Best(rank) if row["rank"] == ranking.ranks.min() else rank, *p_values])
    yield Section("Friedman ranks", [text], Table(["algorithm", "rank", "p", "p (Holm)"], rows))
