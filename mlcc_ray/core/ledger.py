"""The accounts of a run. Every evaluation enters the run here."""

import copy
import math
import os
from typing import Any

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.evaluated import Evaluated
from mlcc_ray.core.history import History
from mlcc_ray.core.point_index import PointIndex
from mlcc_ray.core.population import Population
from mlcc_ray.core.record import Record
from mlcc_ray.core.schema import Schema
from mlcc_ray.core.selection import mark_failures
from mlcc_ray.space.limits import Limits


class Incumbent(Stateful):
    """The best evaluation so far: the one with the least violation and, among those, the lowest value."""

    _stored = "fun violation excess evaluated row"

    def __init__(self) -> None:
        self.fun = math.inf
        """Its value, with the sign that the search minimises."""
        self.violation = math.inf
        """Its violation, as the search weighs it."""
        self.excess = math.inf
        """Its total miss in the constraints' own units."""
        self.evaluated: Evaluated | None = None
        """The evaluations among which it is number ``row``. Cutting it out each time would slow a cheap run."""
        self.row = 0

    def offer(self, evaluated: Evaluated, scored: Population, row: int, excess: float) -> bool:
        """Take that row if it is better, and say whether it was."""
        fun, violation = scored.values.item(row), 0.0 if scored.violations is None else scored.violations.item(row)
        if better := (violation, fun) < (self.violation, self.fun) and fun < math.inf:
            self.fun, self.violation, self.excess, self.evaluated, self.row = fun, violation, excess, evaluated, row
        return better

    def evaluation(self) -> Evaluated | None:
        return None if self.evaluated is None else self.evaluated[[self.row]]

    def get_state(self) -> dict[str, Any]:
        best = self.evaluation()
        return super().get_state() | {"evaluated": best and best.get_state(), "row": 0}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state | {"evaluated": state["evaluated"] and Evaluated.from_state(state["evaluated"])})


class Ledger(Stateful):
    """The counts, the best point, the record of evaluations and the history."""

    _stored = "nfev handed_out failures generations token skips_repeats schema limits incumbent record history"
    rebuilt = ("max_evals", "most", "index")

    def __init__(
        self, schema: Schema, max_evals: int, layers: int, known: int, skips_repeats: bool, reads_record: bool
    ) -> None:
        self.schema, self.max_evals, self.skips_repeats = schema, max_evals, skips_repeats
        self.nfev = self.failures = self.generations = 0
        self.handed_out = 0
        """The points that have been given an id, whether they have entered or not."""
        self.token = os.urandom(8).hex()
        """Tells this run's log from any other."""
        self.limits, self.incumbent = Limits(schema.tolerance), Incumbent()
        expected = int(min(max_evals + known, schema.space.count if skips_repeats else math.inf))
        self.record = Record(len(schema.space.lower), expected, self.limits, skips_repeats or reads_record, known)
        self.index = PointIndex(self.record)
        self.history = History(layers, max_evals)
        self.most = self._most()
        """The evaluations that end the run: the budget, or all unknown points of a space that the record can hold."""

    @property
    def x(self) -> Floats | None:
        """The best point; None until one has a value."""
        best = self.incumbent
        return None if best.evaluated is None else best.evaluated.points[best.row].copy()

    @property
    def fun(self) -> float:
        return self.incumbent.fun

    @property
    def violation(self) -> float:
        return self.incumbent.violation

    @property
    def constrained(self) -> bool:
        return self.schema.constraints is not None

    def _most(self) -> int:
        record = self.record
        return record.expected - record.known if record.capacity >= record.expected else self.max_evals

    def has_reached(self, target: float | None) -> bool:
        return target is not None and self.violation == 0 and self.fun <= self.schema.sign * target

    def enter(self, evaluated: Evaluated) -> Population:
        """Count and record evaluations that the schema has admitted, and return them as the search judges them."""
        scored, improved, unusual = self._judge(evaluated)
        if self.record.read or self.record.size < self.record.capacity or scored.violations is not None:
            self.record.add(evaluated, scored, improved, unusual)
            self.most = self._most()  # The first constraints leave the record room for fewer rows.
        return scored

    def _judge(self, evaluated: Evaluated) -> tuple[Population, int | None, bool]:
        """Update all but the record. Returns the further arguments of `Record.add`."""
        constraint_set = self.schema.constraints
        values = evaluated.values.copy() if self.schema.sign > 0 else -evaluated.values
        scored, (failures, row), excess = Population(evaluated.points, values, None), mark_failures(values), 0.0
        if constraint_set is not None:
            given, failed = evaluated.constraints_as(constraint_set), values == np.inf
            self.limits.learn(constraint_set, given, failed)
            scored.constraints = constraint_set.filled(given, failed)
            scored.violations, totals = self.limits.measure(scored.constraints)
            scored.violations[failed] = np.inf
            excess = totals.item(row := scored.best())
        if counted := evaluated.ids.item(0) >= 0:
            self.nfev, self.failures = self.nfev + len(values), self.failures + failures
        improved = self.incumbent.offer(evaluated, scored, row, excess)
        return scored, row if improved else None, failures > 0 or not counted

    def recall(self, rows: Ints) -> Population:
        """Rows of the record, as :meth:`enter` once returned them."""
        record = self.record
        scored = Population(record.points[rows], record.values[rows], None)
        if self.constrained:
            scored.violations = np.where(scored.values < np.inf, record.violations[rows], np.inf)
            scored.constraints = record.constraints[rows]
        return scored

    def frozen(self, arrived: Evaluated | None) -> "Ledger":
        """A copy that later evaluations leave alone. Its counts and best point include those that have ``arrived``."""
        ledger = copy.copy(self)
        for name in ("schema", "limits", "incumbent", "record"):
            setattr(ledger, name, copy.copy(getattr(self, name)))
        if arrived is not None:
            ledger._judge(arrived)
        return ledger

    def close_batch(self, size: int, trials: list[int], wins: list[int]) -> None:
        self.history.add([self.nfev, self.incumbent.fun, self.incumbent.excess, size, *trials, *wins])

    def skip_repeats(self) -> None:
        """From now on, answer a point that the record holds without evaluating it again."""
        self.skips_repeats = self.record.read = True

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self.record.read |= self.skips_repeats
        self.most = self._most()
