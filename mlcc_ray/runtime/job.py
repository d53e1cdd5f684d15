"""The evaluation loop of every run: points from a desk to an evaluator, and their outcomes back."""

import contextlib
import math
from collections.abc import Callable, Iterator
from time import monotonic
from typing import TYPE_CHECKING, Any

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray._support.warn import warn
from mlcc_ray.runtime.desk import Desk
from mlcc_ray.runtime.evaluator import Evaluator, LocalEvaluator
from mlcc_ray.runtime.objective import SLICE, Outcome
from mlcc_ray.runtime.outage import Answer
from mlcc_ray.space.returned import Form

if TYPE_CHECKING:
    from mlcc_ray.runtime.ray.workers import Workers


class Job:
    """Holds nothing of the search, so between two calls its ``desk`` may give way to one with the same state.

    ``watch(ids, points, outcome)`` sees all evaluations as they come in.
    """

    def __init__(
        self, desk: Desk, evaluator: Evaluator, watch: Callable[[Ints, Floats, Outcome], None] | None = None
    ) -> None:
        self.desk, self.evaluator, self.watch = desk, evaluator, watch
        self.form = Form()
        self.first_error = ""
        """Of the points that have failed."""
        self.out = 0
        """How many points the evaluator has yet to answer."""
        self.answers: list[Answer] = []
        """What goes to the desk with the next call."""
        self.changing = False
        """True while the search is between two consistent states, and ever after if it was interrupted there."""
        self.interrupted = False

    def work(self, until: float = math.inf, last_start: float = math.inf, one_batch: bool = False) -> None:
        """Evaluate until the run is over, the clock says ``until``, or if asked to the end of a batch."""
        evaluator, now = self.evaluator, monotonic()
        direct = isinstance(self.desk, Desk) and type(evaluator) is LocalEvaluator and not one_batch
        while now < until and (now < last_start or evaluator.busy):
            if direct and not self.out and self.form.labels == () and self._work_directly(min(until, last_start)):
                now = monotonic()
                continue
            if not self.out:
                if (waiting := self.call("exchange")) is None:
                    return
                self.ids, self.points = waiting
                self.out = len(self.ids)
                evaluator.submit(self.ids, self.points.copy())
            self._collect(min(until, now + SLICE), last_start)
            if one_batch and not self.out:
                return
            now = monotonic()

    def _work_directly(self, until: float) -> bool:
        """With all in one process, do without ids while whole batches give plain numbers. False if it cannot begin."""
        evaluate, watch = self.evaluator.objective.evaluate, self.watch
        if (points := self.call("whole_batch")) is None:
            return False
        while points is not None:
            outcome = evaluate(points if watch is None else points.copy(), until)
            count = len(outcome.values)
            if count < len(points) or outcome.errors or outcome.returned or outcome.error is not None:
                self.ids, self.points = self.call("exchange")  # The same points, which the objective may have changed.
                self.out = len(self.ids)
                if count < self.out:
                    self.evaluator.submit(self.ids[count:], self.points[count:].copy())
                self._take(self.ids, outcome)
                break
            if watch is not None:
                watch(np.arange(first := self.desk.coordinator.ledger.nfev, first + count), points, outcome)
            points = self.call("advance", outcome, monotonic() < until)
        return True

    def _collect(self, until: float, last_start: float) -> Ints:
        """Wait for some outcomes, and return their ids."""
        return self._take(*self.evaluator.collect(until, last_start))

    def _take(self, ids: Ints, outcome: Outcome) -> Ints:
        evaluator, outcome = self.evaluator, outcome.admitted(self.form)
        if outcome.errors and not self.first_error:
            self.first_error = outcome.errors[min(outcome.errors)]
        if count := len(outcome.values):
            details = outcome.errors, outcome.seconds, outcome.returned
            self.answers.append(Answer(ids[:count], outcome.values, outcome.violations, *details))
            self.out -= count
            if self.watch is not None:
                self.watch(ids[:count], self._points_of(ids[:count]), outcome)
        if outcome.error is not None:
            raise self._located(outcome, ids[count:])
        while evaluator.notices:
            warn(evaluator.notices.pop(0))
        return ids[:count]

    def call(self, method: str, *args: Any) -> Any:
        """Call the desk, which first gets the answers so far. Ctrl-C waits for that."""
        if self.changing:
            raise RuntimeError("The search was interrupted in the middle of a generation's bookkeeping.")
        self.changing = True
        answers, self.answers = self.answers, []
        try:
            value = getattr(self.desk, method)(answers, *args)
        except Exception:
            self.changing = False  # An error in a layer or a rule leaves the coordinator whole.
            raise
        self.changing = False
        if self.interrupted:
            self.interrupted = False
            raise KeyboardInterrupt
        return value

    def apply(self, function: Callable[..., Any], *args: Any) -> Any:
        """Call ``function(coordinator, *args)`` in the coordinator's process."""
        return self.call("apply", function, *args)

    @contextlib.contextmanager
    def undisturbed(self) -> Iterator[None]:
        """Have a first Ctrl-C wait for the end of something that leaves the search as it is."""
        try:
            self.changing = True
            yield
        finally:
            self.changing = False
            if self.interrupted:
                self.interrupted = False
                raise KeyboardInterrupt

    def interrupt(self, *_: object) -> None:
        """Handle Ctrl-C: at once, unless that would tear the search's state and it is the first."""
        if self.interrupted or not self.changing:
            raise KeyboardInterrupt
        self.interrupted = True

    def _points_of(self, ids: Ints) -> Floats:
        return self.points if len(ids) == len(self.ids) else self.points[self.ids.searchsorted(ids)]

    def _located(self, outcome: Outcome, ids: Ints) -> BaseException:
        """The error, with the point that raised it, or the points of a vectorised call."""
        error = outcome.error
        if len(ids):
            points, objective = self._points_of(ids), self.evaluator.objective
            point = points[0] if objective.parameters is None else objective.parameters.named(points[0])
            with contextlib.suppress(AttributeError):
                error.point = points if objective.vectorized and len(ids) > 1 else point
        return error


class AsynchronousJob(Job):
    """Gives each worker a new point as soon as it is free. ``most`` limits the points that are out at once."""

    def __init__(self, desk: Desk, workers: "Workers", most: int) -> None:
        super().__init__(desk, workers)
        self.workers, self.most = workers, most
        self.running: dict[int, Floats] = {}
        self.in_batch = True
        """Whether it may still have to finish a batch from a synchronous run's checkpoint."""
        workers.width, workers.advises = most, False

    def work(self, until: float = math.inf, last_start: float = math.inf, one_batch: bool = False) -> None:
        """With ``one_batch``, return after any outcome, as it may end a generation."""
        if self.in_batch and self.call("has_batch"):
            return super().work(until, last_start, one_batch=True)
        workers, self.in_batch = self.workers, False
        while (now := monotonic()) < until and (now < last_start or workers.busy):
            wanted = min(workers.room, self.most - len(self.running)) if now < last_start else 0
            if wanted or self.answers:
                if (offered := self.call("offer", wanted)) is None:
                    return
                ids, points = offered
                self.running.update(zip(ids.tolist(), points, strict=True))
                workers.submit(ids, points.copy())
                if wanted:  # Near the end of the budget, no further node is of use.
                    workers.width = self.most if len(ids) == wanted else 0
            finished = self._collect(min(until, now + SLICE), last_start).tolist()
            for number in finished:
                del self.running[number]
            if finished and one_batch:
                return

    def _points_of(self, ids: Ints) -> Floats:
        return super()._points_of(ids) if self.in_batch else np.array([self.running[key] for key in ids.tolist()])
