"""Which trials enter the population, and where."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mlcc_ray._jit import loop
from mlcc_ray._types import Ints
from mlcc_ray.core.parts import Part
from mlcc_ray.core.selection import Contest


@dataclass
class Survival(Part):
    """The rule that places accepted trials. With ``accept_ties``, a trial as good as its target is accepted."""

    loses_members: ClassVar[bool] = False
    """Whether a winner may push out a better point. The coordinator then keeps the best ones as an elite."""

    accept_ties: bool = False

    def start(self) -> None:
        """Prepare for a search."""

    def place(self, contest: Contest) -> tuple[Ints, Ints]:
        """Return the trials that survive, and the distinct rows of the population that they take."""
        raise NotImplementedError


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
