"""BiDE."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import Feedback, Setup, View
from mlcc_ray.layers.shared.base import PBestLayer
from mlcc_ray.layers.shared.parameters import Bimodal


@dataclass
class BiDE(PBestLayer):
    """SHADE's operator with CoBiDE's bimodal F and CR, stored per member (Zhang et al. 2019, section 4.4).

    As in the authors' program, a CR drawn at or below 0 becomes 0.1 rather than 0.
    """

    _stored = "memory F CR"

    archive: str = "winners"

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.memory = Bimodal(self.stream, setup.population_size)

    def propose(self, view: View, targets: Ints) -> Floats:
        self.F, self.CR = self.memory.F[targets], self.memory.CR[targets]
        return self.to_pbest(view, targets, (2 / len(view.order), 0.2))

    def learn(self, feedback: Feedback) -> None:
        self.memory.learn(self.stream, feedback)
        self.store.add(self.stream, self.archived(feedback))

    def keep(self, survivors: Ints) -> None:
        super().keep(survivors)
        self.memory.keep(survivors)
