"""When a search is over with budget left, and what the next one looks like."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from mlcc_ray._support.checks import real_number
from mlcc_ray._support.jit import loop
from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Floats
from mlcc_ray.core.plan import Plan, Stage
from mlcc_ray.core.population import Population
from mlcc_ray.core.protocols import FixedSize
from mlcc_ray.core.settings import FEWEST_GENERATIONS, most_members
from mlcc_ray.rules.sizing import round_half_up

if TYPE_CHECKING:
    from mlcc_ray.core.ledger import Ledger
    from mlcc_ray.core.search import Search
    from mlcc_ray.core.settings import Settings

CHECK_EVERY = 4
"""Generations between two looks at the population."""
ROUNDING = 1e-13
"""Relative differences up to this are noise."""
PATIENCE = 100
"""Generations without a better point that end a search with no schedule to finish."""
FAR_ABOVE = 0.01
"""Members have settled far above an earlier best value if their spread is under this share of their gap to it."""
MAX_LOG_GROWTH = 20
"""Keeps the growth of the population from overflowing. The limits on its size apply long before."""


@dataclass
class Restarts(Plan):
    """Start afresh on the remaining budget when the population has collapsed or stalled."""

    _stored = "watch"

    growth: float = 1.0
    """The factor by which each restart enlarges the population."""

    def __post_init__(self) -> None:
        super().__post_init__()
        real_number("growth", self.growth, 1, 10)

    def stage(self, number: int, dim: int, first_size: int, left: int) -> Stage:
        """Plan search ``number``, counted from 0, with ``left`` evaluations to go.

        The first search has ``first_size`` members whatever is planned, and no later one starts with fewer.
        """
        factor = math.exp(min(number * math.log(self.growth), MAX_LOG_GROWTH))
        return Stage(round_half_up(first_size * factor), left)

    def start(self, settings: "Settings") -> None:
        super().start(settings)
        self.watch = ConvergenceCheck(math.inf)

    def current(self) -> Stage:
        return self.numbered(self.number)

    def numbered(self, number: int) -> Stage:
        """Search ``number`` as it will run: within the limits, and from ``x0`` if it is the first."""
        settings = self.settings
        stage = self.stage(number, settings.dim, settings.population_size, self.left)
        if not number:
            stage = replace(stage, size=settings.population_size, points=settings.x0)
        return within_limits(stage, settings, self.left)

    def is_over(self, search: "Search") -> bool:
        if search.tolerance or not search.generation or search.generation % CHECK_EVERY:
            return False
        scales, may_stall = self._collapse_scales(search), self._may_stall(search)
        return self.watch.is_over(search.population, search.generation, scales, may_stall)

    def advance(self, search: "Search", ledger: "Ledger") -> None:
        super().advance(search, ledger)
        self.watch = ConvergenceCheck(ledger.fun if ledger.violation == 0 else math.inf)

    def largest_population(self, settings: "Settings") -> int:
        second = self.stage(1, settings.dim, settings.population_size, settings.max_evals)
        return within_limits(second, settings, settings.max_evals).size

    def _collapse_scales(self, search: "Search") -> Floats:
        """For each variable, the length against which the differences between members are measured."""
        return search.setup.upper - search.setup.lower

    def _may_stall(self, search: "Search") -> bool:
        """A shrinking population follows a schedule, and may find nothing better for a long time on the way."""
        return type(search.sizing) is not FixedSize


def within_limits(stage: Stage, settings: "Settings", left: int) -> Stage:
    """``stage`` within the limits on its size, and with a budget that is of some use and can be paid."""
    size = min(stage.size, most_members(settings.dim), stage.budget // FEWEST_GENERATIONS)
    size = max(size, settings.population_size)
    return replace(stage, size=size, budget=min(max(stage.budget, FEWEST_GENERATIONS * size), left))


class ConvergenceCheck(Stateful):
    """Decides whether a search has stalled, has collapsed, or has settled where it cannot win."""

    _stored = "to_beat best improved_at"

    def __init__(self, to_beat: float) -> None:
        self.to_beat = to_beat
        """The best feasible value of earlier searches."""
        self.best = (math.inf, math.inf)
        """The lowest violation and value that this search has shown."""
        self.improved_at = 0
        """The generation in which they were first seen."""

    def is_over(self, members: Population, generation: int, scales: Floats, may_stall: bool) -> bool:
        row = members.best()
        violation = 0.0 if members.violations is None else float(members.violations[row])
        value = float(members.values[row])
        if (violation, value) < self.best:
            self.best, self.improved_at = (violation, value), generation
        if not may_stall and generation - self.improved_at > PATIENCE:
            return True
        if _has_collapsed(members.points, scales):
            return True
        if members.violations is not None and members.violations.max() > violation * (1 + ROUNDING):
            return False
        spread = members.values.item(members.values.argmax()) - value
        # Either rounding is all that tells the members apart, or they have settled far above an earlier best.
        return spread <= ROUNDING * abs(value) or spread < FAR_ABOVE * (value - self.to_beat)


@loop
def _has_collapsed(points: Floats, scales: Floats) -> bool:
    for j in range(len(scales)):
        low = high = points[0, j]
        for i in range(1, len(points)):
            low, high = min(low, points[i, j]), max(high, points[i, j])
            if high - low > ROUNDING * scales[j]:
                return False
    return True
