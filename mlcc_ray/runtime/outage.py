"""Telling an outage from a region where the objective is invalid, and taking back what the outage cost."""

import copy
import math
from collections.abc import Iterator
from time import monotonic
from typing import Any, NamedTuple

from mlcc_ray._support.types import Ints
from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.core.details import Note

RETRIAL = -1
"""The id of a point that is evaluated again, uncounted, to see whether the objective works at all."""
SHORTEST_STREAK = 20
CHANCE = 1e-9
"""A streak is suspect if the earlier share of failures makes it less likely than this."""
COPY_SHARE = 0.02
"""The share of the time that may go to copies of the coordinator's state."""


class Answer(NamedTuple):
    """Evaluations on their way to the coordinator. The fields are those of an `Outcome`."""

    ids: Ints
    values: Any
    violations: list[Any] | None
    errors: dict[int, str] | None
    seconds: Any = None
    returned: list[Any] | None = None

    def tell(self, coordinator: Coordinator, size: int) -> None:
        """Enter them in the waiting batch of ``size`` points."""
        note = Note(self.seconds, self.errors, self.returned)
        if len(self.ids) == size:
            coordinator.tell(self.values, self.violations, note)
        else:
            coordinator.record(self.ids - coordinator.ledger.nfev, self.values, self.violations, note)

    def part(self, start: int, end: int) -> "Answer":
        errors = {k - start: self.errors[k] for k in range(start, end) if k in self.errors} if self.errors else {}
        columns = {name: rows for name, rows in self._asdict().items() if name != "errors" and rows is not None}
        return self._replace(errors=errors or None, **{name: rows[start:end] for name, rows in columns.items()})

    def singly(self) -> Iterator["Answer"]:
        """An answer for each point."""
        return (self.part(k, k + 1) for k in range(len(self.ids)))

    def observe(self, coordinator: Coordinator) -> None:
        """Enter the single point of this answer, which was suggested."""
        note = Note(self.seconds, self.errors, self.returned)
        coordinator.observe(int(self.ids[0]), float(self.values[0]), self.violations and self.violations[0], note)


def is_unlikely(streak: int, failures: int, calls: int) -> bool:
    """Whether so many failures in a row are more than the earlier ``failures`` in ``calls`` explain."""
    return streak * math.log((failures + 1) / (calls + 2)) < math.log(CHANCE)


class Streak:
    """The latest calls, as long as all of them raised, and the way back to the run as it was before them.

    A streak may span generations, which cannot wait for it. So this keeps an earlier state of the coordinator
    and the answers since, which repeat the run to the bit.
    """

    def __init__(self) -> None:
        self.length = 0
        self.patience = SHORTEST_STREAK
        self.first_error = self.last_error = ""
        self.state: dict[str, Any] | None = None
        self.answers: list[Answer] = []
        self.stale_at = 0.0

    def note(self, answer: Answer, coordinator: Coordinator) -> None:
        """See an answer that the coordinator is about to get."""
        errors, count = answer.errors or {}, len(answer.ids)
        last = next((back for back in range(count) if count - 1 - back not in errors), count)
        self.length = last + (self.length if last == count else 0)
        if errors:
            self.first_error, self.last_error = self.first_error or errors[min(errors)], errors[max(errors)]
        if self.length <= last and (start := monotonic()) >= self.stale_at:  # No earlier answer is of this streak.
            self.state, self.answers = None, []
            if self.length:
                self.state = copy.deepcopy(coordinator.get_state())
                self.stale_at = start + (monotonic() - start) / COPY_SHARE
        if self.state is not None:
            self.answers.append(copy.deepcopy(answer))

    def is_suspect(self, coordinator: Coordinator) -> bool:
        """Whether to try a point that has worked again. Asked between two batches."""
        ledger = coordinator.ledger
        if self.length < self.patience or ledger.x is None:
            return False
        return is_unlikely(self.length, ledger.failures - self.length, ledger.nfev - self.length)

    def excuse(self) -> None:
        """That point still works, so the search is only in a bad region. Such streaks may now be longer."""
        self.length, self.patience = 0, 2 * self.length

    def undone(self, coordinator: Coordinator) -> Coordinator:
        """A coordinator that has been told everything but the streak."""
        assert self.state is not None
        earlier = Coordinator(coordinator.settings, coordinator.team)
        earlier.set_state(self.state)
        earlier.ledger.tap = coordinator.ledger.tap
        left = sum(len(answer.ids) for answer in self.answers) - self.length
        for answer in self.answers:
            if left > 0:
                answer.part(0, min(left, len(answer.ids))).tell(earlier, len(earlier.ask()))
            left -= len(answer.ids)
        return earlier
