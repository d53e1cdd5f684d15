"""Points that the search did not propose: those that others evaluate, and those used in place of a proposed one.

Both count against the budget, enter the record and can join the population, as spare points do. No layer gets their
results as feedback, so none takes a value for that of another point. These functions serve asynchronous runs.
"""

import numpy as np

from mlcc_ray._support.types import Floats
from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.core.pending import Batch
from mlcc_ray.core.trials import FIRST, SPARE, Trials


def issue_external(run: Coordinator, point: Floats) -> int | None:
    """Give a canonical point an id, so that it is out like any other. Returns None if the budget has no room for it.

    It takes the place of a random first point if one is queued. Otherwise it goes ahead of the queue.
    """
    pending = run.pending
    if run.room <= 0 or run.done:
        return None
    if not run.search.begun and run.search.first_points is None:
        run.fill_queue(False)
    number, search = run.ledger.handed_out, run.search
    if pending.queued and _is_random_start(run, pending.batches[-1], number):
        run.issue(1)
        substitute(run, number, point)
        return number
    queue = pending.batches.pop(pending.split(number, number + pending.queued)) if pending.queued else None
    pending.add(_unassigned(run, point, number, run.plan.number))
    pending.issue(1)
    run.ledger.handed_out += 1
    search.spent = min(search.spent + 1, search.budget)
    if queue is not None:
        queue.first_id += 1
        pending.add(queue)
        _skip_queued(run, point)
    return number


def substitute(run: Coordinator, number: int, point: Floats) -> None:
    """Let an id that is out stand for another canonical point. To its layer, the proposed one is lost."""
    pending = run.pending
    if np.array_equal(pending.find(np.array([number]))[0][0], point):
        return
    place = pending.split(number, number + 1)
    proposed = pending.batches[place]
    pending.batches[place] = used = _unassigned(run, point, number, proposed.search)
    if _is_random_start(run, proposed, number):
        used.trials.generation, used.trials.origins = FIRST, proposed.trials.origins[proposed.paid]
    _skip_queued(run, point)


def _unassigned(run: Coordinator, point: Floats, number: int, search: int) -> Batch:
    trials = Trials.unassigned(SPARE, point[None], len(run.search.readers))
    trials.note_origins()
    return Batch(trials, trials.points, search, number, 1)


def _is_random_start(run: Coordinator, batch: Batch, number: int) -> bool:
    """Whether an id belongs to a random member of the first population, for which any other point does as well."""
    stage, rows = run.search.stage, batch.rows_of(np.array([number]))
    is_first = (batch.search, batch.trials.generation) == (run.plan.number, FIRST) and stage.within is None
    return is_first and batch.trials.origins[rows[0], 1] >= (0 if stage.points is None else len(stage.points))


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
