"""The feasible, non-dominated evaluations of a run with several objectives."""

from typing import Any

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Bools, Floats
from mlcc_ray.core import pareto
from mlcc_ray.core.evaluated import Evaluated, joined
from mlcc_ray.core.record import fitting_rows

MOST_ROWS, THINNED_SHARE = 10_000, 0.75
"""A front that outgrows the first number is thinned evenly to this share of it."""
WAITING_SHARE, LEAST_WAITING = 0.5, 256
"""New evaluations are merged when they number this share of the front, and at least the second number. So the time for
each grows only with the logarithm of the front's size."""


def repeated(points: Floats, is_own: Bools) -> Bools:
    """Which known rows have a point that the run has evaluated itself. Its own row replaces such a one."""
    own = set() if is_own.all() else set(map(bytes, points[is_own]))
    return ~is_own & (np.array([bytes(point) in own for point in points]) if own else False)


class Front(Stateful):
    """Its parts are replaced and never changed in place, because a shallow copy may share them."""

    _stored = "parts"
    rebuilt = ("signs", "most", "waiting", "is_merged")

    def __init__(self, signs: Floats, dim: int) -> None:
        self.signs, self.most = signs, min(MOST_ROWS, fitting_rows(dim, len(signs)))
        self.parts: tuple[Evaluated, ...] = ()
        """The front as it was at the last merge, and the feasible evaluations since then."""
        self.waiting, self.is_merged = 0, False

    def offer(self, feasible: Evaluated) -> None:
        if len(feasible):
            self.parts, self.waiting = (*self.parts, feasible), self.waiting + len(feasible) * bool(self.parts)
            self.is_merged = False
            if self.waiting >= max(LEAST_WAITING, WAITING_SHARE * len(self.parts[0])):
                self.merge()

    def merge(self) -> None:
        """Reading the front is quick until the next offer."""
        if (rows := self.evaluations()) is not None:
            self.parts, self.waiting, self.is_merged = (rows,), 0, True

    def evaluations(self) -> Evaluated | None:
        """The front as it is now, in the order of the ids. None while no point is feasible."""
        if self.is_merged or not self.parts:
            return self.parts[0] if self.parts else None
        rows = joined(self.parts)
        rows = rows[pareto.is_nondominated(rows.objectives * self.signs)]
        if len(rows) > self.most:
            rows = rows[pareto.thinned(rows.objectives * self.signs, int(THINNED_SHARE * self.most))]
        return rows

    def table(self) -> Floats:
        """The front's objectives, all minimised."""
        rows = self.evaluations()
        return np.empty((0, len(self.signs))) if rows is None else rows.objectives * self.signs

    def compromise(self) -> Evaluated | None:
        rows = self.evaluations()
        return rows and rows[[pareto.compromise(rows.objectives * self.signs)]]

    def get_state(self) -> dict[str, Any]:
        parts = [*self.parts[:1], *([joined(self.parts[1:])] if self.parts[1:] else [])]
        return {"parts": [part.get_state() for part in parts]}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state | {"parts": tuple(map(Evaluated.from_state, state["parts"]))})
        self.waiting, self.is_merged = sum(map(len, self.parts[1:])), False
