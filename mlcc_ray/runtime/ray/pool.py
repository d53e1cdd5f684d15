"""A pool of one-CPU actors that follows the size of the cluster and retries what it loses."""

import functools
import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

from mlcc_ray.runtime.pool_tasks import ATTEMPTS, TaskResult, Work, attempt
from mlcc_ray.runtime.ray.actor_group import ActorGroup, Reply
from mlcc_ray.runtime.ray.blame import Blame
from mlcc_ray.runtime.ray.hosts import Site
from mlcc_ray.runtime.shipping import ship

_QUICK_SECONDS = 5.0  # After a task this quick, an actor gets its next one ahead of time.
_TICK_SECONDS = 1.0


class _TaskRunner:
    """The object in each actor of the pool."""

    def __init__(self, work: Work) -> None:
        self._work = work

    def do(self, task: Any) -> TaskResult:
        return attempt(self._work, task)


class ActorPool:
    """Does tasks on as many actors as the cluster has or can get CPUs for, up to ``limit``.

    Only a few tasks per actor are ever taken from the iterable, so it may be of any length.
    """

    def __init__(self, work: Work, limit: int | None = None) -> None:
        remedy = "Build what cannot be pickled inside the function, or use backend='inline'."
        parcel = ship(functools.partial(_TaskRunner, work), "A problem or an algorithm", remedy)
        self._group = ActorGroup("coordinator", Site.here(), parcel, {"CPU": 1})
        self._blame = Blame(ATTEMPTS, self._group.site.node)
        self._limit = limit
        self._queue: deque[Any] = deque()

    @property
    def workers(self) -> int:
        """The actors that have started."""
        return self._group.ready

    def outcomes(self, tasks: Iterable[Any]) -> Iterator[list[TaskResult]]:
        """Yield the results as they come, and an empty list after a second without any."""
        tasks, group = iter(tasks), self._group
        while True:
            size = min(group.reach, self._limit or group.reach)
            self._queue.extend(itertools.islice(tasks, max(0, 3 * size - len(self._queue))))
            self._hand_out()
            # Idle actors give back their CPUs, and an actor waits for each task that could use one.
            group.resize(min(size, sum(member.working for member in group.members) + len(self._queue)))
            if not group.members and not self._blame.undecided:
                return
            yield self._collect()

    def close(self) -> None:
        self._group.close()

    def _hand_out(self) -> None:
        ready = [member for member in self._group.members if member.ready]
        for member in ready:
            if not member.calls and self._queue:
                member.give(task := self._queue.popleft(), "do", task)
        # Near the end, a task that waits behind another could be running elsewhere.
        for member in ready:
            if member.quick and len(member.calls) == 1 and len(self._queue) > len(ready):
                member.give(task := self._queue.popleft(), "do", task)

    def _collect(self) -> list[TaskResult]:
        answers = [self._group.next_answer(_TICK_SECONDS)]
        while self._group.has_answers:
            answers.append(self._group.next_answer(0))
        outcomes = [answer.value for answer in answers if answer is not None and self._succeeded(answer)]
        while ruling := self._blame.next_ruling():
            task, failed = ruling
            if failed is None:
                self._queue.appendleft(task)
            else:
                outcomes.append(failed)
        return outcomes

    def _succeeded(self, answer: Reply) -> bool:
        member, task, outcome, _, death = answer
        if death is not None:
            self._queue.extendleft(waiting for _, waiting in member.calls)
            outcome = TaskResult(task, failure="Its process died, as from a crash or a lack of memory")
        member.quick = outcome.seconds < _QUICK_SECONDS
        if outcome.failure is None:
            self._blame.forget([task])
        else:
            self._blame.charge([task], member.node, outcome)
        return outcome.failure is None
