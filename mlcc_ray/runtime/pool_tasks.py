"""What a pool promises for each task, and the pool that needs no Ray."""

import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

ATTEMPTS = 3

Work = Callable[[Any], Any]


@dataclass(frozen=True)
class TaskResult:
    """A task's value or, after its last attempt, why it failed. Text, as not every exception pickles."""

    task: Any
    value: Any = None
    seconds: float = 0.0
    failure: str | None = None
    traceback: str = ""


def attempt(work: Work, task: Any) -> TaskResult:
    start = time.perf_counter()
    try:
        return TaskResult(task, work(task), time.perf_counter() - start)
    except (Exception, SystemExit) as error:
        failure = f"{type(error).__name__}: {error}".partition("\n")[0].removesuffix(": ")
        return TaskResult(task, None, time.perf_counter() - start, failure, traceback.format_exc())


class Pool(Protocol):
    @property
    def workers(self) -> int:
        """How many tasks can run at this moment."""

    def outcomes(self, tasks: Iterable[Any]) -> Iterator[list[TaskResult]]:
        """Yield the outcomes as they come, one for each task."""

    def close(self) -> None: ...


class InlinePool:
    """Does the tasks one by one in this process."""

    workers = 1

    def __init__(self, work: Work) -> None:
        self._work = work

    def outcomes(self, tasks: Iterable[Any]) -> Iterator[list[TaskResult]]:
        for task in tasks:
            for _ in range(ATTEMPTS):
                outcome = attempt(self._work, task)
                if outcome.failure is None:
                    break
            yield [outcome]

    def close(self) -> None:
        pass
