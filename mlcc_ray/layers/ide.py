"""IDE."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.checks import one_of
from mlcc_ray._support.copying import copy_into
from mlcc_ray._support.jit import loop
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import Feedback, Setup, View
from mlcc_ray.core.stream import Stream, normal, uniform
from mlcc_ray.layers.shared.base import CompiledLayer
from mlcc_ray.layers.shared.donors import fill_distinct
from mlcc_ray.layers.shared.operators import cross, redraw, room_for_draws, scatter, two_differences

R1, R2, R3, R4, ORIGIN, GUIDE = range(6)
"""The rows of a cast: the members that make up each trial."""


@dataclass
class IDE(CompiledLayer):
    """DE whose parameters and guide depend on each member's rank (Tang, Dong and Liu 2015).

    ``v = x_o + F (x_g - x_o) + F (x_r2 - d)``. Good members take small steps, and poor ones large steps
    toward a superior guide g; ``d`` is a member with a few coordinates drawn anew. The origin o is the
    target until the search stalls, and a random member from then on. Keeps diversity for long, which
    suits multimodal problems. The three options take ``"released"``, the MLCC authors' program, or ``"printed"``.
    """

    _stored = "late stalled generation size F CR"
    min_population = 5

    operator: str = "released"
    """Released: the late origin is r1, and the target's rank decides who is superior. Printed: the late
    origin is one more donor, and its rank decides."""
    out_of_range: str = "released"
    """An F or CR outside [0, 1]. Released: use the centre of its distribution. Printed: draw again."""
    successes: str = "released"
    """What counts against stalling. Released: members improved by over 1e-8. Printed: all replaced ones."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for option in ("operator", "out_of_range", "successes"):
            setattr(self, option, one_of(option, getattr(self, option), ["released", "printed"]))

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.late = False
        self.stalled = 0
        self.generation = 0
        self.size = setup.population_size

    def propose(self, view: View, targets: Ints) -> Floats:
        self.generation, self.size = view.generation, len(view.order)
        # ps = 0.1 + 0.9 * 10^(5 (G / Gmax - 1)), the share of the members that are superior.
        superior = 0.1 + 0.9 * 10 ** (5 * (min(view.generation / self.setup.generations, 1) - 1))
        cast, trials = np.empty((6, len(targets)), np.int64), self.blank(targets)
        _draw_cast(self.stream, cast, view.order, view.ranks, targets, superior, self.late, self.operator == "printed")
        self.F, self.CR = self.parameters(view, cast[ORIGIN], targets)
        _make_trials(
            self.stream, trials, view.population, targets, cast, self.F, self.CR, 0.1 * superior,
            self.setup.lower, self.setup.upper, room_for_draws(trials),
        )  # fmt: skip
        return trials

    def parameters(self, view: View, origins: Ints, targets: Ints) -> tuple[Floats, Floats]:
        F, CR = np.empty(len(targets)), np.empty(len(targets))
        _draw_parameters(self.stream, F, CR, view.ranks, origins, targets, self.out_of_range == "printed")
        return F, CR

    def learn(self, feedback: Feedback) -> None:
        if self.late:
            return
        count = _count_above(feedback.improvements, -1.0 if self.successes == "printed" else 1e-8)
        patience = self.setup.generations / 10  # T, which is 1000 D / NP at the paper's budget.
        poor = count <= (0 if self.generation < 5 * patience else 0.1 * self.size)
        self.stalled = self.stalled + 1 if poor else 0
        self.late = self.stalled >= patience


@loop
def _draw_cast(
    stream: Stream, cast: Ints, order: Ints, ranks: Ints, targets: Ints, superior: float, late: bool, printed: bool
) -> None:
    """Draw each trial's members. One who is among the share ``superior`` is guided by r1, others by one who is."""
    size = len(order)
    fill_distinct(stream, targets, size, True, cast[: 4 if printed and late else 3])
    for t in range(len(targets)):
        origin = cast[ORIGIN, t] = cast[R4 if printed else R1, t] if late else targets[t]
        leader = order[min(int(uniform(stream) * superior * size), size - 1)]
        judged = origin if printed else targets[t]
        cast[GUIDE, t] = cast[R1, t] if ranks[judged] + 1 < superior * size else leader


@loop
def _make_trials(
    stream: Stream, v: Floats, x: Floats, targets: Ints, cast: Ints, F: Floats, CR: Floats, disturbance: float,
    lower: Floats, upper: Floats, words: Stream,
) -> None:  # fmt: skip
    for t in range(len(v)):
        copy_into(v[t], x[cast[R3, t]])
    scatter(stream, v, disturbance, lower, upper)
    two_differences(v, x, cast[ORIGIN], F, cast[GUIDE], F, cast[R2])
    cross(stream, v, x, targets, CR, True, words)
    redraw(stream, v, lower, upper)


@loop
def _count_above(gains: Floats, threshold: float) -> int:
    count = 0
    for gain in gains:
        count += gain > threshold
    return count


@loop
def _draw_parameters(
    stream: Stream, F: Floats, CR: Floats, ranks: Ints, origins: Ints, targets: Ints, again: bool
) -> None:
    _by_rank(stream, F, ranks, origins, again)
    _by_rank(stream, CR, ranks, targets, again)


@loop
def _by_rank(stream: Stream, values: Floats, ranks: Ints, members: Ints, draw_again: bool) -> None:
    """Normal draws in [0, 1] around rank / NP, with ranks counted from 1."""
    for t in range(len(members)):
        centre = (ranks[members[t]] + 1) / len(ranks)
        while True:
            value = normal(stream, centre, 0.1)
            if 0.0 <= value <= 1.0 or not draw_again:
                break
        values[t] = value if 0.0 <= value <= 1.0 else centre
