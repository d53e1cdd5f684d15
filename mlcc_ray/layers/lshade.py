"""L-SHADE's layer."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.checks import real_number
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import Feedback, Setup, View
from mlcc_ray.layers.shade import SHADE
from mlcc_ray.layers.shared.parameters import TERMINAL, SuccessHistory


class TerminalHistory(SuccessHistory):
    """CR follows the Lehmer mean, and a slot whose successes all had CR = 0 gives 0 from then on."""

    def centres(self, mean_F: float, mean_CR: float, lehmer_CR: float) -> tuple[float, float]:
        return mean_F, TERMINAL if self.slots[self.next, 1] == TERMINAL else lehmer_CR


@dataclass
class LSHADE(SHADE):
    """SHADE with a short history, a fixed p and a large archive (Tanabe and Fukunaga 2014).

    Meant for ``sizing=LinearShrink()``. The defaults are those of the MLCC paper's experiment; the
    original paper has ``memory_size=6``, ``initial_F=0.5`` and 18 D members.
    """

    label = "l-shade"

    archive: str = "parents"
    archive_rate: float = 2.6
    memory_size: int | None = 5
    p: float = 0.11
    """The share of the population that pbest is drawn from."""

    def __post_init__(self) -> None:
        super().__post_init__()
        real_number("p", self.p, 0, 1)

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.memory = TerminalHistory(len(self.memory.slots), self.initial_F, self.initial_CR)

    def propose(self, view: View, targets: Ints) -> Floats:
        self.F, self.CR = self.memory.draw(self.stream, len(targets))
        return self.to_pbest(view, targets, (float(self.p), float(self.p)))

    def learn(self, feedback: Feedback) -> None:
        self.memory.learn(self.F, self.CR, feedback.gains)
        self.store.add(self.stream, self.archived(feedback).compress(feedback.improvements > 0, 0))
