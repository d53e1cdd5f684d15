"""What a log and ``known=`` do to a coordinator. These functions run in the coordinator's process."""

from typing import Any, NamedTuple

import numpy as np

from mlcc_ray._support.types import Bools, Floats, Ints
from mlcc_ray.core import repeats
from mlcc_ray.core.batch import Batch, told_constraints
from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.core.details import Note
from mlcc_ray.core.flow import Ticket
from mlcc_ray.core.rows import About, Rows, about_run, joined, subset
from mlcc_ray.space.returned import Returned


class Paid(NamedTuple):
    """An evaluation that was made before this process began."""

    point: Floats
    """In the search's coordinates."""
    returned: Returned
    """With the reading of all its constraints."""
    seconds: float = np.nan
    error: str | None = None


class Seen(NamedTuple):
    """A set of ids: all below ``end`` but the ``gaps``."""

    end: int = 0
    gaps: tuple[int, ...] = ()

    def lacks(self, ids: Ints) -> Bools:
        return (ids >= self.end) | np.isin(ids, self.gaps) if self.gaps else ids >= self.end

    def after(self, ids: Ints) -> "Seen":
        end = max(self.end, int(ids.max(initial=-1)) + 1)
        gaps = np.concatenate([np.array(self.gaps, np.int64), np.arange(self.end, end)])
        return Seen(end, tuple(gaps[~np.isin(gaps, ids)].tolist()))


def answered(run: Coordinator) -> Seen:
    """The ids that have a value."""
    if run.batch is None:
        return Seen(run.ledger.handed_out, tuple(run.flow.out))
    return Seen(run.ledger.nfev + run.batch.size, tuple((run.missing() + run.ledger.nfev).tolist()))


def standing(run: Coordinator) -> tuple[str, int, Seen]:
    return run.ledger.token, run.nfev, answered(run)


def unlogged(run: Coordinator, logged: Seen) -> tuple[About, Rows] | None:
    """The evaluations that a log lacks. They are forgotten only once it has them, so an interruption loses none."""
    tap = run.ledger.tap
    assert tap is not None
    tap[:] = [rows for rows in tap if logged.lacks(rows["ids"]).any()]
    ledger, pending = run.books()
    if not (parts := tap + pending):
        return None
    rows = joined(parts)
    rows = subset(rows, logged.lacks(rows["ids"]))
    return (about_run(run.settings, ledger) | {"any_order": run.flow.is_used}, rows) if len(rows["ids"]) else None


def enter_known(run: Coordinator, known: list[Paid]) -> None:
    points, (values, readings, note) = np.array([one.point for one in known]), _told(known)
    run.ledger.details.tell(None, note)
    run.ledger.enter_known(points, values, told_constraints(readings, len(known)))


def replay(run: Coordinator, ahead: dict[int, Paid], any_order: bool) -> None:
    """Count the evaluations that a log has and the checkpoint lacks, each under its own id.

    A run in batches proposes them again, and so keeps its bits. Where a run now proposes another point, as one
    whose results come in any order may, the logged point takes that id and belongs to no layer.
    """
    ahead = dict(ahead)
    if run.flow.out or (any_order and run.batch is None):
        _replay_singly(run, ahead)
    while ahead and not run.done and not run.flow.out and _replay_batch(run, ahead):
        pass


def _replay_batch(run: Coordinator, ahead: dict[int, Paid]) -> bool:
    space, first = run.settings.space, run.ledger.nfev
    asked, batch = run.ask(), run.batch
    assert batch is not None
    rows = [row for row in run.missing().tolist() if first + row in ahead]
    differs = any((space.decode(ahead[first + row].point) != asked[row]).any() for row in rows)
    if batch.known is None and (differs or (len(rows) < batch.size <= max(ahead) - first)):
        run.search.spent -= 0 if batch.is_spare else batch.size
        count = min(max(ahead) + 1 - first, run.room)
        rows = [row for row in range(count) if first + row in ahead]
        points = np.resize(repeats.spare_points(run.settings, run.ledger, count), (count, run.settings.dim))
        for row in rows:
            points[row] = ahead[first + row].point
        run.batch = Batch(points, np.empty(0, np.int64), [0] * len(batch.counts))
        run.batch.is_spare = True
    if rows:
        run.record(np.array(rows), *_told([ahead.pop(first + row) for row in rows]))
    return run.batch is None


def _replay_singly(run: Coordinator, ahead: dict[int, Paid]) -> None:
    space, flow = run.settings.space, run.flow
    for number in sorted(ahead):
        while run.ledger.handed_out <= number:
            if run.suggest() is None:
                return
        paid, ticket = ahead.pop(number), flow.out[number]
        if (space.decode(paid.point) != space.decode(ticket.x)).any():
            flow.out[number] = Ticket(paid.point, paid.point, run.plan.number, id=number)
            flow.queue.appendleft(ticket)
        values, readings, note = _told([paid])
        run.observe(number, float(values[0]), readings and readings[0], note)


def _told(paid: list[Paid]) -> tuple[Floats, list[Any] | None, Note]:
    returned = [one.returned for one in paid]
    readings = [one.reading for one in returned]
    note = Note([one.seconds for one in paid], {k: one.error for k, one in enumerate(paid) if one.error}, returned)
    return np.array([one.value for one in returned]), readings if any(r is not None for r in readings) else None, note
