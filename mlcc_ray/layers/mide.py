"""M_IDE."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.checks import one_of, whole_number
from mlcc_ray._support.jit import inner, loop
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.kernels import Call, KernelFeedback, KernelTrials, KernelView
from mlcc_ray.core.layer import Setup
from mlcc_ray.core.stream import Stream
from mlcc_ray.layers.ide import IDE, Stage, draw_cast, make_trials, watch_for_stalling
from mlcc_ray.layers.shade import check_history
from mlcc_ray.layers.shared.parameters import Memory, SuccessHistory, draw_from_slots, remember_means


@dataclass
class MIDE(IDE):
    """IDE's operator and stages with F and CR from a success history of its own (Zhang et al. 2019).

    The defaults are the reading that reproduces the published results. The paper's text gives the layer
    on its own ``memory_size=None, history="shade"``, which does not.
    """

    _stored = "memory"
    label = "m-ide"

    memory_size: int | None = 5
    """H, the slots of the history; None for the population's size."""
    initial_F: float = 0.7
    initial_CR: float = 0.5
    history: str = "l-shade"
    """Whose update the history uses: ``"shade"``, or ``"l-shade"`` with its Lehmer mean of CR."""
    scope_per_dim: int | None = None
    """If set, and all its targets lie there, it sees only the first ``scope_per_dim * D`` rows."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.history = one_of("history", self.history, ["shade", "l-shade"])
        check_history(self.memory_size, self.initial_F, self.initial_CR)
        if self.scope_per_dim is not None:
            whole_number("scope_per_dim", self.scope_per_dim, 1)

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        size = int(self.memory_size or setup.population_size)
        self.memory = SuccessHistory(size, self.initial_F, self.initial_CR)

    def proposal_kernel(self) -> Call:
        scope = max(self.scope_per_dim * len(self.setup.lower), self.min_population) if self.scope_per_dim else 0
        room = np.empty((2, min(scope, self.setup.population_size)), np.int64)
        return _propose, (self.stream, self.stage_arrays(), self.operator == "printed", self.memory.slots, room)

    def learning_kernel(self) -> Call:
        return _learn, (self.stage_arrays(), self.least_gain(), self.memory.arrays(), self.history == "l-shade")


@loop
def _propose(
    whole: KernelView, trials: KernelTrials, stream: Stream, stage: Stage, printed: bool, slots: Floats, room: Ints
) -> None:
    view = _within_scope(whole, trials.targets, room[0], room[1])
    superior = draw_cast(view, trials, stream, stage, printed)
    draw_from_slots(stream, slots, trials.F, trials.CR)
    make_trials(view, trials, stream, superior)


@inner
def _within_scope(view: KernelView, targets: Ints, order: Ints, ranks: Ints) -> KernelView:
    """The view with only the first ``len(order)`` rows in its order and ranks, if all targets are among them."""
    scope, place, last = len(order), 0, 0
    for target in targets:
        last = max(last, target)
    if not last < scope < len(view.order):
        return view
    for row in view.order:
        if row < scope:
            order[place], ranks[row] = row, place
            place += 1
    return KernelView(
        view.population, view.values, order, ranks, view.elite, view.elite_values, view.lower, view.upper,
        view.generation, view.progress,
    )  # fmt: skip


@loop
def _learn(feedback: KernelFeedback, stage: Stage, least_gain: float, memory: Memory, terminal: bool) -> None:
    """Only the rows that the latest proposal saw count against stalling."""
    remember_means(memory, feedback.F, feedback.CR, feedback.gains, terminal)
    _, _, _, size, _, _ = stage
    successes = 0
    for k in range(len(feedback.replaced)):
        successes += feedback.improvements[k] > least_gain and feedback.replaced[k] < size[0]
    watch_for_stalling(stage, successes)
