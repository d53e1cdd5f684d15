"""What a built-in layer or rule provides so that its kernels can be fused with those of the others.

Such a part names each of its kernels together with its own state and options, as a `Call`. Its methods make those
calls one at a time, and `mlcc_ray.core.fused` makes the same calls from compiled code.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from mlcc_ray._support.jit import inner
from mlcc_ray._support.types import Bools, Floats, Ints
from mlcc_ray.core.layer import Feedback, Layer, View
from mlcc_ray.core.protocols import Assignment, Survival
from mlcc_ray.core.selection import Contest

Call = tuple[Callable[..., Any], tuple[Any, ...]]
"""A kernel and its last arguments. Only the part's ``draw_for_kernel``, ``keep`` and ``set_state`` may change them."""
Number = TypeVar("Number", bool, int, float)

DONOR_ROWS = 6
NO_ELITE = np.empty((0, 0)), np.empty(0)


class Cell(Generic[Number]):
    """An attribute that is a plain number to Python and to checkpoints, and that a kernel can change.

    The owner's ``__dict__`` holds it under the same name, as an array of one number. That array is for the kernels.
    """

    def __init__(self, kind: type[Number]) -> None:
        self.kind: type = kind

    def __set_name__(self, _: type, name: str) -> None:
        self.name = name

    def __get__(self, owner: object, _: type | None = None) -> Number:
        try:
            return owner.__dict__[self.name].item()
        except KeyError:
            raise AttributeError(self.name) from None

    def __set__(self, owner: object, value: Number) -> None:
        owner.__dict__[self.name] = np.array([value], self.kind)


class KernelView(NamedTuple):
    """A `View` and the box. Without an elite, its two arrays are empty."""

    population: Floats
    values: Floats
    order: Ints
    ranks: Ints
    elite: Floats
    elite_values: Floats
    lower: Floats
    upper: Floats
    generation: int
    progress: float


class KernelTrials(NamedTuple):
    """One layer's n targets, and the arrays that its kernel fills."""

    targets: Ints
    points: Floats
    F: Floats
    CR: Floats
    donors: Ints
    """Scratch space of `DONOR_ROWS` rows, each at least n long."""
    words: NDArray[np.uint64]
    """Scratch space for the random numbers of the crossover."""


class KernelFeedback(NamedTuple):
    """Part of a `Feedback`, and the parameters of the layer's trials."""

    targets: Ints
    accepted: Bools
    gains: Floats
    F: Floats
    CR: Floats
    replaced: Ints
    parents: Floats
    winners: Floats
    improvements: Floats


def room_for_draws(points: Floats) -> NDArray[np.uint64]:
    return np.empty(points.size // 4 + 1, np.uint64)  # Each random word decides four coordinates.


class KernelLayer(Layer):
    """A layer that makes one trial for each target in one kernel, and learns in another."""

    _stored = "F CR"

    F: Floats
    CR: Floats

    def proposal_kernel(self) -> Call:
        """``kernel(view, trials, *arguments)`` fills the points, F and CR of a `KernelTrials`."""
        raise NotImplementedError

    def learning_kernel(self) -> Call:
        """``kernel(feedback, *arguments)`` adapts the layer to a `KernelFeedback`."""
        raise NotImplementedError

    def draw_for_kernel(self, count: int, progress: float) -> bool:
        """Draw what the next ``count`` trials need from ``self.rng``. Returns whether the calls' arguments changed."""
        return False

    def propose(self, view: View, targets: Ints) -> Floats:
        count, setup = len(targets), self.setup
        self.draw_for_kernel(count, view.progress)
        self.F, self.CR, points = np.empty(count), np.empty(count), np.empty((count, len(setup.lower)))
        elite: Any = NO_ELITE if view.elite is None else (view.elite, view.elite_values)
        kernel, arguments = self.proposal_kernel()
        kernel(
            KernelView(
                view.population, view.values, view.order, view.ranks, elite[0], elite[1], setup.lower, setup.upper,
                view.generation, float(view.progress),
            ),
            KernelTrials(
                targets, points, self.F, self.CR, np.empty((DONOR_ROWS, count), np.int64), room_for_draws(points)
            ),
            *arguments,
        )  # fmt: skip
        return points

    def learn(self, feedback: Feedback) -> None:
        kernel, arguments = self.learning_kernel()
        kernel(
            KernelFeedback(
                feedback.targets, feedback.accepted, feedback.gains, self.F, self.CR,
                feedback.replaced, feedback.parents, feedback.winners, feedback.improvements,
            ),
            *arguments,
        )  # fmt: skip


class KernelAssignment(Assignment):
    """An assignment that deals the members in one kernel, and learns in another."""

    def kernel_span(self) -> tuple[Sequence[int], float]:
        """The layers that the kernel may give targets, and the share of the budget below which it does the dealing."""
        return range(self.layers), math.inf

    def draw_for_kernel(self, order: Ints) -> tuple[Any, ...]:
        """Draw what the next deal needs from ``self.rng``. It may pass ``order`` on, but not read its entries."""
        return (order,)

    def dealing_kernel(self) -> Call:
        """``kernel(table, *drawn, *arguments)`` fills row m with layer m's targets, and ends it with their number."""
        raise NotImplementedError

    def update_kernel(self) -> Call:
        """``kernel(layers, accepted, best_trial, winners, rows, *arguments)`` learns from a contest."""
        return _learn_nothing, ()


@inner
def _learn_nothing(layers: Ints, accepted: Bools, best_trial: Ints, winners: Ints, rows: Ints) -> None:
    pass


@dataclass
class KernelSurvival(Survival):
    """A survival rule that places the trials in one kernel."""

    def placing_kernel(self) -> Call:
        """``kernel(targets, accepted, champions, winners, rows, *arguments)`` returns how many trials survive.

        It fills that many of ``winners`` and ``rows``, which have an entry for each member.
        """
        raise NotImplementedError

    def place(self, contest: Contest) -> tuple[Ints, Ints]:
        size, (kernel, arguments) = len(contest.best_trial), self.placing_kernel()
        winners, rows = np.empty(size, np.int64), np.empty(size, np.int64)
        count = kernel(contest.targets, contest.accepted, contest.champions, winners, rows, *arguments)
        return winners[:count], rows[:count]
