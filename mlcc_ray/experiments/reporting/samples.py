"""One algorithm's runs on one problem: their errors, their feasibility and their progress."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import stats

from mlcc_ray._support.types import Floats
from mlcc_ray.experiments.reporting import statistics


@dataclass(frozen=True)
class ErrorCurve:
    """A run's best error as a step function of the evaluations, up to ``end``. Before its first step it is infinite."""

    evals: Floats
    errors: Floats
    end: int

    def at(self, evals: Sequence[float] | Floats) -> Floats:
        return np.append(np.inf, self.errors)[np.searchsorted(self.evals, evals, side="right")]

    def hits(self, targets: Sequence[float] | Floats) -> Floats:
        """The first recorded evaluation with an error of at most each target, or infinity."""
        return np.append(self.evals, np.inf)[np.searchsorted(-self.errors, np.negative(targets))]

    def improvements(self) -> dict[int, float]:
        better = self.errors < np.append(np.inf, self.errors)[:-1]
        return dict(zip(self.evals[better].astype(int).tolist(), self.errors[better].tolist(), strict=True))


@dataclass(frozen=True)
class Sample:
    """The rows, in the order of their run numbers."""

    rows: pa.Table

    def __len__(self) -> int:
        return len(self.rows)

    def column(self, name: str) -> list[Any]:
        return list(self.rows[name].to_pylist()) if name in self.rows.column_names else [None] * len(self)

    @cached_property
    def is_mean(self) -> bool:
        """Whether there is only a published mean, in place of runs."""
        return any(self.column("is_mean"))

    @cached_property
    def is_constrained(self) -> bool:
        return any(value is not None for value in self.column("violation"))

    @cached_property
    def violations(self) -> Floats:
        values = np.array([value or 0.0 for value in self.column("violation")])
        return np.where(np.isnan(values), np.inf, np.maximum(values, 0.0))

    @property
    def feasible(self) -> np.ndarray:
        return np.asarray(self.violations == 0)

    @cached_property
    def infeasibility(self) -> tuple[float, float]:
        """The share of infeasible runs and the mean violation, which in this order count before the mean error."""
        share, violation = statistics.settled(np.array([np.mean(~self.feasible), self.violations.mean()])).tolist()
        return share, violation

    @cached_property
    def errors(self) -> Floats:
        """As they are reported. An infeasible run has none, which counts as infinite."""
        return np.where(self.feasible, statistics.floored(self.rows["error"].to_numpy()), np.inf)

    @cached_property
    def _moments(self) -> tuple[float, float]:
        if not self.feasible.any():
            return math.inf, math.nan
        mean, deviation = statistics.mean_and_deviation(self.errors[self.feasible])
        published = self.column("std")[0] if self.is_mean else None
        return mean, deviation if published is None else published

    @property
    def mean(self) -> float:
        """Of the feasible runs' errors."""
        return self._moments[0]

    @property
    def deviation(self) -> float:
        return self._moments[1]

    @cached_property
    def curves(self) -> list[ErrorCurve]:
        """Of those runs that recorded their progress."""
        curves = []
        names = ("curve_evals", "curve_errors", "checkpoint_evals", "checkpoint_errors", "nfev", "error")
        for feasible, *row in zip(self.feasible, *map(self.column, names), strict=True):
            evals, errors = row[:2] if row[0] is not None else row[2:4]
            if evals is not None and errors is not None and len(evals) == len(errors):
                end = max([row[4] or 1, *evals])
                errors = np.array([*errors, row[5] if feasible else np.inf], dtype=float)
                errors = np.minimum.accumulate(np.where(np.isfinite(errors), errors, np.inf))
                curves.append(ErrorCurve(np.array([*evals, end], dtype=float), errors, end))
        return curves

    @property
    def budget(self) -> int | None:
        """As it is stated, or else the longest run."""
        stated = max(filter(None, self.column("max_evals")), default=None)
        return stated or max((curve.end for curve in self.curves), default=None)

    def pairs_with(self, other: "Sample") -> bool:
        """Whether both have the same run numbers with the same instances and seeds, or both without them."""
        return all(self.column(name) == other.column(name) for name in ("run", "seed", "instance"))

    def scores_beside(self, other: "Sample") -> tuple[Floats, Floats]:
        """What a test of the two compares: errors or, if a run is infeasible, ranks by violation and then by error."""
        if self.feasible.all() and other.feasible.all():
            return self.errors, other.errors
        violations, errors = (
            stats.rankdata(statistics.settled(np.concatenate(both)), method="dense")
            for both in ((self.violations, other.violations), (self.errors, other.errors))
        )
        ranks = stats.rankdata(violations * len(errors) + errors)
        return ranks[: len(self)], ranks[len(self) :]

    def median_run(self) -> int:
        """The number of the run with the middle error, the better one of two."""
        order = np.argsort(self.rows["error"].to_numpy(), kind="stable")
        return int(self.column("run")[order[(len(order) - 1) // 2]])
