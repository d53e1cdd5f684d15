"""The base classes of the replaceable rules, and what the core needs to know of an algorithm."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np

from mlcc_ray._support.types import Ints
from mlcc_ray.core.layer import Layer, Setup, View
from mlcc_ray.core.parts import Part
from mlcc_ray.core.selection import Contest

if TYPE_CHECKING:
    from mlcc_ray.core.plan import Plan


class Assignment(Part):
    """The rule that gives each layer its targets."""

    _stored = "layers rng"

    def start(self, setup: Setup, layers: int, rng: np.random.Generator) -> None:
        self.layers = layers
        self.rng = rng

    def assign(self, view: View) -> list[Ints]:
        """Return the targets of each layer. At least one layer must have some."""
        raise NotImplementedError

    def declined(self, layers: list[int]) -> bool:
        """Learn that these layers, which had all the targets, proposed nothing. Return True to assign again.

        Otherwise the search is over.
        """
        return False

    def update(self, contest: Contest, winners: Ints, rows: Ints) -> None:
        """Learn that the trials ``winners`` took the ``rows`` of the population."""

    def keep(self, survivors: Ints) -> None:
        """Follow a shrinking population."""


@dataclass
class Survival(Part):
    """The rule that places accepted trials. With ``accept_ties``, a trial as good as its target is accepted."""

    loses_members: ClassVar[bool] = False
    """Whether a winner may push out a better point. The coordinator then keeps the best ones as an elite."""

    accept_ties: bool = False

    def start(self) -> None:
        """Prepare for a search."""

    def place(self, contest: Contest) -> tuple[Ints, Ints]:
        """Return the trials that survive, and the distinct rows of the population that they take."""
        raise NotImplementedError


@dataclass
class FixedSize(Part):
    """The population keeps its size. A subclass may shrink it, and the worst members are then dropped."""

    def size(self, initial: int, progress: float) -> int:
        """The size once the share ``progress`` of the budget is spent."""
        return initial

    def generations(self, initial: int, max_evals: int) -> int:
        return max(1, max_evals // initial)


@dataclass(frozen=True, match_args=False, init=False)
class Algorithm(Protocol):
    """A choice of layers and rules. `mlcc_ray.MLCC` is the implementation, and documents these members."""

    layers: Sequence[Layer]
    name: str | None
    population_size: Any
    assignment: Assignment
    survival: Survival
    sizing: FixedSize
    restarts: "Plan | None"
    skip_repeats: bool

    @property
    def labels(self) -> list[str]: ...

    @property
    def reads_record(self) -> bool: ...

    def checked(self) -> "Algorithm": ...

    def new_plan(self, noisy: bool, is_fit: bool) -> "Plan": ...

    def describe(self) -> dict[str, Any]: ...
