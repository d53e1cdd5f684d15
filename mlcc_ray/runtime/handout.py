"""The desk's part in an asynchronous run: a point for each free worker, and results in any order."""

import math

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.runtime.outage import RETRIAL, SHORTEST_STREAK, Answer, is_unlikely


class Handout:
    """Calls that raised are held back until one works. Nothing waits for them, and in an outage they stay unpaid."""

    def __init__(self, coordinator: Coordinator) -> None:
        self.coordinator = coordinator
        self.owed = list(coordinator.flow.out)
        """The points that were being evaluated when the checkpoint was saved."""
        self.running = 0
        self.held: list[Answer] = []
        self.patience = SHORTEST_STREAK
        self.retrying = False
        self.first_error = ""
        self.outage = ""
        """What a point that had worked has now raised."""

    def offer(self, count: int) -> tuple[Ints, Floats]:
        """Up to ``count`` points, with their ids."""
        coordinator, ids = self.coordinator, []
        if count and not self.retrying and self._is_suspect():
            self.retrying, self.running = True, self.running + 1
            return np.array([RETRIAL]), coordinator.result().x[None]
        if not self.retrying:
            ids, self.owed = self.owed[:count], self.owed[count:]
            while len(ids) < count and (ticket := coordinator.suggest()) is not None:
                ids.append(ticket.id)
        self.running += len(ids)
        if count and not self.running:
            self.release()
        points = np.array([coordinator.flow.out[number].x for number in ids]).reshape(-1, coordinator.settings.dim)
        return np.array(ids, np.int64), coordinator.settings.space.decode(points)

    def take(self, answer: Answer) -> None:
        self.running -= len(answer.ids)
        for one in answer.singly():
            if one.ids[0] == RETRIAL:
                self.retrying = False
                if one.errors and self.held:
                    self.outage = one.errors[0]
                else:
                    self.patience = max(self.patience, 2 * len(self.held))
                    self.release()
                continue
            self.held.append(one)
            if one.errors:
                self.first_error = self.first_error or one.errors[0]
            if not one.errors or (len(self.held) == 1 and not self._has_worked()):
                self.release()

    def release(self) -> None:
        while self.held and not self.outage:
            self.held.pop(0).observe(self.coordinator)

    def _has_worked(self) -> bool:
        arrived = self.coordinator.flow.arrived
        return self.coordinator.ledger.x is not None or any(math.isfinite(ticket.value) for ticket in arrived)

    def _is_suspect(self) -> bool:
        if len(self.held) < self.patience:
            return False
        result = self.coordinator.result()
        return is_unlikely(len(self.held), result.failures, result.nfev)
