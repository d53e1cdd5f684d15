"""A generation in two compiled calls: one ranks, assigns and proposes, and the other selects and learns.

The calls are composed of the kernels that the layers and rules use by themselves, over the same state. So a search may
change between them and the general path at any time, and gives the same bits on both.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlcc_ray._support.jit import composed, inner
from mlcc_ray._support.state import is_built_in
from mlcc_ray._support.types import Bools, Floats, Ints
from mlcc_ray.core.kernels import (
    DONOR_ROWS,
    NO_ELITE,
    Call,
    KernelAssignment,
    KernelFeedback,
    KernelLayer,
    KernelSurvival,
    KernelTrials,
    KernelView,
    room_for_draws,
)
from mlcc_ray.core.population import FEW, Population, count_places, exchange, rank
from mlcc_ray.core.selection import compare
from mlcc_ray.core.trials import Trials

MOST_LAYERS = 3
MOST_COORDINATES = 100_000
"""With more numbers in the population, the calls from Python take no noticeable share of the time."""


def can_fuse(layers: Sequence[Any], assignment: Any, survival: Any, coordinates: int) -> bool:
    """A layer that draws from its generator must be alone, as only then is the number of its targets known before."""
    return (
        len(layers) <= MOST_LAYERS
        and coordinates <= MOST_COORDINATES
        and isinstance(assignment, KernelAssignment)
        and isinstance(survival, KernelSurvival)
        and all(isinstance(layer, KernelLayer) and is_built_in(layer) for layer in layers)
        and (len(layers) == 1 or not any(map(_draws, layers)))
    )


def _draws(layer: KernelLayer) -> bool:
    return type(layer).draw is not KernelLayer.draw


class Shared(NamedTuple):
    """What the first call leaves for the second."""

    population: Floats
    values: Floats
    targets: Ints
    starts: Ints
    """The first trial of each layer, and then the number of all trials."""
    F: Floats
    """A row for each layer. It lasts until that layer has targets again."""
    CR: Floats


class ProposalRoom(NamedTuple):
    """The further arrays of the first call."""

    order: Ints
    ranks: Ints
    lower: Floats
    upper: Floats
    table: Ints
    """As in `KernelAssignment.dealing`."""
    lengths: Ints
    """How much of each layer's row of F and CR is filled."""
    donors: Ints
    words: NDArray[np.uint64]


class SelectionRoom(NamedTuple):
    """The further arrays of the second call, which are those of a `Contest` and a `Feedback`."""

    accepted: Bools
    gains: Floats
    best_trial: Ints
    champions: Ints
    picks: Ints
    """The trials that survive."""
    wins: Ints
    replaced: Ints
    parents: Floats
    winners: Floats
    winner_values: Floats
    improvements: Floats


class FusedGenerations:
    """Runs the generations of one search for as long as its population keeps its size."""

    def __init__(
        self, layers: list[KernelLayer], assignment: Any, survival: Any, members: Population, wins: Ints
    ) -> None:
        self.layers, self.assignment, self.accept_ties = layers, assignment, survival.accept_ties
        (size, dim), count, setup = members.points.shape, len(layers), layers[0].setup
        self.shape = count * size, dim
        self.shared = Shared(
            members.points, members.values, _ints(count * size), _ints(MOST_LAYERS + 1), *np.empty((2, count, size))
        )
        self.proposal_room = ProposalRoom(
            _ints(size), _ints(size), setup.lower.copy(), setup.upper.copy(), _ints(count, size + 1), _ints(count),
            _ints(DONOR_ROWS, size), room_for_draws(members.points),
        )  # fmt: skip
        self.selection_room = SelectionRoom(
            np.empty(count * size, bool), np.empty(count * size), _ints(size), _ints(size), _ints(size), wins,
            _ints(size), np.empty((size, dim)), np.empty((size, dim)), np.empty(size), np.empty(size),
        )  # fmt: skip
        self.draws, self.placing = _draws(layers[0]), survival.placing()
        self.trials: Trials | None = None
        """The latest that were proposed."""
        self._bind()

    def _bind(self) -> None:
        """Ask the parts for their kernels and arguments."""
        absent: list[Call] = [(_absent, ())] * (MOST_LAYERS - len(self.layers))
        proposing = [self.assignment.dealing(), *(layer.proposing() for layer in self.layers), *absent]
        selecting = [self.placing, self.assignment.updating(), *(layer.learning() for layer in self.layers), *absent]
        kernels, self.proposal_arguments = zip(*proposing, strict=True)
        self.proposal_call = _proposal_call(*kernels)
        kernels, self.selection_arguments = zip(*selecting, strict=True)
        self.selection_call = _selection_call(*kernels)

    def propose(self, generation: int, progress: float, elite: Population | None) -> Trials:
        shared, room = self.shared, self.proposal_room
        if len(shared.values) > FEW:
            room.order[:], room.ranks[:] = rank(shared.values)
        if self.draws:
            self.layers[0].draw(len(shared.values), progress)
            self._bind()
        points, layers = np.empty(self.shape), np.empty(self.shape[0], np.int64)  # The results keep these two.
        total, *counts = self.proposal_call(
            shared, room, points, layers, NO_ELITE if elite is None else (elite.points, elite.values), generation,
            progress, self.assignment.draw(room.order), self.proposal_arguments,
        )  # fmt: skip
        targets = shared.targets[:total]
        self.trials = Trials(generation, points[:total], targets, targets, layers[:total], counts[: len(self.layers)])
        return self.trials

    def select(self, trials: Trials, values: Floats) -> Ints:
        """Let the latest trials meet the members, and teach all parts. Returns the trials that survive."""
        room = self.selection_room
        count = self.selection_call(
            self.shared, room, trials.points, trials.layers, values, self.accept_ties, self.selection_arguments
        )
        return room.picks[:count]

    def update_layers(self) -> None:
        """Give each layer the F and CR of its latest trials. All its other state is always up to date."""
        lengths, shared = self.proposal_room.lengths, self.shared
        for layer, length, F, CR in zip(self.layers, lengths, shared.F, shared.CR, strict=True):
            if length:
                layer.F, layer.CR = F[:length].copy(), CR[:length].copy()


def _ints(*shape: int) -> Ints:
    return np.zeros(shape, np.int64)


@functools.cache
def _proposal_call(deal: Any, first: Any, second: Any, third: Any) -> Callable[..., tuple[int, ...]]:
    def propose(
        shared: Shared, room: ProposalRoom, points: Floats, layers: Ints, elite: tuple[Floats, Floats],
        generation: int, progress: float, drawn: Any, arguments: Any,
    ) -> tuple[int, ...]:  # fmt: skip
        if len(shared.values) <= FEW:
            count_places(shared.values, room.order, room.ranks)
        deal(*((room.table,) + drawn + arguments[0]))
        _line_up(shared, room, layers)
        view = KernelView(
            shared.population, shared.values, room.order, room.ranks, elite[0], elite[1], room.lower, room.upper,
            generation, progress,
        )  # fmt: skip
        starts = shared.starts
        for m in range(len(room.table)):
            trials = _trials_of(m, shared, room, points)
            if not len(trials.targets):
                continue
            if m == 0:
                first(view, trials, *arguments[1])
            elif m == 1:
                second(view, trials, *arguments[2])
            else:
                third(view, trials, *arguments[3])
        return starts[3], starts[1], starts[2] - starts[1], starts[3] - starts[2]

    return composed(propose)


@functools.cache
def _selection_call(place: Any, update: Any, first: Any, second: Any, third: Any) -> Callable[..., int]:
    def select(
        shared: Shared, room: SelectionRoom, points: Floats, layers: Ints, values: Floats, accept_ties: bool,
        arguments: Any,
    ) -> int:  # fmt: skip
        targets, accepted = shared.targets, room.accepted[: len(values)]
        champions = compare(
            shared.values, values, targets, targets, accept_ties, accepted, room.gains, room.best_trial, room.champions
        )
        count: int = place(targets, accepted, room.champions[:champions], room.picks, room.replaced, *arguments[0])
        exchange(
            shared.population, shared.values, points, values, layers, values, room.gains, room.picks, room.wins,
            room.replaced[:count], room.parents, room.winners, room.winner_values, room.improvements,
        )  # fmt: skip
        update(layers, accepted, room.best_trial, room.picks, room.replaced[:count], *arguments[1])
        for m in range(len(shared.F)):
            feedback = _feedback_of(m, shared, room, count)
            if not len(feedback.targets):
                continue
            if m == 0:
                first(feedback, *arguments[2])
            elif m == 1:
                second(feedback, *arguments[3])
            else:
                third(feedback, *arguments[4])
        return count

    return composed(select)


@inner
def _absent(first: Any, second: Any = None) -> None:
    """Stands for the kernels of a layer that the algorithm does not have."""


@inner
def _line_up(shared: Shared, room: ProposalRoom, layers: Ints) -> None:
    """Put the targets of one layer after those of another."""
    for m in range(MOST_LAYERS):
        start, count = shared.starts[m], room.table[m, -1] if m < len(room.table) else 0
        for t in range(count):
            shared.targets[start + t], layers[start + t] = room.table[m, t], m
        shared.starts[m + 1] = start + count
        if count:
            room.lengths[m] = count


@inner
def _trials_of(m: int, shared: Shared, room: ProposalRoom, points: Floats) -> KernelTrials:
    start, end = shared.starts[m], shared.starts[m + 1]
    F, CR = shared.F[m][: end - start], shared.CR[m][: end - start]
    return KernelTrials(shared.targets[start:end], points[start:end], F, CR, room.donors, room.words)


@inner
def _feedback_of(m: int, shared: Shared, room: SelectionRoom, count: int) -> KernelFeedback:
    start, end = shared.starts[m], shared.starts[m + 1]
    return KernelFeedback(
        shared.targets[start:end], room.accepted[start:end], room.gains[start:end],
        shared.F[m][: end - start], shared.CR[m][: end - start],
        room.replaced[:count], room.parents[:count], room.winners[:count], room.improvements[:count],
    )  # fmt: skip
