"""Whether the evaluations that the user brought are true of the problem as it is now."""

from typing import Any

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.population import Population
from mlcc_ray.core.record import Record

UNCHECKED, ASKED, CONFIRMED, REFUTED = "unchecked", "asked", "confirmed", "refuted"
WAIT_SHARE, LONGEST_WAIT = 0.25, 100
"""The best known point is evaluated again if it still leads after this share of the budget, or this many points."""
OF_THE_VALUE, OF_THE_SPREAD = 1e-3, 1e-2
"""A table may be rounded by these shares of a number, and of its median distance from the others in its column."""
NEIGHBOURS, DEVIATIONS = 30, 7
"""Under noise, the best row is a lucky draw. It may be off by so many standard deviations of its nearest rows."""


class KnownCheck(Stateful):
    """Compares the best known row with this run's own evaluation of the same point."""

    _stored = "can_ask status point"
    rebuilt = ("noisy",)

    def __init__(self, can_ask: bool, noisy: bool) -> None:
        self.can_ask, self.noisy = can_ask, noisy
        self.status = UNCHECKED
        self.point: Floats | None = None
        """The best known point, until it has been compared."""

    @property
    def may_ask(self) -> bool:
        return self.point is not None and self.can_ask and self.status == UNCHECKED

    def set_state(self, state: dict[str, Any]) -> None:
        """A run that could ask goes on to the same bits under ask and tell."""
        super().set_state(state | {"can_ask": state["can_ask"] or self.can_ask})

    def compare(self, scored: Population, record: Record) -> bool:
        """Reach a verdict if these new evaluations include the point, and say whether they do."""
        if not len(rows := np.flatnonzero((scored.points == self.point).all(axis=1))):
            return False
        known = np.flatnonzero((record.ids < 0) & (record.values < np.inf))
        offsets = abs(record.points[known] - self.point)
        distances = (offsets / offsets.max(axis=0, initial=1e-300)).sum(axis=1)
        known = known[np.lexsort((record.values[known], distances))]
        agrees = not len(known) or self._agrees(scored.subset(rows[:1]), record, known)
        self.status, self.point = CONFIRMED if agrees else REFUTED, None
        return True

    def _agrees(self, new: Population, record: Record, known: Ints) -> bool:
        """``known`` has the rows of the record, from the point's own to the farthest from it."""
        if new.values[0] == np.inf:
            return False
        own, fresh = (record.values, new.values) if new.objectives is None else (record.objectives, new.objectives[0])
        table = np.column_stack([own[known], record.constraints[known]])
        if new.constraints is not None and new.violations is not None:
            if not self.noisy and record.violations[known[0]] == 0 < new.violations[0]:
                return False
            fresh = np.append(fresh, new.constraints[0])
        with np.errstate(all="ignore"):  # A constraint's value may be infinite.
            slack = OF_THE_VALUE * abs(table[0]) + OF_THE_SPREAD * np.median(abs(table - table[0]), axis=0)
            if self.noisy:
                slack += DEVIATIONS * table[:NEIGHBOURS].std(axis=0) if len(table) > 4 else np.inf
            return not (abs(fresh - table[0]) > slack).any()
