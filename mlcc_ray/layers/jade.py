"""JADE."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.checks import real_number
from mlcc_ray._support.jit import loop
from mlcc_ray._support.types import Floats
from mlcc_ray.core.kernels import Call, KernelFeedback
from mlcc_ray.core.layer import Setup
from mlcc_ray.core.stream import Stream
from mlcc_ray.layers.shade import check_history
from mlcc_ray.layers.shared.base import PBestLayer, Store, add_to_archive, propose_with_fixed_p
from mlcc_ray.layers.shared.parameters import RunningMeans, move_means


@dataclass
class JADE(PBestLayer):
    """Current-to-pbest with one running mean each for F and CR (Zhang and Sanderson 2009).

    F starts at 0.7 as in the MLCC paper; the original has 0.5. The archive does not look for duplicates.
    """

    _stored = "memory"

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

    def proposal_kernel(self) -> Call:
        return propose_with_fixed_p, (self.stream, self.memory.slots, self.store_arrays(), float(self.p))

    def learning_kernel(self) -> Call:
        return _learn, (self.stream, self.memory.slots, self.store_arrays())


@loop
def _learn(feedback: KernelFeedback, stream: Stream, slots: Floats, store: Store) -> None:
    move_means(slots, feedback.F, feedback.CR, feedback.gains)
    add_to_archive(feedback, stream, store, strict=False, pooled=True)
