"""The object at the centre of every run. It hands out points and takes their results, and never holds the objective."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from mlcc_ray._support.checks import whole_number
from mlcc_ray._support.state import Stateful, note_start
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.evaluated import Evaluated
from mlcc_ray.core.gains import Gains
from mlcc_ray.core.known_check import ASKED, KnownCheck
from mlcc_ray.core.ledger import Ledger
from mlcc_ray.core.pending import NO_SEARCH, Batch, Pending
from mlcc_ray.core.point_index import NEW
from mlcc_ray.core.population import Population
from mlcc_ray.core.schema import Schema
from mlcc_ray.core.search import Judged, Search
from mlcc_ray.core.settings import Settings
from mlcc_ray.core.snapshot import About, Snapshot, describe
from mlcc_ray.core.spares import spare_points
from mlcc_ray.core.summary import Summary, summarise
from mlcc_ray.core.team import InlineTeam, Team
from mlcc_ray.core.trace import Trace
from mlcc_ray.core.trials import FIRST, SPARE, Trials, count_by_layer

DRY_BATCHES = 10
"""A search is over after this many batches in a row whose points were all known."""
DRY_SEARCHES = 3
"""After this many such searches in a row, random points are evaluated beside them."""
SPARES_PER_WORKER = 2
"""Spare points per worker that are handed out while a search can do nothing without results that are still out."""


class Coordinator(Stateful):
    """Runs one search after another, as the plan decides. `issue` hands out points and `resolve` takes their results.

    The same calls in the same order give the same bits. An exception from a layer or a rule leaves the coordinator
    whole: the results that it was given have been counted, and it can be saved.
    """

    _stored = "ledger plan search pending trace dry unlogged"
    rebuilt = ("settings", "team", "gains")

    def __init__(self, settings: Settings, team: Team | None = None, known: Evaluated | None = None) -> None:
        algorithm = settings.algorithm
        schema = Schema(settings.space, settings.maximize, settings.equality_tolerance, settings.fit, settings.several)
        self.settings, self.team = settings, team or InlineTeam(len(algorithm.layers))
        self.plan = algorithm.new_plan(settings.noisy, settings.fit is not None)
        reads_record = algorithm.reads_record or self.plan.reads_record
        check, layers = KnownCheck(settings.checks_known, settings.noisy), len(algorithm.layers)
        self.ledger = Ledger(
            schema, settings.max_evals, layers, settings.known, check, settings.skips_repeats, reads_record
        )
        self.pending = Pending()
        self.trace = Trace(settings.population_size) if settings.trace else None
        self.dry = 0
        """The latest batches in a row whose points were all known."""
        self.unlogged: list[Evaluated] = []
        """In a run with a log, the results that have arrived, until the log has them."""
        self.gains: Gains | None = None
        """It is made from the history when it is first needed."""
        self.plan.start(settings)
        note_start(self.plan)
        self._begin_search()
        if known is not None:
            self.ledger.enter_known(known)

    @property
    def nfev(self) -> int:
        """The points that have a result, whether it has entered the ledger or not."""
        return self.ledger.handed_out - len(self.pending.out)

    @property
    def room(self) -> int:
        """How many more points can be handed out."""
        return self.ledger.most - self.ledger.handed_out

    @property
    def done(self) -> bool:
        ledger, target = self.ledger, self.settings.target
        if self.is_stalled and not (len(self.pending.out) or self.pending.arrived):
            return True
        return ledger.nfev >= ledger.most or (target is not None and self.plan.has_reached(target, ledger))

    @property
    def is_stalled(self) -> bool:
        """Whether the patience is spent. No point is then handed out, unless one that is still out brings a gain."""
        if (patience := self.settings.patience) is None:
            return False
        self.gains = self.gains or Gains(self.ledger.history)
        return self.gains.waited() >= patience and not self.ledger.awaits_check

    def issue(self, count: int | None = None) -> Ints:
        """Hand out points, and return their ids. There may be none, as when the budget is handed out.

        Without ``count`` the run is synchronous: it gets a whole batch, and nothing more until all of that is resolved.
        With it, the run gets up to that many points, whatever is still out.
        """
        if count is None:
            return self._hand_out(self.pending.queued, True) if self.fill_queue(True) else np.empty(0, np.int64)
        parts = [np.empty(0, np.int64)]
        while count and self.fill_queue(False):
            parts.append(self._hand_out(min(count, self.pending.queued), False))
            count -= len(parts[-1])
        return np.concatenate(parts)

    def points(self, ids: Ints) -> Floats:
        """The user's arrays for some rising ids of points that are out or queued. The caller owns them."""
        space = self.settings.space
        return space.decode(self.pending.find(ids)[0]) if len(ids) else np.empty((0, space.size))

    def move(self, number: int, candidates: Floats, may_repeat: bool = True) -> Floats | None:
        """Put the first suitable one of some canonical points in place of one that is out, and return it.

        Unless it ``may_repeat``, a run that skips repeats takes only a new point. Without one it returns None.
        """
        pending = self.pending
        if self.ledger.skips_repeats and not may_repeat:
            queued = pending.find(pending.queued_ids())[0] if pending.queued else candidates[:0]
            new = self._new_rows(np.vstack([queued, candidates]))
            candidates = candidates if new is None else candidates[new[new >= len(queued)] - len(queued)]
        for point in candidates[:1]:
            pending.move(number, point, self.plan.number, self.search.setup.variables)
        return candidates[0] if len(candidates) else None

    def resolve(self, evaluated: Evaluated) -> None:
        """Take the results of points that are out. If the schema refuses them, nothing changes."""
        pending = self.pending
        self.ledger.schema.admit(evaluated)
        pending.resolve(evaluated)
        if self.settings.logged:
            self.unlogged.append(evaluated)
        if not (len(pending.out) or pending.queued) or (not pending.synchronous and self._ends_the_run(evaluated)):
            self._select()

    def _ends_the_run(self, evaluated: Evaluated) -> bool:
        target, sign = self.settings.target, self.ledger.schema.sign
        if target is None or self.done:
            return self.done
        return bool((sign * evaluated.values <= sign * target).any()) and self.plan.has_reached(target, self.standing())

    def _hand_out(self, count: int, synchronous: bool) -> Ints:
        self.pending.synchronous |= synchronous
        self.ledger.handed_out += count
        return self.pending.issue(count)

    def fill_queue(self, synchronous: bool) -> bool:
        """Propose points until some are queued. Returns False if none may be handed out now."""
        pending = self.pending
        if len(pending.out) and (synchronous or pending.synchronous):
            return False
        while self.room > 0 and not self.done:
            if pending.queued:
                return True
            if self.is_stalled and len(pending.out):
                return False
            if self.ledger.check.point is not None and self.ledger.check_is_due(self.settings.target):
                self.ledger.check.status = ASKED
                self._queue_unassigned(self.ledger.check.point[None], NO_SEARCH, synchronous)
            elif self.search.first_points is not None and not self._can_begin():
                self._queue_spares(1, self.plan.number, synchronous)
            elif not pending.batches or self._select_and_go_on():
                self._propose(synchronous)
        return False

    def _select_and_go_on(self) -> bool:
        self._select()
        return self.room > 0 and not (self.done or self.is_stalled or self.ledger.check_is_due(self.settings.target))

    def _propose(self, synchronous: bool) -> None:
        """Queue the next trials, or a spare point if the layers wait for results that are still out."""
        if synchronous:
            return self.queue(self.next_trials(None, self.room), self.room, synchronous)
        awaited = self.pending.generations(self.plan.number)
        hold = self._can_add_spares() and awaited.max(initial=FIRST) > FIRST
        if (trials := self.next_trials(awaited, self._unreserved(), hold)) is None:
            self._queue_spares(1, self.plan.number, synchronous)
        else:
            self.queue(trials, max(1, self._unreserved()), synchronous)

    def _unreserved(self) -> int:
        """Spare points are outside a search's budget, so they could use up what the plan needs for later."""
        return self.room - self.plan.reserve()

    def _can_add_spares(self) -> bool:
        return self.pending.spares < SPARES_PER_WORKER * self.settings.workers and self._unreserved() > 0

    def _can_begin(self) -> bool:
        """Whether the first population is in, or spare points can stand in for what it lacks, or it is overdue."""
        stage, number = self.search.stage, self.plan.number
        missing, spares = self.pending.count_out(number, FIRST), self.pending.count_out(number, SPARE, arrived=True)
        if not missing or not stage.awaited or self._unreserved() <= 0:
            return True
        if stage.within is None and stage.budget > stage.size:
            return missing <= spares
        return spares > 0 and not self._can_add_spares()

    def next_trials(self, awaited: Ints | None, room: int, hold: bool = False) -> Any:
        """The next trials of this search, or the first of the next one if this is over.

        With ``hold``, a search whose layers have nothing to propose is not ended, and None is returned.
        """
        search = self.search
        if search.begun:
            is_dry = self.dry and not self.dry % DRY_BATCHES
            goes_on = room > 0 and search.can_go_on and not is_dry and not self.plan.is_over(search)
            pending = None if awaited is None else self._points_out()
            if goes_on and ((trials := search.next_trials(awaited, pending)) is not None or hold):
                return trials
            self.plan.advance(search, self.ledger)
            self._begin_search()
        return self.search.first_trials()

    def _begin_search(self) -> None:
        stage = self.plan.current()
        whole_number("A stage's size", stage.size, 1)
        whole_number("A stage's budget", stage.budget, 1)
        if self.ledger.front is not None:
            self.ledger.weigh(stage.weights)
        self.search = Search(self.settings, stage, self.plan.number, self.team, self.ledger.record)

    def queue(self, trials: Trials, room: int, synchronous: bool) -> None:
        """Queue as many of the trials as the budgets pay for. Those that are known or out already cost nothing."""
        search, ledger = self.search, self.ledger
        # Only the check for repeats needs log scales to be exact, and the bits of the other presets depend on that.
        canonical = self.settings.space.canonical(search.whole(trials.points), exact=ledger.skips_repeats)
        new = self._new_rows(canonical) if ledger.skips_repeats else None
        size = len(canonical if new is None else new)
        room = min(room, search.budget - search.spent, self.room - ledger.owes_check)
        if size > room:
            end = room if new is None else new[room]
            trials, canonical, size = trials.subset(slice(end)), canonical[:end], room
            trials.is_cut = synchronous
        batch = Batch(trials, canonical, self.plan.number, ledger.handed_out, size)
        if new is not None and size < len(canonical):
            batch.paid, batch.repeats = new[:size], np.delete(np.arange(len(canonical)), new[:size])
        if not synchronous:
            trials.note_origins()
        if trials.generation == FIRST:
            search.first_points = trials.points
        self.pending.add(batch)
        self.note_queued(size)
        if self.dry < DRY_SEARCHES * DRY_BATCHES:
            return
        if synchronous:
            self._select()
            self._queue_spares(self.settings.population_size, NO_SEARCH, synchronous)
        else:
            self._queue_spares(1, self.plan.number, synchronous)

    def note_queued(self, size: int) -> None:
        """Count a batch of the search, of which ``size`` points need an evaluation."""
        self.search.spent += size
        self.pending.spares, self.dry = 0, 0 if size else self.dry + 1

    def _new_rows(self, canonical: Floats) -> Ints | None:
        """The rows that are neither recorded, nor out, nor equal to an earlier row. None if that is all of them."""
        found = self.ledger.index.find(canonical)
        if not len(self.pending.out):
            return None if found is None else np.flatnonzero(found == NEW)
        taken = self._taken()
        is_free = np.array([point.tobytes() not in taken for point in canonical])
        return np.flatnonzero(is_free if found is None else is_free & (found == NEW))

    def _taken(self) -> set[bytes]:
        """The points that have been handed out and are not in the record yet."""
        arrived = (own.points for own in self.pending.arrived)
        return {point.tobytes() for points in (self._points_out(), *arrived) for point in points}

    def _points_out(self) -> Floats:
        return self.pending.find(self.pending.out)[0] if len(self.pending.out) else np.empty((0, self.settings.dim))

    def spare_points(self, count: int, avoiding: Iterable[Floats] = ()) -> Floats:
        """Up to ``count`` random points. If the run skips repeats, they are new ones where possible."""
        taken = self._taken() | {point.tobytes() for point in avoiding} if self.ledger.skips_repeats else None
        return spare_points(self.settings, self.ledger, count, taken)

    def _queue_spares(self, count: int, search: int, synchronous: bool) -> None:
        self._queue_unassigned(self.spare_points(min(count, self.room)), search, synchronous)
        self.pending.spares += 1

    def _queue_unassigned(self, points: Floats, search: int, synchronous: bool) -> None:
        trials = Trials.unassigned(SPARE, points, len(self.search.readers))
        if not synchronous:
            trials.note_origins()
        self.pending.add(Batch(trials, points, search, self.ledger.handed_out, len(points)))

    def issue_instead(self, points: Floats, synchronous: bool) -> None:
        """Hand out these canonical points, which no layer made, in place of any that are queued."""
        self.search.spent -= self.pending.queued
        if (dropped := self.pending.drop_queue()) is not None and dropped.trials.generation == FIRST:
            self.search.first_points = None
        self._queue_unassigned(points, self.plan.number, synchronous)
        self._hand_out(len(points), synchronous)

    def _select(self) -> None:
        """Enter the results that have arrived. If that overturns earlier judgements, the search ends."""
        ledger, before = self.ledger, self.ledger.nfev
        self._compete()
        if ledger.constrained:
            ledger.review_equalities(ledger.nfev - before, self.done)
        if ledger.is_revised:
            self.search.is_inherited, ledger.is_revised = True, False

    def _compete(self) -> None:
        """Let the current search have the results that belong to it."""
        ledger, search = self.ledger, self.search
        arrived, judged = self.pending.take(ledger, self.plan.number)
        made = [pair for pair in judged if pair[0].generation > FIRST]
        if len(made) < len(judged) or search.first_points is not None:
            search.take_unassigned(judged)
        elif not (arrived or made):
            return
        idle = [0] * len(search.readers)
        if len(judged) == 1 and arrived and arrived.layers is judged[0][0].layers:
            paid = judged[0][0].counts
        else:
            paid = count_by_layer(arrived.layers, len(idle)) if arrived else idle
        if not made:
            return ledger.close_batch(len(search.population.values), paid, idle)
        trials, results = made[0] if len(made) == 1 else _merged(made)
        self.select_generation(trials, results, paid)

    def select_generation(self, trials: Trials, results: Population, paid: list[int]) -> None:
        """Let trials that have entered the ledger meet the population. ``paid`` counts each layer's evaluations."""
        ledger, search, size = self.ledger, self.search, len(self.search.population.values)
        ledger.generations += 1
        try:
            search.compete(trials, results, self.trace)
        finally:
            ledger.close_batch(len(search.population.values), paid, search.wins.tolist())
            if search.survivors is not None and self.pending.batches:
                worst = int(search.ranking.scores(search.population).argmax())
                self.pending.follow_shrinking(self.plan.number, size, search.survivors, worst)

    def extend(self, more: int) -> None:
        """Take up a budget that has grown by ``more`` since the state was saved."""
        unproposed = self.settings.max_evals - more - self.ledger.handed_out - self.pending.queued
        lasts = self.search.budget - self.search.spent >= unproposed
        self.plan.extend(self.search, self.ledger, more if lasts else 0)

    def standing(self) -> Ledger:
        """A copy of the ledger whose counts and best point include the results that have yet to enter it."""
        return self.ledger.frozen(self.pending.results())

    def about(self) -> About:
        settings = self.settings
        names = {"algorithm": settings.name, "layers": settings.algorithm.labels}
        return names | {"seed": settings.seed, "max_evals": settings.max_evals, "noisy": settings.noisy}

    def snapshot(self) -> Snapshot:
        return Snapshot.of(self.ledger, self.pending.results(), self.about(), self.plan.recommend(self.ledger))

    def describe(self) -> About:
        """What a snapshot would say of the run, without its evaluations."""
        return describe(self.standing(), self.about(), self.plan.recommend(self.ledger))

    def summary(self, stop: str | None = None, history_from: int | None = None) -> Summary:
        """How the run stands. ``stop`` says why an unfinished one ended, as a key of `summary.MESSAGES`.

        With ``history_from``, the history begins at that row and the trace is left out, so the cost does not grow.
        """
        ledger = (
            self.standing() if self.pending.arrived or self.ledger.constrained or self.ledger.front else self.ledger
        )
        search, target = self.search, self.settings.target
        if target is not None and self.plan.has_reached(target, self.ledger):
            stop = "target"
        elif self.done:
            early = "exhausted" if ledger.nfev >= ledger.most else "stalled"
            stop = "max_evals" if ledger.nfev >= self.settings.max_evals else early
        members = Population(search.whole(search.population.points), search.population.values, None)
        estimate = self.plan.recommend(self.ledger)
        summary = summarise(self.settings, ledger, members, stop or "running", estimate, history_from or 0)
        if self.trace is not None and history_from is None:
            summary.trace = self.trace.arrays()
        return summary

    def get_state(self) -> dict[str, Any]:
        """The estimate is stored for readers that lack the plan."""
        estimate, unlogged = self.plan.recommend(self.ledger), [part.get_state() for part in self.unlogged]
        return super().get_state() | {"unlogged": unlogged, "estimate": estimate and tuple(estimate)}

    def set_state(self, state: dict[str, Any]) -> None:
        self.gains = None
        self.plan.set_state(state["plan"])
        self._begin_search()  # The plan says what kind of search the rest of the state belongs to.
        state = {name: value for name, value in state.items() if name != "estimate"}
        super().set_state(state | {"unlogged": [*map(Evaluated.from_state, state["unlogged"])]})


def _merged(parts: list[Judged]) -> Judged:
    trials, order = Trials.merged([own for own, _ in parts])
    return trials, functools.reduce(Population.joined, [results for _, results in parts]).subset(order)
