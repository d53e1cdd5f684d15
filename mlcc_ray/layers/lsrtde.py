"""L-SRTDE's layer."""

import math
from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.jit import inner, loop
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import Feedback, Setup, View
from mlcc_ray.core.stream import Stream, below, uniform
from mlcc_ray.layers.shared.base import CompiledLayer
from mlcc_ray.layers.shared.operators import cross, redraw, room_for_draws
from mlcc_ray.layers.shared.parameters import SuccessHistory, normal_CR, normal_within_unit


class RateHistory(SuccessHistory):
    """F becomes the Lehmer mean of the successes, and CR moves halfway to theirs."""

    def centres(self, mean_F: float, mean_CR: float, lehmer_CR: float) -> tuple[float, float]:
        return mean_F, (self.slots[self.next, 1] + lehmer_CR) / 2


@dataclass
class LSRTDE(CompiledLayer):
    """F and greed follow the last generation's success rate (Stanovov and Semenkin 2024).

    ``v = x_i + F (e_a - x_i) + F (x_b - e_c)``, where e is the elite, a is among its best, and b is drawn
    by rank. Meant for ``survival=WinnerQueue()``; under other rules the elite is the population. The
    author's program draws targets at random and selects after each trial; here each assigned member is
    a target once, and a generation is one batch. That program also draws a again if it has the target's row number.
    """

    _stored = "memory success_rate F CR"
    label = "l-srtde"

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.memory = RateHistory(5, 1.0, 1.0)
        self.success_rate = 0.5

    def propose(self, view: View, targets: Ints) -> Floats:
        elite = view.population.take(view.order, 0) if view.elite is None else view.elite
        self.F, self.CR = np.empty(len(targets)), np.empty(len(targets))
        trials = self.blank(targets)
        self.mutate(trials, view, elite, targets)
        lower, upper = self.setup.lower, self.setup.upper
        _make_trials(self.stream, trials, view.population, targets, self.CR, lower, upper, room_for_draws(trials))
        return trials

    def mutate(self, v: Floats, view: View, elite: Floats, targets: Ints) -> None:
        """Fill ``v`` with mutants, and ``self.F`` and ``self.CR`` with their parameters."""
        size = len(view.order)
        leaders = max(2, int(0.7 * size * math.exp(-7 * self.success_rate)))
        centre = 0.4 + 0.25 * math.tanh(5 * self.success_rate)
        x, slots = view.population, self.memory.slots
        _mutate(self.stream, v, self.F, self.CR, x, elite, view.order, targets, leaders, centre, slots)

    def learn(self, feedback: Feedback) -> None:
        self.success_rate = int(np.count_nonzero(feedback.accepted)) / len(feedback.accepted)
        self.memory.learn(self.F, self.CR, feedback.gains)


@loop
def _mutate(
    stream: Stream, v: Floats, F: Floats, CR: Floats, x: Floats, elite: Floats, order: Ints, targets: Ints,
    leaders: int, centre: float, slots: Floats,
) -> None:  # fmt: skip
    size = len(x)
    for t in range(len(v)):
        a = b = c = below(stream, leaders)
        while b == a:  # The weight of a rank is exp(-3 rank / NP).
            b = order[int(-size / 3 * math.log(1.0 - uniform(stream) * (1.0 - math.exp(-3.0))))]
        while (c == a) | (c == b):
            c = below(stream, size)
        factor = F[t] = normal_within_unit(stream, centre, 0.02)
        CR[t] = normal_CR(stream, slots[below(stream, len(slots)), 1], 0.05)
        own, ahead, plus, minus = x[targets[t]], elite[a], x[b], elite[c]
        for j in range(len(own)):
            v[t, j] = own[j] + factor * (ahead[j] - own[j] + (plus[j] - minus[j]))


@loop
def _make_trials(
    stream: Stream, v: Floats, x: Floats, targets: Ints, CR: Floats, lower: Floats, upper: Floats, words: Stream
) -> None:
    cross(stream, v, x, targets, CR, True, words)
    redraw(stream, v, lower, upper)
    _measure_crossover(CR, v, x, targets, lower, upper)


@inner
def _measure_crossover(CR: Floats, trials: Floats, x: Floats, targets: Ints, lower: Floats, upper: Floats) -> None:
    """Replace CR by the share of the free coordinates that really changed, and at least one."""
    free = 0
    for j in range(len(lower)):
        free += lower[j] < upper[j]
    for t in range(len(trials)):
        own, changed = x[targets[t]], 0
        for j in range(len(own)):
            changed += trials[t, j] != own[j]
        CR[t] = max(changed, 1) / max(free, 1)
