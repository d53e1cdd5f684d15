"""JADE."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.checks import real_number
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import Feedback, Setup, View
from mlcc_ray.layers.shade import check_history
from mlcc_ray.layers.shared.base import PBestLayer
from mlcc_ray.layers.shared.parameters import RunningMeans


@dataclass
class JADE(PBestLayer):
    """Current-to-pbest with one running mean each for F and CR (Zhang and Sanderson 2009).

    F starts at 0.7 as in the MLCC paper; the original has 0.5. The archive does not look for duplicates.
    """

    _stored = "memory F CR"

    p: float = 0.05
    """The share of the population that pbest is drawn from."""
    initial_F: float = 0.7
    initial_CR: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        real_number("p", self.p, 0, 1)
        check_history(None, self.initial_F, self.initial_CR)

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.memory = RunningMeans(self.initial_F, self.initial_CR)

    def propose(self, view: View, targets: Ints) -> Floats:
        self.F, self.CR = self.memory.draw(self.stream, len(targets))
        return self.to_pbest(view, targets, (float(self.p), float(self.p)))

    def learn(self, feedback: Feedback) -> None:
        self.memory.learn(self.F, self.CR, feedback.gains)
        self.store.add(self.stream, self.archived(feedback), pooled=True)
