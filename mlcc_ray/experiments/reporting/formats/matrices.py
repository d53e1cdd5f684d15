"""The CEC competitions' ``NAME_FUNCTION_DIM.txt`` has a row for each checkpoint and a column for each run.

Many are saved the other way round. A run's best error never rises, which mostly shows the direction; so do the official
shape, such as 14 by 51, and the algorithm's other files. If it stays open, the file is refused without ``--runs-in``.
Titles, and a first row or column of labels, are passed over.

The files state no budget, so the suite's is assumed. They give curves if they have a competition's number of
checkpoints: 11 (CEC2013), 14 (CEC2014, CEC2017), 16 (CEC2022, whose 17th row counts evaluations) or 1,000 (CEC2024).
"""

import functools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import PurePath
from urllib.parse import unquote

import numpy as np

from mlcc_ray._support.types import Floats
from mlcc_ray.experiments.reporting.formats.source import Hints, Row
from mlcc_ray.experiments.reporting.protocols import budget_of, checkpoints, checkpoints_to_write
from mlcc_ray.experiments.reporting.runs import ProblemKey
from mlcc_ray.experiments.reporting.samples import Sample
from mlcc_ray.experiments.reporting.statistics import ZERO
from mlcc_ray.tables import Sheet, read_matrix

FILE_NAME = re.compile(r"(.+?)_f?(\d{1,4})\.?_d?(\d{1,5})d?\.(?:txt|csv|dat|xlsx)$", re.IGNORECASE)
_OFFICIAL_SHAPES = {(11, 51), (14, 51), (16, 30), (17, 30), (1000, 25)}
_WITH_LAST_EVALUATION = 17  # CEC2022 adds a row that says when each run ended.


@dataclass(frozen=True)
class Matrix:
    label: str
    algorithm: str
    problem: ProblemKey
    values: Floats
    known: Row | None
    """What our own export recorded beside the file."""

    @classmethod
    def read(cls, sheet: Sheet, name: PurePath, hints: Hints, known: Row | None) -> "Matrix":
        algorithm, function, dim = FILE_NAME.findall(name.name)[0]
        suite = known["suite"] if known else hints.suite_of(sheet.label, name)
        values = np.array(read_matrix(sheet, "." if known else hints.decimal))
        problem = ProblemKey(suite, int(dim), int(function))
        return cls(sheet.label, unquote(algorithm), problem, values if known else _without_labels(values), known)

    def errors(self, runs_in: str) -> Floats:
        """(checkpoints, runs), if the runs are in "columns" or in "rows"."""
        values = self.values if runs_in == "columns" else self.values.T
        counts = len(values) == _WITH_LAST_EVALUATION and all(last >= 1 and last.is_integer() for last in values[-1])
        return values[:-1] if counts and (self.problem.suite == "cec2022" or not _never_rises(values)) else values

    @functools.cached_property
    def possible(self) -> list[str]:
        """The ways round in which no run's best error ever rises."""
        return [runs_in for runs_in in ("columns", "rows") if _never_rises(self.errors(runs_in))]


def _never_rises(errors: Floats) -> bool:
    errors = np.where(np.isnan(errors), np.inf, np.where(np.abs(errors) <= ZERO, 0.0, errors))
    return bool((np.isclose(errors[1:], errors[:-1], rtol=1e-6, atol=0) | (errors[1:] < errors[:-1])).all())


def _without_labels(values: Floats) -> Floats:
    """Drop a first row or column that numbers the runs or the checkpoints."""
    for _ in range(2):
        first, rest = values[0], values[1:]
        if len(first) > 3 and len(rest):
            numbers = first[1] in (0, 1, 2) and (np.diff(first[1:]) == 1).all()
            evaluations = len(rest) > 1 and (first[1:] > first[:-1]).all() and _never_rises(rest.T)
            values = rest if numbers or (evaluations and not _never_rises(values)) else values
        values = values.T
    return values


def _runs_in(matrix: Matrix, all_matrices: list[Matrix], told: str | None) -> str:
    """Which way round a matrix is. The flag settles only what the numbers leave open."""
    possible = matrix.possible
    if len(possible) == 1:
        return possible[0]
    shape = matrix.values.shape
    if possible and (shape == (1, 1) or shape in _OFFICIAL_SHAPES or shape[::-1] in _OFFICIAL_SHAPES):
        return "rows" if shape[::-1] in _OFFICIAL_SHAPES else "columns"
    if told:
        return told
    alike = (other for other in all_matrices if (other.algorithm, other.values.shape) == (matrix.algorithm, shape))
    if possible and len(settled := {ways[0] for other in alike if len(ways := other.possible) == 1}) == 1:
        return settled.pop()
    reason = "could be read either way round" if possible else "has errors that rise along both rows and columns"
    raise ValueError(
        f"{matrix.label}, with {shape[0]} rows and {shape[1]} columns, {reason}. "
        "Give --runs-in columns if each column is a run, or --runs-in rows."
    )


def matrix_runs(matrix: Matrix, others: list[Matrix], told: str | None, notes: list[str]) -> list[Row]:
    """A row for each run."""
    known, (suite, dim, _) = matrix.known, matrix.problem
    errors = matrix.errors("columns" if known else _runs_in(matrix, others, told))
    if not _never_rises(errors):
        notes.append(f"{matrix.label} has errors that rise during a run. Each run counts with its last one.")
    budget = known["budget"] if known else budget_of(suite, dim)
    evals = checkpoints(len(errors), dim, budget) if budget else None
    if evals and not known:
        notes.append(f"The files of {matrix.algorithm} state no budget, and are taken to have that of {suite}.")
    shared = {"algorithm": matrix.algorithm, **matrix.problem._asdict()}
    return [
        shared
        | {"run": number, "error": run[-1]}
        | ({"max_evals": budget, "checkpoint_evals": evals, "checkpoint_errors": run} if evals else {})
        for number, run in enumerate(errors.T.tolist(), 1)
    ]


def matrix_files(name: str, samples: Mapping[ProblemKey, Sample]) -> Iterator[tuple[ProblemKey, str, str]]:
    """One algorithm's files on one suite: the problem, the file's name and its text."""
    for problem, sample in samples.items():
        finals = np.where(sample.feasible, sample.rows["error"].to_numpy(), np.inf)
        rows = [finals.tolist()]  # All that is known of runs without checkpoints.
        if sample.budget and len(sample.curves) == len(sample):
            evals = checkpoints_to_write(problem.suite, problem.dim, sample.budget)
            rows = np.transpose([curve.at(evals[:-1]) for curve in sample.curves]).tolist() + rows
            if problem.suite == "cec2022":
                rows.append([int(min(curve.hits([ZERO])[0], sample.budget)) for curve in sample.curves])
        text = "".join(" ".join(map(repr, row)) + "\n" for row in rows)
        yield problem, f"{name}_{problem.function}_{problem.dim}.txt", text
