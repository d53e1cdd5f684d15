"""Evaluation on worker actors, which can be ended when they hang and replaced when they die."""

import functools
import math
from collections import deque
from time import monotonic

import numpy as np
from ray.exceptions import RayError

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.evaluated import Evaluated
from mlcc_ray.core.returned import Collector
from mlcc_ray.runtime.evaluator import Abort
from mlcc_ray.runtime.objective import SLICE, Objective, Worker
from mlcc_ray.runtime.ray.actor_group import ActorGroup, Member, Reply
from mlcc_ray.runtime.ray.blame import Blame
from mlcc_ray.runtime.ray.cluster import Resources
from mlcc_ray.runtime.ray.hosts import ActorLostError, Site
from mlcc_ray.runtime.ray.placement import place
from mlcc_ray.runtime.shipping import ship

CHUNK_SECONDS = 0.02
"""Points are sent in chunks of about this much work, so that no worker is left with a long tail."""
START_SECONDS = 25.0
"""How long workers may wait for resources that others hold."""
STRAGGLER_SECONDS = 5.0
"""How long the first worker waits for the others that have room. They join when they are ready."""
SURPLUS_SECONDS = 60.0
"""Workers that follow the cluster are given back when there have been too few points for them this long."""
JUDGED_AFTER = 1.5
"""Seconds of evaluating after which workers that are mostly idle are reported."""
Collected = tuple[Evaluated, Abort | None]


class Workers:
    """An evaluator that takes points at any time, and hands each free worker the next few."""

    def __init__(
        self, objective: Objective, workers: int, timeout: float, resources: Resources, population: int, largest: int
    ) -> None:
        """Returns once workers are ready. The last two arguments are as for `place`."""
        remedy = "Pass a function that builds what cannot be pickled, with factory=True, or use one worker."
        what = "The objective, its args or a constraint"
        parcel = ship(functools.partial(Worker, objective), what, remedy, shared=workers != 1)
        count, each = place(workers, resources, population, largest)
        self.objective, self.timeout = objective, timeout
        self.group = ActorGroup("worker", Site.here(), parcel, each, count)
        self.notices: list[str] = []
        self.blame = Blame(2, self.group.site.node)
        self.points: dict[int, Floats] = {}
        """All that await their result, by id."""
        self.waiting: deque[int] = deque()
        self.suspects: deque[int] = deque()
        """Points that were in a call that died or hung. Each is tried alone."""
        self.width = 0
        """How many points the caller could keep out. Set it when submitting only as many as there is `room` for."""
        self.advises = True
        """Whether to name asynchronous=True if the workers are mostly idle."""
        self.seconds_per_point = math.inf
        self.message_seconds = 0.0
        self._batch = 0
        self._demand, self._recent_demand, self._review = population, 1, math.inf
        self._batches = 0
        self._waited = self._idle_seconds = self._worker_seconds = 0.0
        self._minds_latecomers = bool(count and each)  # A worker that reserves nothing can only be slow to start.
        try:
            self._await_start()
        except BaseException:
            self.close()
            raise
        self._review = monotonic() + SURPLUS_SECONDS

    @property
    def size(self) -> int:
        """The workers that are ready, whether busy or not."""
        return self.group.ready

    @property
    def room(self) -> int:
        """How many more points could start at once."""
        return max(0, self.size - len(self._working()) - len(self.waiting) - len(self.suspects))

    @property
    def busy(self) -> bool:
        return any(member.working for member in self.group.members)

    @property
    def idle_share(self) -> float:
        """The share of the ready workers' time, so far, in which they had nothing to do while others evaluated."""
        return self._idle_seconds / self._worker_seconds if self._worker_seconds else 0.0

    def submit(self, ids: Ints, points: Floats) -> None:
        """Take on points, one a row. No id may be that of a point which is still out."""
        self.points.update(zip(keys := ids.tolist(), points, strict=True))
        self.waiting.extend(keys)
        self._batch, self._batches = len(self.waiting), self._batches + 1

    def collect(self, until: float, last_start: float) -> Collected:
        """Wait for some results, of which there may be none by ``until``. Starts nothing new after ``last_start``."""
        self._staff()
        self._dispatch(last_start)
        found = self._ruling() or self._next_event(until) or self._ruling() or (Evaluated.empty(), None)
        if found[1] is None:
            self._dispatch(last_start)
        return found

    def close(self) -> None:
        self.group.close()

    def _await_start(self) -> None:
        group, started, give_up = self.group, monotonic(), math.inf
        patient = not group.resources or not group.room or any(kind.resources for kind in group.outlook.types)
        while monotonic() < give_up and group.ready < (
            group.fixed or max(1, min(group.room, group.reach, self._demand))
        ):
            self._staff()
            group.next_answer(SLICE)
            patient = patient or any(member.node for member in group.members)
            if group.resources and group.ready:
                give_up = min(give_up, monotonic() + STRAGGLER_SECONDS)
            elif not patient and monotonic() - started > START_SECONDS:
                raise RuntimeError(
                    f"No worker got {group.resources} within {START_SECONDS:g} s, because other work on the "
                    "cluster holds them. Free some, or evaluate in one process with workers=1."
                )

    def _staff(self) -> None:
        """Replace the workers that are gone, and follow the demand if their number is not fixed."""
        group, now = self.group, monotonic()
        demand = max(self.width, len(self.points))
        if now >= self._review:
            self._demand, self._recent_demand, self._review = self._recent_demand, 1, now + SURPLUS_SECONDS
        self._demand, self._recent_demand = max(self._demand, demand), max(self._recent_demand, demand)
        group.resize(group.fixed or min(self._demand, group.reach))
        if not group.ready and not group.room:
            group.tell(f"No node has room for a worker with {group.resources}. The run waits for one to join.")
        elif self._minds_latecomers and 0 < group.ready < len(group.members):
            requested = [member.since for member in group.members if member.node is None]
            if now - min(requested, default=now) > START_SECONDS:
                self._minds_latecomers = False
                self.notices.append(
                    f"Only {len(group.members) - len(requested)} of {group.fixed} workers have started after "
                    f"{START_SECONDS:g} s. The others join when they can; each needs {group.resources} to be free."
                )

    def _working(self) -> list[Member]:
        return [member for member in self.group.members if member.working]

    def _note_idleness(self, working: int, size: int, seconds: float) -> None:
        if working:
            self._waited += seconds
            self._worker_seconds += size * seconds
            self._idle_seconds += (size - working) * seconds
        costly = self._waited > JUDGED_AFTER and self._batches > 2 and self.seconds_per_point > CHUNK_SECONDS
        if self.advises and costly and self.idle_share > 0.5:
            self.advises = False
            self.notices.append(
                f"The {size} workers are idle {self.idle_share:.0%} of the time, as each generation waits for its "
                "slowest point. Pass asynchronous=True (--asynchronous) to keep them busy."
            )

    def _dispatch(self, last_start: float) -> None:
        for member in self.group.members:
            queue = self.suspects or self.waiting
            if not queue:
                return
            if not member.calls and monotonic() < last_start:
                count = 1 if self.suspects else min(self._chunk_size(), len(queue))
                ids = sorted(queue.popleft() for _ in range(count))
                member.give(ids, "evaluate", np.array(ids), np.array([self.points[key] for key in ids]))

    def _chunk_size(self) -> int:
        fair_share = math.ceil(self._batch / self.size)
        if self.objective.vectorized:
            return fair_share
        if self.timeout < math.inf:
            return 1
        return max(1, min(fair_share, int(CHUNK_SECONDS / max(self.seconds_per_point, 1e-9))))

    def _next_event(self, until: float) -> Collected | None:
        """Deal with one worker that has answered, died or run out of time, if any does before ``until``."""
        now = monotonic()
        for member in self._working() if self.timeout < math.inf else ():
            if now >= member.since + self.timeout and not member.answers_within(0):
                self._hung(member)
                return None
            until = min(until, member.since + self.timeout)
        working, size = len(self._working()), self.size
        answer = self.group.next_answer(max(0.0, until - now))
        self._note_idleness(working, size, monotonic() - now)
        if answer is not None and answer.death is not None:
            self._died(answer, answer.death)
            return None
        return None if answer is None else self._answered(answer)

    def _answered(self, answer: Reply) -> Collected:
        member, ids, (evaluated, failure), seconds, _ = answer
        self.message_seconds += (monotonic() - member.since - seconds) / self.size
        count = len(evaluated)
        if failure is not None:
            self._settle(ids)
            return evaluated, Abort(failure.rebuilt(), np.array(ids[count:]))
        self._settle(ids[:count])
        self.waiting.extendleft(ids[count:])  # The chunk took longer than expected.
        # Quick to grow and slow to shrink: a chunk that is too large costs more than one that is too small.
        latest, before = seconds / count, self.seconds_per_point
        self.seconds_per_point = latest if before == math.inf else max(latest, 0.7 * before)
        return evaluated, None

    def _hung(self, member: Member) -> None:
        self.group.dismiss(member)
        if len(ids := member.calls[0][1]) > 1:
            self.suspects.extend(ids)
            return
        advice = "Raise the timeout, or count such points as failed with on_error='skip'."
        error = TimeoutError(f"An evaluation exceeded timeout={self.timeout:g} s. {advice}")
        self.blame.charge(ids, member.node, error, final=True)

    def _died(self, answer: Reply, cause: RayError) -> None:
        advice = "Count such points as failed with on_error='skip'."
        error = ActorLostError(f"A worker died twice while it evaluated the same point. {advice}")
        error.__cause__ = cause
        self.blame.charge(answer.job, answer.member.node, error)

    def _ruling(self) -> Collected | None:
        """Queue the points that get another try, up to the first that has failed."""
        while ruling := self.blame.next_ruling():
            key, error = ruling
            if error is None:
                self.suspects.append(key)
                continue
            self._settle([key])
            return self._failed(np.array([key]), error)
        return None

    def _failed(self, ids: Ints, error: Exception) -> Collected:
        if not self.objective.skip:
            return Evaluated.empty(), Abort(error, ids)
        collector = Collector()
        collector.add_failure(f"{type(error).__name__}: {str(error).partition('. ')[0]}.")
        return collector.evaluated(ids, [math.nan]), None

    def _settle(self, ids: list[int]) -> None:
        self.blame.forget(ids)
        for key in ids:
            del self.points[key]
