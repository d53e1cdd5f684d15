"""IDE."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._checks import one_of
from mlcc_ray._types import Floats, Ints
from mlcc_ray.core.compiled import loop
from mlcc_ray.core.layer import Feedback, Setup, View
from mlcc_ray.core.stream import Stream, normal, uniform
from mlcc_ray.layers._base import CompiledLayer
from mlcc_ray.layers._donors import distinct_donors
from mlcc_ray.layers._operators import binomial, redraw, scatter, two_differences


@dataclass
class IDE(CompiledLayer):
    """DE whose parameters and guide depend on each member's rank (Tang, Dong and Liu 2015).

    ``v = x_o + F (x_g - x_o) + F (x_r2 - d)``. Good members take small steps, and poor ones large steps
    toward a superior guide g; ``d`` is a member with a few coordinates drawn anew. The origin o is the
    target until the search stalls, and a random member from then on. Keeps diversity for long, which
    suits multimodal problems. The three options take ``"released"``, the MLCC authors' program, or ``"printed"``.
    """

    min_population = 5

    operator: str = "released"
    """Released: the late origin is r1, and the target's rank decides who is superior. Printed: the late
    origin is one more donor, and its rank decides."""
    out_of_range: str = "released"
    """An F or CR outside [0, 1]. Released: use the centre of its distribution. Printed: draw again."""
    successes: str = "released"
    """What counts against stalling. Released: members improved by over 1e-8. Printed: all replaced ones."""

    def __post_init__(self) -> None:
        for option in ("operator", "out_of_range", "successes"):
            setattr(self, option, one_of(option, getattr(self, option), ["released", "printed"]))

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.late = False
        self.stalled = 0
        self.generation = 0
        self.size = setup.population_size

    def propose(self, view: View, targets: Ints) -> Floats:
        x, stream, lower, upper = view.population, self.stream, self.setup.lower, self.setup.upper
        self.generation, self.size = view.generation, len(x)
        superior = 0.1 + 0.9 * 10 ** (5 * (min(view.generation / self.setup.generations, 1) - 1))
        printed = self.operator == "printed"
        donors = distinct_donors(stream, targets, len(x), 4 if printed and self.late else 3, True)
        origins = donors[3 if printed else 0] if self.late else targets
        guides = donors[0].copy()
        _guide_inferiors(stream, guides, view.order, view.ranks, origins if printed else targets, superior)
        self.F, self.CR = self.parameters(view, origins, targets)
        trials = x.take(donors[2], 0)
        scatter(stream, trials, 0.1 * superior, lower, upper)
        two_differences(trials, x, origins, self.F, guides, self.F, donors[1])
        binomial(stream, trials, x, targets, self.CR)
        redraw(stream, trials, lower, upper)
        return trials

    def parameters(self, view: View, origins: Ints, targets: Ints) -> tuple[Floats, Floats]:
        F, CR = np.empty(len(targets)), np.empty(len(targets))
        _by_rank(self.stream, F, view.ranks, origins, self.out_of_range == "printed")
        _by_rank(self.stream, CR, view.ranks, targets, self.out_of_range == "printed")
        return F, CR

    def learn(self, feedback: Feedback) -> None:
        if self.late:
            return
        gains = feedback.improvements
        count = len(gains) if self.successes == "printed" else np.count_nonzero(gains > 1e-8)
        patience = self.setup.generations / 10
        poor = count <= (0 if self.generation < 5 * patience else 0.1 * self.size)
        self.stalled = self.stalled + 1 if poor else 0
        self.late = self.stalled >= patience


@loop
def _guide_inferiors(stream: Stream, guides: Ints, order: Ints, ranks: Ints, judged: Ints, superior: float) -> None:
    """Where the judged member is not among the share ``superior``, make one who is the guide."""
    size = len(order)
    for t in range(len(guides)):
        leader = order[min(int(uniform(stream) * superior * size), size - 1)]
        guides[t] = guides[t] if ranks[judged[t]] + 1 < superior * size else leader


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
