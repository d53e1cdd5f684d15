"""CoBiDE."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.checks import real_number
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import Feedback, Setup, View
from mlcc_ray.layers.shared.base import CompiledLayer
from mlcc_ray.layers.shared.blas import one_thread
from mlcc_ray.layers.shared.operators import binomial, reflect
from mlcc_ray.layers.shared.parameters import Bimodal
from mlcc_ray.rules.sizing import round_half_up


@dataclass
class CoBiDE(CompiledLayer):
    """DE/rand/1 with bimodal F and CR per member, and crossover along the population's own axes.

    In some generations, crossover acts in the eigenvectors of the better members' covariance, which helps
    on rotated problems and costs O(D^3). Wang, Li, Huang and Li (2014); as in their program, a CR drawn at
    or below 0 becomes 0.1.
    """

    _stored = "memory F CR"
    max_dim = 5000

    eigen_probability: float = 0.4
    """pb, the chance that a generation uses the eigenvectors."""
    eigen_share: float = 0.5
    """ps, the share of the population whose covariance is taken."""

    def __post_init__(self) -> None:
        super().__post_init__()
        real_number("eigen_probability", self.eigen_probability, 0, 1)
        real_number("eigen_share", self.eigen_share, 0, 1)

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.memory = Bimodal(self.stream, setup.population_size)

    def propose(self, view: View, targets: Ints) -> Floats:
        self.F, self.CR = self.memory.F[targets], self.memory.CR[targets]
        trials = self.rand_one(view, targets)
        reflect(trials, self.setup.lower, self.setup.upper)
        if self.rng.random() >= self.eigen_probability:
            return self.crossed(trials, view, targets)
        parents = view.population[targets]
        better = view.population[view.order[: max(2, round_half_up(self.eigen_share * len(view.order)))]]
        spread = better - better.mean(axis=0)
        spread /= np.abs(spread).max() or 1.0
        with one_thread():
            axes = np.linalg.eigh(spread.T @ spread)[1]
            steps = (trials - parents) @ axes
            binomial(self.stream, steps, np.zeros((1, len(axes))), np.zeros_like(targets), self.CR)
            trials = parents + steps @ axes.T
        reflect(trials, self.setup.lower, self.setup.upper)
        return trials

    def learn(self, feedback: Feedback) -> None:
        self.memory.learn(self.stream, feedback)

    def keep(self, survivors: Ints) -> None:
        self.memory.keep(survivors)
