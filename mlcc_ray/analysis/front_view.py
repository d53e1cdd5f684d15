"""The view of a run with several objectives."""

from typing import Any

import numpy as np
import pyarrow as pa

from mlcc_ray._support.types import Bools, Floats, Ints
from mlcc_ray.analysis.front import signs_of
from mlcc_ray.analysis.view import RunView
from mlcc_ray.core import pareto
from mlcc_ray.core.front import repeated
from mlcc_ray.storage.table import objectives_of

STEPS, ESTIMATED_STEPS = 80, 20
"""How often the progress measures the hypervolume, where that is exact and where it is estimated."""


class FrontView(RunView):
    """``values`` is what a pick minimises: a row's worst objective, from 0 at the front's best to 1 at its worst.

    ``on_front`` marks the front's rows, if the run itself has named them. The best row is the picked design.
    """

    value_name, best_name, leaders_name = "worst scaled objective", "picked", "the front"

    def __init__(self, table: pa.Table, history: Any = None, changed: float = 0.0, on_front: Any = None) -> None:
        super().__init__(table, history, changed)
        self.names, self.objectives = list(self.about["objectives"]), objectives_of(self.about, self.table)
        self.minimised = own = self.objectives * signs_of(self.about)
        if (places := self.about.get("known_front")) is not None:
            self._overrule(np.isin(np.arange(len(table)), places)[self.usable] & self.known)
        if on_front is None:  # Points are compared in single precision, as a log scale rounds them.
            on_front = self.feasible & ~repeated(self.entries.astype(np.float32), self.counted)
        rows = np.flatnonzero(on_front)
        rows = rows[pareto.is_nondominated(own[rows])]
        self.front: Ints = rows[np.lexsort((self.numbers()[rows], *own[rows].T[::-1]))]
        """Its rows, in the order of the first objective."""
        self.sign = 1
        if len(rows):
            self.answer = int(self.front[pareto.compromise(own[self.front])])
            self.reference = pareto.reference_point(own[rows])
        else:
            self.best_name, self.leaders_name = "least violating", RunView.leaders_name
        if not self.failed.all():
            ideal, widths = pareto.extent(own[rows] if len(rows) else own[~self.failed])
            self.values = ((own - ideal) / widths).max(axis=1)

    def _is_overruled(self) -> Bools:
        return np.zeros(len(self.values), bool)

    def _overrule(self, accepted: Bools) -> None:
        """Of the earlier runs' rows, this run ``accepted`` some for its first front.

        Any other that none of those dominates was outside its bounds or constraints.
        """
        rows = np.flatnonzero(self.known & self.feasible)
        dominated = np.zeros(len(accepted), bool)
        for point in np.random.default_rng(0).permutation(self.minimised[accepted]):
            beaten = (point <= self.minimised[rows]).all(axis=1) & (point != self.minimised[rows]).any(axis=1)
            dominated[rows[beaten]], rows = True, rows[~beaten]
        self.feasible = np.where(self.known, accepted | dominated, self.feasible)

    @property
    def leaders(self) -> Ints:
        return self.front if len(self.front) else super().leaders

    def groups(self) -> dict[str, Bools]:
        on_front = np.isin(np.arange(len(self.values)), self.front)
        others = ~self.failed & ~on_front
        return {"infeasible": others & ~self.feasible, "dominated": others & self.feasible, "front": on_front}

    def hypervolume(self) -> float:
        return pareto.hypervolume(self.minimised[self.front], self.reference)

    def progress(self) -> tuple[Floats, Floats]:
        """Some counts of evaluations, and the hypervolume after each, up to the final front's reference point."""
        if not len(self.front):
            return np.empty(0), np.empty(0)
        count = STEPS if len(self.names) <= pareto.MOST_EXACT else ESTIMATED_STEPS
        numbers, inside = self.numbers(), self.feasible & (self.minimised < self.reference).all(axis=1)
        steps = np.unique(np.ceil(np.linspace(0, 1, count) ** 2 * numbers.max()))
        places, front, volumes = np.searchsorted(steps, numbers), self.minimised[:0], []
        for place in range(len(steps)):
            front = np.vstack([front, self.minimised[inside & (places == place)]])
            front = front[pareto.is_nondominated(front)]
            volumes.append(pareto.hypervolume(front, self.reference))
        return steps, np.array(volumes)
