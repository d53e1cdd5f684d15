"""SHADE."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.checks import real_number, whole_number
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import Feedback, Setup, View
from mlcc_ray.layers.shared.base import PBestLayer
from mlcc_ray.layers.shared.parameters import SuccessHistory


@dataclass
class SHADE(PBestLayer):
    """Current-to-pbest with F and CR drawn from a history of what succeeded (Tanabe and Fukunaga 2013).

    Converges fast, and is strongest on unimodal and separable problems. The defaults are those of the
    MLCC authors' program; the original archives parents and starts F at 0.5.
    """

    _stored = "memory F CR"

    archive: str = "winners"
    memory_size: int | None = None
    """H, the slots of the history; by default the population's size."""
    initial_F: float = 0.7
    initial_CR: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        check_history(self.memory_size, self.initial_F, self.initial_CR)

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.memory = SuccessHistory(int(self.memory_size or setup.population_size), self.initial_F, self.initial_CR)

    def propose(self, view: View, targets: Ints) -> Floats:
        self.F, self.CR = self.memory.draw(self.stream, len(targets))
        return self.to_pbest(view, targets, (2 / len(view.order), 0.2))

    def learn(self, feedback: Feedback) -> None:
        self.memory.learn(self.F, self.CR, feedback.gains)
        self.store.add(self.stream, self.archived(feedback))


def check_history(size: int | None, F: float, CR: float) -> None:
    if size is not None:
        whole_number("memory_size", size, 1, 1_000_000)
    real_number("initial_F", F, 0, 1)
    real_number("initial_CR", CR, 0, 1)
