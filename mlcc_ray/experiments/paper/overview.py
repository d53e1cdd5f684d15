"""A row for each published column of means: do our runs agree with it?"""

from collections.abc import Collection, Iterator, Sequence

from mlcc_ray.analysis.documents.document import Section, Table, mean_cell
from mlcc_ray.experiments.paper.published import MOST_OFF, OFF_Z, Check, Column, Published, check_column
from mlcc_ray.experiments.paper.summaries import NOT_RUN
from mlcc_ray.experiments.reporting.runs import Runs
from mlcc_ray.experiments.reporting.tables import run_counts

_METHOD = (
    f"A function is off when our mean is more than {OFF_Z} standard errors from the published one, after allowing for "
    f"its rounding; worse means that our error is higher. A column is reproduced when all its functions were run and "
    f"at most {MOST_OFF} are off."
)


def overview(runs: Runs, published: Published, columns: Collection[Column]) -> Iterator[Section]:
    """The functions that are off, then the verdicts on these columns."""
    rows, details, verdicts = [], [], []
    for column in sorted(columns, key=lambda column: (column.suite, column.dim)):
        checks = check_column(runs, column, published[column])
        off = [check for check in checks if check.off]
        verdicts.append(_verdict(checks, len(published[column])))
        labels = [column.algorithm, column.suite, str(column.dim)]
        which = ", ".join(f"F{check.function} {check.direction}" for check in off)
        count = f"{len(off)} of {len(checks)}" if checks else ""
        rows.append([*labels, run_counts(check.runs for check in checks), count, verdicts[-1], which])
        details += [
            [*labels, f"F{check.function}", mean_cell(*check.ours), mean_cell(*check.published), f"{check.z:+.2f}"]
            for check in off
        ]
    if details:
        header = ["algorithm", "suite", "D", "function", "ours", "published", "z"]
        yield Section("Functions that are off", ["Mean error (standard deviation)."], Table(header, details, labels=4))
    if rows:
        table = Table(["algorithm", "suite", "D", "runs", "off", "reproduced", "which"], rows, labels=2, prose=True)
        total = (
            f"Of {len(rows)} columns: {verdicts.count('yes')} reproduced, {verdicts.count('no')} not reproduced, "
            f"{verdicts.count('so far')} run in part, {verdicts.count(NOT_RUN)} not run."
        )
        yield Section("Published columns", [_METHOD], table, [total])


def _verdict(checks: Sequence[Check], functions: int) -> str:
    if not checks:
        return NOT_RUN
    if sum(check.off for check in checks) > MOST_OFF:
        return "no"
    return "yes" if len(checks) == functions else "so far"
