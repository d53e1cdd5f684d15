"""SHADE."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.checks import real_number, whole_number
from mlcc_ray._support.jit import loop
from mlcc_ray._support.types import Floats
from mlcc_ray.core.kernels import Call, KernelFeedback, KernelTrials, KernelView
from mlcc_ray.core.layer import Setup
from mlcc_ray.core.stream import Stream
from mlcc_ray.layers.shared.base import PBestLayer, Store, add_to_archive, to_pbest
from mlcc_ray.layers.shared.parameters import Memory, SuccessHistory, draw_from_slots, remember_means


@dataclass
class SHADE(PBestLayer):
    """Current-to-pbest with F and CR drawn from a history of what succeeded (Tanabe and Fukunaga 2013).

    Converges fast, and is strongest on unimodal and separable problems. The defaults are those of the
    MLCC authors' program; the original archives parents and starts F at 0.5.
    """

    _stored = "memory"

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

    def proposal_kernel(self) -> Call:
        return _propose, (self.stream, self.memory.slots, self.store_arrays())

    def learning_kernel(self) -> Call:
        return _learn, (self.stream, self.memory.arrays(), self.store_arrays())


@loop
def _propose(view: KernelView, trials: KernelTrials, stream: Stream, slots: Floats, store: Store) -> None:
    draw_from_slots(stream, slots, trials.F, trials.CR)
    to_pbest(view, trials, stream, store, 2 / len(view.order), 0.2, trials.F)


@loop
def _learn(feedback: KernelFeedback, stream: Stream, memory: Memory, store: Store) -> None:
    remember_means(memory, feedback.F, feedback.CR, feedback.gains, terminal=False)
    add_to_archive(feedback, stream, store, strict=False, pooled=False)


def check_history(size: int | None, F: float, CR: float) -> None:
    if size is not None:
        whole_number("memory_size", size, 1, 1_000_000)
    real_number("initial_F", F, 0, 1)
    real_number("initial_CR", CR, 0, 1)
