"""The accounts of a run. Every evaluation enters the run here."""

import copy
import math
import operator
import os
from typing import Any

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.evaluated import Evaluated, joined
from mlcc_ray.core.front import Front, repeated
from mlcc_ray.core.history import History
from mlcc_ray.core.incumbent import Estimate, Incumbent
from mlcc_ray.core.known_check import ASKED, CONFIRMED, LONGEST_WAIT, REFUTED, WAIT_SHARE, KnownCheck
from mlcc_ray.core.point_index import PointIndex
from mlcc_ray.core.population import Population
from mlcc_ray.core.record import Record
from mlcc_ray.core.schema import Schema
from mlcc_ray.core.selection import mark_failures
from mlcc_ray.space.equalities import tighter_tolerance
from mlcc_ray.space.limits import Limits

REVIEWS_PER_DOUBLING = 8
"""How often the tolerance of equalities is reviewed while the number of evaluations doubles."""
REVIEWED_ROWS = 2000
"""A review looks at so many of the latest rows."""


class Ledger(Stateful):
    """The counts, the best point, the record of evaluations and the history.

    With several objectives it also keeps the front. Its best point is then the best in the first objective.
    """

    _stored = """
        nfev handed_out failures generations token skips_repeats schema limits incumbent record history check
        front weights
    """
    rebuilt = ("max_evals", "distinct", "most", "index", "is_revised")

    def __init__(
        self,
        schema: Schema,
        max_evals: int,
        layers: int,
        known: int,
        check: KnownCheck,
        skips_repeats: bool,
        reads_record: bool,
    ) -> None:
        self.schema, self.max_evals, self.check, self.skips_repeats = schema, max_evals, check, skips_repeats
        self.distinct = min(schema.space.count, schema.space.feasible or math.inf) if skips_repeats else math.inf
        """How many different evaluations there can be."""
        self.is_revised = False
        """Whether the latest entry has overturned earlier judgements, on which the search's population rests."""
        self.nfev = self.failures = self.generations = 0
        self.handed_out = 0
        """The points that have been given an id, whether they have entered or not."""
        self.token = os.urandom(8).hex()
        """Tells this run's log from any other."""
        self.limits, self.incumbent = Limits(schema.tolerance), Incumbent()
        expected = int(min(max_evals + known, self.distinct + (known > 0)))
        dim, signs = len(schema.space.lower), () if schema.several is None else schema.several.signs
        read = skips_repeats or reads_record
        self.record = Record(dim, expected, self.limits, read, known, bool(schema.fit), len(signs))
        self.front = Front(np.array(signs), dim) if signs else None
        self.weights: Floats | None = None
        """Those of the objectives in the values of the search and the record. None stands for the first alone."""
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
    def best(self) -> Estimate | None:
        if (best := self.answer()) is None:
            return None
        return Estimate(best.points[0], self.schema.sign * best.values.item(0), math.nan)

    def answer(self) -> Evaluated | None:
        """The best evaluation, or the front's best compromise."""
        return (self.front and self.front.compromise()) or self.incumbent.evaluation()

    def evaluated(self) -> Evaluated:
        """The record's rows, with the user's signs."""
        return self.record.evaluated(
            self.schema.sign if self.front is None else self.front.signs, self.schema.constraints
        )

    @property
    def fun(self) -> float:
        return self.incumbent.fun

    @property
    def violation(self) -> float:
        return self.incumbent.violation

    @property
    def constrained(self) -> bool:
        return self.schema.constraints is not None

    @property
    def known(self) -> int:
        """How many of the evaluations that the user brought are in use."""
        return 0 if self.check.status == REFUTED else self.record.known

    @property
    def owes_check(self) -> bool:
        """Whether the best point is a known row, for which one evaluation of the budget is to be kept."""
        return self.check.may_ask and (self.incumbent.is_known or self.front is not None)

    def check_is_due(self, target: float | None) -> bool:
        waited = self.handed_out >= min(int(WAIT_SHARE * self.most), LONGEST_WAIT)
        return self.owes_check and (waited or self.front is not None or self._meets(target))

    def _most(self) -> int:
        if self.record.capacity < self.record.expected:
            return self.max_evals
        repeats = self.owes_check or self.check.status in (ASKED, CONFIRMED)
        return int(min(self.max_evals, self.distinct - self.known + repeats))

    def _meets(self, target: float | None) -> bool:
        return target is not None and self.violation == 0 and self.fun <= self.schema.sign * target

    @property
    def awaits_check(self) -> bool:
        """Whether the best point is a known row that the run can check and has not yet. It must not end on that."""
        return self.incumbent.is_known and self.check.point is not None and self.check.can_ask

    def has_reached(self, target: float | None) -> bool:
        return self._meets(target) and not self.awaits_check

    def enter_known(self, known: Evaluated) -> None:
        self.schema.admit(known)
        self.enter(known)
        self.check.point = self.x
        self.most = self._most()

    def enter(self, evaluated: Evaluated) -> Population:
        """Count and record evaluations that the schema has admitted, and return them as the search judges them."""
        scored, improved, unusual = self._judge(evaluated)
        if scored.violations is not None and not self.record.read:
            self.record.read = self._reviews_equalities()
        if self.record.read or self.record.size < self.record.capacity or scored.violations is not None:
            self.record.add(evaluated, scored, improved, unusual)
            self.most = self._most()  # The first constraints leave the record room for fewer rows.
        if self.check.point is not None and self.check.compare(scored, self.record):
            self.is_revised = self.check.status == REFUTED
            self._judge_again(None)
        return scored

    def review_equalities(self, entered: int, at_once: bool) -> None:
        """Now and then, narrow the tolerance of each equality that the best point meets only thanks to a wide box.

        ``entered`` is the number of evaluations that have entered since the last call.
        """
        steps = [int(REVIEWS_PER_DOUBLING * math.log2(1 + count)) for count in (self.nfev - entered, self.nfev)]
        if (at_once or steps[0] < steps[1]) and self._narrow_equalities(None):
            self.is_revised = True

    def _reviews_equalities(self) -> bool:
        stated = self.schema.constraints
        return stated is not None and self.limits.tolerance is None and any(map(operator.eq, *stated[1:]))

    def _narrow_equalities(self, arrived: Evaluated | None) -> bool:
        """Returns whether any band was narrowed. The best point then has changed, and is reviewed in its turn."""
        stated, record, space = self.schema.constraints, self.record, self.schema.space
        if not self._reviews_equalities() or self.violation > 0:
            return False
        best = self.incumbent.evaluation()
        assert stated is not None and best is not None
        rows, narrowed = np.flatnonzero(record.values < np.inf)[-REVIEWED_ROWS:], False
        x, points = space.decode(best.points[0]), space.decode(record.points[rows])
        widths = abs(np.subtract(*space.decode(np.array([space.upper, space.lower]))))
        for j, offset in enumerate((best.constraints_as(stated)[0] - stated.upper)[: record.constraints.shape[1]]):
            if stated.lower[j] == stated.upper[j] and abs(offset) > 0:
                offsets = record.constraints[rows, j] - stated.upper[j]
                if (tolerance := tighter_tolerance(x, offset, points, offsets, widths)) is not None:
                    self.limits.narrow(j, stated.upper[j], tolerance)
                    narrowed = True
        if narrowed:
            self._judge_again(arrived)
            self._narrow_equalities(arrived)
        return narrowed

    def _judge_again(self, arrived: Evaluated | None) -> None:
        """Find the best point anew. Once the known rows have been checked, only this run's own can be the best."""
        record = self.record
        record.limits = self.limits
        record.judge_again((record.ids >= 0) | (self.check.status != REFUTED))
        rows = self.evaluated()
        if (front := self.front) is not None:  # It may have rows that the record has dropped.
            earlier_front, front.parts, front.waiting = front.evaluations(), (), 0
            rows = rows if earlier_front is None else joined([rows, earlier_front])
            is_own = rows.ids >= 0
            rows = rows[is_own | (self.check.status != REFUTED) & ~repeated(rows.points, is_own)]
        rows = rows[rows.ids >= 0] if self.check.status == CONFIRMED and front is None else rows
        earlier = self.incumbent.evaluation()  # Only it may still have its residuals.
        if self.incumbent.is_known or self.schema.is_incomplete(self.incumbent.residuals):
            earlier = None
        self.incumbent, self.most = Incumbent(), self._most()
        for part in (earlier, rows, arrived):
            if part:
                self._offer(part)

    def _judge(self, evaluated: Evaluated) -> tuple[Population, int | None, bool]:
        """Update all but the record. Returns the further arguments of `Record.add`."""
        if evaluated.residuals is not None:
            self._take_back_incomplete(evaluated)
        scored, failures, improved = self._offer(evaluated)
        if counted := evaluated.ids.item(0) >= 0:
            self.nfev, self.failures = self.nfev + len(evaluated.ids), self.failures + failures
        return scored, improved, failures > 0 or not counted

    def _take_back_incomplete(self, evaluated: Evaluated) -> None:
        """If an evaluation has had fewer NaN among its residuals than earlier ones, those were failures after all."""
        self.schema.fail_incomplete(evaluated)
        if self.schema.is_incomplete(self.incumbent.residuals):
            self.record.fail_all()
            self.failures, self.is_revised = self.nfev, True
            self._judge_again(None)

    def residuals_at(self, x: Floats) -> Floats | None:
        """The residuals at a point, or their mean under noise, if they have been kept."""
        rows = self.record.rows_with_residuals()
        rows = rows[(self.record.points[rows] == x).all(axis=1)]
        if (best := self.x) is not None and np.array_equal(x, best) and not (self.check.noisy and len(rows)):
            return self.incumbent.residuals
        return np.mean([*self.record.residuals[rows]], axis=0) if len(rows) else None

    def _offer(self, evaluated: Evaluated) -> tuple[Population, int, int | None]:
        """Score evaluations and keep the best point. Also returns how many failed, and the row that is a new best."""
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
        improved = self.incumbent.offer(evaluated, scored, row, excess)
        if self.front is not None:
            self._offer_to_front(self.front, evaluated, scored)
        return scored, failures, row if improved else None

    def _offer_to_front(self, front: Front, evaluated: Evaluated, scored: Population) -> None:
        """Also give ``scored`` its objectives, and the values that the search is to see."""
        valued = scored.values < np.inf
        given = np.nan * front.signs if evaluated.objectives is None else evaluated.objectives
        scored.objectives = np.where(valued[:, None], given * front.signs, np.inf)
        scored.values = self._weighted(scored.objectives)
        feasible = valued if scored.violations is None else scored.violations == 0
        front.offer(evaluated if feasible.all() else evaluated[feasible])

    def weigh(self, weights: Floats | None) -> None:
        """From now on, and in the record, let the value be the sum of the objectives with these positive weights."""
        if weights is not None or self.weights is not None:
            self.weights = weights
            self.record.replace_values(self._weighted(self.record.objectives))

    def _weighted(self, objectives: Floats) -> Floats:
        return objectives[:, 0].copy() if self.weights is None else (objectives * self.weights).sum(axis=1)

    def recall(self, rows: Ints) -> Population:
        """Rows of the record, as :meth:`enter` once returned them."""
        record = self.record
        scored = Population(record.points[rows], record.values[rows], None)
        if self.front is not None:
            scored.objectives = record.objectives[rows]
        if self.constrained:
            scored.violations = np.where(scored.values < np.inf, record.violations[rows], np.inf)
            scored.constraints = record.constraints[rows]
        return scored

    def frozen(self, arrived: Evaluated | None) -> "Ledger":
        """A copy that later evaluations leave alone. Its counts and best point include those that have ``arrived``.

        Its equalities have been reviewed, so its best point can be reported.
        """
        ledger = copy.copy(self)
        for name in ("schema", "limits", "incumbent", "record", "check", "front"):
            setattr(ledger, name, copy.copy(getattr(self, name)))
        if arrived is not None:
            ledger._judge(arrived)
        ledger._narrow_equalities(arrived)
        if ledger.front is not None:
            ledger.front.merge()
        return ledger

    def close_batch(self, size: int, trials: list[int], wins: list[int]) -> None:
        self.history.add([self.nfev, self.incumbent.fun, self.incumbent.excess, size, *trials, *wins])

    def skip_repeats(self) -> None:
        """From now on, answer a point that the record holds without evaluating it again."""
        self.skips_repeats = self.record.read = True

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self.record.read |= self.skips_repeats or self._reviews_equalities()
        self.most = self._most()
