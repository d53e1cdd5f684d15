"""BiDE."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.jit import loop
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.kernels import Call, KernelFeedback, KernelTrials, KernelView
from mlcc_ray.core.layer import Setup
from mlcc_ray.core.stream import Stream
from mlcc_ray.layers.shared.base import PBestLayer, Store, add_to_archive, to_pbest
from mlcc_ray.layers.shared.parameters import Bimodal, redraw_bimodal


@dataclass
class BiDE(PBestLayer):
    """SHADE's operator with CoBiDE's bimodal F and CR, stored per member (Zhang et al. 2019, section 4.4).

    As in the authors' program, a CR drawn at or below 0 becomes 0.1 rather than 0.
    """

    _stored = "memory"

    archive: str = "winners"

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.memory = Bimodal(self.stream, setup.population_size)

    def proposal_kernel(self) -> Call:
        return _propose, (self.stream, self.memory.F, self.memory.CR, self.store_arrays())

    def learning_kernel(self) -> Call:
        return _learn, (self.stream, self.memory.F, self.memory.CR, self.store_arrays())

    def keep(self, survivors: Ints) -> None:
        super().keep(survivors)
        self.memory.keep(survivors)


@loop
def _propose(view: KernelView, trials: KernelTrials, stream: Stream, F: Floats, CR: Floats, store: Store) -> None:
    for t in range(len(trials.targets)):
        trials.F[t], trials.CR[t] = F[trials.targets[t]], CR[trials.targets[t]]
    to_pbest(view, trials, stream, store, 2 / len(view.order), 0.2, trials.F)


@loop
def _learn(feedback: KernelFeedback, stream: Stream, F: Floats, CR: Floats, store: Store) -> None:
    redraw_bimodal(stream, F, CR, feedback.targets, feedback.accepted)
    add_to_archive(feedback, stream, store, strict=False, pooled=False)
