"""IDE."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.checks import one_of
from mlcc_ray._support.copying import copy_into
from mlcc_ray._support.jit import inner, loop, spliced
from mlcc_ray._support.types import Bools, Floats, Ints
from mlcc_ray.core.kernels import Call, Cell, KernelFeedback, KernelLayer, KernelTrials, KernelView
from mlcc_ray.core.layer import Setup
from mlcc_ray.core.stream import Stream, normal, uniform
from mlcc_ray.layers.shared.base import CompiledLayer
from mlcc_ray.layers.shared.donors import fill_distinct
from mlcc_ray.layers.shared.operators import cross_trials, redraw, scatter, two_differences

R1, R2, R3, R4, ORIGIN, GUIDE = range(6)
"""The rows of a cast: the members that make up each trial."""
Stage = tuple[Bools, Ints, Ints, Ints, int, float]
"""IDE's stage for kernels: the cells late, stalled, generation and size; Gmax; and the base of ps."""


@dataclass
class IDE(CompiledLayer, KernelLayer):
    """DE whose parameters and guide depend on each member's rank (Tang, Dong and Liu 2015).

    ``v = x_o + F (x_g - x_o) + F (x_r2 - d)``. Good members take small steps, and poor ones large steps
    toward a superior guide g; ``d`` is a member with a few coordinates drawn anew. The origin o is the
    target until the search stalls, and a random member from then on. Keeps diversity for long, which
    suits multimodal problems. The three options take ``"released"``, the MLCC authors' program, or ``"printed"``.
    """

    _stored = "late stalled generation size"
    min_population = 5
    late = Cell(bool)
    stalled, generation, size = Cell(int), Cell(int), Cell(int)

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

    def stage_arrays(self) -> Stage:
        """The base 10 is an argument, or the compiler could swap ``pow`` for ``exp10``, which rounds differently."""
        cells = self.__dict__
        return cells["late"], cells["stalled"], cells["generation"], cells["size"], int(self.setup.generations), 10.0

    def least_gain(self) -> float:
        """A replacement counts against stalling if it gains more than this."""
        return -1.0 if self.successes == "printed" else 1e-8

    def proposal_kernel(self) -> Call:
        return _propose, (self.stream, self.stage_arrays(), self.operator == "printed", self.out_of_range == "printed")

    def learning_kernel(self) -> Call:
        return _learn, (self.stage_arrays(), self.least_gain())


@loop
def _propose(view: KernelView, trials: KernelTrials, stream: Stream, stage: Stage, printed: bool, again: bool) -> None:
    superior = draw_cast(view, trials, stream, stage, printed)
    _by_rank(stream, trials.F, view.ranks, trials.donors[ORIGIN], again)
    _by_rank(stream, trials.CR, view.ranks, trials.targets, again)
    make_trials(view, trials, stream, superior)


@loop
def _learn(feedback: KernelFeedback, stage: Stage, least_gain: float) -> None:
    successes = 0
    for gain in feedback.improvements:
        successes += gain > least_gain
    watch_for_stalling(stage, successes)


@spliced
def draw_cast(view: KernelView, trials: KernelTrials, stream: Stream, stage: Stage, printed: bool) -> float:
    """Draw each trial's members, and return ps, the share of the members that are superior.

    A superior member is guided by r1, and any other by a superior one.
    """
    is_late, _, generation, members, generations, ten = stage
    order, targets, cast, late, size = view.order, trials.targets, trials.donors, is_late[0], len(view.order)
    generation[0], members[0] = view.generation, size
    superior: float = 0.1 + 0.9 * ten ** (5 * (min(view.generation / generations, 1.0) - 1))
    fill_distinct(stream, targets, size, True, cast[: 4 if printed and late else 3])
    for t in range(len(targets)):
        origin = cast[ORIGIN, t] = cast[R4 if printed else R1, t] if late else targets[t]
        leader = order[min(int(uniform(stream) * superior * size), size - 1)]
        judged = origin if printed else targets[t]
        cast[GUIDE, t] = cast[R1, t] if view.ranks[judged] + 1 < superior * size else leader
    return superior


@spliced
def make_trials(view: KernelView, trials: KernelTrials, stream: Stream, superior: float) -> None:
    v, x, cast = trials.points, view.population, trials.donors
    for t in range(len(v)):
        copy_into(v[t], x[cast[R3, t]])
    scatter(stream, v, 0.1 * superior, view.lower, view.upper)
    two_differences(v, x, cast[ORIGIN], trials.F, cast[GUIDE], trials.F, cast[R2])
    cross_trials(stream, trials, x)
    redraw(stream, v, view.lower, view.upper)


@spliced
def watch_for_stalling(stage: Stage, successes: int) -> None:
    """Enter the late stage, for good, after enough generations in a row with few successes."""
    late, stalled, generation, size, generations, _ = stage
    if not late[0]:
        patience = generations / 10  # T, which is 1000 D / NP at the paper's budget.
        poor = successes <= (0 if generation[0] < 5 * patience else 0.1 * size[0])
        stalled[0] = stalled[0] + 1 if poor else 0
        late[0] = stalled[0] >= patience


@inner
def _by_rank(stream: Stream, values: Floats, ranks: Ints, members: Ints, draw_again: bool) -> None:
    """Normal draws in [0, 1] around rank / NP, with ranks counted from 1."""
    for t in range(len(values)):
        centre = (ranks[members[t]] + 1) / len(ranks)
        while True:
            value = normal(stream, centre, 0.1)
            if 0.0 <= value <= 1.0 or not draw_again:
                break
        values[t] = value if 0.0 <= value <= 1.0 else centre
