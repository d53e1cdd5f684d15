"""jSO's layer."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.jit import loop
from mlcc_ray._support.types import Floats
from mlcc_ray.core.kernels import Call, KernelFeedback, KernelTrials, KernelView
from mlcc_ray.core.layer import Setup
from mlcc_ray.core.stream import Stream
from mlcc_ray.layers.shade import SHADE
from mlcc_ray.layers.shared.base import Store, add_to_archive, to_pbest
from mlcc_ray.layers.shared.parameters import Memory, draw_from_slots, next_centres, overwrite, weighted_means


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
        self.memory.slots[-1] = 0.9

    def proposal_kernel(self) -> Call:
        return _propose, (self.stream, self.memory.slots, self.store_arrays())

    def learning_kernel(self) -> Call:
        return _learn, (self.stream, self.memory.arrays(), self.store_arrays())


@loop
def _propose(view: KernelView, trials: KernelTrials, stream: Stream, slots: Floats, store: Store) -> None:
    progress, F, CR, pull = view.progress, trials.F, trials.CR, trials.donors[-1].view(np.float64)
    draw_from_slots(stream, slots, F, CR)
    for t in range(len(F)):
        if progress < 0.5:
            CR[t] = max(CR[t], 0.7 if progress < 0.25 else 0.6)
        if progress < 0.6:
            F[t] = min(F[t], 0.7)
        pull[t] = F[t] * (0.7 if progress < 0.2 else 0.8 if progress < 0.4 else 1.2)
    p = 0.25 * (1 - 0.5 * progress)
    to_pbest(view, trials, stream, store, p, p, pull)


@loop
def _learn(feedback: KernelFeedback, stream: Stream, memory: Memory, store: Store) -> None:
    """A slot moves halfway to the Lehmer means. The last one takes its turn, but always holds 0.9 and 0.9."""
    mean_F, _, lehmer_CR = weighted_means(feedback.F, feedback.CR, feedback.gains, False)
    if mean_F > 0.0:
        (slots, turn), (F, CR) = memory, next_centres(memory)
        if turn[0] == len(slots) - 1:
            overwrite(memory, F, CR)
        else:
            overwrite(memory, (F + mean_F) / 2, (CR + lehmer_CR) / 2)
    add_to_archive(feedback, stream, store, strict=True, pooled=False)
