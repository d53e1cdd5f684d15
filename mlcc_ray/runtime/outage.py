"""Telling an outage from a region where the objective is invalid, and taking back what the outage cost."""

import copy
import math
from time import monotonic
from typing import Any

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.core.evaluated import Evaluated

RETRIAL = -1
"""The id of a point that is evaluated again, uncounted, to see whether the objective works at all."""
SHORTEST_STREAK = 20
CHANCE = 1e-9
"""A streak is suspect if the earlier share of failures makes it less likely than this."""
COPY_SHARE = 0.02
"""The share of the time that may go to copies of the coordinator's state."""


class OutageGuard:
    """Passes calls on to a coordinator, and watches for a *streak*: the latest evaluations, if all of them raised.

    The run cannot wait to see how a streak ends. So the guard keeps an earlier state of the coordinator and a journal
    of the calls since, which repeat the run to the bit up to any evaluation.
    """

    def __init__(self) -> None:
        self.streak = 0
        self.patience = SHORTEST_STREAK
        self.retrying = False
        """Whether the best point is out, under the id ``RETRIAL``."""
        self.first_error = ""
        self.outage = ""
        """If the run has to stop, the sentences that say why."""
        self.state: dict[str, Any] | None = None
        self.journal: list[Evaluated | tuple[int, Floats] | int | None] = []
        """The arguments of each call of ``resolve``, ``move`` or ``issue``."""
        self.stale_at = 0.0

    def issue(self, run: Coordinator, count: int | None) -> Ints:
        if self.state is not None:
            self.journal.append(count)
        return run.issue(count)

    def move(self, run: Coordinator, number: int, candidates: Floats, may_repeat: bool) -> Floats | None:
        if (point := run.move(number, candidates, may_repeat)) is not None and self.state is not None:
            self.journal.append((number, point[None].copy()))
        return point

    def resolve(self, run: Coordinator, evaluated: Evaluated) -> None:
        if evaluated.errors is None and self.state is None and not self.retrying:
            return run.resolve(evaluated)
        if self.outage:
            return
        if evaluated.ids[0] == RETRIAL:
            self._judge(run, evaluated.errors is not None and evaluated.errors[0])
            return self.resolve(run, evaluated[1:]) if len(evaluated) > 1 else None
        raised = np.zeros(len(evaluated), bool) if evaluated.errors is None else evaluated.errors.astype(bool)
        trailing = len(raised) if raised.all() else int(raised[::-1].argmin())
        self.streak = trailing + (self.streak if raised.all() else 0)
        if raised.any() and not self.first_error:
            self.first_error = evaluated.errors[raised.argmax()]
        if self.streak == trailing and (start := monotonic()) >= self.stale_at:  # The streak, if any, begins here.
            self.state, self.journal = copy.deepcopy(run.get_state()) if self.streak else None, []
            self.stale_at = start + (monotonic() - start) / COPY_SHARE if self.streak else 0.0
        if self.state is not None:
            self.journal.append(evaluated)
        run.resolve(evaluated)

    def is_suspect(self, run: Coordinator) -> bool:
        """Whether the streak is more than the earlier failures explain, and a point has worked that can be tried."""
        if self.streak < self.patience or (ledger := run.standing()).x is None:
            return False
        share = (ledger.failures - self.streak + 1) / (ledger.nfev - self.streak + 2)
        return self.streak * math.log(share) < math.log(CHANCE)

    def _judge(self, run: Coordinator, error: Any) -> None:
        """Take the outcome of the retrial. If that point still works, the search is only in a bad region."""
        if error and self.streak >= self.patience:
            self._undo(run)
            self.outage = (
                f"The last {self.streak:,} calls are not counted, and with a checkpoint the same call repeats them and "
                f"goes on. A point that had worked before now gives {error}"
            )
        self.retrying, self.streak, self.patience = False, 0, max(self.patience, 2 * self.streak)

    def _undo(self, run: Coordinator) -> None:
        """Leave the coordinator as it was before the streak."""
        assert self.state is not None
        unlogged = run.unlogged
        run.set_state(self.state)
        left = sum(len(call) for call in self.journal if isinstance(call, Evaluated)) - self.streak
        for call in self.journal:
            if left > 0 and isinstance(call, Evaluated):
                run.resolve(call[:left])
                left -= len(call)
            elif left > 0 and isinstance(call, tuple):
                run.move(*call)
            elif left > 0 and not isinstance(call, Evaluated | tuple):
                run.issue(call)
        run.unlogged = unlogged
