"""Counting evaluations that a log has and a checkpoint lacks, as after a kill."""

import numpy as np

from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.core.evaluated import Evaluated
from mlcc_ray.core.external import substitute


def replay(run: Coordinator, logged: Evaluated, any_order: bool) -> None:
    """Resolve each logged evaluation under its own id. ``any_order`` says that the run was asynchronous.

    The run proposes its points again, and takes their results from the log for as long as the two agree. A
    synchronous run with the same budget agrees to the end, and so keeps its bits. Otherwise the rest of the log is
    handed out as it is, and belongs to no layer. Ids that the log lacks stay out, for the caller to evaluate.

    Under ``keep_feasible``, a logged point that differs from the proposed one is where that was moved to.
    """
    logged, space = logged[logged.ids < run.ledger.most], run.settings.space
    synchronous = not any_order and (run.pending.synchronous or not len(run.pending.out))
    arrays = space.decode(logged.points)
    by_id = dict(zip(logged.ids.tolist(), map(np.ndarray.tobytes, arrays), strict=True))
    paid = set() if run.settings.noisy else set(by_id.values())
    may_differ = space.feasible is not None and synchronous
    while True:
        if count := int(logged.ids.searchsorted(run.ledger.handed_out)):
            for row in range(count if space.feasible is not None or not synchronous else 0):
                if run.points(logged.ids[[row]]).tobytes() == by_id[number := logged.ids.item(row)]:
                    continue
                if space.feasible is not None:
                    run.move(number, logged.points[[row]])
                else:  # The caller of `observe` used other settings.
                    substitute(run, number, logged.points[row])
            run.resolve(logged[:count])
        if not len(logged := logged[count:]):
            return
        if run.fill_queue(synchronous):
            ids = run.pending.queued_ids()[: None if synchronous else 1]
            proposed = zip(ids.tolist(), map(np.ndarray.tobytes, run.points(ids)), strict=True)
            if all(may_differ or by_id[n] == point if n in by_id else point not in paid for n, point in proposed):
                run.issue(None if synchronous else 1)
                continue
        _issue_the_rest(run, logged, synchronous)


def _issue_the_rest(run: Coordinator, logged: Evaluated, synchronous: bool) -> None:
    if not run.settings.noisy:
        run.ledger.skip_repeats()  # The search may yet come upon the points that it proposed before the kill.
    places = logged.ids - run.ledger.handed_out
    points = np.empty((places[-1] + 1, run.settings.dim))
    points[places], filled = logged.points, logged.points
    while len(filled) < len(points):  # What was out under the other ids is lost, so random points take them.
        filled = np.vstack([filled, run.spare_points(len(points) - len(filled), avoiding=filled)])
    points[np.delete(np.arange(len(points)), places)] = filled[len(places) :]
    run.issue_instead(points, synchronous)
