"""L-SHADE's layer."""

from dataclasses import dataclass

from mlcc_ray._support.checks import real_number
from mlcc_ray._support.jit import loop
from mlcc_ray.core.kernels import Call, KernelFeedback
from mlcc_ray.core.stream import Stream
from mlcc_ray.layers.shade import SHADE
from mlcc_ray.layers.shared.base import Store, add_to_archive, propose_with_fixed_p
from mlcc_ray.layers.shared.parameters import Memory, remember_means


@dataclass
class LSHADE(SHADE):
    """SHADE with a short history, a fixed p and a large archive (Tanabe and Fukunaga 2014).

    Meant for ``sizing=LinearShrink()``. The defaults are those of the MLCC paper's experiment; the
    original paper has ``memory_size=6``, ``initial_F=0.5`` and 18 D members.
    """

    label = "l-shade"

    archive: str = "parents"
    archive_rate: float = 2.6
    memory_size: int | None = 5
    p: float = 0.11
    """The share of the population that pbest is drawn from."""

    def __post_init__(self) -> None:
        super().__post_init__()
        real_number("p", self.p, 0, 1)

    def proposal_kernel(self) -> Call:
        return propose_with_fixed_p, (self.stream, self.memory.slots, self.store_arrays(), float(self.p))

    def learning_kernel(self) -> Call:
        return _learn, (self.stream, self.memory.arrays(), self.store_arrays())


@loop
def _learn(feedback: KernelFeedback, stream: Stream, memory: Memory, store: Store) -> None:
    remember_means(memory, feedback.F, feedback.CR, feedback.gains, terminal=True)
    add_to_archive(feedback, stream, store, strict=True, pooled=False)
