"""L-SRTDE's layer."""

import math
from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.jit import inner, loop, spliced
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.kernels import Call, Cell, KernelFeedback, KernelLayer, KernelTrials, KernelView
from mlcc_ray.core.layer import Setup
from mlcc_ray.core.stream import Stream, below, uniform
from mlcc_ray.layers.shared.base import CompiledLayer
from mlcc_ray.layers.shared.operators import cross_trials, redraw
from mlcc_ray.layers.shared.parameters import (
    Memory,
    SuccessHistory,
    next_centres,
    normal_CR,
    normal_within_unit,
    overwrite,
    weighted_means,
)


@dataclass
class LSRTDE(CompiledLayer, KernelLayer):
    """F and greed follow the last generation's success rate (Stanovov and Semenkin 2024).

    ``v = x_i + F (e_a - x_i) + F (x_b - e_c)``, where e is the elite, a is among its best, and b is drawn
    by rank. Meant for ``survival=WinnerQueue()``; under other rules the elite is the population. The
    author's program draws targets at random and selects after each trial; here each assigned member is
    a target once, and a generation is one batch. That program also draws a again if it has the target's row number.
    """

    _stored = "memory success_rate"
    label = "l-srtde"
    success_rate = Cell(float)

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.memory = SuccessHistory(5, 1.0, 1.0)
        self.success_rate = 0.5

    def proposal_kernel(self) -> Call:
        return _propose, (self.stream, self.memory.slots, self.__dict__["success_rate"])

    def learning_kernel(self) -> Call:
        return learn_rates, (self.memory.arrays(), self.__dict__["success_rate"])


@loop
def _propose(view: KernelView, trials: KernelTrials, stream: Stream, slots: Floats, success_rate: Floats) -> None:
    mutate(view, trials, stream, slots, success_rate[0])
    make_trials(view, trials, stream)


@loop
def learn_rates(feedback: KernelFeedback, memory: Memory, success_rate: Floats) -> None:
    """In the history, F becomes the Lehmer mean of the successes, and CR moves halfway to theirs."""
    successes = 0
    for accepted in feedback.accepted:
        successes += accepted
    success_rate[0] = successes / len(feedback.accepted)
    mean_F, _, lehmer_CR = weighted_means(feedback.F, feedback.CR, feedback.gains, False)
    if mean_F > 0.0:
        overwrite(memory, mean_F, (next_centres(memory)[1] + lehmer_CR) / 2)


@inner
def elite_points(view: KernelView, a: int, c: int) -> tuple[Floats, Floats]:
    """The points of two ranks in the elite, or in the population if there is none."""
    if len(view.elite):
        return view.elite[a], view.elite[c]
    return view.population[view.order[a]], view.population[view.order[c]]


@spliced
def mutate(view: KernelView, trials: KernelTrials, stream: Stream, slots: Floats, success_rate: float) -> None:
    """Fill the trials with mutants and their parameters."""
    v, F, CR, x, order, size = trials.points, trials.F, trials.CR, view.population, view.order, len(view.order)
    leaders = max(2, int(0.7 * size * math.exp(-7 * success_rate)))
    centre = 0.4 + 0.25 * math.tanh(5 * success_rate)
    for t in range(len(v)):
        a = b = c = below(stream, leaders)
        while b == a:  # The weight of a rank is exp(-3 rank / NP).
            b = order[int(-size / 3 * math.log(1.0 - uniform(stream) * (1.0 - math.exp(-3.0))))]
        while (c == a) | (c == b):
            c = below(stream, size)
        factor = F[t] = normal_within_unit(stream, centre, 0.02)
        CR[t] = normal_CR(stream, slots[below(stream, len(slots)), 1], 0.05)
        own, plus, (ahead, minus) = x[trials.targets[t]], x[b], elite_points(view, a, c)
        for j in range(len(own)):
            v[t, j] = own[j] + factor * (ahead[j] - own[j] + (plus[j] - minus[j]))


@spliced
def make_trials(view: KernelView, trials: KernelTrials, stream: Stream) -> None:
    cross_trials(stream, trials, view.population)
    redraw(stream, trials.points, view.lower, view.upper)
    _measure_crossover(trials.CR, trials.points, view.population, trials.targets, view.lower, view.upper)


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
