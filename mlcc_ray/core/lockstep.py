"""Generations that go out whole and come back whole, and so need no place in the table of pending points."""

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.core.evaluated import Evaluated
from mlcc_ray.core.trials import FIRST, Trials


class Lockstep:
    """Stands in for a coordinator's `issue` and `resolve` in a synchronous run, for as long as nothing is unusual.

    The coordinator does not know of a generation that is out. So before any other use of it, call `settle`.
    """

    def __init__(self, run: Coordinator) -> None:
        self.run, self.space = run, run.settings.space
        self.applies = not (run.settings.logged or run.settings.known or run.settings.reader)
        self.out: tuple[Trials, Floats] | None = None
        """The trials that are out, and their canonical points."""

    def issue(self) -> tuple[Ints, Floats] | None:
        """The ids and the user's arrays of the next generation. With None, ask the coordinator itself."""
        run, ledger = self.run, self.run.ledger
        if not (self.applies and ledger.schema.confirmed) or ledger.constrained or run.pending.batches:
            return None
        trials, search = run.next_trials(None, room := run.room), run.search
        if trials.generation != FIRST and (size := len(trials.points)) <= min(room, search.budget - search.spent):
            canonical = self.space.canonical(search.whole(trials.points), ledger.skips_repeats)
            if not ledger.skips_repeats or ledger.index.find(canonical) is None:
                self.out = trials, canonical
                return np.arange(ledger.handed_out, ledger.handed_out + size), self.space.decode(canonical)
        run.queue(trials, room, True)
        return None

    def settle(self, evaluated: Evaluated | None) -> bool:
        """Select the generation that is out if these are all of its results and they are plain, and return True.

        Otherwise enter it into the coordinator's table, as if that had issued it.
        """
        assert self.out is not None
        (trials, canonical), run, self.out = self.out, self.run, None
        is_plain = evaluated is not None and evaluated.errors is None and evaluated.constraint_set is None
        if evaluated is None or not is_plain or len(evaluated.ids) < len(canonical):
            run.queue(trials, run.room, True)
            run.issue()
            return False
        run.ledger.handed_out += len(canonical)
        run.note_queued(len(canonical))
        evaluated.points, evaluated.layers = canonical, trials.layers
        results = run.ledger.enter(evaluated)
        results.points = trials.points
        run.select_generation(trials, results, trials.counts)
        return True
