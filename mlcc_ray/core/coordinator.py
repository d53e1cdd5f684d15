"""The ask/tell object at the centre of every run. It never holds the objective."""

import math
from typing import Any

import numpy as np

from mlcc_ray._support.checks import whole_number
from mlcc_ray._support.state import note_start
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core import repeats
from mlcc_ray.core.batch import Batch, told_constraints, told_values
from mlcc_ray.core.details import Note
from mlcc_ray.core.flow import Flow, Ticket
from mlcc_ray.core.ledger import Ledger
from mlcc_ray.core.point_index import NEW
from mlcc_ray.core.population import Population
from mlcc_ray.core.record import NO_LAYER
from mlcc_ray.core.result import Result, make_result
from mlcc_ray.core.rows import Evaluations, Rows, constraint_names, snapshot
from mlcc_ray.core.search import Search
from mlcc_ray.core.settings import Settings
from mlcc_ray.core.team import InlineTeam, Team
from mlcc_ray.core.trace import Trace

DRY_BATCHES = 10
"""A search is over after this many batches in a row whose points were all known."""


class Coordinator:
    """Hands out points and takes their values, for one search after another as the plan decides.

    An exception from a layer or a rule leaves it whole: what was told has been counted, and it can be saved.
    """

    def __init__(self, settings: Settings, team: Team | None = None) -> None:
        self.settings = settings
        self.ledger = Ledger(settings)
        self.trace = Trace(settings.population_size) if settings.trace else None
        self.batch: Batch | None = None
        self.flow = Flow()
        self.dry = 0
        """Batches in a row whose points were all known."""
        self.counted: Floats | None = None
        """The values of a ``tell`` that raised after it had counted them."""
        self.team = team or InlineTeam(len(settings.algorithm.layers))
        self.plan = settings.algorithm.new_plan(settings.noisy)
        self.plan.start(settings)
        note_start(self.plan)
        self._begin_search()

    def _begin_search(self) -> None:
        stage = self.plan.current()
        whole_number("A stage's size", stage.size, 1)
        whole_number("A stage's budget", stage.budget, 1)
        self.search = Search(self.settings, stage, self.plan.number, self.team, self.ledger.record)

    @property
    def nfev(self) -> int:
        """Points that have a value, those that have yet to enter the ledger included."""
        known = None if self.batch is None else self.batch.known
        return self.ledger.nfev + len(self.flow.arrived) + (0 if known is None else int(known.sum()))

    @property
    def room(self) -> int:
        """How many more points can be handed out."""
        ledger = self.ledger
        return ledger.most - ledger.nfev - ledger.out

    @property
    def done(self) -> bool:
        ledger, target = self.ledger, self.settings.target
        return ledger.nfev >= ledger.most or (target is not None and ledger.has_reached(target))

    @property
    def is_dry(self) -> bool:
        """Whether several searches in a row have offered only known points."""
        return self.dry >= 3 * DRY_BATCHES

    def ask(self) -> Floats:
        """The batch that waits for values, made now if there is none. The caller owns the array."""
        if self.batch is None:
            self.counted = None
            if self.ledger.out or self.flow.queue or self.flow.first_points is not None:
                self._leave_flow()
            if self.done:
                raise RuntimeError("The run is over, so there is nothing to ask. Check `done`; call result().")
            self.batch = self._next_batch()
        return self.settings.space.decode(self._asked(self.batch))

    def _leave_flow(self) -> None:
        if self.flow.out:
            raise RuntimeError("Points from suggest() are still out. Observe them first, with NaN for a lost one.")
        self.flow.settle(self)
        self.search.spent -= len(self.flow.queue)
        self.flow = Flow()

    def _asked(self, batch: Batch) -> Floats:
        """The points of ``batch`` that must be evaluated, as the record holds them."""
        if batch.asked is None:
            points = batch.points if batch.paid is None else batch.points[batch.paid]
            batch.asked = self.settings.space.rounded(points if batch.is_spare else self.search.whole(points))
        return batch.asked

    def _next_batch(self) -> Batch:
        while True:
            batch = self.propose()
            assert batch is not None
            self.charge(batch.size)
            if batch.size:
                return batch
            self._settle(batch, np.empty(0), None)
            if self.is_dry:
                points = repeats.spare_points(self.settings, self.ledger, min(self.settings.population_size, self.room))
                batch = Batch(points, np.empty(0, np.int64), [0] * len(batch.counts))
                batch.is_spare = True
                return batch

    def propose(self, awaited: Ints | None = None, hold: bool = False) -> Batch | None:
        """The next batch of this search or of the next, cut to the budget and with its known points marked.

        ``awaited`` lists the generations that are still out. With ``hold``, a search whose layers have nothing
        to propose is not ended, and None is returned.
        """
        search, batch, memory = self.search, None, self.ledger.memory
        if len(search.population.values):
            if search.can_go_on and (not self.dry or self.dry % DRY_BATCHES) and not self.plan.is_over(search):
                batch = search.next_batch(awaited)
                if batch is None and hold:
                    return None
            if batch is None:
                self.plan.advance(search, self.ledger)
                self._begin_search()
                search = self.search
        batch = batch or search.first_batch()
        room = min(search.budget - search.spent, self.room)
        if memory is None or (found := memory.find(self._asked(batch))) is None:
            if batch.size > room:
                batch.cut(room)
            return batch
        if len(new := np.flatnonzero(found == NEW)) > room:
            batch.cut(int(new[room]))
        repeats.mark(batch, found[: len(batch.points)], self.ledger)
        return batch

    def charge(self, count: int) -> None:
        """Count the points of the latest proposal that have to be evaluated."""
        self.search.spent += count
        self.dry = 0 if count else self.dry + 1

    def tell(self, values: Any, violations: Any = None, note: Note | None = None) -> None:
        """Take the values of the whole batch. A refused call changes nothing."""
        if self.counted is not None and np.array_equal(told_values(values, len(self.counted)), self.counted, True):
            self.counted = None
            return
        batch = self.batch or self._waiting()
        given, values = values, told_values(values, batch.size)
        table = None if violations is None else told_constraints(violations, batch.size)
        if self.settings.known:
            self._fit_known(values, table, note)
        if (table is not None) != self.ledger.constrained:
            self._require_failures(values, self.ledger.x is not None)
        self.ledger.details.tell(None, note)
        try:
            self._settle(batch, values, table)
        except BaseException:
            self.counted = told_values(given, batch.size) if self.batch is None else None
            raise

    def _require_failures(self, values: Any, settled: bool) -> None:
        """Only failed points can differ from a run's earlier ones in whether they have constraints."""
        if settled and np.isfinite(values).any():
            raise ValueError("Pass violations to every tell of a run, or to none. Use 0 for a feasible point.")

    def _fit_known(self, values: Any, table: Floats | None, note: Note | None) -> None:
        """Known points can only be compared with new ones under the same constraints."""
        ledger = self.ledger
        if (
            self.settings.known
            and ledger.nfev == ledger.failures
            and ledger.x is not None
            and np.isfinite(values).any()
        ):
            theirs = constraint_names(len(ledger.limits.lower), ledger.details.labels)
            ours = constraint_names(0 if table is None else table.shape[2], () if note is None else note.labels)
            if ours != theirs:
                raise ValueError(
                    f"The evaluations have the constraints {ours}, but the rows of known have {theirs}. Give known a "
                    "column for each, with these names and in this order, or pass its best points as x0. Then start "
                    "with a new checkpoint, if you use one."
                )

    def missing(self) -> Ints:
        """The rows of the batch that have no value yet."""
        return self._waiting().missing()

    def record(self, rows: Any, values: Any, violations: Any = None, note: Note | None = None) -> None:
        """Take the values of some rows of the batch. The last of them completes it, as ``tell`` does."""
        batch, table = self._waiting(), told_constraints(violations, len(rows))
        self._fit_known(values, table, note)
        batch.record(rows, values, table)
        self.ledger.details.tell(np.add(rows, self.ledger.nfev), note)
        if batch.known.all():
            self._settle(batch, batch.values, batch.table)

    def _settle(self, batch: Batch, values: Floats, table: Floats | None) -> None:
        ledger, paid = self.ledger, batch.counts
        makers = layers = batch.makers()
        if batch.paid is None:
            trials = ledger.enter(self._asked(batch), values, table, NO_LAYER if makers is None else makers)
        else:
            if layers is not None:
                paid = np.bincount(makers := layers[batch.paid], minlength=len(paid)).tolist()
            arrived = self._asked(batch), values, table, NO_LAYER if makers is None else makers
            trials = repeats.completed(batch, ledger.enter(*arrived) if batch.size else None)
        trials.points, self.batch = batch.points, None
        if layers is None:
            if not batch.is_spare:
                self.search.populate(trials)
            return ledger.close_batch(len(self.search.population.values), paid, paid)
        self.compete(batch, layers, trials, paid)

    def compete(self, batch: Batch, layers: Ints, trials: Population, paid: list[int]) -> None:
        """Let evaluated trials meet the population. ``paid`` counts each layer's evaluations for the history."""
        search, ledger = self.search, self.ledger
        ledger.generations += 1
        try:
            search.compete(batch, layers, trials, self.trace)
        finally:
            ledger.close_batch(len(search.population.values), paid, search.wins.tolist())

    def suggest(self) -> Ticket | None:
        """One more point, whatever is still out; None if the budget is handed out or the run is over."""
        if self.batch is not None:
            raise RuntimeError("The points of the last ask() are waiting. Call tell() before suggest().")
        return self.flow.suggest(self)

    def observe(self, number: int, value: float, violations: Any = None, note: Note | None = None) -> None:
        """Take the outcome of the suggested point with that id. A refused call changes nothing."""
        if number not in self.flow.out:
            state = "has been observed already" if 0 <= number < self.ledger.handed_out else "was never suggested"
            raise ValueError(f"Trial {number} {state}. The trials that are out are in `pending`.")
        table = told_constraints(None if violations is None else [violations], 1)
        self._fit_known(value, table, note)
        earlier = next((ticket for ticket in self.flow.arrived if math.isfinite(ticket.value)), None)
        constrained = self.ledger.constrained if earlier is None else earlier.reading is not None
        if (table is not None) != constrained:
            self._require_failures(value, self.ledger.x is not None or earlier is not None)
        self.ledger.details.tell(np.array([number]), note)
        self.flow.observe(self, number, value, None if table is None else table[0])

    def extend(self, more: int) -> None:
        """Take up a budget that has grown by ``more`` since the state was saved."""
        unpaid = len(self.flow.queue) + (0 if self.batch is None else self.batch.size)
        lasts = (
            self.search.budget - self.search.spent >= self.settings.max_evals - more - self.ledger.handed_out - unpaid
        )
        self.plan.extend(self.search, self.ledger, more if lasts else 0)

    def _arrived(self) -> tuple[Any, ...] | None:
        """The arguments of `Ledger.enter` for the evaluations that wait for others before they enter."""
        if self.flow.arrived:
            return self.flow.evaluated()
        if (batch := self.batch) is None or self.nfev == self.ledger.nfev:
            return None
        rows = np.flatnonzero(batch.known)
        layers = batch.makers()
        makers = NO_LAYER if layers is None else layers[rows if batch.paid is None else batch.paid[rows]]
        points = self._asked(batch)[rows]
        table = None if batch.table is None else batch.table[rows]
        return points, batch.values[rows], table, makers, rows + self.ledger.nfev

    def books(self) -> tuple[Ledger, list[Rows]]:
        """The ledger as if all that has arrived had entered, and the rows that its record therefore lacks."""
        arrived = self._arrived()
        return (self.ledger, []) if arrived is None else self.ledger.including(*arrived)

    def evaluations(self) -> Evaluations:
        return snapshot(self.settings, *self.books())

    def result(self, stop: str | None = None, history_from: int = 0) -> Result:
        """The outcome so far. ``stop`` says why an unfinished run ended: see ``result.MESSAGES``."""
        (ledger, pending), search = self.books(), self.search
        if self.ledger.has_reached(self.settings.target):
            stop = "target"
        elif self.done:
            stop = "max_evals" if ledger.nfev >= self.settings.max_evals else "exhausted"
        members = Population(search.whole(search.population.points), search.population.values, None)
        estimate = self.plan.recommend(ledger)
        result = make_result(self.settings, ledger, members, stop or "running", estimate, history_from)
        if self.trace is not None:
            result.trace = self.trace.arrays()
        return result.with_evaluations(snapshot(self.settings, ledger, pending))

    def get_state(self) -> dict[str, Any]:
        parts = {name: getattr(self, name) for name in ("ledger", "plan", "search", "batch", "flow", "trace")}
        state = {name: part.get_state() for name, part in parts.items() if part is not None}
        return state | {"dry": self.dry, "arrived": self._arrived()}  # The last is for readers without the algorithm.

    def set_state(self, state: dict[str, Any]) -> None:
        self.ledger.set_state(state["ledger"])
        self.plan.set_state(state["plan"])
        self.dry = state.get("dry", 0)
        if "flow" in state:
            self.flow.set_state(state["flow"])
        self._begin_search()
        self.search.set_state(state["search"])
        if self.trace is not None:
            self.trace.set_state(state["trace"])
        if "batch" in state:
            self.batch = Batch(state["batch"]["points"], state["batch"]["targets"], state["batch"]["counts"])
            self.batch.set_state(state["batch"])
            self.batch.size = len(self.batch.points if self.batch.paid is None else self.batch.paid)

    def _waiting(self) -> Batch:
        if self.batch is None:
            raise RuntimeError("No points are waiting for values. Call ask() before each tell().")
        return self.batch
