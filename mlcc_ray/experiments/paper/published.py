"""Published columns of means, and the test of whether our runs agree with them.

A column is the results of one algorithm on one suite at one dimension. A CSV file or a workbook of them has the header
``suite,dim,algorithm,function,mean,std``. With d our mean minus the published one, moved toward 0 by half a unit of its
last printed digit, and s the deviation of our n runs::

    z = d / sqrt(s^2 / n + s_published^2 / 51)

A function is *off* when ``abs(z) > 3.3``: worse if our error is higher, and better if it is lower. A published 0 is
exact, other means count as printed to at least three digits, and a single run borrows the published deviation.

A column is reproduced ("yes") if every function was run and at most 3 are off, since heavy tails cause a false alarm or
two. With more it is "no". It is "so far" if at most 3 are off but some have no runs, and "not run" if none has.
"""

import functools
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from importlib import resources
from typing import NamedTuple

from mlcc_ray._support.types import Floats
from mlcc_ray.experiments.reporting.formats.rows import column_names
from mlcc_ray.experiments.reporting.formats.source import suite_name
from mlcc_ray.experiments.reporting.runs import ProblemKey, Runs
from mlcc_ray.experiments.reporting.statistics import floored, mean_and_deviation
from mlcc_ray.tables import Kind, read_table

RUNS = 51
"""Behind every published mean."""
OFF_Z = 3.3
MOST_OFF = 3
"""Heavy tails cause a false alarm or two, so a column of 30 functions may have this many off."""
_PRINTED_DIGITS = 3
_COLUMNS: dict[str, Kind] = {
    "suite": "text",
    "dim": "whole",
    "algorithm": "text",
    "function": "whole",
    "mean": "real",
    "std": "real",
}


class Column(NamedTuple):
    algorithm: str
    suite: str
    dim: int


class Printed(NamedTuple):
    mean: float
    deviation: float


Published = dict[Column, dict[int, Printed]]


@dataclass(frozen=True)
class Check:
    """Our runs of one function beside the published figures. A positive ``z`` means that ours are worse."""

    function: int
    runs: int
    ours: Printed
    published: Printed
    z: float

    @property
    def off(self) -> bool:
        return abs(self.z) > OFF_Z

    @property
    def direction(self) -> str:
        return "worse" if self.z > 0 else "better"


def load_published(
    paths: Iterable[str | os.PathLike[str]] = (), *, encoding: str | None = None, decimal: str | None = None
) -> Published:
    """Table 3 of the paper, and the columns in files with suite, dim, algorithm, function, mean and std."""
    read = functools.partial(read_table, required=_COLUMNS, name=lambda cell: column_names([cell])[0])
    tables = [read("Table 3", content=resources.files(__package__).joinpath("table3.csv").read_bytes())]
    tables += [read(path, encoding=encoding, decimal=decimal) for path in paths]
    published: Published = {}
    for table in tables:
        for line, *values in zip(table.lines, *table.columns(_COLUMNS).values(), strict=True):
            row, place = dict(zip(_COLUMNS, values, strict=True)), f"{table.label}, line {line}"
            printed = Printed(row["mean"], row["std"])
            if not all(value is not None and 0 <= value < math.inf for value in printed):
                raise ValueError(f"{place}: mean and std must be numbers of at least 0. Fill in or remove the line.")
            column = Column(row["algorithm"].lower(), suite_name(row["suite"]), row["dim"])
            known = published.setdefault(column, {}).setdefault(row["function"], printed)
            if known != printed:
                raise ValueError(
                    f"{place}: {column.algorithm} on {column.suite} F{row['function']} at D = {column.dim} is already "
                    f"given as {known.mean:g} ({known.deviation:g}). Rename the algorithm or remove the line."
                )
    return published


def z_score(errors: Floats, published: Printed) -> float:
    """How many standard errors our mean lies above the published one, beyond what its rounding explains."""
    mean, deviation = mean_and_deviation(floored(errors))
    if math.isinf(mean):
        return math.inf
    if len(errors) == 1:
        deviation = published.deviation
    gap = mean - published.mean
    beyond = max(abs(gap) - _half_unit(published.mean), 0.0)
    if not beyond:
        return 0.0
    spread = math.hypot(deviation / math.sqrt(len(errors)), published.deviation / math.sqrt(RUNS))
    return math.copysign(beyond / spread if spread else math.inf, gap)


def _half_unit(mean: float) -> float:
    """Half a unit of the last printed digit. A spreadsheet may have turned 2.30E+03 into 2300, and 0 is exact."""
    if mean == 0:
        return 0.0
    number = Decimal(repr(mean)).normalize()
    digits = max(len(number.as_tuple().digits), _PRINTED_DIGITS)
    return 0.5 * 10.0 ** (number.adjusted() + 1 - digits)


def check_column(runs: Runs, column: Column, printed: Mapping[int, Printed]) -> list[Check]:
    """Check each function of a published column for which there are runs."""
    checks = []
    for function, published in sorted(printed.items()):
        if sample := runs.samples.get((column.algorithm, ProblemKey(column.suite, column.dim, function))):
            ours = Printed(sample.mean, sample.deviation)
            checks.append(Check(function, len(sample), ours, published, z_score(sample.errors, published)))
    return checks
