"""The books of a run. Every evaluation enters the run here."""

import copy
import math
import os
from typing import TYPE_CHECKING, Any

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.details import Details, Told, gathered
from mlcc_ray.core.history import History
from mlcc_ray.core.point_index import Memory
from mlcc_ray.core.population import Population
from mlcc_ray.core.record import KNOWN, NO_LAYER, Record
from mlcc_ray.core.rows import Rows
from mlcc_ray.core.selection import mark_failures
from mlcc_ray.space.limits import Limits, misses, widened

if TYPE_CHECKING:
    from mlcc_ray.core.settings import Settings


class Ledger(Stateful):
    """The counts, the best point, the record of evaluations and the history."""

    _stored = """
        nfev out constrained failures generations x fun violation excess misses origin token details limits record
        history
    """
    rebuilt = ("memory", "most", "sign", "tap")

    def __init__(self, settings: "Settings") -> None:
        self.sign = -1.0 if settings.maximize else 1.0
        """Times a value of the user's gives the search's, and the other way round."""
        self.nfev = 0
        self.out = 0
        """Suggested points that have yet to enter."""
        self.constrained = False
        self.failures = 0
        self.generations = 0
        self.x: Floats | None = None
        self.fun = math.inf
        self.violation = math.inf
        """As the search weighs it."""
        self.excess = math.inf
        """The same in the constraints' own units."""
        self.misses = np.empty(0)
        """How far each constraint is from its stated limits at ``x``."""
        self.origin: tuple[Any, ...] | None = None
        """The row of ``x`` in its batch, and that batch's ids, layers, constraints and details."""
        self.token = os.urandom(8).hex()
        """Tells this run's log from any other."""
        self.details = Details()
        self.tap: list[Rows] | None = [] if settings.logged else None
        """The rows that have entered, until the log has them."""
        self.limits = Limits(settings.equality_tolerance)
        algorithm, known = settings.algorithm, settings.known
        remembers = (algorithm.skip_repeats or known > 0) and not settings.noisy
        expected = int(min(settings.max_evals + known, settings.space.count if remembers else math.inf))
        self.record = Record(settings.dim, expected, self.limits, remembers or algorithm.reads_record, known)
        self.memory = Memory(self.record) if remembers else None
        self.most = expected - known if self.record.capacity == expected else settings.max_evals
        """The evaluations that end the run: the budget, or all the points that there are."""
        self.history = History(len(settings.algorithm.layers), settings.max_evals)

    @property
    def handed_out(self) -> int:
        return self.nfev + self.out

    def has_reached(self, target: float | None) -> bool:
        return target is not None and self.violation == 0 and self.fun <= self.sign * target

    def enter(self, points: Floats, values: Floats, table: Floats | None, layers: Any, ids: Any = None) -> Population:
        """Count evaluated points, and return them as the search judges them. ``values`` becomes theirs, in place.

        ``table`` holds the readings of their constraints. By default their ids follow on from the count.
        """
        violations = totals = constraints = None
        if table is not None or self.constrained:
            table = np.empty((len(values), 3, 0)) if table is None else table
            violations, totals = self.limits.measure(table)
            table = widened(table, len(self.limits.fixed))
            values[~np.isfinite(violations)], constraints, self.constrained = np.inf, table[:, 0], True
        if self.sign < 0:
            np.negative(values, out=values)
        (failures, row), violation = mark_failures(values), 0.0
        batch = Population(points, values, violations, constraints)
        if violations is not None:
            violations[values == np.inf] = np.inf
            violation = violations.item(row := batch.best())
        fun, record = values.item(row), self.record
        if improved := (violation, fun) < (self.violation, self.fun) and fun < math.inf:
            self.x, self.fun, self.violation, self.excess = points[row].copy(), fun, violation, 0.0
            if table is not None and totals is not None:
                self.excess, self.misses = float(totals[row]), misses(*table[row])
        told, self.details.told = self.details.told, []
        recording = record.read or record.size < record.capacity
        if improved:
            kept = None if constraints is None else constraints.copy()
            self.origin = row, (self.nfev, len(values)) if ids is None else ids, layers, kept, told
        if recording or self.tap is not None:
            ids = np.arange(self.nfev, self.nfev + len(values)) if ids is None else ids
            if recording:
                self._record(batch, layers, ids, failures, row if improved else None)
                self.details.keep(ids, told, record)
            if self.tap is not None:
                self.tap.append(_rows(batch, layers, ids, told))
        self.nfev += len(values)
        self.failures += failures
        return batch

    def enter_known(self, points: Floats, values: Floats, table: Floats | None) -> None:
        """Before anything else, enter evaluations that were paid for elsewhere, and so are not counted."""
        self.enter(points, values, table, NO_LAYER, np.arange(-len(values), 0))
        self.record.arrays["status"][: len(values)] = KNOWN
        self.nfev = self.failures = 0

    def _record(self, batch: Population, layers: Any, ids: Ints, failures: int, improved: int | None) -> None:
        columns = {"ids": ids, "points": batch.points, "values": batch.values, "layers": layers}
        if failures:
            columns["status"] = batch.values == np.inf
        if batch.violations is not None:
            columns |= {"violations": batch.violations, "constraints": batch.constraints}
        self.record.add(columns, improved)

    def including(self, points: Floats, values: Floats, *more: Any) -> tuple["Ledger", list[Rows]]:
        """A copy whose counts and best point include evaluations that have yet to enter, and their rows."""
        ledger, rows = copy.copy(self), list[Rows]()
        ledger.limits, ledger.details, ledger.tap = copy.copy(self.limits), copy.copy(self.details), rows
        ledger.record = Record(points.shape[1], 0, ledger.limits, read=False)
        ledger.enter(points, values.copy(), *more)
        ledger.record = self.record
        return ledger, rows

    def close_batch(self, size: int, trials: list[int], wins: list[int]) -> None:
        self.history.add([self.nfev, self.fun, self.excess, size, *trials, *wins])


def _rows(batch: Population, layers: Any, ids: Ints, told: Told) -> Rows:
    constraints = np.empty((len(ids), 0)) if batch.constraints is None else batch.constraints
    rows = {"ids": ids, "points": batch.points, "values": batch.values, "constraints": constraints}
    rows |= {"status": (batch.values == np.inf).astype(np.int8), "layers": np.broadcast_to(layers, len(ids))}
    seconds, texts = gathered(told, ids)
    return {name: column.copy() for name, column in rows.items()} | {"seconds": seconds, "texts": texts}
