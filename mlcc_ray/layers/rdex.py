"""RDEx's layer."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.checks import real_number
from mlcc_ray._support.jit import inner, loop
from mlcc_ray._support.types import Bools, Floats, Ints
from mlcc_ray.core.layer import Feedback, Setup, View
from mlcc_ray.core.stream import Stream, below, cauchy, uniform
from mlcc_ray.layers.lsrtde import LSRTDE
from mlcc_ray.layers.shared.operators import midpoint
from mlcc_ray.layers.shared.parameters import cauchy_F, normal_CR

ORDERED_FROM = 0.7
"""The share of the budget after which ordered trials begin."""
USUAL_ORDERED_RATE = 0.7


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

    perturbation: float = 0.4
    """The chance that a trial's coordinates from the target are perturbed."""

    def __post_init__(self) -> None:
        super().__post_init__()
        real_number("perturbation", self.perturbation, 0, 1)

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.ordered_rate = USUAL_ORDERED_RATE

    def propose(self, view: View, targets: Ints) -> Floats:
        trials, lower, upper = super().propose(view, targets), self.setup.lower, self.setup.upper
        if self.perturbation:
            _perturb(self.stream, trials, view.population, targets, float(self.perturbation), lower, upper)
            midpoint(trials, view.population, targets, lower, upper)
        return trials

    def mutate(self, v: Floats, view: View, elite: Floats, targets: Ints) -> None:
        super().mutate(v, view, elite, targets)
        self.ordered = None
        if view.progress >= ORDERED_FROM:
            self.ordered = self.rng.random(len(targets)) < self.ordered_rate
            leaders = max(2, int(0.17 * (1 - 0.5 * view.progress) * len(elite)))
            elite_values = view.values[view.order] if view.elite_values is None else view.elite_values
            _mutate_ordered(
                self.stream, v, self.F, self.CR, self.ordered, view.population, view.values, view.order,
                elite, elite_values, targets, leaders, self.memory.slots,
            )  # fmt: skip

    def learn(self, feedback: Feedback) -> None:
        super().learn(feedback)
        if self.ordered is not None:
            plain, ordered = _gains_by_kind(feedback.gains, self.ordered)
            self.ordered_rate = ordered / (ordered + plain) if ordered and plain else USUAL_ORDERED_RATE


@loop
def _gains_by_kind(gains: Floats, is_ordered: Bools) -> tuple[float, float]:
    plain = ordered = 0.0
    for t in range(len(gains)):
        plain, ordered = (plain, ordered + gains[t]) if is_ordered[t] else (plain + gains[t], ordered)
    return plain, ordered


@inner
def _ranked(stream: Stream, size: int, limit: int) -> int:
    """A rank below ``limit``, with weight ``size - rank``."""
    while True:
        rank = below(stream, limit)
        if below(stream, size) >= rank:
            return rank


@loop
def _mutate_ordered(
    stream: Stream, v: Floats, F: Floats, CR: Floats, ordered: Bools, x: Floats, values: Floats, order: Ints,
    elite: Floats, elite_values: Floats, targets: Ints, leaders: int, slots: Floats,
) -> None:  # fmt: skip
    """For the trials marked ``ordered``: ``v = x_i + F (best - x_i) + F (middle - worst)`` of three donors."""
    size = len(x)
    for t in range(len(v)):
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
        plus, minus = (x[b], elite[c]) if values[b] <= elite_values[c] else (elite[c], x[b])
        own, ahead = x[targets[t]], elite[a]
        for j in range(len(own)):
            v[t, j] = own[j] + factor * (ahead[j] - own[j] + (plus[j] - minus[j]))


@loop
def _perturb(stream: Stream, v: Floats, x: Floats, targets: Ints, chance: float, lower: Floats, upper: Floats) -> None:
    for t in range(len(v)):
        if uniform(stream) < chance:
            for j in range(len(lower)):
                if v[t, j] == x[targets[t], j]:
                    v[t, j] = cauchy(stream, v[t, j], (upper[j] - lower[j]) / 2000)
