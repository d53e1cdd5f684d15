"""Ways to choose F and CR, and to learn them from success."""

import numpy as np

from mlcc_ray._support.jit import inner, loop
from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Bools, Floats, Ints
from mlcc_ray.core.kernels import Cell
from mlcc_ray.core.layer import Feedback
from mlcc_ray.core.stream import Stream, below, cauchy, normal, uniform

TERMINAL = -1.0
"""Marks a slot of a memory that gives CR = 0."""
Memory = tuple[Floats, Ints]
"""A `SuccessHistory` for kernels: its slots, and the cell that says which is next."""


@inner
def cauchy_F(stream: Stream, centre: float) -> float:
    """Cauchy around ``centre`` with scale 0.1, drawn until positive and capped at 1."""
    while True:
        F = cauchy(stream, centre, 0.1)
        if F > 0.0:
            return min(F, 1.0)


@inner
def normal_CR(stream: Stream, centre: float, deviation: float) -> float:
    return min(max(normal(stream, centre, deviation), 0.0), 1.0)


@inner
def normal_within_unit(stream: Stream, centre: float, deviation: float) -> float:
    """A normal draw, repeated until it lies in [0, 1]."""
    while True:
        value = normal(stream, centre, deviation)
        if 0.0 <= value <= 1.0:
            return value


@loop
def draw_from_slots(stream: Stream, slots: Floats, F: Floats, CR: Floats) -> None:
    for t in range(len(F)):
        slot = below(stream, len(slots))
        F[t] = cauchy_F(stream, slots[slot, 0])
        CR[t] = 0.0 if slots[slot, 1] < 0.0 else normal_CR(stream, slots[slot, 1], 0.1)


@inner
def weighted_means(F: Floats, CR: Floats, weights: Floats, equal: bool) -> tuple[float, float, float]:
    """The Lehmer mean of F, the arithmetic mean of CR and its Lehmer mean.

    A Lehmer mean is ``sum(w s^2) / sum(w s)``, which favours large values. With ``equal``, all positive weights are 1.
    Without any weight all are 0. If every weighted CR is 0, its Lehmer mean is ``TERMINAL``.
    """
    largest = 0.0
    for weight in weights:
        largest = max(largest, weight)
    if largest == 0.0:
        return 0.0, 0.0, 0.0
    total = f1 = f2 = c1 = c2 = 0.0
    for t in range(len(weights)):
        w = 1.0 if equal and weights[t] > 0.0 else weights[t] / largest
        total += w
        f1, f2 = f1 + w * F[t], f2 + w * F[t] * F[t]
        c1, c2 = c1 + w * CR[t], c2 + w * CR[t] * CR[t]
    return f2 / f1, c1 / total, c2 / c1 if c1 > 0.0 else TERMINAL


class SuccessHistory(Stateful):
    """SHADE's memory: slots of (F, CR) centres, overwritten in turn by the means of a generation's successes."""

    _stored = "slots next"
    next = Cell(int)

    def __init__(self, size: int, F: float, CR: float) -> None:
        self.slots = np.tile([float(F), float(CR)], (size, 1))
        self.next = 0

    def arrays(self) -> Memory:
        return self.slots, self.__dict__["next"]


@inner
def next_centres(memory: Memory) -> tuple[float, float]:
    """The F and CR of the slot whose turn it is."""
    slots, turn = memory
    return slots[turn[0], 0], slots[turn[0], 1]


@inner
def overwrite(memory: Memory, F: float, CR: float) -> None:
    """Put these centres into the slot whose turn it is."""
    slots, turn = memory
    slots[turn[0], 0], slots[turn[0], 1] = F, CR
    turn[0] = (turn[0] + 1) % len(slots)


@loop
def remember_means(memory: Memory, F: Floats, CR: Floats, gains: Floats, terminal: bool) -> None:
    """SHADE's update, or with ``terminal`` that of L-SHADE.

    There CR follows the Lehmer mean, and a slot whose successes all had CR = 0 gives 0 from then on.
    """
    mean_F, mean_CR, lehmer_CR = weighted_means(F, CR, gains, False)
    if terminal:
        mean_CR = TERMINAL if next_centres(memory)[1] == TERMINAL else lehmer_CR
    if mean_F > 0.0:
        overwrite(memory, mean_F, mean_CR)


class RunningMeans(Stateful):
    """JADE's memory: one centre each for F and CR, which move a tenth of the way to the successes' means."""

    _stored = "slots"

    def __init__(self, F: float, CR: float) -> None:
        self.slots = np.array([[F, CR]], dtype=float)

    def learn(self, F: Floats, CR: Floats, gains: Floats) -> None:
        move_means(self.slots, F, CR, gains)


@loop
def move_means(slots: Floats, F: Floats, CR: Floats, gains: Floats) -> None:
    mean_F, mean_CR, _ = weighted_means(F, CR, gains, True)
    if mean_F > 0.0:
        slots[0, 0], slots[0, 1] = 0.9 * slots[0, 0] + 0.1 * mean_F, 0.9 * slots[0, 1] + 0.1 * mean_CR


class Bimodal(Stateful):
    """CoBiDE's scheme: each member keeps its F and CR until they fail, then draws them around one of two modes."""

    _stored = "F CR"

    def __init__(self, stream: Stream, size: int) -> None:
        self.F, self.CR = np.empty(size), np.empty(size)
        redraw_bimodal(stream, self.F, self.CR, np.arange(size), np.zeros(size, dtype=bool))

    def learn(self, stream: Stream, feedback: Feedback) -> None:
        redraw_bimodal(stream, self.F, self.CR, feedback.targets, feedback.accepted)

    def keep(self, survivors: Ints) -> None:
        self.F, self.CR = self.F[survivors], self.CR[survivors]


@loop
def redraw_bimodal(stream: Stream, F: Floats, CR: Floats, targets: Ints, accepted: Bools) -> None:
    for t in range(len(targets)):
        if not accepted[t]:
            F[targets[t]] = cauchy_F(stream, 0.65 if uniform(stream) < 0.5 else 1.0)
            rate = cauchy(stream, 0.1 if uniform(stream) < 0.5 else 0.95, 0.1)
            CR[targets[t]] = 0.1 if rate <= 0.0 else min(rate, 1.0)
