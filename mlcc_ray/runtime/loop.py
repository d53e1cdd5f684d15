"""The evaluation loop of every run: points go from the coordinator to an evaluator, and their results go back."""

import contextlib
import math
from collections.abc import Callable, Iterator
from time import monotonic
from typing import TYPE_CHECKING, Any

import numpy as np

from mlcc_ray._support.warn import warn
from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.core.evaluated import Evaluated
from mlcc_ray.core.schema import RefusedResult
from mlcc_ray.runtime.evaluator import Abort, Evaluator
from mlcc_ray.runtime.objective import SLICE
from mlcc_ray.runtime.service import CoordinatorService

if TYPE_CHECKING:
    from mlcc_ray.runtime.ray.workers import Workers


class Loop:
    """Evaluates a batch at a time. It holds nothing of the search, so its ``service`` can be exchanged between calls.

    ``watch`` sees all results as they come in.
    """

    def __init__(
        self, service: CoordinatorService, evaluator: Evaluator, watch: Callable[[Evaluated], None] | None = None
    ) -> None:
        self.service, self.evaluator, self.watch = service, evaluator, watch
        self.first_error = ""
        """What the first point raised that failed."""
        self.out = 0
        """How many points the evaluator has yet to answer."""
        self.results: list[Evaluated] = []
        """What goes to the coordinator with the next call."""
        self.changing = False
        """True while the search is between two consistent states, and ever after if it was interrupted there."""
        self.interrupted = False

    @property
    def can_select(self) -> bool:
        """Whether the results so far may complete a generation."""
        return not self.out

    def work(self, until: float = math.inf, last_start: float = math.inf, one_batch: bool = False) -> None:
        """Evaluate until the run is over or the clock says ``until``, or if asked until a generation may end."""
        evaluator = self.evaluator
        while (now := monotonic()) < until and (now < last_start or evaluator.busy):
            if not self._supply(now < last_start):
                return
            evaluated, abort = evaluator.collect(min(until, now + SLICE), last_start)
            if count := len(evaluated.ids):
                self.results.append(evaluated)
                self.out -= count
                if evaluated.errors is not None and not self.first_error:
                    self.first_error = next(filter(None, evaluated.errors))
                if self.watch is not None:
                    self.watch(evaluated)
            if abort is not None:
                raise self._located(abort)
            while evaluator.notices:
                warn(evaluator.notices.pop(0))
            if one_batch and count and self.can_select:
                return

    def _supply(self, may_start: bool) -> bool:
        """Give the evaluator the points that it should have now. Returns False if the run is over."""
        return bool(self.out) or self._submit(None) is not None

    def _submit(self, count: int | None) -> int | None:
        """Pass on what `CoordinatorService.issue` gives. Returns how many points, or None if the run is over."""
        if (issued := self.call("issue", count)) is None:
            return None
        self.out += len(issued[0])
        self.evaluator.submit(*issued)
        return len(issued[0])

    def call(self, method: str | None = None, *args: Any) -> Any:
        """Call the service, which first gets the results so far. Ctrl-C waits for that."""
        if self.changing:
            raise RuntimeError("The search was interrupted in the middle of a generation's bookkeeping.")
        self.changing = True
        results, self.results = self.results, []
        try:
            value = self.service.call(results, method, *args)
        except Exception as error:
            self.changing = False  # An error in a layer or a rule leaves the coordinator whole.
            if isinstance(error, RefusedResult):
                self._located(Abort(error, np.array([error.id])))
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

    def _located(self, abort: Abort) -> BaseException:
        """The error, with the point that raised it, or the points of a vectorised call."""
        (error, ids), objective = abort, self.evaluator.objective
        with contextlib.suppress(Exception):  # The error may be frozen, or the coordinator lost.
            if len(ids := ids[ids >= 0]):
                points = self.apply(Coordinator.points, ids)  # The objective may have changed its own copies.
                point = points[0] if objective.parameters is None else objective.parameters.named(points[0])
                error.point = points if objective.vectorized and len(ids) > 1 else point  # type: ignore[attr-defined]
        return error


class AsynchronousLoop(Loop):
    """Gives each worker a new point as soon as it is free. ``most`` limits the points that are out at once."""

    can_select = True

    def __init__(self, service: CoordinatorService, workers: "Workers", most: int) -> None:
        super().__init__(service, workers)
        self.workers, self.most = workers, most
        workers.width, workers.advises = most, False

    def _supply(self, may_start: bool) -> bool:
        wanted = min(self.workers.room, self.most - self.out) if may_start else 0
        if not wanted and not self.results:
            return True
        count = self._submit(wanted)
        if wanted:  # Near the end of the budget, no further node is of use.
            self.workers.width = self.most if count == wanted else 0
        return count is not None
