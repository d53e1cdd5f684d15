"""jDE."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import Feedback, Setup, View
from mlcc_ray.layers.shared.base import CompiledLayer
from mlcc_ray.layers.shared.operators import reflect


@dataclass
class JDE(CompiledLayer):
    """DE/rand/1/bin whose members carry their own F and CR (Brest et al. 2006).

    A trial tries a new F, and a new CR, each with probability 0.1; a member adopts those of an accepted
    trial. Coordinates are reflected at the bounds.
    """

    _stored = "member_F member_CR F CR"

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.member_F = np.full(setup.population_size, 0.5)
        self.member_CR = np.full(setup.population_size, 0.9)

    def propose(self, view: View, targets: Ints) -> Floats:
        draws = self.rng.random((4, len(targets)))
        self.F = np.where(draws[0] < 0.1, 0.1 + 0.9 * draws[1], self.member_F[targets])
        self.CR = np.where(draws[2] < 0.1, draws[3], self.member_CR[targets])
        trials = self.rand_one(view, targets)
        reflect(trials, self.setup.lower, self.setup.upper)
        return self.crossed(trials, view, targets)

    def learn(self, feedback: Feedback) -> None:
        winners = feedback.targets[feedback.accepted]
        self.member_F[winners] = self.F[feedback.accepted]
        self.member_CR[winners] = self.CR[feedback.accepted]

    def keep(self, survivors: Ints) -> None:
        self.member_F, self.member_CR = self.member_F[survivors], self.member_CR[survivors]
