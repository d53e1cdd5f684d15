"""A run with any number of points out at once, whose results come in any order.

Points are proposed a generation at a time, and handed out one by one. When they have run out, whatever has come
back by then is one generation to the population and the layers, whenever it was proposed. Nothing waits.
"""

import dataclasses
from collections import deque
from typing import TYPE_CHECKING, Any

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core import repeats
from mlcc_ray.core.batch import Batch
from mlcc_ray.core.population import Population
from mlcc_ray.core.record import NO_LAYER
from mlcc_ray.space.limits import widened

if TYPE_CHECKING:
    from mlcc_ray.core.coordinator import Coordinator

PATIENCE = 2
"""Spare points per worker that are handed out while a search can do nothing without results that are still out."""
_SPARE = -1


@dataclasses.dataclass(slots=True)
class Ticket:
    """One proposed point on its way."""

    x: Floats
    """Whole and rounded, as the record keeps it. `Space.decode` gives what the objective gets."""
    point: Floats
    """As its search knows it."""
    search: int
    generation: int = _SPARE
    """0 for a first population."""
    layer: int = NO_LAYER
    row: int = 0
    """Its place in its layer's proposal, or in the first population."""
    target: int = -1
    rival: int = -1
    id: int = -1
    value: float = np.nan
    reading: Floats | None = None


class Flow:
    """The coordinator's points that are under way. The same calls in the same order give the same bits."""

    def __init__(self) -> None:
        self.queue: deque[Ticket] = deque()
        self.out: dict[int, Ticket] = {}
        self.arrived: list[Ticket] = []
        self.repeats: list[Ticket] = []
        """Trials that get their values from the record, now or once their twin has arrived."""
        self.first_points: Floats | None = None
        """The first population, from when it is proposed until enough of it has arrived."""
        self.spares = 0
        """Spare points since the search last proposed any."""
        self.is_used = False

    def suggest(self, run: "Coordinator") -> Ticket | None:
        while not run.done and run.room > 0:
            if self.queue:
                ticket = self.queue.popleft()
                ticket.id = run.ledger.handed_out
                self.out[ticket.id] = ticket
                run.ledger.out += 1
                self.is_used = True
                return ticket
            self._refill(run)
        return None

    def observe(self, run: "Coordinator", number: int, value: float, reading: Floats | None) -> None:
        ticket = self.out.pop(number)
        ticket.value, ticket.reading = value, reading
        self.arrived.append(ticket)
        target, ledger = run.settings.target, run.ledger
        good = target is not None and ledger.sign * value <= ledger.sign * target
        if (
            (not self.out and run.room <= 0)
            or run.done
            or (good and ledger.including(*self.evaluated())[0].has_reached(target))
        ):
            self.settle(run)

    def evaluated(self) -> tuple[Floats, Floats, Floats | None, Ints, Ints]:
        """The points, values, readings, layers and ids that have arrived, by rising id."""
        self.arrived.sort(key=lambda ticket: ticket.id)
        tickets, table = self.arrived, None
        if widths := [ticket.reading.shape[1] for ticket in tickets if ticket.reading is not None]:
            none = np.empty((3, 0))
            table = np.array([widened(none if t.reading is None else t.reading, max(widths)) for t in tickets])
        points, values = np.array([ticket.x for ticket in tickets]), np.array([ticket.value for ticket in tickets])
        return points, values, table, np.array([t.layer for t in tickets]), np.array([t.id for t in tickets])

    def _refill(self, run: "Coordinator") -> None:
        batch, patient = None, self.spares < PATIENCE * run.settings.workers
        if self.first_points is None or self._can_begin(run, patient):
            self.settle(run)
            if run.done or run.room <= 0:
                return
            awaited = [t.generation for t in (*self.out.values(), *self.repeats) if t.search == run.plan.number]
            hold = patient and max(awaited, default=0) > 0
            batch = run.propose(np.unique(awaited).astype(np.int64), hold)
        taken = {ticket.x.tobytes() for ticket in (*self.out.values(), *self.arrived)} if run.ledger.memory else set()
        if batch is not None:
            self._enqueue(run, batch, taken)
        if batch is None or run.is_dry:
            (x,) = repeats.spare_points(run.settings, run.ledger, 1, taken)
            self.queue.append(Ticket(x, x, run.plan.number))
            self.spares += 1

    def _enqueue(self, run: "Coordinator", batch: Batch, taken: set[bytes]) -> None:
        search, number = run.search, run.plan.number
        whole = run.settings.space.rounded(search.whole(batch.points)).copy()
        if (makers := batch.makers()) is not None:
            layers = makers.tolist()
            rows = [row for count in batch.counts for row in range(count)]
            columns = zip(whole, batch.points, layers, rows, batch.targets.tolist(), batch.rivals.tolist(), strict=True)
            tickets = [Ticket(x, point, number, search.generation, *more) for x, point, *more in columns]
        else:
            self.first_points = batch.points
            tickets = [Ticket(x, batch.points[row], number, 0, row=row) for row, x in enumerate(whole)]
        paid = set(range(len(tickets)) if batch.paid is None else batch.paid.tolist())
        for row, ticket in enumerate(tickets):
            (self.queue if row in paid and ticket.x.tobytes() not in taken else self.repeats).append(ticket)
        run.charge(len(self.queue))
        self.spares = 0

    def _can_begin(self, run: "Coordinator", patient: bool) -> bool:
        """Whether the first population is in, or spare points can stand in for what it lacks, or it is overdue."""
        stage, number = run.search.stage, run.plan.number
        missing = sum(ticket.generation == 0 and ticket.search == number for ticket in self.out.values())
        spare = sum(ticket.generation == _SPARE and ticket.search == number for ticket in self.arrived)
        if stage.within is None and stage.budget > stage.size:
            return missing <= spare
        return not missing or (not patient and spare > 0)

    def settle(self, run: "Coordinator") -> None:
        """Enter what has arrived into the books, and let the search have what belongs to it."""
        ledger, search, number = run.ledger, run.search, run.plan.number
        tickets, results = self.arrived, repeats.recalled(ledger, np.empty(0, np.int64))
        if tickets:
            results = ledger.enter(*self.evaluated())
            ledger.out -= len(tickets)
        self.arrived, self.repeats = [], [ticket for ticket in self.repeats if ticket.search == number]
        counts = np.bincount([ticket.layer + 1 for ticket in tickets], minlength=len(search.readers) + 1)[1:].tolist()
        if self.repeats and ledger.memory is not None:
            found = ledger.memory.find(np.array([ticket.x for ticket in self.repeats]))
            if found is not None:
                results = results.joined(repeats.recalled(ledger, found[found >= 0]))
                tickets = tickets + [t for t, row in zip(self.repeats, found, strict=True) if row >= 0]
                self.repeats = [t for t, row in zip(self.repeats, found, strict=True) if row < 0]
        if not tickets and self.first_points is None:
            return

        whole = search.stage.within is None
        own = [k for k, t in enumerate(tickets) if t.search == number and (whole or t.generation != _SPARE)]
        own.sort(key=lambda k: (tickets[k].layer, tickets[k].generation, tickets[k].row))
        tickets, results = [tickets[k] for k in own], results.subset(np.array(own, np.int64))
        results.points = np.array([ticket.point for ticket in tickets]).reshape(len(own), len(search.setup.lower))
        loose = [k for k, ticket in enumerate(tickets) if ticket.layer == NO_LAYER]
        if self.first_points is not None:
            loose = self._populate(run, tickets, results)
        if loose and search.begun:
            search.adopt(results.subset(np.array(loose)))
        made = np.flatnonzero([ticket.layer != NO_LAYER for ticket in tickets])
        if len(made):
            self._select(run, [tickets[k] for k in made], results.subset(made), counts)
        else:
            ledger.close_batch(len(search.population.values), counts, [0] * len(counts))

    def _populate(self, run: "Coordinator", tickets: list[Ticket], results: Population) -> list[int]:
        """Begin the search, with spare points or else failures for what is missing. Returns the unused results."""
        points, self.first_points = self.first_points, None
        assert points is not None
        failed = np.full(len(points), np.inf)
        sources = np.arange(len(points)) + len(tickets)
        spares = [k for k, ticket in enumerate(tickets) if ticket.generation == _SPARE]
        for k, ticket in enumerate(tickets):
            if ticket.generation == 0:
                sources[ticket.row] = k
        if run.search.stage.budget > run.search.stage.size:
            for row in np.flatnonzero(sources >= len(tickets))[: len(spares)]:
                sources[row] = spares.pop(0)
        run.search.populate(results.joined(Population(points, failed, None)).subset(sources))
        return spares

    def _select(self, run: "Coordinator", tickets: list[Ticket], trials: Population, paid: list[int]) -> None:
        search = run.search
        table = np.array([(t.layer, t.target, t.rival, t.generation, t.row) for t in tickets]).T.copy()
        batch = Batch(trials.points, table[1], np.bincount(table[0], minlength=len(paid)).tolist(), table[2])
        batch.origins = table[3:].T
        size = len(search.population.values)
        try:
            run.compete(batch, table[0], trials, paid)
        finally:
            if len(search.population.values) < size:
                # A point whose member has left the population meets the worst one that stayed.
                rows = np.full(size + 1, search.population.scores(search.tolerance).argmax())
                rows[search.survivors], rows[-1] = np.arange(len(search.survivors)), -1
                for ticket in (*self.queue, *self.out.values(), *self.repeats):
                    if ticket.search == run.plan.number:
                        ticket.target, ticket.rival = int(rows[ticket.target]), int(rows[ticket.rival])

    def get_state(self) -> dict[str, Any]:
        groups = {"queue": self.queue, "out": self.out.values(), "arrived": self.arrived, "repeats": self.repeats}
        tickets = {name: [dataclasses.asdict(ticket) for ticket in group] for name, group in groups.items()}
        return tickets | {"first_points": self.first_points, "spares": self.spares}

    def set_state(self, state: dict[str, Any]) -> None:
        queue, out, self.arrived, self.repeats = (
            [Ticket(**fields) for fields in state[name]] for name in ("queue", "out", "arrived", "repeats")
        )
        self.queue, self.out = deque(queue), {ticket.id: ticket for ticket in out}
        self.first_points, self.spares = state["first_points"], state["spares"]
