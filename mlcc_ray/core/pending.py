"""The table of points that have been proposed and have yet to meet the population."""

import bisect
import dataclasses
import operator
from collections.abc import Iterator
from typing import Any

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.evaluated import Evaluated, joined
from mlcc_ray.core.ledger import Ledger
from mlcc_ray.core.population import Population
from mlcc_ray.core.search import Judged
from mlcc_ray.core.trials import Trials

NO_SEARCH = -1
"""Stands for the search of points that only the record is to get."""
_NO_IDS = np.empty(0, np.int64)
_FIRST_ID = operator.attrgetter("first_id")


@dataclasses.dataclass(slots=True)
class Batch:
    """Trials that were proposed together. Those that need an evaluation get consecutive ids."""

    trials: Trials
    canonical: Floats
    """Their canonical points, with all variables."""
    search: int
    """The number of their search."""
    first_id: int
    size: int
    """How many need an evaluation."""
    paid: Any = None
    """The rows that need one, or None for the first ``size``."""
    repeats: Any = None
    """The rows that are to take their results from the record and have not done so yet, or None."""

    def rows_of(self, ids: Ints) -> Ints:
        return ids - self.first_id if self.paid is None else self.paid[ids - self.first_id]

    def part(self, start: int, stop: int) -> "Batch":
        """The trials with the ids from ``start`` up to ``stop`` as a batch of their own, without the repeats."""
        rows = self.rows_of(np.arange(start, stop))
        return Batch(dataclasses.replace(self.trials), self.canonical, self.search, start, len(rows), rows)


class Pending(Stateful):
    """A proposed point is first *queued*, then *out* with an id, and then it has *arrived* with its result.

    It leaves the table at the next selection, when all that have arrived enter the ledger in the order of their ids.
    So the order of their arrival plays no part. Only the latest batch can have queued points.
    """

    _stored = "batches queued out arrived synchronous spares"

    def __init__(self) -> None:
        self.batches: list[Batch] = []
        self.queued = 0
        self.out: Ints = _NO_IDS
        """In rising order."""
        self.arrived: list[Evaluated] = []
        self.synchronous = False
        """Whether the next selection waits for every point that is out."""
        self.spares = 0
        """The spare points that have been queued since the search last proposed any."""

    def add(self, batch: Batch) -> None:
        self.batches.append(batch)
        self.queued = batch.size

    def queued_ids(self) -> Ints:
        end = self.batches[-1].first_id + self.batches[-1].size if self.queued else 0
        return np.arange(end - self.queued, end)

    def issue(self, count: int) -> Ints:
        """Hand out the next ``count`` queued points, and return their ids."""
        batch = self.batches[-1]
        first = batch.first_id + batch.size - self.queued
        ids = np.arange(first, first + count)
        self.out = np.concatenate([self.out, ids]) if len(self.out) else ids
        self.queued -= count
        return ids

    def drop_queue(self) -> Batch | None:
        """Forget the queued points. Returns their batch if none of it had been handed out, and so all is gone."""
        if not self.queued:
            return None
        batch = self.batches[-1]
        batch.size, self.queued = batch.size - self.queued, 0
        return None if batch.size else self.batches.pop()

    def split(self, start: int, stop: int) -> int:
        """Give these ids of one batch a batch of their own, and return its place in `batches`."""
        place = bisect.bisect_right(self.batches, start, key=_FIRST_ID) - 1
        whole = self.batches[place]
        rest = whole.part(stop, whole.first_id + whole.size)
        self.batches[place + 1 : place + 1] = [whole.part(start, stop), *[rest] * (rest.size > 0)]
        whole.size = start - whole.first_id
        return place + 1

    def resolve(self, evaluated: Evaluated) -> None:
        """Take the results of points that are out, and add those points and their layers to them."""
        everything = len(evaluated.ids) == len(self.out)
        evaluated.points, evaluated.layers = self.find(evaluated.ids)
        self.out = _NO_IDS if everything else np.delete(self.out, self.out.searchsorted(evaluated.ids))
        self.arrived.append(evaluated)

    def move(self, number: int, point: Floats, search: int, variables: Ints | None) -> None:
        """Give an id another canonical point. Its trial follows if it is of ``search``, which has these variables."""
        ((batch, _),) = self._spans(ids := np.array([number]))
        batch.canonical, batch.trials.points = batch.canonical.copy(), batch.trials.points.copy()  # Others hold them.
        batch.canonical[batch.rows_of(ids)] = point
        if batch.search == search:
            is_whole = batch.trials.points.shape[1] == len(point)
            batch.trials.points[batch.rows_of(ids)] = point if is_whole else point[variables]

    def is_out(self, number: int) -> bool:
        return bool(number in self.out[self.out.searchsorted(number) :][:1])

    def find(self, ids: Ints) -> tuple[Floats, Ints]:
        """The canonical points and the layers of some rising ids. They may be the table's own arrays."""
        if self._is_latest_batch(ids):
            return self.batches[-1].canonical, self.batches[-1].trials.layers
        spans = [(batch, batch.rows_of(ids[own])) for batch, own in self._spans(ids)]
        points = np.concatenate([batch.canonical[rows] for batch, rows in spans])
        return points, np.concatenate([batch.trials.layers[rows] for batch, rows in spans])

    def count_out(self, search: int, generation: int, arrived: bool = False) -> int:
        """How many points of that generation are out, or have arrived."""
        ids = np.sort(np.concatenate([_NO_IDS, *(part.ids for part in self.arrived)])) if arrived else self.out
        own = (
            span for batch, span in self._spans(ids) if (batch.search, batch.trials.generation) == (search, generation)
        )
        return sum(span.stop - span.start for span in own)

    def generations(self, search: int) -> Ints:
        """The generations of a search that are in the table."""
        return np.array(sorted({batch.trials.generation for batch in self.batches if batch.search == search}), np.int64)

    def results(self) -> Evaluated | None:
        """All that has arrived."""
        return joined(self.arrived) if self.arrived else None

    def take(self, ledger: Ledger, search: int) -> tuple[Evaluated | None, list[Judged]]:
        """Enter what has arrived into the ledger. Returns it, and all trials of ``search`` that now have a result."""
        arrived, judged = self.results(), []
        self.arrived, self.synchronous = [], False
        parts: dict[int, list[tuple[Ints, Population]]] = {}
        if arrived is not None:
            scored = ledger.enter(arrived)
            if len(self.batches) == 1 and self._is_latest_batch(arrived.ids):  # Then nothing needs to be sorted out.
                batch = self.batches.pop()
                scored.points = batch.trials.points
                return arrived, [(batch.trials, scored)] if batch.search == search else []
            for batch, own in self._spans(arrived.ids):
                parts[id(batch)] = [(batch.rows_of(arrived.ids[own]), scored.subset(np.arange(own.start, own.stop)))]
        for batch in self.batches:
            if batch.search != search:
                batch.repeats = None
            elif own_parts := parts.get(id(batch), []) + self._recall(batch, ledger):
                judged.append(_in_order(batch.trials, own_parts))
        self._drop_finished()
        return arrived, judged

    def follow_shrinking(self, search: int, size: int, survivors: Ints, worst: int) -> None:
        """Renumber the members that trials will meet. A trial whose member has left meets the ``worst`` that stays."""
        rows = np.full(size + 1, worst)
        rows[survivors], rows[-1] = np.arange(len(survivors)), -1
        for trials in (batch.trials for batch in self.batches if batch.search == search):
            trials.targets, trials.rivals = rows[trials.targets], rows[trials.rivals]

    def _is_latest_batch(self, ids: Ints) -> bool:
        batch = self.batches[-1]
        return len(ids) == len(batch.canonical) and ids.item(0) == batch.first_id

    def _spans(self, ids: Ints) -> Iterator[tuple[Batch, slice]]:
        """Each batch that has some of these rising ids, and where they lie among them."""
        start = 0
        while start < len(ids):
            batch = self.batches[bisect.bisect_right(self.batches, ids.item(start), key=_FIRST_ID) - 1]
            yield batch, slice(start, start := int(ids.searchsorted(batch.first_id + batch.size)))

    def _recall(self, batch: Batch, ledger: Ledger) -> list[tuple[Ints, Population]]:
        """The results of a batch's repeats. One that the record has dropped fails, unless its twin may still be out."""
        if (rows := batch.repeats) is None:
            return []
        found = ledger.index.find(batch.canonical[rows])
        held = np.zeros(len(rows), bool) if found is None else found >= 0
        parts = [(rows[held], ledger.recall(found[held]))] if found is not None and held.any() else []
        batch.repeats = None if held.all() or not len(self.out) else rows[~held]
        if batch.repeats is None and not held.all():
            failed = Population.failed(batch.canonical[rows[~held]])
            parts.append((rows[~held], ledger.recall(_NO_IDS).joined(failed)))
        return parts

    def _drop_finished(self) -> None:
        live = {id(batch) for batch, _ in self._spans(np.concatenate([self.out, self.queued_ids()]))}
        self.batches = [batch for batch in self.batches if id(batch) in live or batch.repeats is not None]

    def get_state(self) -> dict[str, Any]:
        batches = [_fields(batch) | {"trials": _fields(batch.trials)} for batch in self.batches]
        return super().get_state() | {"batches": batches, "arrived": [part.get_state() for part in self.arrived]}

    def set_state(self, state: dict[str, Any]) -> None:
        batches = [Batch(**fields | {"trials": Trials(**fields["trials"])}) for fields in state["batches"]]
        super().set_state(state | {"batches": batches, "arrived": [*map(Evaluated.from_state, state["arrived"])]})


def _in_order(trials: Trials, parts: list[tuple[Ints, Population]]) -> Judged:
    """Those of the trials whose rows and results are in ``parts``."""
    rows, results = parts[0]
    for more, others in parts[1:]:
        rows, results = np.concatenate([rows, more]), results.joined(others)
    if len(parts) > 1:
        results, rows = results.subset(order := rows.argsort()), rows[order]
    trials = trials if len(rows) == len(trials.points) else trials.subset(rows)
    results.points = trials.points
    return trials, results


def _fields(holder: Any) -> dict[str, Any]:
    return {field.name: getattr(holder, field.name) for field in dataclasses.fields(holder)}
