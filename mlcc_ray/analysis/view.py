"""One run's evaluations as arrays, and what can be said about its best point."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mlcc_ray._support.types import Bools, Floats, Ints
from mlcc_ray.analysis.covariance import uncertainty_of
from mlcc_ray.analysis.uncertainty import Uncertainty
from mlcc_ray.core.snapshot import About
from mlcc_ray.space.limits import misses
from mlcc_ray.space.names import Parameters, is_fixed
from mlcc_ray.space.parameters import Choice, Integer, Parameter
from mlcc_ray.storage import checkpoint
from mlcc_ray.storage.log import Log
from mlcc_ray.storage.log_files import KINDS
from mlcc_ray.storage.table import (
    about_table,
    constraints_of,
    described,
    entries_of,
    from_table,
    limits_of,
    numbers,
    to_table,
)

ON_BOUND, NEAR_BOUND = 0.001, 0.02
"""As shares of a parameter's range."""
ACTIVE = 0.01
"""A constraint is active within this share of how far the first evaluations were from its limit."""
_FIRST = 50


@dataclasses.dataclass(frozen=True)
class Axis:
    """A parameter, with its entry in every row. That is NaN where it is inactive."""

    name: str
    kind: Parameter
    entries: Floats

    def shares(self) -> Floats:
        """Where each entry lies from 0 to 1, on the parameter's own scale."""
        kind = self.kind
        if isinstance(kind, Choice):
            return self.entries / max(1, len(kind.options) - 1)
        scale: Any = np.log if getattr(kind, "log", False) else np.asarray
        return (scale(self.entries) - scale(kind.low)) / (scale(kind.high) - scale(kind.low) or 1)

    def shown(self, entry: float, digits: int = 6) -> str:
        if np.isnan(entry):
            return "inactive"
        if isinstance(self.kind, Choice):
            return str(self.kind.options[int(entry)])
        return str(int(entry)) if isinstance(self.kind, Integer) else f"{entry:.{digits}g}"

    def place(self, row: int) -> str:
        """How that row's entry stands to the bounds, if that is worth saying."""
        if is_fixed(self.kind) or isinstance(self.kind, Choice):
            return "fixed" if is_fixed(self.kind) else ""
        share = dataclasses.replace(self, entries=self.entries[[row]]).shares()[0]
        gap, side = min((share, "lower"), (1 - share, "upper"))
        on = gap == 0 if isinstance(self.kind, Integer) else gap <= ON_BOUND
        return f"{'on' if on else 'near'} its {side} bound" if gap <= NEAR_BOUND else ""


class RunView:
    """``table`` is one that `to_table` made. ``history`` is needed only if it lacks rows.

    A table lacks long residuals, so whoever has them passes ``find_uncertainty``.
    """

    def __init__(
        self,
        table: pa.Table,
        history: Any = None,
        changed: float = 0.0,
        find_uncertainty: Callable[[], Uncertainty] | None = None,
    ) -> None:
        self._find_uncertainty = find_uncertainty
        self.about: About = about_table(table.schema) or {}
        parameters = Parameters.from_description(self.about["parameters"])
        entries = parameters.settled(entries_of(self.about, table))
        if not (usable := ~np.isnan(entries).any(axis=1)).all():  # An earlier run in this log had other options.
            table, entries = table.filter(usable), entries[usable]
        self.table, self.history, self.changed, self.entries = table, history, changed, entries
        shown = np.where(parameters.conditions.active(entries), entries, np.nan).T
        self.axes = [Axis(name, kind, own) for (name, kind), own in zip(parameters.kinds.items(), shown, strict=True)]
        self.free = [axis for axis in self.axes if not is_fixed(axis.kind)]
        self.values, self.ids = numbers(table, "value"), numbers(table, "id")
        self.counted: Bools = self.ids >= self.about.get("first_id", 0)
        self.known: Bools = (self.ids < self.about.get("first_id", 0)) | pc.equal(table["status"], "known").to_numpy()
        self.known &= self.about.get("known") != 0  # The first checkpoints did not keep the id of the best point.
        self.failed: Bools = np.isnan(self.values)
        self.constraints = constraints_of(self.about, table)
        self.violations = misses(self.constraints, *limits_of(self.about, "met")).sum(axis=1)
        self.sign = -1 if self.about["maximize"] else 1
        self.answer = self._answer_row()
        self.feasible: Bools = ~self.failed & (self.violations == 0) & ~self._is_overruled()
        self.nfev = int(self.about.get("nfev", self.counted.sum()))
        self.failures = int(self.about.get("failures", (self.failed & self.counted).sum()))

    def _answer_row(self) -> int | None:
        """The row that the run itself gave as its answer. Files of release 0.2.0 do not say."""
        if (answer := self.about.get("answer")) is None:
            return None
        rows = np.flatnonzero(np.isclose(self.entries, answer["x"], 1e-12, 0).all(axis=1) & ~self.failed)
        distances = abs(self.entries[rows] - answer["x"]).sum(axis=1), abs(self.values[rows] - answer["fun"])
        order = np.lexsort((distances[1], self.violations[rows], ~self.counted[rows], distances[0]))
        return int(rows[order[0]]) if len(rows) else None

    def _is_overruled(self) -> Bools:
        """The earlier rows that look better than the answer. The run found them outside its bounds or constraints."""
        if (row := self.answer) is None:
            return np.zeros(len(self.values), bool)
        return self.known & ((self.sign * self.values < self.sign * self.values[row]) | (self.violations[row] > 0))

    @functools.cached_property
    def ranked(self) -> Ints:
        """The rows that have a value: the run's answer, and then the others from the best to the worst."""
        rows = np.flatnonzero(~self.failed)
        keys = self.ids[rows], self.sign * self.values[rows], self.violations[rows], ~self.feasible[rows]
        return rows[np.lexsort((*keys, rows != self.answer))]

    @functools.cached_property
    def uncertainty(self) -> Uncertainty:
        """Only of a fit."""
        if self._find_uncertainty is not None:
            return self._find_uncertainty()
        return uncertainty_of(self.about, from_table(self.about, self.table.filter(~self._is_overruled())))

    @property
    def best(self) -> int | None:
        return int(self.ranked[0]) if len(self.ranked) else None

    def numbers(self) -> Floats:
        """Which evaluation each row was, counted from 1. A known row has 0."""
        return np.nan_to_num(self.ids + 1)

    def progress(self) -> tuple[Floats, Floats]:
        """The evaluations at which the best feasible value improved, and that value."""
        steps, values = self.numbers()[self.feasible], self.values[self.feasible]
        if self.about.get("left_out") and self.history is not None:
            rows = self.history[(self.history["violation"] == 0) & np.isfinite(self.history["best"])]
            steps, values = np.append(steps, rows["nfev"]), np.append(values, rows["best"])
        order = np.argsort(steps, kind="stable")
        best = np.minimum.accumulate(self.sign * values[order])
        new = np.diff(best, prepend=np.inf) < 0
        return steps[order][new], self.sign * best[new]

    def standing(self, column: int) -> str:
        """Whether a constraint is "violated", "active" or "slack" at the best point."""
        values = self.constraints[~self.failed, column]
        lower, upper = (ends[column] for ends in limits_of(self.about, "met"))
        here = self.constraints[self.ranked[0], column]
        if not lower <= here <= upper:
            return "violated"
        gaps = np.minimum(abs(np.append(values[:_FIRST], here) - lower), abs(np.append(values[:_FIRST], here) - upper))
        equality = len(set(self.about["constraints"][column]["stated"])) == 1
        return "active" if np.isfinite(gaps[-1]) and (equality or gaps[-1] <= ACTIVE * np.median(gaps)) else "slack"


def is_run(given: str) -> bool:
    """Whether a path names one run's log or checkpoint, and not the results of many."""
    path = Path(given).expanduser()
    if not path.is_file():
        return path.suffix == ".ckpt" and not path.exists()
    with open(path, "rb") as file:
        start = file.read(4096)
    if start.startswith(b"mlcc-ray checkpoint") or path.suffix.lower() not in KINDS:
        return start.startswith(b"mlcc-ray checkpoint") or path.suffix == ".ckpt"
    log = Log(path)
    return bool(log.about or log.stored_about()) or b'"value","status","layer","seconds"' in start


def read_run(given: str) -> RunView:
    path = Path(given).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. A run makes its log and its checkpoint when it starts.")
    with open(path, "rb") as file:
        if file.read(8) == b"mlcc-ray" or path.suffix.lower() not in KINDS:
            return _from_checkpoint(path)
    if (log := Log(path)).about is None:
        fault = "was saved by another program" if log.stored_about() else f"needs {log.beside.name} beside it"
        raise ValueError(f"{path} {fault}, so its run cannot be told. Name the run's own log or its checkpoint.")
    changed = max(one.stat().st_mtime for one in (path, getattr(log.file, "tail", path)) if one.exists())
    return RunView(log.table(), changed=changed)


def _from_checkpoint(path: Path) -> RunView:
    changed, (snapshot, history) = path.stat().st_mtime, checkpoint.load(path).evaluations()
    about, rows = snapshot.read()
    return RunView(described(to_table(about, rows), about), history, changed, lambda: uncertainty_of(about, rows))
