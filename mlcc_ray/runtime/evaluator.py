"""What evaluates points for a run, and the evaluator that needs no other process."""

from collections import deque
from typing import Any, NamedTuple, Protocol

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.evaluated import Evaluated
from mlcc_ray.runtime.objective import Objective
from mlcc_ray.runtime.ray.session import import_ray


class Abort(NamedTuple):
    """An error that ends the run, and the ids of the points that were left when it came. The first raised it."""

    error: BaseException
    ids: Ints


class Evaluator(Protocol):
    """Takes points by id at any time, and gives back their results in any order."""

    objective: Objective
    notices: list[str]
    """What the user has yet to be warned of."""
    message_seconds: float

    @property
    def busy(self) -> bool:
        """Whether evaluations are under way between two calls of `collect`."""

    def submit(self, ids: Ints, points: Floats) -> None:
        """Take on points, one a row. It may keep the arrays, and change ``points``."""

    def collect(self, until: float, last_start: float) -> tuple[Evaluated, Abort | None]:
        """Wait for some results, of which there may be none by ``until``. Starts nothing new after ``last_start``."""

    def close(self) -> None: ...


class LocalEvaluator:
    """Evaluates in this process, in the order of submission."""

    busy = False
    message_seconds = 0.0

    def __init__(self, objective: Objective) -> None:
        self.notices: list[str] = []
        self.objective = objective.built()
        self.waiting: deque[tuple[Ints, Floats]] = deque()

    def submit(self, ids: Ints, points: Floats) -> None:
        self.waiting.append((ids, points))

    def collect(self, until: float, last_start: float) -> tuple[Evaluated, Abort | None]:
        ids, points = self.waiting.popleft()
        evaluated, error = self.objective.evaluate(ids, points, until)
        if (count := len(evaluated.ids)) < len(ids):
            self.waiting.appendleft((ids[count:], points[count:]))
        return evaluated, None if error is None else Abort(error, ids[count:])

    def close(self) -> None:
        pass


def open_evaluator(objective: Objective, *workers: Any) -> Evaluator:
    """`Workers` with these further arguments, or without any this process."""
    if not workers:
        return LocalEvaluator(objective)
    import_ray()
    from mlcc_ray.runtime.ray.workers import Workers

    return Workers(objective, *workers)
