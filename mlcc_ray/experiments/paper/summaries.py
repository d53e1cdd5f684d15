"""The paper's tables, with our figures beside the printed ones."""

from collections import Counter
from collections.abc import Iterator, Sequence

from mlcc_ray.analysis.documents.document import Best, Cell, Section, Table, mean_cell, probability
from mlcc_ray.experiments.paper.catalogue import FUNCTIONS, Counts, Ranks, RankSums
from mlcc_ray.experiments.paper.published import Column, Published, check_column
from mlcc_ray.experiments.reporting.comparison import Comparison
from mlcc_ray.experiments.reporting.runs import Runs, spans
from mlcc_ray.experiments.reporting.tables import error_cells, run_counts, slashed

ALPHA = 0.05
NOT_RUN = "not run"


def _in_common(runs: Runs, names: Sequence[str], dim: int | None = None) -> Runs:
    """The runs of these algorithms on the problems that they all have."""
    return runs.select(names, [problem for problem in runs.shared(names) if dim in (None, problem.dim)])


def _basis(runs: Runs, problems_in_paper: int) -> list[str]:
    """The cells under "runs" and "problems"."""
    return [run_counts(map(len, runs.samples.values())), f"{len(runs.problems)} of {problems_in_paper}"]


def counts(title: str, part: Counts, runs: Runs, dims: Sequence[int]) -> Iterator[Section]:
    rows, unpaired = [], False
    ours: Counter[str] = Counter()
    theirs: Counter[str] = Counter()
    for dim in dims:
        for (reference, other), texts in part.printed.items():
            printed = dict(zip(part.dims, texts, strict=True)).get(dim)
            pair, result = _in_common(runs, [reference, other], dim), NOT_RUN
            if pair.problems:
                comparison = Comparison(pair, reference, ALPHA, paired=True)
                unpaired |= any(test == "rank-sum" for test, _ in comparison.tests[other].values())
                wins, _, losses = totals = comparison.totals(other)
                result = slashed(totals)
                if printed:
                    ours[reference] += wins - losses
                    theirs[reference] += int(printed.split("/")[0]) - int(printed.split("/")[2])
            rows.append([reference, other, str(dim), *_basis(pair, len(FUNCTIONS)), result, printed or "none"])
    text = (
        f"-/=/+ is the reference's win/tie/loss on {part.suite}, by Wilcoxon's signed-rank test at alpha = {ALPHA}. "
        "Fewer runs give more ties, and under 6 give only ties."
    )
    notes = ["Where the numbers of runs differ, the rank-sum test is used."] if unpaired else []
    header = ["reference", "against", "D", "runs", "problems", "-/=/+", "paper"]
    yield Section(title, [text], Table(header, rows, labels=2), notes)
    if part.balance and ours:
        rows = [[name, str(ours[name]), str(theirs[name])] for name in ours]
        text = "Wins minus losses, summed over the rows above that have both figures."
        yield Section(f"{title}, P-N values", [text], Table(["reference", "P-N", "paper"], rows))


def means(title: str, part: Counts, runs: Runs, dims: Sequence[int], published: Published) -> Iterator[Section]:
    """A table for each column of means."""
    names = part.need.algorithms
    text = [
        f"Mean error (standard deviation). The lowest of our means on a function is marked. An algorithm is worse (-) "
        f"than {names[0]}, not different (=), or better (+). A positive z means that our mean is above the paper's."
    ]
    for dim in dims:
        here = runs.select(names, [problem for problem in runs.problems if problem.dim == dim])
        comparison = Comparison(here, names[0], ALPHA, paired=True)
        for name in here.algorithms:
            column = Column(name, part.suite, dim)
            checks = {check.function: check for check in check_column(here, column, published.get(column, {}))}
            rows = []
            for problem in here.shared([name]):
                row: list[Cell] = [f"F{problem.function}", str(len(here.samples[name, problem]))]
                row += error_cells(comparison, problem, [name])
                if check := checks.get(problem.function):
                    row += [mean_cell(*check.published), f"{check.z:+.2f}", check.direction if check.off else ""]
                rows.append(row if check else [*row, "none", "", ""])
            table = Table(["", "runs", "ours", "paper", "z", "off"], rows)
            yield Section(f"{title.partition(':')[0]}: {name}, D = {dim}", text, table)
            text = []


def rank_sums(title: str, part: RankSums, runs: Runs) -> Iterator[Section]:
    rows = []
    for other, (plus, minus, p) in part.printed.items():
        pair, ours = _in_common(runs, [part.reference, other]), [NOT_RUN, "", ""]
        if pair.problems:
            test = pair.compare_means(part.reference, other)
            ours = [f"{test.plus:.1f}", f"{test.minus:.1f}", probability(test.p)]
        printed = [f"{plus:.1f}", f"{minus:.1f}", probability(p) if p else "0"]
        rows.append([other, *_basis(pair, len(FUNCTIONS) * len(part.dims)), *ours, *printed])
    text = f"The multi-problem Wilcoxon test of the mean errors{_place(part, runs)}. R+ speaks for {part.reference}."
    header = ["against", "runs", "problems", "R+", "R-", "p", "paper R+", "paper R-", "paper p"]
    yield Section(title, [text], Table(header, rows))


def ranks(title: str, part: Ranks, runs: Runs) -> Iterator[Section]:
    shared = _in_common(runs, list(part.printed))
    ours: dict[str, Cell] = {}
    if ranking := shared.friedman():
        for name, rank in zip(shared.algorithms, ranking.ranks, strict=True):
            ours[name] = Best(f"{rank:.2f}") if rank == ranking.ranks.min() else f"{rank:.2f}"
    basis = _basis(shared, len(FUNCTIONS) * len(part.dims))
    rows = [[name, *basis, ours.get(name, NOT_RUN), f"{rank:.2f}"] for name, rank in part.printed.items()]
    text = f"Friedman's mean ranks{_place(part, shared)}, over the problems that all algorithms ran; 1 is best."
    yield Section(title, [text], Table(["algorithm", "runs", "problems", "rank", "paper"], rows))


def _place(part: RankSums | Ranks, runs: Runs) -> str:
    dims = {problem.dim for problem in runs.problems} or set(part.dims)
    paper = "" if dims == set(part.dims) else f" (the paper: D = {spans(part.dims)})"
    return f" on {part.suite} at D = {spans(dims)}{paper}"
