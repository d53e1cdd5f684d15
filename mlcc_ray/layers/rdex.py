"""RDEx's layer."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.checks import real_number
from mlcc_ray._support.jit import inner, loop, spliced
from mlcc_ray._support.types import Bools, Floats, Ints
from mlcc_ray.core.kernels import Call, Cell, KernelFeedback, KernelTrials, KernelView
from mlcc_ray.core.layer import Setup
from mlcc_ray.core.stream import Stream, below, cauchy, uniform
from mlcc_ray.layers.lsrtde import LSRTDE, elite_points, learn_rates, make_trials, mutate
from mlcc_ray.layers.shared.operators import midpoint
from mlcc_ray.layers.shared.parameters import Memory, cauchy_F, normal_CR

ORDERED_FROM = 0.7
"""The share of the budget after which ordered trials begin."""
USUAL_ORDERED_RATE = 0.7
_NONE_ORDERED = np.empty(0, bool)


@dataclass
class RDEx(LSRTDE):
    """L-SRTDE with Cauchy perturbation and, late in the run, donors ordered by value (Tao et al. 2025).

    Departs from the authors' program as :class:`LSRTDE` does, and in two more ways. A perturbed coordinate
    is kept in the box. The perturbation's scale is 0.1 there, on a box 200 wide; here it is that share of
    each variable's width, so that it does not depend on units.
    """

    _stored = "ordered_rate ordered"
    label = "rdex"
    per_trial = ("F", "CR", "ordered")
    ordered_rate = Cell(float)

    perturbation: float = 0.4
    """The chance that a trial's coordinates from the target are perturbed."""

    def __post_init__(self) -> None:
        super().__post_init__()
        real_number("perturbation", self.perturbation, 0, 1)

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.ordered_rate = USUAL_ORDERED_RATE

    def draw_for_kernel(self, count: int, progress: float) -> bool:
        before = self._ordered()
        self.ordered = self.rng.random(count) < self.ordered_rate if progress >= ORDERED_FROM else None
        return self._ordered() is not before

    def proposal_kernel(self) -> Call:
        return _propose, (*super().proposal_kernel()[1], self._ordered(), float(self.perturbation))

    def learning_kernel(self) -> Call:
        return _learn, (*super().learning_kernel()[1], self._ordered(), self.__dict__["ordered_rate"])

    def _ordered(self) -> Bools:
        """Which of the latest trials are ordered. It is empty before ordered trials begin."""
        ordered = getattr(self, "ordered", None)
        return _NONE_ORDERED if ordered is None else ordered


@loop
def _propose(
    view: KernelView, trials: KernelTrials, stream: Stream, slots: Floats, success_rate: Floats, ordered: Bools,
    perturbation: float,
) -> None:  # fmt: skip
    mutate(view, trials, stream, slots, success_rate[0])
    _mutate_ordered(view, trials, stream, slots, ordered)
    make_trials(view, trials, stream)
    if perturbation:
        _perturb(stream, trials.points, view.population, trials.targets, perturbation, view.lower, view.upper)
        midpoint(trials.points, view.population, trials.targets, view.lower, view.upper)


@loop
def _learn(feedback: KernelFeedback, memory: Memory, success_rate: Floats, is_ordered: Bools, rate: Floats) -> None:
    learn_rates(feedback, memory, success_rate)
    if len(is_ordered):
        gains, plain, ordered = feedback.gains, 0.0, 0.0
        for t in range(len(gains)):
            plain, ordered = (plain, ordered + gains[t]) if is_ordered[t] else (plain + gains[t], ordered)
        rate[0] = ordered / (ordered + plain) if ordered and plain else USUAL_ORDERED_RATE


@inner
def _ranked(stream: Stream, size: int, limit: int) -> int:
    """A rank below ``limit``, with weight ``size - rank``."""
    while True:
        rank = below(stream, limit)
        if below(stream, size) >= rank:
            return rank


@spliced
def _mutate_ordered(view: KernelView, trials: KernelTrials, stream: Stream, slots: Floats, ordered: Bools) -> None:
    """For the trials marked ``ordered``: ``v = x_i + F (best - x_i) + F (middle - worst)`` of three donors."""
    v, F, CR, x, order, size = trials.points, trials.F, trials.CR, view.population, view.order, len(view.order)
    leaders = max(2, int(0.17 * (1 - 0.5 * view.progress) * (len(view.elite) or size)))
    for t in range(len(ordered)):
        if not ordered[t]:
            continue
        a = b = c = _ranked(stream, size, leaders)
        while b == a:
            b = order[_ranked(stream, size, size)]
        while (c == a) | (c == b):
            c = _ranked(stream, size, size)
        slot = below(stream, len(slots) + 1)
        factor = F[t] = cauchy_F(stream, slots[slot, 0] if slot < len(slots) else 0.9)
        CR[t] = normal_CR(stream, slots[slot, 1] if slot < len(slots) else 0.9, 0.1)
        a, c = min(a, c), max(a, c)
        # Only the worst of the three is subtracted, so the order of the other two does not matter.
        own, (ahead, third) = x[trials.targets[t]], elite_points(view, a, c)
        value = view.elite_values[c] if len(view.elite) else view.values[order[c]]
        plus, minus = (x[b], third) if view.values[b] <= value else (third, x[b])
        for j in range(len(own)):
            v[t, j] = own[j] + factor * (ahead[j] - own[j] + (plus[j] - minus[j]))


@spliced
def _perturb(stream: Stream, v: Floats, x: Floats, targets: Ints, chance: float, lower: Floats, upper: Floats) -> None:
    for t in range(len(v)):
        if uniform(stream) < chance:
            for j in range(len(lower)):
                if v[t, j] == x[targets[t], j]:
                    v[t, j] = cauchy(stream, v[t, j], (upper[j] - lower[j]) / 2000)
