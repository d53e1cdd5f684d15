"""How the campaign of ``auto`` differs from that of ``rdex-cma``."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from mlcc_ray._support.types import Floats
from mlcc_ray.auto.tuning import TUNING
from mlcc_ray.core.plan import Stage
from mlcc_ray.core.protocols import FixedSize
from mlcc_ray.rules.campaign import GROUPS, Campaign, doubling_budget
from mlcc_ray.rules.sizing import LinearShrink

if TYPE_CHECKING:
    from mlcc_ray.core.ledger import Ledger
    from mlcc_ray.core.search import Search
    from mlcc_ray.core.settings import Settings


@dataclass
class AutoCampaign(Campaign):
    """A campaign that searches a single variable with many members and few generations, as it converges quickly.

    After a round over all groups that has gained nothing, the last digits are known and only another basin can help.
    The next round then has still more members and fewer generations.
    """

    _stored = "before_round stalled"

    def start(self, settings: "Settings") -> None:
        super().start(settings)
        self.before_round = math.inf
        """The best value when the current round began."""
        self.stalled = False
        """Whether the round before this one gained nothing."""

    def group_stage(self, turn: int, dim: int, first_size: int, per_dim: float) -> Stage:
        stage = super().group_stage(turn, dim, first_size, per_dim)
        if dim > 1 or (not turn and self._warms_up(per_dim)):
            return stage
        budget = round(doubling_budget(per_dim, TUNING.single_first_budget, turn - 1))
        generations = TUNING.single_stalled_generations if self.stalled else TUNING.single_generations
        size = max(stage.size, budget // generations)
        sizing = FixedSize() if self.stalled else LinearShrink(max(first_size, size // TUNING.single_shrink_factor))
        return replace(stage, size=size, budget=budget, sizing=sizing)

    def advance(self, search: "Search", ledger: "Ledger") -> None:
        super().advance(search, ledger)
        if self.phase == GROUPS and self.round_left == self.left:
            self.before_round, self.stalled = ledger.fun, ledger.fun == self.before_round

    def _collapse_scales(self, search: "Search") -> Floats:
        """Members agree when they do so in the digits of their own coordinates, however wide the box is."""
        scales: Floats = np.minimum(super()._collapse_scales(search), abs(search.population.points[0]))
        return scales

    def _may_stall(self, search: "Search") -> bool:
        return True
