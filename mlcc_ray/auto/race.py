"""The race between the local layer and CMA-ES for the evaluations of one search."""

import math
from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.types import Ints
from mlcc_ray.auto.assignments import NO_TARGETS
from mlcc_ray.auto.tuning import TUNING
from mlcc_ray.core.layer import Setup, View
from mlcc_ray.core.protocols import Assignment
from mlcc_ray.core.selection import Contest


@dataclass
class Race(Assignment):
    """The local layer and CMA-ES take turns. The next turn goes to the one whose last turn gained more per evaluation.

    If a layer proposes nothing, the other is asked. With more workers than a gradient can use, both work at once.
    Under constraints a descent may pass through worse points on its way, so the local layer always has the turn.
    """

    _stored = """
        turn together active turn_left declined_alone rates defeats turns gains spent
        since_gain since_cmaes_gain last_gain largest_gain
    """

    local: int
    """The place of the local layer among the layers."""
    cmaes: int
    """The place of CMA-ES."""
    head_start: int = 0
    """The evaluations that CMA-ES gets first."""
    cmaes_share: float = 0.0
    """The least share of the turns that CMA-ES gets."""

    def start(self, setup: Setup, layers: int, rng: np.random.Generator) -> None:
        super().start(setup, layers, rng)
        dim = len(setup.lower)
        self.turn = TUNING.turn_steps * (dim + TUNING.line_search_evals)
        """The evaluations in a turn."""
        self.together = setup.workers > dim
        self.active = self.cmaes if self.head_start else self.local
        """The layer that has the turn."""
        self.turn_left = self.head_start or TUNING.local_first_turns * self.turn
        self.declined_alone = False
        """Whether the active layer has just proposed nothing, and the other is still to be asked."""
        self.rates = np.full(layers, math.inf)
        """Each layer's gain per evaluation in its last turn. It is infinite at first, so that each gets a turn."""
        self.defeats = np.zeros(layers, np.int64)
        """How often each layer has lost the turn since it last kept it."""
        self.turns = np.zeros(layers, np.int64)
        self.gains, self.spent = np.zeros(layers), np.zeros(layers, np.int64)
        """Each layer's gains and evaluations in the current turn."""
        self.since_gain = self.since_cmaes_gain = 0
        """The evaluations since either layer last improved the best point, and since CMA-ES did."""
        self.last_gain, self.largest_gain = math.inf, 0.0

    def assign(self, view: View) -> list[Ints]:
        if view.record is not None and view.record.constraints.shape[1]:
            self.active = self.local
        elif self.turn_left <= 0:
            self._next_turn()
        targets = [NO_TARGETS] * self.layers
        for layer in (self.local, self.cmaes) if self.together or self.declined_alone else (self.active,):
            targets[layer] = view.order[:1]
        self.declined_alone = False
        return targets

    def declined(self, layers: list[int]) -> bool:
        self.declined_alone = len(layers) == 1
        return self.declined_alone

    def update(self, contest: Contest, winners: Ints, rows: Ints) -> None:
        """Charge each layer for its trials, and credit the gain to the layer that made the best one."""
        count, best = len(contest.layers), contest.values.argmin()
        finder, gain = contest.layers[best], float(contest.gains[best])
        self.turn_left -= count
        self.spent += np.bincount(contest.layers, minlength=self.layers)
        self.gains[finder] += gain
        self.since_cmaes_gain = 0 if gain and finder == self.cmaes else self.since_cmaes_gain + count
        self.since_gain = 0 if gain else self.since_gain + count
        if gain:
            self.last_gain, self.largest_gain = gain, max(self.largest_gain, gain)

    def has_converged(self) -> bool:
        """Whether the gains have dwindled to nothing, as they do at a minimum but not at an obstacle."""
        return self.last_gain < TUNING.converged_gain * self.largest_gain

    def _next_turn(self) -> None:
        active, waiting = self.active, self.cmaes if self.active == self.local else self.local
        self._close_turn(active, waiting)
        discount = TUNING.defeat_discount ** min(self.defeats[waiting], TUNING.max_defeats)
        least_share = self.cmaes_share if waiting == self.cmaes else TUNING.local_min_share
        if self.rates[waiting] * discount > self.rates[active]:
            self.defeats[active] += 1
            self.active = waiting
        elif self.turns[waiting] + 1 < least_share * (self.turns.sum() + 1):
            self.active = waiting
        else:
            self.defeats[active] = 0
        local_takes_over = self.active == waiting == self.local
        self.turn_left = self.turn * (TUNING.local_first_turns if local_takes_over else 1)

    def _close_turn(self, active: int, waiting: int) -> None:
        self.turns[active] += 1
        self.rates[active] = self.gains[active] / max(1, self.spent[active])
        if self.spent[waiting] > self.spent[active]:  # The waiting layer did most of the work, so its rate is news.
            self.rates[waiting] = self.gains[waiting] / self.spent[waiting]
        self.gains[:], self.spent[:] = 0, 0
