"""A table is a CSV file, a visible sheet of an ``.xlsx`` workbook, a Parquet file or a data frame, with a row per run.

Only ``function`` and ``error`` are needed. Order, letter case, spaces and underscores do not matter, and some of the
other names that are understood stand in brackets.

``algorithm`` (alg, method, solver), ``suite`` (benchmark), ``dim`` (dimension, D)
    Where they are missing, they come from the file's name or from you.
``function`` (func_id, fid, problem), ``error`` (error_val, precision)
    Columns F1, F2, ... that hold errors may stand for both.
``run`` (run_id, trial, rep), ``instance`` (iid)
    Without ``run``, rows are numbered in their order.
``violation``
    0 for a feasible run.
``evaluations`` (evals, FEs), ``milestone`` (checkpoint)
    A run has a row for each, and ends with the last. Milestones that end at 100 are percents of the suite's budget.
``mean`` (avg), ``std`` (sd)
    In place of ``error``, and refused without ``--means``. Means are ranked and count in R+ and R-, but no function is
    tested. A table without ``run`` that has one error for each function is used likewise, as it may hold means.

Files are read as people save them:

- UTF-8, UTF-16 and UTF-32 are detected, and so are commas, semicolons, tabs, bars or spaces between cells. A name in a
  legacy code page is refused without ``--encoding``, such as cp1252.
- Decimal commas, thousands marks, "F9" and "CEC 2014" are understood. A file with only numbers like 1,234, which have
  two readings, is refused without ``--decimal``.
- Up to 99 rows above the header, empty rows, ``#`` comments, repeated headers and further columns are passed over.
- An empty or NA error, or a formula that was never calculated, is a missing run; nan or inf is the worst run. Each
  gets a note.
- Mixed decimal marks, a row of totals, means or deviations, and any other cell that does not fit are refused, with
  the line and the value.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any

from mlcc_ray.experiments.reporting.formats.source import SUITE_IN_NAME, Hints, ResultSource, Row, as_table, suite_name
from mlcc_ray.experiments.reporting.protocols import budget_of, fixed_dim, has_fixed_dims
from mlcc_ray.tables import InputTable, Kind, NoHeader, Sheet, column_name, find_table

_SPELLINGS = {
    "algorithm": "alg algo algid algname algorithmid algorithmname method optimizer optimiser solver",
    "suite": "benchmark testsuite suitename",
    "dim": "dimension dimensions dims d ndim",
    "function": "func funcid functionid fid fun funid fn funcno funcnum functionno functionnumber problem problemid f",
    "run": "runid runno runnumber trial rep repeat repetition replicate",
    "error": "err errorval errorvalue finalerror besterror functionerror precision regret",
    "instance": "iid instanceid",
    "violation": "constraintviolation",
    "milestone": "checkpoint",
    "evaluations": "evals fes nfev nfe",
    "mean": "meanerror average avg averageerror",
    "std": "sd stdev stddev standarddeviation",
}
_NAMES = {spelling: name for name, others in _SPELLINGS.items() for spelling in (name, *others.split())}
_KINDS: dict[str, Kind] = {"algorithm": "text", "suite": "text", "dim": "whole", "function": "whole", "run": "whole"}
_DETAILS: dict[str, Kind] = {"instance": "whole", "evaluations": "whole", "milestone": "real"}
_FUNCTION_COLUMN = re.compile(r"f(?:un|unc|unction)?0*(\d{1,4})")
_DIM_IN_NAME = re.compile(
    r"(?<![a-z\d])(?:d(?:im)?[ _=]{0,3}(\d+)|(\d+)[ _-]?d|cec[ _-]?20\d\d[ _-](\d+))(?![a-z\d])", re.IGNORECASE
)
_NO_NAME = re.compile(r"^(?:results?|(?:sheet|tabelle|hoja|feuil) ?\d*$)|^[\d_]+$", re.IGNORECASE)
_SUMMARY = re.compile(r"(?:totals?|sum|mean|average|avg|median|std?|sd|st(?:d|andard)?\.? ?dev(?:iation)?)\.?")


class OnlyMeans(ValueError):
    """A table has no single runs, and the user has not said that means will do."""


def column_names(cells: list[str]) -> list[str]:
    """A header in our names. Another spelling counts only where the header lacks ours, and a letter least of all."""
    plain = [re.sub(r"[\s_.-]", "", column_name(cell)) for cell in cells]
    present = set(plain)
    spelled = Counter(_NAMES.get(cell) for cell in present)
    names = []
    for cell in plain:
        name = _NAMES.get(cell, cell)
        if number := _FUNCTION_COLUMN.fullmatch(cell):
            name = f"F{number[1]}"
        outranked = name in present or (len(cell) == 1 and spelled[name] > 1)
        names.append(cell if outranked else name)
    return names


def _function_columns(header: Any) -> list[str]:
    return [] if "function" in header else [name for name in header if re.fullmatch(r"F\d+", name)]


def _lacking(header: list[str]) -> list[str]:
    functions = _function_columns(header)
    if len(functions) > 1 or (functions and {"milestone", "evaluations", "run"} & {*header}):
        return []
    return ["function"] * ("function" not in header) + ["error"] * (not {"error", "mean"} & {*header})


def read_rows(sheet: Sheet, name: PurePath, hints: Hints) -> ResultSource:
    """The runs in a sheet. ``name`` is its file's, below the folder that is being read or with its own folder."""
    try:
        table = find_table(sheet, column_names, _lacking, hints.decimal)
    except NoHeader as error:
        raise NoHeader(
            f"{error} The error is the best value found minus the optimum. "
            "A competition's matrix, which has no header, must be named like NAME_FUNCTION_DIM.txt."
        ) from None
    _refuse_summaries(table)
    notes: list[str] = []
    given = dict(_from_names(table, name, sheet.title, hints, notes))
    records = [given | record for record in _records(table, hints)]
    for record in (record for record in records if "dim" not in record):
        suite = record["suite"]
        try:
            record["dim"] = fixed_dim(suite, record["function"]) if has_fixed_dims(suite) else hints.dim
        except ValueError as error:
            raise ValueError(f"{table.label}, line {record['line']}: in {suite}, {error}") from None
        if record["dim"] is None:
            raise ValueError(f"{table.label} has no column dim. Add one, or give its one dimension, as in --dims 30.")
    runs = _runs(records, table, notes)
    return ResultSource(table.label, as_table(runs, table.label), [run["line"] for run in runs], notes=notes)


def _refuse_summaries(table: InputTable) -> None:
    """A row of totals, means or deviations has numbers that fit, and would count as a run or as an algorithm."""
    for place, name in enumerate(table.header):
        if name != "algorithm" and "run" in table.places:
            continue
        cells = [str(row[place]) for row in table.rows]
        counts = Counter(cells)
        labels = {cell for cell in counts if _SUMMARY.fullmatch(column_name(cell))} if len(counts) > 1 else ()
        for line, cell in zip(table.lines, cells, strict=True):
            if cell in labels and (name != "algorithm" or counts[cell] == 1):
                raise ValueError(
                    f"{table.label}, line {line}, is labelled {cell!r}, so it is not a run. Remove such rows. "
                    "A table of means needs the columns function, mean and std, and --means."
                )


def _from_names(
    table: InputTable, name: PurePath, title: str, hints: Hints, notes: list[str]
) -> Iterator[tuple[str, Any]]:
    """What the table has no column for."""
    if "suite" not in table.header:
        yield "suite", hints.suite_of(table.label, name, title)
    if "dim" not in table.header:
        named = next(filter(None, map(_DIM_IN_NAME.search, (title, name.stem, name.parent.name))), None)
        if named:
            notes.append(f"{table.label} has no column dim; the name gives D = {named[named.lastindex or 0]}.")
            yield "dim", int(named[named.lastindex or 0])
    if "algorithm" not in table.header:
        bare = (SUITE_IN_NAME.sub("", _DIM_IN_NAME.sub("", text)) for text in (title, name.stem, name.parent.name))
        words = (_NO_NAME.sub("", _NO_NAME.sub("", text.strip(" _-")).strip(" _-")) for text in bare)
        algorithm = next(filter(None, words), name.stem)
        notes.append(f"{table.label} has no column algorithm, so its results are named {algorithm}.")
        yield "algorithm", algorithm


def _records(table: InputTable, hints: Hints) -> Iterator[Row]:
    """A dict for each error in the table."""
    functions = _function_columns(table.header)
    only_means = not functions and "error" not in table.header
    if only_means and not hints.means:
        raise OnlyMeans(
            f"{table.label} holds only means, and the tests on each function need single runs. "
            "Give --means to rank and compare by means alone."
        )
    reals = [*functions, "violation", *(["mean", "std"] if only_means else ["error"])]
    kinds: dict[str, Kind] = {**_KINDS, **dict.fromkeys(reals, "real")}
    columns = table.columns({name: kind for name, kind in kinds.items() if name in table.places})
    for name, kind in _DETAILS.items():
        try:
            columns |= table.columns({name: kind}) if name in table.header else {}
        except ValueError:
            if "run" not in table.header:  # Otherwise the runs are clear without it, and it may mean something else.
                raise
    for line, *values in zip(table.lines, *columns.values(), strict=True):
        record = dict(zip(columns, values, strict=True), line=line)
        if "suite" in record:
            record["suite"] = suite_name(record["suite"])
        if only_means:
            record |= {"error": record["mean"], "is_mean": True}
        errors = {int(name[1:]): record.pop(name) for name in functions}
        yield from [record | {"function": function, "error": error} for function, error in errors.items()] or [record]


def _runs(records: list[Row], table: InputTable, notes: list[str]) -> list[Row]:
    """Join the checkpoints of each run, and number the runs if the table does not."""
    cells = defaultdict(list)
    for record in records:
        cells[record["algorithm"], record["suite"], record["dim"], record["function"]].append(record)
    clock = next((name for name in ("milestone", "evaluations") if name in records[0]), None)
    for record in records:
        if clock and (record[clock] is None or not abs(record[clock]) < 2**63):
            fault = "is empty. Fill the cell" if record[clock] is None else f"is {record[clock]}. Correct the cell"
            raise ValueError(f"{table.label}, line {record['line']}: {clock} {fault}, or remove the line.")
    last = max(record[clock] for record in records) if clock else 0
    percents = clock == "milestone" and last == 100
    if clock == "evaluations" and "run" not in table.header and not _are_checkpoints(list(cells.values())):
        raise ValueError(
            f"{table.label} has a column of evaluations but none of runs, so a row may be a run or a checkpoint. "
            "Add a column run."
        )
    runs = []
    for cell in cells.values():
        groups = _by_run(cell, clock)
        renumber = "run" not in table.header or len({group[0]["run"] for group in groups}) < len(
            {(group[0]["run"], group[0].get("instance")) for group in groups}
        )
        for number, group in enumerate(groups, 1):
            runs.append(_joined(group, clock, percents) | ({"run": number} if renumber else {}))
    if "run" not in table.header and len(runs) == len(cells) and not runs[0].get("is_mean"):
        notes.append(f"{table.label} has one error for each function, which may be a mean, and is used as one.")
        runs = [run | {"is_mean": True} for run in runs]
    if percents and any(run.get("max_evals") for run in runs):
        notes.append(f"{table.label}: the milestones are taken as percents of the competition's budget.")
    return runs


def _are_checkpoints(cells: list[list[Row]]) -> bool:
    """Whether it is clear without run numbers: all functions have the same counts of evaluations, equally often."""
    counts = [Counter(record["evaluations"] for record in cell) for cell in cells]
    if all(len(cell) == 1 for cell in cells) or len({count for seen in counts for count in seen}) == 1:
        return True
    return len(cells) > 1 and all(seen.keys() == counts[0].keys() and len({*seen.values()}) == 1 for seen in counts)


def _by_run(records: list[Row], clock: str | None) -> list[list[Row]]:
    """One function's records, by run. A checkpoint that comes again belongs to a further run, or to a repeated one."""
    seen: Counter[tuple[Any, ...]] = Counter()
    groups = defaultdict(list)
    for record in records:
        run, time = (record.get("instance"), record.get("run")), record.get(clock or "")
        groups[run, seen[run, time]].append(record)
        seen[run, time] += 1
    return list(groups.values())


def _joined(group: list[Row], clock: str | None, percents: bool) -> Row:
    if clock is None:
        return group[0]
    group = sorted(group, key=lambda record: record[clock])
    run, known = group[-1], [record for record in group if record["error"] is not None]
    times, errors = [record[clock] for record in known], [record["error"] for record in known]
    if percents:
        if (budget := budget_of(run["suite"], run["dim"])) is None:
            return run
        run, times = run | {"max_evals": budget}, [budget * time / 100 for time in times]
    elif clock == "milestone" and run[clock] < 100:  # These only count the checkpoints.
        return run
    if len(known) < 2:
        return run
    evals = [max(1, round(time)) for time in times]
    return run | {"nfev": evals[-1], "checkpoint_evals": evals, "checkpoint_errors": errors}
