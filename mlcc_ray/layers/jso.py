"""jSO's layer."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import Feedback, Setup, View
from mlcc_ray.layers.shade import SHADE
from mlcc_ray.layers.shared.parameters import SuccessHistory


class SmoothedHistory(SuccessHistory):
    """A slot moves halfway to the Lehmer means. The last one takes its turn, but always holds 0.9 and 0.9."""

    def __init__(self, size: int, F: float, CR: float) -> None:
        super().__init__(size, F, CR)
        self.slots[-1] = 0.9

    def centres(self, mean_F: float, mean_CR: float, lehmer_CR: float) -> tuple[float, float]:
        F, CR = self.slots[self.next].tolist()
        return (F, CR) if self.next == len(self.slots) - 1 else ((F + mean_F) / 2, (CR + lehmer_CR) / 2)


@dataclass
class JSO(SHADE):
    """L-SHADE with high CR and small steps early, and a growing pull toward pbest (Brest et al. 2017).

    Follows the authors' program, except that pbest may be the target at any time. Meant for
    ``sizing=LinearShrink()``.
    """

    archive: str = "parents"
    memory_size: int | None = 5
    initial_F: float = 0.3
    initial_CR: float = 0.8

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.memory = SmoothedHistory(len(self.memory.slots), self.initial_F, self.initial_CR)

    def propose(self, view: View, targets: Ints) -> Floats:
        t = view.progress
        self.F, self.CR = self.memory.draw(self.stream, len(targets))
        if t < 0.5:
            np.maximum(self.CR, 0.7 if t < 0.25 else 0.6, out=self.CR)
        if t < 0.6:
            np.minimum(self.F, 0.7, out=self.F)
        p = 0.25 * (1 - 0.5 * t)
        return self.to_pbest(view, targets, (p, p), pull=self.F * (0.7 if t < 0.2 else 0.8 if t < 0.4 else 1.2))

    def learn(self, feedback: Feedback) -> None:
        self.memory.learn(self.F, self.CR, feedback.gains)
        self.store.add(self.stream, self.archived(feedback).compress(feedback.improvements > 0, 0))
