"""Opt-in records of a run's inner workings, as the figures of the MLCC paper need them.

With ``trace=True``, ``result.trace`` is a dict of arrays:

``new_best_ranks``
    (k,) for every trial that beat all points evaluated before it, the rank of its target; 1 is best.
``preferences``
    (generations, NP) the layer that made each member's trial; -1 if several did (RAB) or the row is gone.
``successes``
    A structured array with a row for every trial that was strictly better than its target: ``generation``,
    ``layer``, ``F``, ``CR`` (NaN for a layer without them) and ``rab``.
"""

from typing import Any

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.selection import Contest

SUCCESS = np.dtype([("generation", np.int64), ("layer", np.int64), ("F", float), ("CR", float), ("rab", bool)])


class Trace(Stateful):
    _stored = "size new_best_ranks preferences successes"

    def __init__(self, size: int) -> None:
        self.size = size
        self.new_best_ranks = [np.empty(0, np.int64)]
        self.preferences = [np.empty((0, size), np.int16)]
        self.successes = [np.empty((0, 5))]

    def note(
        self,
        generation: int,
        members: Floats,
        trials: Floats,
        contest: Contest,
        parameters: list[tuple[Any, Any]],
    ) -> None:
        """Record one generation, given the scores of both sides and each layer's F and CR."""
        met = contest.targets >= 0
        ranks = members.argsort(kind="stable").argsort() + 1
        best_before = np.minimum.accumulate(np.concatenate([[members.min()], trials[:-1]]))
        self.new_best_ranks.append(ranks[contest.targets[(trials < best_before) & met]])

        made_by = np.zeros((len(parameters), len(members)), dtype=bool)
        made_by[contest.layers[met], contest.targets[met]] = True
        row = np.full((1, max(self.size, len(members))), -1, np.int16)
        row[0, : len(members)] = np.where(made_by.sum(axis=0) == 1, made_by.argmax(axis=0), -1)
        self.preferences.append(row[:, : self.size])

        counts: Ints = np.bincount(contest.layers, minlength=len(parameters))
        F, CR = (np.concatenate(list(map(_per_trial, both, counts))) for both in zip(*parameters, strict=True))
        rab = made_by.sum(axis=0)[contest.targets] > 1
        table = np.column_stack([np.full(len(trials), generation), contest.layers, F, CR, rab])
        self.successes.append(table[contest.gains > 0])

    def arrays(self) -> dict[str, np.ndarray]:
        return {
            "new_best_ranks": np.concatenate(self.new_best_ranks),
            "preferences": np.concatenate(self.preferences),
            "successes": np.asarray(np.rec.fromarrays(list(np.concatenate(self.successes).T), dtype=SUCCESS)),
        }


def _per_trial(parameter: Any, count: int) -> Floats:
    """A layer's F or CR for its first ``count`` trials, whether it has one number or one for each."""
    values = np.asarray(parameter)
    if values.dtype.kind not in "fiu" or values.ndim > 1 or (values.ndim and len(values) < count):
        return np.full(count, np.nan)
    return values[:count].astype(float) if values.ndim else np.full(count, float(values))
