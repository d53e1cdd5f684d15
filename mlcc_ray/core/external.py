"""Points that the search did not propose: those that others evaluate, and those used in place of a proposed one.

Both count against the budget, enter the record and can join the population, as spare points do. A layer gets no
feedback on a trial that was replaced, unless it asks for the used point. These functions serve asynchronous runs.
"""

import numpy as np

from mlcc_ray._support.types import Floats
from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.core.evaluated import NO_LAYER
from mlcc_ray.core.pending import Batch
from mlcc_ray.core.trials import FIRST, SPARE, Trials


def issue_external(run: Coordinator, point: Floats) -> int | None:
    """Give a canonical point an id, so that it is out like any other. Returns None if the budget has no room for it.

    It takes the place of a queued point of the first sample, if there is one. Otherwise it goes ahead of the queue.
    """
    pending = run.pending
    if run.room <= 0 or run.done:
        return None
    if not run.search.begun and run.search.first_points is None:
        run.fill_queue(False)
    number, search = run.ledger.handed_out, run.search
    is_seeded = run.plan.number and search.stage.points is not None
    if pending.queued and _is_start(run, pending.batches[-1]) and not is_seeded:
        run.issue(1)
        substitute(run, number, point)
        return number
    queue = pending.batches.pop(pending.split(number, number + pending.queued)) if pending.queued else None
    pending.add(_unassigned(run, point, number, run.plan.number))
    pending.issue(1)
    run.ledger.handed_out += 1
    search.spent = min(search.spent + 1, search.budget)
    if queue is not None:
        queue.first_id, queue.size = number + 1, min(queue.size, run.room)
        pending.add(queue)
        _skip_queued(run, point)
    return number


def substitute(run: Coordinator, number: int, point: Floats) -> None:
    """Let an id that is out stand for another canonical point."""
    pending = run.pending
    place = pending.split(number, number + 1)
    batch = pending.batches[place]
    if _is_start(run, batch) or _learns_from_moved(run, batch):
        pending.move(number, point, run.plan.number, None)
        batch.trials.moved = np.arange(len(batch.canonical)) == batch.paid
    else:
        pending.batches[place] = _unassigned(run, point, number, batch.search)
    _skip_queued(run, point)


def _learns_from_moved(run: Coordinator, batch: Batch) -> bool:
    stage, layer = run.search.stage, batch.trials.layers[batch.paid[0]]
    is_current = batch.search == run.plan.number and stage.within is None and layer != NO_LAYER
    return is_current and (stage.layers or run.settings.algorithm.layers)[layer].learns_from_moved


def _unassigned(run: Coordinator, point: Floats, number: int, search: int) -> Batch:
    trials = Trials.unassigned(SPARE, point[None], len(run.search.readers))
    trials.note_origins()
    return Batch(trials, trials.points, search, number, 1)


def _is_start(run: Coordinator, batch: Batch) -> bool:
    """Whether these points are to be members of the current search, and not probes that must lie where they do."""
    stage = run.search.stage
    is_first = (batch.search, batch.trials.generation) == (run.plan.number, FIRST) and stage.within is None
    return is_first and (not run.plan.number or stage.budget > stage.size)


def _skip_queued(run: Coordinator, point: Floats) -> None:
    """Let queued trials at ``point`` take their results from the record."""
    pending = run.pending
    if not pending.queued or not run.ledger.skips_repeats:
        return
    batch = pending.batches[-1]
    rows = batch.rows_of(np.arange(batch.first_id, batch.first_id + batch.size))
    same = (batch.canonical[rows] == point).all(axis=1) & (np.arange(batch.size) >= batch.size - pending.queued)
    if count := int(same.sum()):
        batch.paid, batch.size, pending.queued = rows[~same], batch.size - count, pending.queued - count
        batch.repeats = rows[same] if batch.repeats is None else np.union1d(batch.repeats, rows[same])
