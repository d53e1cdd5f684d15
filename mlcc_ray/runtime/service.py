"""A coordinator as the evaluation loop addresses it: in calls that are few enough to be messages to an actor."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.core.evaluated import Evaluated
from mlcc_ray.core.lockstep import Lockstep
from mlcc_ray.core.snapshot import Snapshot
from mlcc_ray.core.summary import MANY_FAILURES, Summary
from mlcc_ray.runtime.outage import RETRIAL, OutageGuard


class Progress(NamedTuple):
    summary: Summary
    """Without a trace, and with only the new rows of the history."""
    first_row: int
    """Where those rows belong."""
    over: bool


class CoordinatorService:
    """Lives in the coordinator's process. The loop reaches its other methods through `call`."""

    def __init__(self, coordinator: Coordinator) -> None:
        self.coordinator = coordinator
        self.guard = OutageGuard()
        self.lockstep = Lockstep(coordinator)
        self.unsent: Ints | None = None
        """The points that were out when the run was resumed, until the loop has them. None before its first request."""
        self.reported = (0, 0)

    def call(self, results: Sequence[Evaluated], method: str | None, *args: Any) -> Any:
        """Take the results that have come in, and then call a method. One result's error loses none of the others."""
        if self.lockstep.out is not None and self.lockstep.settle(results[0] if len(results) == 1 else None):
            results = ()
        for index, evaluated in enumerate(results):
            try:
                self.guard.resolve(self.coordinator, evaluated)
            except Exception:
                self.call(results[index + 1 :], None)
                raise
        return None if method is None else getattr(self, method)(*args)

    def issue(self, count: int | None) -> tuple[Ints, Floats] | None:
        """Points with their ids, as in `Coordinator.issue`; None if the run is over."""
        run, guard = self.coordinator, self.guard
        if guard.retrying or count == 0:
            return None if guard.outage else (np.empty(0, np.int64), run.points(np.empty(0, np.int64)))
        if guard.streak and guard.is_suspect(run):
            guard.retrying = True
            return np.array([RETRIAL]), run.settings.space.decode(run.standing().x)[None]  # type: ignore[arg-type]
        if guard.outage or run.done:
            return None
        unsent = self.unsent = run.pending.out if self.unsent is None else self.unsent
        if len(unsent):
            ids = unsent[:count]
            self.unsent = unsent[len(ids) :]
        elif count is None and guard.state is None and (issued := self.lockstep.issue()) is not None:
            return issued
        else:
            ids = guard.issue(run, count)
        return ids, run.points(ids)

    def move(self, number: int, candidates: Floats, may_repeat: bool) -> Floats | None:
        return self.guard.move(self.coordinator, number, candidates, may_repeat)

    def progress(self) -> Progress:
        """How the run stands, at a cost that does not grow as it goes on."""
        run, guard = self.coordinator, self.guard
        history = run.ledger.history
        first, self.reported = 0 if guard.outage else history.unchanged(self.reported), history.mark()
        summary = run.summary("outage" if guard.outage else None, first)
        return Progress(summary, first, summary.stop != "running" and not guard.is_suspect(run))

    def result(self, stop: str) -> tuple[Summary, Snapshot]:
        summary, guard = self.coordinator.summary(stop), self.guard
        if guard.outage:
            summary.message += f" {guard.outage}"
        elif guard.first_error and summary.failures >= MANY_FAILURES * summary.nfev:
            summary.message += f" The first exception was {guard.first_error}"
        return summary, self.coordinator.snapshot()

    def apply(self, function: Callable[..., Any], *args: Any) -> Any:
        return function(self.coordinator, *args)

    def hand_over(self) -> dict[str, Any]:
        """All that a service in another process needs to go on in this one's place. This one stays as it is."""
        own = {name: getattr(self, name) for name in ("guard", "unsent", "reported")}
        return {"state": self.coordinator.get_state(), "service": own}

    def take_over(self, handover: dict[str, Any]) -> None:
        self.coordinator.set_state(handover["state"])
        vars(self).update(handover["service"])
