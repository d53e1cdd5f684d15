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
from mlcc_ray.rules.restarts import Restarts, fitted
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


@dataclass
class Campaign(Restarts):
    """The plan of ``rdex-cma``, for a differential evolution followed by CMA-ES.

    First comes the *scout*, a quick search by CMA-ES with few members. Then come long searches, in which the DE
    explores and CMA-ES joins late, and short ones led by CMA-ES once too little budget is left for that. If the
    objective turns out to be a sum over groups of variables, the groups are searched one at a time instead.
    """

    _stored = "phase anchor at_anchor labels promising detours begun round_left"

    growth: float = field(default=1.0, init=False, repr=False)
    """Not an option here: the sizes follow the budget."""
    scout: int = 600
    """The scout's evaluations per variable, if a long search is to follow. It grows beyond 20 variables."""
    warm_up: int = 750
    """Evaluations per variable for a short search before the first long one, whose result comes late."""
    long: int = 4000
    """The fewest evaluations per variable that a long search needs."""
    share: float = 0.4
    """The share of the members that CMA-ES takes when it joins a long search."""
    join: float = 0.75
    """The share of a long search's budget that is spent by then."""
    split: bool = True
    """Look for independent groups of variables after the scout."""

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
            allowed = max(self.scout, min(self.scout * dim / 20, per_dim / 4))
            budget = round(allowed * dim) if per_dim >= allowed + self.long else left
            return Stage(first_size, budget, Reinforce(share=1.0), FixedSize())
        if (warming := number == 1 and self._warms_up(per_dim)) or per_dim < self.long:
            per_dim = self.warm_up if warming else per_dim
            return Stage(round(per_dim / 8), round(per_dim * dim), Reinforce(share=1.0), LinearShrink(first_size))
        per_dim = _portion(per_dim, 10_000, number - 2)
        size = _members(18 * dim, per_dim)
        return Stage(size, round(per_dim * dim), Reinforce(self.share, after=self.join), LinearShrink(first_size))

    def group_stage(self, turn: int, dim: int, first_size: int, per_dim: float) -> Stage:
        """Plan the search of a group of ``dim`` variables in round number ``turn``, counted from 0.

        That round began with ``per_dim`` evaluations left per variable. CMA-ES and the DE lead in turns.
        """
        per_dim = self.warm_up if not turn and self._warms_up(per_dim) else _portion(per_dim, 5000, (turn - 1) // 2)
        if (turn and turn % 2 == 0) or dim <= 2:
            size, assignment = _members(110 * dim**0.6, per_dim), Reinforce(self.share, after=self.join)
        else:
            size, assignment = round(per_dim / 8), Reinforce(share=1.0)
        return Stage(size, round(per_dim * dim), assignment, LinearShrink(max(first_size, size // 4)))

    def start(self, settings: "Settings") -> None:
        super().start(settings)
        self.phase = "scout" if self.split else "whole"
        """Goes from "scout" through "probe" and "check" to "groups", or from any of the first three to "whole"."""
        self.anchor, self.at_anchor = np.empty(0), np.inf
        """The best point and its value when the probe or the current group's search began."""
        self.labels = np.empty(0, np.int64)
        """Each free variable's group."""
        self.promising = False
        """Whether the last probe or check spoke for a split."""
        self.detours = 0
        """The probe and the check count as searches, but not in the order of short and long ones."""
        self.begun = 0
        """Searches of groups so far."""
        self.round_left = 0
        """The evaluations left when the current round over all groups began."""

    def current(self) -> Stage:
        settings, space = self.settings, self.settings.space
        if self.phase in ("scout", "whole"):
            return self.numbered(self.number - self.detours)
        if self.phase == "groups":
            turn, group = divmod(self.begun - 1, int(self.labels.max()) + 1)
            variables, per_dim = space.free()[self.labels == group], self.round_left / len(self.labels)
            stage = self.group_stage(turn, len(variables), settings.population_size, per_dim)
            return replace(fitted(stage, settings, self.left), within=Subspace(variables, self.anchor))
        rng = np.random.default_rng(np.random.SeedSequence(settings.seed, spawn_key=(0, 0, self.number)))
        if self.phase == "probe":
            points = groups.probe_points(space, self.anchor, rng)
        else:
            points = groups.check_points(space, self.anchor, self.labels, rng)
        return Stage(len(points), len(points), points=points)

    def advance(self, search: "Search", ledger: "Ledger") -> None:
        super().advance(search, ledger)
        if self.phase == "scout":
            self.phase = "probe" if self._worth_probing(ledger) else "whole"
        elif self.phase in ("probe", "check"):
            if search.first_values is not None:  # A checkpoint of format 1 holds the verdict instead.
                self._read(search.first_values, search.stage.size)
            self.detours += 1
            self.phase = {"probe": "check", "check": "groups"}[self.phase] if self.promising else "whole"
        if self.phase in ("probe", "groups") and ledger.x is not None:
            self.anchor, self.at_anchor = ledger.x, ledger.fun
        if self.phase == "groups":
            if self.begun % (self.labels.max() + 1) == 0:
                self.round_left = self.left
            self.begun += 1

    def _read(self, values: Floats, planned: int) -> None:
        """Take the values of the probe or the check."""
        if len(values) < planned:
            self.promising = False
        elif self.phase == "probe":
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


@dataclass
class BriskCampaign(Campaign):
    """The campaign of ``auto``. One variable alone converges within 50 generations, so its budget goes to members.

    After a round that has gained nothing, the last digits are known and only another basin can help. The next round
    then has still more members and fewer generations.
    """

    _stored = "before_round in_vain"

    def start(self, settings: "Settings") -> None:
        super().start(settings)
        self.before_round, self.in_vain = np.inf, False
        """The best value when the current round began, and whether the round before it left that as it was."""

    def group_stage(self, turn: int, dim: int, first_size: int, per_dim: float) -> Stage:
        stage = super().group_stage(turn, dim, first_size, per_dim)
        if dim > 1 or (not turn and self._warms_up(per_dim)):
            return stage
        budget = round(_portion(per_dim, 10_000, turn - 1))
        size = max(stage.size, budget // (16 if self.in_vain else 35))
        sizing = FixedSize() if self.in_vain else LinearShrink(max(first_size, size // 3))
        return replace(stage, size=size, budget=budget, sizing=sizing)

    def advance(self, search: "Search", ledger: "Ledger") -> None:
        super().advance(search, ledger)
        if self.phase == "groups" and self.round_left == self.left:
            self.before_round, self.in_vain = ledger.fun, ledger.fun == self.before_round


def _portion(left: float, first: int, doublings: int) -> float:
    """Searches double in length, so that a huge budget which time or a target will end still gives results."""
    planned: int = first * 2 ** min(max(doublings, 0), 40)
    return left if left < 1.5 * planned else planned


def _members(usual: float, per_dim: float) -> int:
    """``usual`` members for 10,000 evaluations per variable, growing with their square root."""
    return round(usual * math.sqrt(per_dim / 10_000))
