"""A generation in two compiled calls: one ranks, assigns and proposes, and the other selects and learns.

The calls are composed of the kernels that the layers and rules use by themselves, over the same state. So a search may
change between them and the general path at any time, and gives the same bits on both.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlcc_ray._support.jit import composed, inner, spliced, unchecked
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
from mlcc_ray.core.layer import Layer
from mlcc_ray.core.population import FEW, Population, count_places, exchange, rank
from mlcc_ray.core.protocols import Assignment, Survival
from mlcc_ray.core.selection import compare
from mlcc_ray.core.trials import Trials

MOST_LAYERS = 3
"""Only so many of the first layers can work. Any further ones must be idle."""
MOST_COORDINATES = 100_000
"""With more numbers in the population, the calls from Python take no noticeable share of the time."""


def fusible_share(layers: Sequence[Layer], assignment: Assignment, survival: Survival, coordinates: int) -> float:
    """The share of its budget below which a search with these built-in rules can be fused. It may be 0.

    A layer that draws from its generator must work alone, as only then is the number of its targets known before.
    """
    if not (isinstance(assignment, KernelAssignment) and isinstance(survival, KernelSurvival)):
        return 0.0
    places, share = assignment.kernel_span()
    working = [layers[m] for m in places]
    fit = all(isinstance(one, KernelLayer) and is_built_in(one) and not (_draws(one) and places[1:]) for one in working)
    return share if fit and max(places) < MOST_LAYERS and coordinates <= MOST_COORDINATES else 0.0


def _draws(layer: KernelLayer) -> bool:
    return type(layer).draw_for_kernel is not KernelLayer.draw_for_kernel


class Members(NamedTuple):
    population: Floats
    values: Floats
    order: Ints
    ranks: Ints


class Shared(NamedTuple):
    """What the first call leaves for the second."""

    targets: Ints
    starts: Ints
    """The first trial of each layer, and then the number of all trials."""
    F: Floats
    """A row for each layer. It lasts until that layer has targets again."""
    CR: Floats


class ProposalRoom(NamedTuple):
    """The further arrays of the first call."""

    lower: Floats
    upper: Floats
    table: Ints
    """As in `KernelAssignment.dealing_kernel`."""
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
    """Runs generations of one search. Its arrays suit the population's first size, and so every later one."""

    def __init__(self, layers: list[Any], assignment: Any, survival: Any, population: Population, wins: Ints) -> None:
        self.layers, self.assignment, self.survival = layers, assignment, survival
        places, setup = assignment.kernel_span()[0], layers[0].setup
        self.working = [layers[m] if m in places else _Idle for m in range(MOST_LAYERS)]
        self.drawing = layers[places[0]] if _draws(layers[places[0]]) else None
        keeps = {type(part).keep for part in (assignment, *(layers[m] for m in places))}
        self.has_rows = not keeps <= {Assignment.keep, Layer.keep}
        """Whether any working part holds something that shrinks with the population."""
        (size, dim), count = population.points.shape, min(len(layers), MOST_LAYERS)
        self.shape = most, _ = len(places) * size, dim
        self.shared = Shared(_ints(most), _ints(MOST_LAYERS + 1), np.empty((count, size)), np.empty((count, size)))
        self.proposal_room = ProposalRoom(
            setup.lower.copy(), setup.upper.copy(), _ints(count, size + 1), _ints(count), _ints(DONOR_ROWS, size),
            room_for_draws(population.points),
        )  # fmt: skip
        self.selection_room = SelectionRoom(
            np.empty(most, bool), np.empty(most), _ints(size), _ints(size), _ints(size), wins,
            _ints(size), np.empty((size, dim)), np.empty((size, dim)), np.empty(size), np.empty(size),
        )  # fmt: skip
        self.members = Members(population.points, population.values, _ints(size), _ints(size))
        self.trials: Trials | None = None
        """The latest that were proposed."""
        self.is_checked = False
        """Whether both calls have been made, and so Numba has seen the types of their arguments."""
        proposing, selecting = self._bind()
        self.proposal_call, self.selection_call = _proposal_call(*proposing), _selection_call(*selecting)

    def _bind(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """Ask the parts for the arguments of their kernels. Returns the kernels of each call."""
        proposing = self.assignment.dealing_kernel(), *[layer.proposal_kernel() for layer in self.working]
        learning = self.assignment.update_kernel(), *[layer.learning_kernel() for layer in self.working]
        proposal_kernels, self.proposal_arguments = zip(*proposing, strict=True)
        selection_kernels, self.selection_arguments = zip(self.survival.placing_kernel(), *learning, strict=True)
        return proposal_kernels, selection_kernels

    def propose(self, generation: int, progress: float, elite: Population | None) -> Trials:
        members = self.members
        if len(members.values) > FEW:
            members.order[:], members.ranks[:] = rank(members.values)
        if self.drawing is not None and self.drawing.draw_for_kernel(len(members.values), progress):
            self._bind()
        points, layers = np.empty(self.shape), np.empty(self.shape[0], np.int64)  # The results keep these two.
        total, *counts = self.proposal_call(
            members, NO_ELITE if elite is None else (elite.points, elite.values), generation, progress,
            self.shared, self.proposal_room, points, layers,
            self.assignment.draw_for_kernel(members.order), self.proposal_arguments,
        )  # fmt: skip
        targets = self.shared.targets[:total]
        counts = counts[: len(self.layers)] + [0] * (len(self.layers) - MOST_LAYERS)
        self.trials = Trials(generation, points[:total], targets, targets, layers[:total], counts)
        return self.trials

    def select(self, trials: Trials, values: Floats) -> Ints:
        """Let the latest trials meet the members, and teach all parts. Returns the trials that survive."""
        count = self.selection_call(
            self.members, self.shared, self.selection_room, trials.points, trials.layers, values,
            self.survival.accept_ties, self.selection_arguments,
        )  # fmt: skip
        if not self.is_checked:
            self.proposal_call, self.selection_call = unchecked(self.proposal_call), unchecked(self.selection_call)
            self.is_checked = True
        return self.selection_room.picks[:count]

    def keep(self, population: Population, survivors: Ints) -> None:
        """Follow a population that has shrunk to these rows."""
        for layer in self.layers:
            layer.keep(survivors)
        size, old = len(survivors), self.members
        self.members = Members(population.points, population.values, old.order[:size], old.ranks[:size])
        if self.has_rows:
            self._bind()

    def update_layers(self) -> None:
        """Give each layer the F and CR of its latest trials. All its other state is always up to date."""
        lengths, shared = self.proposal_room.lengths, self.shared
        for layer, length, F, CR in zip(self.layers, lengths, shared.F, shared.CR, strict=False):
            if length:
                layer.F, layer.CR = F[:length].copy(), CR[:length].copy()


class _Idle:
    """Stands for a layer that gets no targets, or that the algorithm does not have."""

    @staticmethod
    def proposal_kernel() -> Call:
        return _do_nothing, ()

    learning_kernel = proposal_kernel


def _ints(*shape: int) -> Ints:
    return np.zeros(shape, np.int64)


@functools.cache
def _proposal_call(deal: Any, first: Any, second: Any, third: Any) -> Callable[..., tuple[int, ...]]:
    def propose(
        members: Members, elite: tuple[Floats, Floats], generation: int, progress: float, shared: Shared,
        room: ProposalRoom, points: Floats, layers: Ints, drawn: Any, arguments: Any,
    ) -> tuple[int, ...]:  # fmt: skip
        x, values, order, ranks = members
        if len(values) <= FEW:
            count_places(values, order, ranks)
        deal(*((room.table,) + drawn + arguments[0]))
        _line_up(shared, room, layers)
        view = KernelView(x, values, order, ranks, elite[0], elite[1], room.lower, room.upper, generation, progress)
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
        members: Members, shared: Shared, room: SelectionRoom, points: Floats, layers: Ints, values: Floats,
        accept_ties: bool, arguments: Any,
    ) -> int:  # fmt: skip
        targets, accepted, size = shared.targets, room.accepted[: len(values)], len(members.values)
        champions = compare(
            members.values, values, targets, targets, accept_ties, accepted, room.gains, room.best_trial, room.champions
        )
        rows = room.replaced[:size]
        count: int = place(targets, accepted, room.champions[:champions], room.picks, rows, *arguments[0])
        exchange(
            members.population, members.values, points, values, layers, values, room.gains, room.picks, room.wins,
            rows[:count], room.parents, room.winners, room.winner_values, room.improvements,
        )  # fmt: skip
        update(layers, accepted, room.best_trial, room.picks, rows[:count], *arguments[1])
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
def _do_nothing(first: Any, second: Any = None) -> None:
    pass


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


@spliced
def _trials_of(m: int, shared: Shared, room: ProposalRoom, points: Floats) -> KernelTrials:
    start, end = shared.starts[m], shared.starts[m + 1]
    F, CR = shared.F[m][: end - start], shared.CR[m][: end - start]
    return KernelTrials(shared.targets[start:end], points[start:end], F, CR, room.donors, room.words)


@spliced
def _feedback_of(m: int, shared: Shared, room: SelectionRoom, count: int) -> KernelFeedback:
    start, end = shared.starts[m], shared.starts[m + 1]
    return KernelFeedback(
        shared.targets[start:end], room.accepted[start:end], room.gains[start:end],
        shared.F[m][: end - start], shared.CR[m][: end - start],
        room.replaced[:count], room.parents[:count], room.winners[:count], room.improvements[:count],
    )  # fmt: skip
