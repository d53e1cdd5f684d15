"""A coordinator as the evaluation loop addresses it: by ids, and in calls few enough to be messages."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.core.details import Note
from mlcc_ray.core.result import Result
from mlcc_ray.runtime.handout import Handout
from mlcc_ray.runtime.objective import Outcome
from mlcc_ray.runtime.outage import RETRIAL, Answer, Streak

_OUTAGE = (
    "The last {:,} calls are not counted, and with a checkpoint the same call repeats them and goes on. "
    "A point that had worked before now gives {}"
)


class Report(NamedTuple):
    result: Result
    """The result so far, without a trace or evaluations and with only the new rows of its history."""
    first_row: int
    """Where those rows belong."""
    over: bool


class Desk:
    """Lives in the coordinator's process. Every call begins by taking the answers that have come in."""

    def __init__(self, coordinator: Coordinator) -> None:
        self.coordinator = coordinator
        self.streak = Streak()
        self.handout = Handout(coordinator)
        self.outage = ""
        self.size = 0
        self.reported = (0, 0)

    def exchange(self, answers: Sequence[Answer]) -> tuple[Ints, Floats] | None:
        """The points that now wait for values, with their ids in rising order; None if the run is over."""
        self.tell(answers)
        coordinator = self.coordinator
        if self.handout.owed and not coordinator.done:  # The checkpoint is that of an asynchronous run.
            return self.handout.offer(len(self.handout.owed))
        self.handout.release()
        if self.streak.length and self._in_doubt():
            return np.array([RETRIAL]), coordinator.result().x[None]
        if self.outage or coordinator.done:
            return None
        points, rows = coordinator.ask(), coordinator.missing()
        self.size = len(points)
        return rows + coordinator.ledger.nfev, points if len(rows) == len(points) else points[rows]

    def whole_batch(self, answers: Sequence[Answer]) -> Floats | None:
        """A new batch for `advance`; None if the run is over or needs the care of `exchange`."""
        self.tell(answers)
        coordinator, streak, handout = self.coordinator, self.streak, self.handout
        unusual = streak.length or streak.state is not None or handout.owed or handout.held or self.outage
        return None if unusual or coordinator.batch is not None or coordinator.done else coordinator.ask()

    def advance(self, _: Sequence[Answer], outcome: Outcome, more: bool) -> Floats | None:
        """Take the plain numbers of such a batch, and if ``more`` are wanted return the next."""
        coordinator = self.coordinator
        coordinator.tell(outcome.values, outcome.violations, Note(outcome.seconds))
        return coordinator.ask() if more and not coordinator.done else None

    def offer(self, answers: Sequence[Answer], count: int) -> tuple[Ints, Floats] | None:
        """Up to ``count`` more points, whatever is still out; None if the run is over."""
        self.tell(answers)
        self.streak.length = 0  # Any such streak is that of a batch from a synchronous run's checkpoint.
        offered = None if self.outage else self.handout.offer(count)
        return None if self.coordinator.done else offered

    def has_batch(self, answers: Sequence[Answer]) -> bool:
        self.tell(answers)
        return self.coordinator.batch is not None

    def tell(self, answers: Sequence[Answer]) -> None:
        streak, handout = self.streak, self.handout
        for answer in answers:
            if handout.running:
                handout.take(answer)
                streak.first_error = streak.first_error or handout.first_error
                self.outage = handout.outage and _OUTAGE.format(len(handout.held), handout.outage)
                continue
            if streak.length and answer.ids[0] == RETRIAL:
                self._judge(answer.errors)
                continue
            if answer.errors or streak.state is not None:
                streak.note(answer, self.coordinator)
            answer.tell(self.coordinator, self.size)

    def report(self, answers: Sequence[Answer]) -> Report:
        """How the run stands, at a cost that does not grow as it goes on."""
        self.tell(answers)
        history = self.coordinator.ledger.history
        first, self.reported = history.unchanged(self.reported), history.mark()
        recent = copy.copy(self.coordinator)
        recent.trace = None
        result = recent.result("outage" if self.outage else None, first).with_evaluations(None)
        over = result.stop != "running" and not self._in_doubt()
        return Report(result, first, over)

    def result(self, answers: Sequence[Answer], stop: str) -> Result:
        self.tell(answers)
        self.handout.release()
        result = self.coordinator.result(stop)
        if self.outage:
            result.message += f" {self.outage}"
        elif self.streak.first_error and 10 * result.failures >= result.nfev:
            result.message += f" The first exception was {self.streak.first_error}"
        return result

    def apply(self, answers: Sequence[Answer], function: Callable[..., Any], *args: Any) -> Any:
        self.tell(answers)
        return function(self.coordinator, *args)

    def get_state(self, answers: Sequence[Answer]) -> dict[str, Any]:
        self.tell(answers)
        return self.coordinator.get_state()

    def hand_over(self, answers: Sequence[Answer]) -> dict[str, Any]:
        """All that a desk in another process needs to go on in this one's place. This one stays as it is."""
        state, handout = self.get_state(answers), vars(self.handout) | {"coordinator": None}
        own = {name: getattr(self, name) for name in ("streak", "outage", "size", "reported")}
        return {"state": state, "desk": own, "handout": handout}

    def take_over(self, answers: Sequence[Answer], handover: dict[str, Any]) -> None:
        self.coordinator.set_state(handover["state"])
        vars(self).update(handover["desk"])
        vars(self.handout).update(handover["handout"], coordinator=self.coordinator)
        self.tell(answers)

    def close(self) -> None:
        pass

    def _in_doubt(self) -> bool:
        return self.coordinator.batch is None and self.streak.is_suspect(self.coordinator)

    def _judge(self, errors: dict[int, str] | None) -> None:
        if errors:
            self.coordinator, self.reported = self.streak.undone(self.coordinator), (0, 0)
            self.outage = _OUTAGE.format(self.streak.length, errors[0])
        self.streak.excuse()
