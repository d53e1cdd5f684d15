"""SaDE."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.jit import loop
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import Feedback, Setup, View
from mlcc_ray.core.stream import Stream, below, uniform
from mlcc_ray.layers.shared.base import CompiledLayer
from mlcc_ray.layers.shared.donors import distinct_donors
from mlcc_ray.layers.shared.operators import binomial, by_recipe, redraw
from mlcc_ray.layers.shared.parameters import normal_within_unit

LEARNING_PERIOD = 50
# Row 0 of the cast is the target, rows 1 to 5 are donors, and row 6 is the best member.
# The recipes: eq. 1, eq. 5 with a second difference, eq. 3, and current-to-rand/1.
RECIPES = np.array([[1, 0, 0, 2, 3, 0, 0], [0, 6, 0, 1, 2, 3, 4], [1, 0, 0, 2, 3, 4, 5], [0, 1, 0, 2, 3, 0, 0]])
CURRENT_TO_RAND = 3


@dataclass
class SaDE(CompiledLayer):
    """Four strategies, used in proportion to their recent success (Qin, Huang and Suganthan 2009).

    They are rand/1, current-to-best/2, rand/2 and current-to-rand/1, each with CR around the median of
    its own successes. Follows the authors' program, in which a donor may be the target.
    """

    _stored = "chances centres good_CR good_counts record rounds strategies CR F"
    min_population = 5
    per_trial = ("F", "CR", "strategies")

    adapt_CR: bool = True
    """If false, CR stays centred on 0.5. The MLCC paper's results for SaDE fit that, not the original."""

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.chances = np.full(len(RECIPES), 0.25)
        self.centres = np.full(len(RECIPES), 0.5)
        self.good_CR = [np.empty(0) for _ in RECIPES]
        self.good_counts: list[list[int]] = [[] for _ in RECIPES]  # good_CR's entries by generation
        self.record = np.zeros((LEARNING_PERIOD, len(RECIPES), 2))  # rejected and accepted trials
        self.rounds = 0

    def propose(self, view: View, targets: Ints) -> Floats:
        x = view.population
        self.rounds += 1
        if self.rounds >= LEARNING_PERIOD and self.adapt_CR:
            self._move_centres()
        self.strategies, self.CR = np.empty_like(targets), np.empty(len(targets))
        _deal(self.stream, self.chances, self.centres, self.strategies, self.CR)
        self.F = self.rng.normal(0.5, 0.3, len(targets))
        cast = np.empty((7, len(targets)), np.int64)
        cast[0], cast[1:6], cast[6] = (
            targets,
            distinct_donors(self.stream, targets, len(x), 5, False),
            view.order[0],
        )
        uncrossed = self.strategies == CURRENT_TO_RAND
        trials = self.blank(targets)
        by_recipe(trials, x, cast, RECIPES, self.strategies, np.where(uncrossed, self.rng.random(), self.F), self.F)
        binomial(self.stream, trials, x, targets, np.maximum(self.CR, uncrossed))
        redraw(self.stream, trials, self.setup.lower, self.setup.upper)
        return trials

    def _move_centres(self) -> None:
        for k, counts in enumerate(self.good_counts):
            if counts:
                ordered = np.sort(self.good_CR[k])
                self.centres[k] = (ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2
                self.good_CR[k] = self.good_CR[k][counts.pop(0) :]
            else:
                self.centres[k] = self.rng.random()

    def learn(self, feedback: Feedback) -> None:
        outcomes = 2 * self.strategies + feedback.accepted
        tally = np.bincount(outcomes, minlength=2 * len(RECIPES)).reshape(-1, 2)
        self.record[self.rounds % LEARNING_PERIOD] = tally
        for k, count in enumerate(tally[:, 1].tolist()):
            if count and self.adapt_CR:
                self.good_CR[k] = np.concatenate([self.good_CR[k], self.CR[outcomes == 2 * k + 1]])
                self.good_counts[k].append(count)
        if self.rounds >= LEARNING_PERIOD:
            rates = [won / max(won + lost, 1) + 0.01 for lost, won in self.record.sum(axis=0).tolist()]
            self.chances = np.array(rates) / sum(rates)


@loop
def _deal(stream: Stream, chances: Floats, centres: Floats, strategies: Ints, CR: Floats) -> None:
    """Strategies by stochastic universal sampling, shuffled, and a CR around each one's centre."""
    count = len(strategies)
    offset, k, reach = uniform(stream), 0, chances[0]
    for t in range(count):
        while (offset + t) / count >= reach and k < len(chances) - 1:
            k += 1
            reach += chances[k]
        place = below(stream, t + 1)
        strategies[t] = strategies[place]
        strategies[place] = k
    for t in range(count):
        CR[t] = normal_within_unit(stream, centres[strategies[t]], 0.1)
