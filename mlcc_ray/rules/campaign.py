"""A plan of short and long searches, which takes independent groups of variables one at a time."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from mlcc_ray._support.checks import real_number
from mlcc_ray._support.types import Floats
from mlcc_ray.core.plan import Stage, Subspace
from mlcc_ray.core.protocols import FixedSize
from mlcc_ray.rules import groups
from mlcc_ray.rules.assignment import Reinforce
from mlcc_ray.rules.restarts import Restarts, within_limits
from mlcc_ray.rules.sizing import LinearShrink

if TYPE_CHECKING:
    from mlcc_ray.core.ledger import Ledger
    from mlcc_ray.core.search import Search
    from mlcc_ray.core.settings import Settings

MOST_VARIABLES = 200
"""The probe is one batch of D^3 / 2 numbers."""
PROBE_SHARE = 0.05
"""The most that the probe may cost, as a share of the evaluations left."""
LARGEST_GROUP = 0.75
"""With a larger share of the variables in one group, a split would only cut that group's search short."""

# Budgets are in evaluations per variable.
USUAL_BUDGET = 10_000
"""The budget of the first long search. The sizes of the DE's populations are given for it."""
GROUP_BUDGET = 5000
"""The budget of a group's first search after the warm-up."""
STRETCH = 1.5
"""A search takes all that is left if that is less than this many times its planned budget."""
MAX_DOUBLINGS = 40
OPENING_DIM = 20
"""Beyond this many variables, the opening search's budget per variable grows in proportion to their number."""
OPENING_SHARE = 0.25
"""It grows to at most this share of the run's budget."""
CMAES_BUDGET_PER_MEMBER = 8
"""A search that CMA-ES leads has one member for this much budget."""
DE_MEMBERS_PER_DIM = 18
"""The size of a long search's population."""
GROUP_MEMBERS, GROUP_EXPONENT = 110, 0.6
"""The DE searches a group of D variables with GROUP_MEMBERS * D ** GROUP_EXPONENT members."""
GROUP_SHRINK_FACTOR = 4
"""A group's population shrinks by this factor."""
SMALL_GROUP = 2
"""The DE leads every search of a group with no more variables than this."""

# The phases, in their order. The campaign turns to WHOLE as soon as a split is ruled out.
OPENING = "scout"
"""The first search, after which a split may be tried."""
PROBE = "probe"
"""Moves each variable and each pair of variables from the best point, to find the groups."""
CHECK = "check"
"""Tests those groups far from the best point."""
GROUPS = "groups"
"""Searches one group after another, in rounds."""
WHOLE = "whole"
"""Searches all variables together."""


@dataclass
class Campaign(Restarts):
    """The plan of ``rdex-cma``, for a differential evolution followed by CMA-ES.

    It opens with a quick search by CMA-ES with few members. Then come long searches, in which the DE
    explores and CMA-ES joins late, and short ones led by CMA-ES once too little budget is left for that. If the
    objective turns out to be a sum over groups of variables, the groups are searched one at a time instead.
    """

    _stored = "phase anchor at_anchor labels promising detours begun round_left"

    growth: float = field(default=1.0, init=False, repr=False)
    """Not an option here: the sizes follow the budget."""
    scout: int = 600
    """Evaluations per variable for the opening search, if a long one is to follow. It grows beyond 20 variables."""
    warm_up: int = 750
    """Evaluations per variable for a short search before the first long one, whose result comes late."""
    long: int = 4000
    """The fewest evaluations per variable that a long search needs."""
    share: float = 0.4
    """The share of the members that CMA-ES takes when it joins a long search."""
    join: float = 0.75
    """The share of a long search's budget that is spent by then."""
    split: bool = True
    """Look for independent groups of variables after the opening search."""

    def __post_init__(self) -> None:
        super().__post_init__()
        real_number("scout", self.scout, 0)
        real_number("warm_up", self.warm_up, 0)
        real_number("long", self.long, 0)
        real_number("join", self.join, 0, 1)
        real_number("share", self.share, 0, 1)

    def stage(self, number: int, dim: int, first_size: int, left: int) -> Stage:
        per_dim = left / dim
        if number == 0:
            # Learning a covariance takes evaluations in proportion to D^2.
            allowed = max(self.scout, min(self.scout * dim / OPENING_DIM, per_dim * OPENING_SHARE))
            budget = round(allowed * dim) if per_dim >= allowed + self.long else left
            return Stage(first_size, budget, Reinforce(share=1.0), FixedSize())
        if (warming := number == 1 and self._warms_up(per_dim)) or per_dim < self.long:
            per_dim = self.warm_up if warming else per_dim
            size = round(per_dim / CMAES_BUDGET_PER_MEMBER)
            return Stage(size, round(per_dim * dim), Reinforce(share=1.0), LinearShrink(first_size))
        per_dim = doubling_budget(per_dim, USUAL_BUDGET, number - 2)  # The opening and the warm-up do not count.
        size = _de_members(DE_MEMBERS_PER_DIM * dim, per_dim)
        return Stage(size, round(per_dim * dim), Reinforce(self.share, after=self.join), LinearShrink(first_size))

    def group_stage(self, turn: int, dim: int, first_size: int, per_dim: float) -> Stage:
        """Plan the search of a group of ``dim`` variables in round number ``turn``, counted from 0.

        That round began with ``per_dim`` evaluations left per variable. CMA-ES and the DE lead in turns.
        """
        if not turn and self._warms_up(per_dim):
            per_dim = self.warm_up
        else:
            per_dim = doubling_budget(per_dim, GROUP_BUDGET, (turn - 1) // 2)
        if (turn and turn % 2 == 0) or dim <= SMALL_GROUP:
            size = _de_members(GROUP_MEMBERS * dim**GROUP_EXPONENT, per_dim)
            assignment = Reinforce(self.share, after=self.join)
        else:
            size, assignment = round(per_dim / CMAES_BUDGET_PER_MEMBER), Reinforce(share=1.0)
        return Stage(size, round(per_dim * dim), assignment, LinearShrink(max(first_size, size // GROUP_SHRINK_FACTOR)))

    def start(self, settings: "Settings") -> None:
        super().start(settings)
        self.phase = OPENING if self.split else WHOLE
        self.anchor, self.at_anchor = np.empty(0), np.inf
        """The best point and its value when the probe or the current group's search began."""
        self.labels = np.empty(0, np.int64)
        """Each free variable's group."""
        self.promising = False
        """Whether the last probe or check supports a split."""
        self.detours = 0
        """The probe and the check count as searches, but not in the order of short and long ones."""
        self.begun = 0
        """The number of searches of groups that have begun."""
        self.round_left = 0
        """The evaluations left when the current round over all groups began."""

    def current(self) -> Stage:
        settings, space = self.settings, self.settings.space
        if self.phase in (OPENING, WHOLE):
            return self.numbered(self.number - self.detours)
        if self.phase == GROUPS:
            turn, group = divmod(self.begun - 1, int(self.labels.max()) + 1)
            variables, per_dim = space.free()[self.labels == group], self.round_left / len(self.labels)
            stage = self.group_stage(turn, len(variables), settings.population_size, per_dim)
            return replace(within_limits(stage, settings, self.left), within=Subspace(variables, self.anchor))
        rng = np.random.default_rng(np.random.SeedSequence(settings.seed, spawn_key=(0, 0, self.number)))
        if self.phase == PROBE:
            points = groups.probe_points(space, self.anchor, rng)
        else:
            points = groups.check_points(space, self.anchor, self.labels, rng)
        return Stage(len(points), len(points), points=points)

    def advance(self, search: "Search", ledger: "Ledger") -> None:
        super().advance(search, ledger)
        if self.phase in (PROBE, CHECK):
            self.detours += 1
            if search.first_values is not None:
                self._judge_split(search.first_values, search.stage.size)
        self.phase = self._next_phase(ledger)
        if self.phase in (PROBE, GROUPS) and ledger.x is not None:
            self.anchor, self.at_anchor = ledger.x, ledger.fun
        if self.phase == GROUPS:
            if self.begun % (self.labels.max() + 1) == 0:
                self.round_left = self.left
            self.begun += 1

    def _next_phase(self, ledger: "Ledger") -> str:
        if self.phase == OPENING:
            return PROBE if self._worth_probing(ledger) else WHOLE
        if self.phase == PROBE:
            return CHECK if self.promising else WHOLE
        if self.phase == CHECK:
            return GROUPS if self.promising else WHOLE
        return self.phase

    def _judge_split(self, values: Floats, planned: int) -> None:
        """Decide from the values of the probe or the check whether a split is promising."""
        if len(values) < planned:
            self.promising = False
        elif self.phase == PROBE:
            self.labels = groups.find_groups(len(self.settings.space.free()), self.at_anchor, values)
            self.promising = bool(np.bincount(self.labels).max() <= LARGEST_GROUP * len(self.labels))
        else:
            self.promising = groups.adds_up(self.at_anchor, values)

    def _worth_probing(self, ledger: "Ledger") -> bool:
        """Constraints tie variables together whatever the objective does."""
        free = len(self.settings.space.free())
        affordable = self.settings.dim <= MOST_VARIABLES and groups.probe_size(free) <= PROBE_SHARE * self.left
        return affordable and free > 1 and ledger.x is not None and not ledger.constrained

    def _warms_up(self, per_dim: float) -> bool:
        return self.warm_up > 0 and per_dim >= self.warm_up + self.long


def doubling_budget(left: float, first: int, doublings: int) -> float:
    """Searches double in length, so that a huge budget which time or a target will end still gives results."""
    planned: int = first * 2 ** min(max(doublings, 0), MAX_DOUBLINGS)
    return left if left < STRETCH * planned else planned


def _de_members(usual: float, per_dim: float) -> int:
    """The DE has ``usual`` members at the usual budget, and their number grows with the budget's square root."""
    return round(usual * math.sqrt(per_dim / USUAL_BUDGET))
