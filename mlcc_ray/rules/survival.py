"""Which trials enter the population, and where."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.jit import loop
from mlcc_ray._support.types import Ints
from mlcc_ray.core.protocols import Survival
from mlcc_ray.core.selection import Contest


@dataclass
class OneToOne(Survival):
    """A member's best trial replaces it, if accepted: the classic rule of DE (Zhang et al. 2019, eq. 7)."""

    def place(self, contest: Contest) -> tuple[Ints, Ints]:
        return contest.champions, contest.targets[contest.champions]


@dataclass
class WinnerQueue(Survival):
    """Every accepted trial replaces the oldest member, so the population is the latest winners.

    A good member leaves in its turn, which lets the search drift out of a basin. This is the rule of
    L-SRTDE (Stanovov and Semenkin 2024), applied once per generation rather than after each trial.
    """

    _stored = "oldest"
    loses_members = True

    accept_ties: bool = True

    def start(self) -> None:
        self.oldest = 0

    def place(self, contest: Contest) -> tuple[Ints, Ints]:
        size = len(contest.best_trial)
        winners = contest.accepted.nonzero()[0][-size:]
        self.oldest = _go_round(rows := np.empty(len(winners), np.int64), self.oldest % size, size)
        return winners, rows


@loop
def _go_round(rows: Ints, row: int, size: int) -> int:
    for k in range(len(rows)):
        rows[k], row = row, row + 1 if row + 1 < size else 0
    return row
