"""Which layer works on which member."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.checks import one_of, real_number, whole_number
from mlcc_ray._support.jit import inner, loop
from mlcc_ray._support.types import Bools, Ints
from mlcc_ray.core.kernels import Call, KernelAssignment
from mlcc_ray.core.layer import Setup, View
from mlcc_ray.core.protocols import Assignment
from mlcc_ray.core.selection import Contest
from mlcc_ray.core.stream import Stream, below, new_stream


@dataclass
class IPLS(KernelAssignment):
    """Each member follows the layer that it prefers (IPLS); the best get a trial from every layer (RAB).

    A member prefers the layer that last improved it, until that layer fails. Zhang et al. (2019), section 3;
    the line numbers below are those of its Algorithm 3.
    """

    _stored = "stream scope preferences last_winner served draws"

    failure_rule: str = "leave-last-winner"
    """What a failure does. ``"leave-last-winner"``: prefer any layer but the one that last improved the
    member. ``"switch"``: move to another layer every time, except after a RAB trial. ``"random"``: there
    are no preferences, and every member draws its layer anew each generation."""
    rab: float = 0.05
    """The paper's N: RAB serves ``ceil(U * NP * N)`` members, with U uniform. 0 turns it off."""
    rab_members: str = "top"
    """Whom RAB serves: that many ``"top"`` or ``"random"`` members, only the ``"best"``, or ``"all"``."""
    scope_per_dim: int | None = None
    """If set, only the first ``scope_per_dim * D`` rows take part. The rest stay with the first layer, and
    every member starts there."""

    def __post_init__(self) -> None:
        super().__post_init__()
        rules = ["leave-last-winner", "switch", "random"]
        self.failure_rule = one_of("failure_rule", self.failure_rule, rules)
        self.rab_members = one_of("rab_members", self.rab_members, ["top", "random", "best", "all"])
        real_number("rab", self.rab, 0, 1)
        if self.scope_per_dim is not None:
            whole_number("scope_per_dim", self.scope_per_dim, 1)

    def start(self, setup: Setup, layers: int, rng: np.random.Generator) -> None:
        super().start(setup, layers, rng)
        size = setup.population_size
        self.stream = new_stream(rng)
        self.scope = self.scope_per_dim * len(setup.lower) if self.scope_per_dim else size
        self.preferences = rng.integers(1 if self.scope_per_dim else layers, size=size)  # Line 1
        self.last_winner = np.full(size, -1)
        self.served = np.zeros(size, dtype=bool)
        self.draws: list[float] = []
        """The generator's next uniform numbers, last first."""

    def assign(self, view: View) -> list[Ints]:
        table, (deal, arguments) = np.empty((self.layers, len(view.order) + 1), np.int64), self.dealing_kernel()
        deal(table, *self.draw_for_kernel(view.order), *arguments)
        return [table[m, : table.item(m, -1)] for m in range(self.layers)]

    def update(self, contest: Contest, winners: Ints, rows: Ints) -> None:
        move, arguments = self.update_kernel()
        move(contest.layers, contest.accepted, contest.best_trial, winners, rows, *arguments)

    def draw_for_kernel(self, order: Ints) -> tuple[Ints, int, int]:
        """Return the order in which RAB serves members, how many it serves, and the rows that take part."""
        size = len(order)
        if self.layers == 1:
            return order, 0, size
        scope = min(self.scope, size)
        if self.failure_rule == "random":
            self.preferences[:] = self.rng.integers(self.layers, size=size)
        if self.rab_members == "best":
            top = 1
        elif self.rab_members == "all":
            top = scope
        else:
            top = math.ceil((1.0 - self._uniform()) * scope * self.rab)  # Line 3
        return self.rng.permutation(size) if self.rab_members == "random" else order, top, scope

    def _uniform(self) -> float:
        """A call costs as much as dealing the members, so numbers are drawn ahead unless other draws come between."""
        if not self.draws:
            alone = type(self) is IPLS and "random" not in (self.failure_rule, self.rab_members)
            self.draws = self.rng.random(64 if alone else 1)[::-1].tolist()
        return self.draws.pop()

    def dealing_kernel(self) -> Call:
        return _deal, (self.served, self.preferences)

    def update_kernel(self) -> Call:
        switch = self.failure_rule == "switch"
        return _move_preferences, (self.stream, self.preferences, self.last_winner, self.served, self.layers, switch)

    def keep(self, survivors: Ints) -> None:
        self.preferences = self.preferences[survivors]
        self.last_winner = self.last_winner[survivors]
        self.served = self.served[survivors]


@loop
def _deal(table: Ints, order: Ints, top: int, scope: int, served: Bools, preferences: Ints) -> None:
    """Mark whom RAB serves, and fill row m of ``table`` with layer m's targets and, last, their number."""
    size = len(order)
    for i in order:
        served[i] = top > 0 and i < scope  # Line 5
        top -= served[i]
    for m in range(len(table)):
        count = 0
        for i in range(size):
            table[m, count] = i
            count += served[i] | ((preferences[i] if i < scope else 0) == m)  # Lines 6 and 19
        table[m, -1] = count


@loop
def _move_preferences(
    layer_of: Ints, accepted: Bools, best_trial: Ints, winners: Ints, rows: Ints,
    stream: Stream, preferences: Ints, last_winner: Ints, served: Bools, layers: int, switch: bool,
) -> None:  # fmt: skip
    if layers == 1:
        return
    for i in range(len(preferences)):
        trial = best_trial[i]
        if trial < 0:
            continue
        if accepted[trial] or (not switch and last_winner[i] < 0):
            preferences[i] = layer_of[trial]  # Lines 14 and 22
        elif not (switch and served[i]):
            other = below(stream, layers - 1)
            preferences[i] = other + (other >= (preferences[i] if switch else last_winner[i]))  # Line 26
    for k in range(len(rows)):
        preferences[rows[k]] = last_winner[rows[k]] = layer_of[winners[k]]


@dataclass
class Reinforce(KernelAssignment):
    """The last layer takes a random share of the members from some point on; the others divide the rest."""

    share: float = 0.5
    after: float = 0.0
    """The share of the budget that is spent before the last layer joins."""

    def __post_init__(self) -> None:
        super().__post_init__()
        real_number("share", self.share, 0, 1)
        real_number("after", self.after, 0, 1)

    def assign(self, view: View) -> list[Ints]:
        size, others = len(view.order), self.layers - 1
        taken = size if not others else int(self.share * size) if view.progress >= self.after else 0
        members = np.arange(size)
        if 0 < taken < size or others > 1:
            self.rng.shuffle(members)
        if others == 1:
            return [members[taken:], members[:taken]]
        return [*(members[taken + m :: others].copy() for m in range(others)), members[:taken]]

    def kernel_span(self) -> tuple[Sequence[int], float]:
        """Of two layers, the first has all members until the second joins."""
        return [0], self.after if self.layers == 2 else 0.0

    def dealing_kernel(self) -> Call:
        return _deal_all, (self.kernel_span()[0][0],)


@inner
def _deal_all(table: Ints, order: Ints, layer: int) -> None:
    for i in range(len(order)):
        table[layer, i] = i
    for m in range(len(table)):
        table[m, -1] = len(order) if m == layer else 0


@dataclass
class HDE(Assignment):
    """One layer at a time runs the whole population, and hands over after several poor generations.

    This is a **reconstruction** of the hybrid framework of Li et al. (2016) from its description in the
    MLCC paper, which lists no constants. Neither the rule's details nor the defaults are verified.
    """

    _stored = "running poor best"

    threshold: float = 0.05
    """A generation is poor if the best value falls by less than this share of its magnitude."""
    patience: tuple[int, ...] = (10, 5)
    """Poor generations in a row before each layer hands over; the last entry serves any further layers."""

    def __post_init__(self) -> None:
        super().__post_init__()
        real_number("threshold", self.threshold, 0)
        self.patience = tuple(whole_number("patience", count, 1) for count in self.patience)
        whole_number("the length of patience", len(self.patience), 1)

    def start(self, setup: Setup, layers: int, rng: np.random.Generator) -> None:
        super().start(setup, layers, rng)
        self.running = 0
        self.poor = 0
        self.best = math.inf

    def assign(self, view: View) -> list[Ints]:
        before, self.best = self.best, float(view.values[view.order[0]])
        if view.generation > 1:
            rate = (before - self.best) / abs(before) if 0 < abs(before) < math.inf else 0.0
            self.poor = self.poor + 1 if rate < self.threshold else 0
        if self.poor >= self.patience[min(self.running, len(self.patience) - 1)]:
            self.running, self.poor = (self.running + 1) % self.layers, 0
        return [np.arange(len(view.order) if m == self.running else 0) for m in range(self.layers)]
