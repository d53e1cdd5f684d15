"""The plan of ``auto``. See docs/explanation/auto.md."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mlcc_ray._support.types import Floats
from mlcc_ray.auto.race import GLOBAL, LOCAL, Only, Race, WithoutLocal
from mlcc_ray.core.plan import Plan, Stage
from mlcc_ray.core.protocols import Assignment, FixedSize
from mlcc_ray.layers.local import Local
from mlcc_ray.layers.surrogate.layer import SurrogateCMAES
from mlcc_ray.rules.assignment import Reinforce
from mlcc_ray.rules.campaign import BriskCampaign
from mlcc_ray.rules.restarts import CHECK_EVERY
from mlcc_ray.rules.sizing import Logarithmic

if TYPE_CHECKING:
    from mlcc_ray.core.ledger import Ledger
    from mlcc_ray.core.search import Search
    from mlcc_ray.core.settings import Settings

MODEL_EVALS, MODEL_DIM = 20_000, 100
"""With more evaluations or variables than these, the model takes too much time for what it saves."""
# The following counts are evaluations per variable.
MODEL_BUDGET, NOISY_MODEL_BUDGET = 2000, 100
HEAD_START, PLAIN_HEAD_START = 60, 20
"""CMA-ES works alone this long, with the model and without. The model beats finite differences at first."""
LONG_BUDGET = 4600
"""With more, long searches follow the race. Descents would take as much time as all of them, and add little."""
DESCENTS, CONSTRAINED_DESCENTS = (0.1, 200), (0.85, 1000)
"""The first round of descents gets this share of what is left, up to that many. Each later one gets half as much."""
FEWEST_CONSTRAINED = 300
"""Beyond this many, descents under constraints leave half the budget to the campaign, and all of a long one."""
FINISH = (0.25, 50)
"""This share of the budget, up to that many, goes to the best point's own basin if the race has left it unexplored."""
START_SPREAD, FINISH_SPREAD = 0.04, 0.01
"""How far CMA-ES first looks around a start that the user gave, and in the finish, as shares of the box."""
LEAST_SHARE = 0.03
"""A round that gains is followed by another, if its share would be at least this."""


@dataclass
class Portfolio(Plan):
    """For the layers ``Local``, a differential evolution and ``BoxedCMAES``. Each option can leave a part out.

    It opens with a race between the local layer and a scouting CMA-ES, around ``x0`` first if there is one. Local
    descents from new starts follow for as long as they pay. What is left goes to a :class:`BriskCampaign`, whose best
    points the local layer polishes.
    """

    _stored = "campaign dim modelled descends phase races share constrained outdone standing"
    reads_record = True

    model: bool = True
    local: bool = True
    descents: bool = True
    split: bool = True

    def start(self, settings: "Settings") -> None:
        super().start(settings)
        self.campaign = BriskCampaign(split=self.split)
        self.campaign.start(settings)
        free, integers = settings.space.free(), settings.space.integers
        self.dim = max(1, len(free))
        most = min((NOISY_MODEL_BUDGET if settings.noisy else MODEL_BUDGET) * self.dim, MODEL_EVALS)
        self.modelled = self.model and settings.max_evals <= most and self.dim <= MODEL_DIM
        self.descends = self.local and not settings.noisy and (integers is None or not integers[free].all())
        self.phase = "race" if settings.x0 is None else "sample"
        """Or "start", "finish", "descents", "campaign" or "polish". The sample around ``x0`` shows the constraints'
        scales."""
        self.races = 0
        """Those over the whole box that have ended."""
        self.share = DESCENTS[0]
        self.constrained = self.outdone = False
        self.standing = (math.inf, math.inf)
        """The best point's violation and value when the current search began."""

    def current(self) -> Stage:
        size, left, dim = self.settings.population_size, self.left, self.dim
        if self.phase == "sample":
            return Stage(size, min(size, left), points=self.seeds)
        if self.phase == "campaign":
            return self._campaign()
        if self.phase == "finish":
            size = max(Logarithmic().members(dim), self._width())
            scout = SurrogateCMAES(size=size + size % 2, width=self._batch(), near=FINISH_SPREAD, recall=True)
            return self._stage(left, Only(GLOBAL), scout)
        if self.phase == "polish":
            return self._descents(min(left, 100 * dim), restarts=False)
        if self.phase == "descents":
            first_share, most = CONSTRAINED_DESCENTS if self.constrained else DESCENTS
            if self.constrained:
                most = FEWEST_CONSTRAINED if self._is_long() else min(most, max(FEWEST_CONSTRAINED, left // dim // 2))
            budget = round(self.share * min(left, most * dim / first_share))
            return self._descents(min(left, max(budget, 20 * dim)), restarts=True)
        return self._race()

    def _race(self) -> Stage:
        settings, left, dim, near = self.settings, self.left, self.dim, self.phase == "start"
        usual, width = Logarithmic().members(settings.dim), self._width()
        size = max(usual * 2 ** min(self.races, 2), width)
        if settings.noisy:
            budget, size = left // 2 if near else left, max(size, min(round(left / dim / 30), 10 * usual))
        elif self._is_long():
            budget = max(600 * dim, 100 * width, min(2 * self._learning_time(), left // 4))
        else:
            budget = max(left // 2, self._learning_time())
        if left < budget + self._campaign_time():
            budget = left
        if near and self.outdone:
            budget = min(budget, math.ceil(left / 3))
        scout = SurrogateCMAES(
            model=self.modelled,
            size=size + size % 2,
            width=self._batch(),
            near=START_SPREAD if near else 0.0,
            recall=not self.races,
        )
        head_start = 0 if near else dim * (HEAD_START if self.modelled else PLAIN_HEAD_START)
        race = Race(head_start, floor=min(max(left / dim / 2500, 0.1), 0.5)) if self.descends else Only(GLOBAL)
        return self._stage(budget, race, scout, width=width)

    def _is_long(self) -> bool:
        return self.left > LONG_BUDGET * self.dim

    def _width(self) -> int:
        """How many points the caller wants at once: its workers, or a population above the usual."""
        size = self.settings.population_size
        return max(self.settings.workers, size if size > Logarithmic().members(self.settings.dim) else 1)

    def _batch(self) -> int:
        return self._width() if self.settings.workers == 1 else math.ceil(self._width() / 2)

    def _learning_time(self) -> int:
        """About the evaluations that CMA-ES needs to learn a covariance."""
        return max(15 * self.dim * max(10, self.dim), 50 * self._width())

    def _campaign_time(self) -> int:
        """With less left, another race does better than a large population. Workers cannot stand in for generations."""
        return max(200 * self.dim, 100 * self._width())

    def _descents(self, budget: int, restarts: bool) -> Stage:
        if (workers := self.settings.workers) == 1:
            return self._stage(budget, Only(LOCAL), None, restarts=restarts)
        filler = SurrogateCMAES(
            model=False, size=max(workers + workers % 2, Logarithmic().members(self.dim)), near=START_SPREAD
        )
        return self._stage(budget, Race(floor=0), filler, restarts=restarts)

    def _stage(self, budget: int, assignment: Assignment, scout: SurrogateCMAES | None, **options: Any) -> Stage:
        """A search from the seeds alone, which are repeated to fill the smallest population, or from random points."""
        local, *others, last = self.settings.algorithm.layers
        assert isinstance(local, Local)
        layers = [replace(local, **options), *others, scout or last]
        if self.seeds is None:
            return Stage(self.settings.population_size, budget, assignment, FixedSize(), layers)
        size = max(len(self.seeds), *(layer.min_population for layer in layers))
        return Stage(size, budget, assignment, FixedSize(), layers, np.resize(self.seeds, (size, self.settings.dim)))

    def _campaign(self) -> Stage:
        stage, left = self.campaign.current(), self.left
        if not isinstance(rule := stage.assignment, Reinforce):
            return stage
        if self.descends and stage.within is None and stage.budget == left > 100 * self.dim:
            stage = replace(stage, budget=left - min(left // 10, (50 if self.constrained else 20) * self.dim))
        return replace(stage, assignment=WithoutLocal(rule.share, rule.after))

    def is_over(self, search: "Search") -> bool:
        if self.phase == "campaign":
            if search.tolerance or not search.generation or search.generation % CHECK_EVERY:
                return False
            # Members agree when they do so in the digits of their own coordinates, however wide the box is.
            scales = np.minimum(search.setup.upper - search.setup.lower, abs(search.population.points[0]))
            return self.campaign.watch.is_over(search.population, search.generation, scales, patient=True)
        if self.phase not in ("start", "race") or not isinstance(race := search.assignment, Race):
            return False
        if not self.number and search.population.violations is not None and self.descents:
            return True  # The first points have shown that there are constraints, under which descents come first.
        if self._is_long() and race.has_converged() and race.quiet > max(2 * race.turn, 10 * self._width()):
            return True
        if self._needs_finish(search):
            return True
        spare = self.left - search.spent >= self._campaign_time()
        return (
            spare and search.spent > self._learning_time() and race.fruitless > max(3 * race.turn, 10 * self._width())
        )

    def _needs_finish(self, search: "Search") -> bool:
        """Whether the budget is running out while the race gains nothing, far from the floor of the best basin."""
        race, rest, (share, most) = search.assignment, self.left - search.spent, FINISH
        if self.phase != "race" or not isinstance(race, Race) or not self.modelled or race.has_converged():
            return False
        ending = 5 * self.dim < rest < min(share * self.settings.max_evals, most * self.dim)
        return ending and race.quiet > max(race.turn, 3 * self._width()) and search.population.violations is None

    def advance(self, search: "Search", ledger: "Ledger") -> None:
        finish = self._needs_finish(search) and ledger.x is not None
        super().advance(search, ledger)
        (violation, value), self.standing = self.standing, (ledger.violation, ledger.fun)
        gained = ledger.violation < 0.99 * violation or ledger.fun < value - 1e-9 * abs(value)
        self.races += self.phase == "race" and search.generation > 0
        self.phase = "finish" if finish else self._next_phase(search, ledger, gained)
        self.constrained = ledger.constrained
        self.seeds = self._next_seeds(search, ledger)
        if self.phase == "campaign":
            self.campaign.advance(search, ledger)

    def _next_phase(self, search: "Search", ledger: "Ledger", gained: bool) -> str:
        ended, searched = self.phase, search.generation > 0
        if ended == "sample" and self._has_usable_start(search):
            return "start"
        if self.settings.noisy:
            # Without a search, the budget has grown after the final measurement.
            return "race" if searched or ended == "sample" else "start"
        if self.descends and self.descents:
            if ledger.constrained and not self.races and ended in ("sample", "start", "race"):
                self.share = CONSTRAINED_DESCENTS[0]
                return "descents"
            if ended == "race" and not self._is_long():
                return "descents"
            if ended == "descents":
                self.share = max(self.share / 2, 0.01)
                if gained and self.share > LEAST_SHARE and (self.races or self.share < CONSTRAINED_DESCENTS[0] / 2):
                    return "descents"
        if ended == "campaign":
            return "polish" if self.descends and gained and searched and search.stage.within is None else "campaign"
        unexplored = ended in ("sample", "start") and not ledger.constrained
        return "race" if not self.campaign.number and (unexplored or self.left < self._campaign_time()) else "campaign"

    def _has_usable_start(self, sample: "Search") -> bool:
        x0, values = self.settings.x0, sample.first_values
        return x0 is not None and values is not None and bool(np.isfinite(values[: len(x0)]).any())

    def _next_seeds(self, search: "Search", ledger: "Ledger") -> Floats | None:
        x0 = self.settings.x0
        if self.phase == "start" and self.number == 1 and x0 is not None:
            self.outdone = ledger.x is not None and not (self.settings.space.rounded(x0) == ledger.x).all(axis=1).any()
            return x0
        if self.phase == "start":
            return search.population.points[:1].copy()
        return ledger.x[None] if self.phase in ("finish", "descents", "polish") and ledger.x is not None else None

    def largest_population(self, settings: "Settings") -> int:
        return BriskCampaign().largest_population(settings)
