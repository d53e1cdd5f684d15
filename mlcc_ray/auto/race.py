"""Who gets the evaluations in a search of ``auto``. Its layers are the local one, the DE and CMA-ES, in this order."""

import math
from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.types import Ints
from mlcc_ray.core.layer import Setup, View
from mlcc_ray.core.protocols import Assignment
from mlcc_ray.core.selection import Contest
from mlcc_ray.rules.assignment import Reinforce

LOCAL, GLOBAL = 0, -1
NOBODY = np.empty(0, np.int64)
DISCOUNT = 0.2
"""Gains shrink as a search goes on, so an old rate flatters the layer that waits. Each defeat costs it this factor."""
LOCAL_FLOOR = 0.1


@dataclass
class Race(Assignment):
    """The local layer and CMA-ES take turns, and the next goes to the one whose last gained more per evaluation.

    A layer that proposes nothing passes to the other, and workers that one would leave idle serve both. Under
    constraints a descent may pass through worse points on its way, so it goes first for as long as it likes.
    """

    _stored = """
        turn together holder turn_left passed rates defeats turns gains spent fruitless quiet last_gain largest_gain
    """

    head_start: int = 0
    """The evaluations that CMA-ES gets first."""
    floor: float = 0.2
    """The least share of the turns that CMA-ES gets."""

    def start(self, setup: Setup, layers: int, rng: np.random.Generator) -> None:
        super().start(setup, layers, rng)
        self.turn, self.together = 3 * (len(setup.lower) + 4), setup.workers > len(setup.lower)
        """A turn pays for about three gradients with their steps. The local layer gets two when it takes over."""
        self.holder = GLOBAL if self.head_start else LOCAL
        self.turn_left = self.head_start or 2 * self.turn
        self.passed = False
        self.rates = np.full(layers, math.inf)
        self.defeats, self.turns = np.zeros(layers, np.int64), np.zeros(layers, np.int64)
        self.gains, self.spent = np.zeros(layers), np.zeros(layers, np.int64)
        """In the current turn."""
        self.fruitless = 0
        """The evaluations since CMA-ES last found the best point."""
        self.quiet, self.last_gain, self.largest_gain = 0, math.inf, 0.0
        """The evaluations since either layer did, and what that gained."""

    def assign(self, view: View) -> list[Ints]:
        if view.record is not None and view.record.constraints.shape[1]:
            self.holder = LOCAL
        elif self.turn_left <= 0:
            self._next_turn()
        targets = [NOBODY] * self.layers
        for layer in (LOCAL, GLOBAL) if self.together or self.passed else (self.holder,):
            targets[layer] = view.order[:1]
        self.passed = False
        return targets

    def declined(self, layers: list[int]) -> bool:
        self.passed = len(layers) == 1
        return self.passed

    def update(self, contest: Contest, winners: Ints, rows: Ints) -> None:
        layers, row = contest.layers, contest.values.argmin()
        gain = float(contest.gains[row])
        self.turn_left -= len(layers)
        self.spent += np.bincount(layers, minlength=self.layers)
        self.gains[layers[row]] += gain
        self.fruitless = 0 if gain and layers[row] != LOCAL else self.fruitless + len(layers)
        self.quiet = 0 if gain else self.quiet + len(layers)
        if gain:
            self.last_gain, self.largest_gain = gain, max(self.largest_gain, gain)

    def has_converged(self) -> bool:
        """Whether the gains have dwindled to nothing, as they do at a minimum but not at an obstacle."""
        return self.last_gain < 1e-12 * self.largest_gain

    def _next_turn(self) -> None:
        holder, other = self.holder, LOCAL + GLOBAL - self.holder
        self.turns[holder] += 1
        self.rates[holder] = self.gains[holder] / max(1, self.spent[holder])
        if self.spent[other] > self.spent[holder]:
            self.rates[other] = self.gains[other] / self.spent[other]
        self.gains[:], self.spent[:] = 0, 0
        if self.rates[other] * DISCOUNT ** min(self.defeats[other], 20) > self.rates[holder]:
            self.defeats[holder] += 1
            self.holder = other
        elif self.turns[other] + 1 < (self.floor if other == GLOBAL else LOCAL_FLOOR) * (self.turns.sum() + 1):
            self.holder = other
        else:
            self.defeats[holder] = 0
        self.turn_left = self.turn * (2 if self.holder == LOCAL != holder else 1)


@dataclass
class Only(Assignment):
    """One layer works alone."""

    layer: int = LOCAL

    def assign(self, view: View) -> list[Ints]:
        targets = [NOBODY] * self.layers
        targets[self.layer] = view.order[:1]
        return targets


@dataclass
class WithoutLocal(Reinforce):
    """:class:`Reinforce` among the other layers."""

    def start(self, setup: Setup, layers: int, rng: np.random.Generator) -> None:
        super().start(setup, layers - 1, rng)

    def assign(self, view: View) -> list[Ints]:
        return [NOBODY, *super().assign(view)]
