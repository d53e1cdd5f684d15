"""M_IDE."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.checks import one_of, whole_number
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import Feedback, Setup, View
from mlcc_ray.core.population import rank
from mlcc_ray.layers.ide import IDE
from mlcc_ray.layers.lshade import TerminalHistory
from mlcc_ray.layers.shade import check_history
from mlcc_ray.layers.shared.parameters import SuccessHistory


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
        kind = SuccessHistory if self.history == "shade" else TerminalHistory
        self.memory = kind(int(self.memory_size or setup.population_size), self.initial_F, self.initial_CR)

    def propose(self, view: View, targets: Ints) -> Floats:
        if self.scope_per_dim:
            scope = max(self.scope_per_dim * len(self.setup.lower), self.min_population)
            if targets.max() < scope < len(view.order):
                values = view.values[:scope]
                view = View(view.population[:scope], values, *rank(values), view.generation, view.progress)
        return super().propose(view, targets)

    def parameters(self, view: View, origins: Ints, targets: Ints) -> tuple[Floats, Floats]:
        return self.memory.draw(self.stream, len(targets))

    def learn(self, feedback: Feedback) -> None:
        self.memory.learn(self.F, self.CR, feedback.gains)
        if self.scope_per_dim:
            feedback = dataclasses.replace(feedback, improvements=feedback.improvements[feedback.replaced < self.size])
        super().learn(feedback)
