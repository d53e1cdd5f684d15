"""The phases of ``auto``, one class each. A run begins with FirstSample if it has ``x0``, or else with GlobalRace.
In a fit, FirstFit takes the places of that first GlobalRace and of NearStart. A small budget begins with Modelling.

After         comes         if (the first line that applies holds)
-----------   -----------   -------------------------------------------------------------------------------
Modelling     NearAnswer    the run is noisy.
              FirstDescents there are constraints.
              AfterModel    there are none.
AfterModel    GlobalRace    always.
FirstSample   NearStart     a point of ``x0`` gave a value. Otherwise it goes on as after NearStart.
NearStart     FirstDescents there are constraints, whose own values only the local layer can use.
              GlobalRace    there are none: most of the box is still unexplored.
GlobalRace    Finish        a small budget is running out, and the best basin has not been searched to its floor.
              FirstDescents its first points have shown that there are constraints.
              Descents      the budget is not long. Beside long searches, descents would add little.
Descents      Descents      the round gained, and the next, which is shorter, is still of some length.
LongSearch    Polish        it improved the best point in all variables at once.
any other     GlobalRace    too little is left for a campaign, and none has begun.
              LongSearch    otherwise. Each is one search of the campaign.

Where constraints first show in NearStart or GlobalRace, Modelling takes the place of FirstDescents if the budget is
small. Under noise, races follow each other, and NearAnswer comes first when the budget of a finished run has grown.
Phases that need the local layer are skipped where it is of no use. `Inherited` says what follows a search that cannot
go on.

To add a phase, write its class, list it in `PHASES`, and return it from the ``successor`` of another.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from mlcc_ray._support.types import Floats
from mlcc_ray.auto import stages
from mlcc_ray.auto.assignments import Only, ReinforcePair
from mlcc_ray.auto.race import Race
from mlcc_ray.auto.tuning import TUNING
from mlcc_ray.core.plan import Stage
from mlcc_ray.rules.assignment import Reinforce

if TYPE_CHECKING:
    from mlcc_ray.auto.portfolio import Portfolio
    from mlcc_ray.core.ledger import Ledger
    from mlcc_ray.core.search import Search


class Ended(NamedTuple):
    """A search that has just ended."""

    search: "Search"
    ledger: "Ledger"
    gained: bool
    """Whether it clearly improved the run's best point."""
    unspent: int
    """The evaluations that were left when it began, less those that it proposed."""

    @property
    def searched(self) -> bool:
        """Whether it went beyond its first population."""
        return self.search.generation > 0


class Phase:
    """One kind of search. A phase has no state: whatever must last is an attribute of the plan."""

    name: ClassVar[str]
    """What a checkpoint calls it."""

    def __init__(self, plan: "Portfolio") -> None:
        self.plan = plan

    def begin(self, previous: Ended) -> None:
        """Set the plan's seeds, and whatever else the search depends on. By default it starts at the best point."""
        self.plan.seeds = _best_point(previous)

    def stage(self) -> Stage:
        """The search to run. This must change nothing."""
        raise NotImplementedError

    def is_over(self, search: "Search") -> bool:
        """Whether to end the search while it has budget and its layers still propose points."""
        return False

    def end(self, ended: Ended) -> None:
        """Update the plan's counts, before the successor is chosen."""

    def successor(self, ended: Ended) -> type["Phase"]:
        """The phase that follows. By default it is a search of the whole box, of the kind that the budget allows."""
        plan = self.plan
        return GlobalRace if not plan.campaign.number and plan.left < plan.scale.campaign_evals else LongSearch


class Opening(Phase):
    """A phase that comes before the first race over the whole box."""

    def successor(self, ended: Ended) -> type[Phase]:
        plan = self.plan
        if plan.settings.noisy or not plan.constrained:
            return GlobalRace
        return _first_under_constraints(plan) if plan.uses_descents else super().successor(ended)


class Modelling(Phase):
    """The model layer chooses every point, after a small design."""

    name = "modelling"

    def stage(self) -> Stage:
        plan = self.plan
        most = max(TUNING.opening_evals, plan.scale.width) if plan.scale.is_discrete else plan.left
        return stages.model_stage(plan, plan.left if plan.left < most + plan.scale.usual_size else most)

    def successor(self, ended: Ended) -> type[Phase]:
        plan = self.plan
        if plan.settings.noisy:
            return NearAnswer
        return FirstDescents if plan.constrained and plan.uses_descents else AfterModel


class FirstSample(Opening):
    """Evaluates ``x0`` and some random points, which show the scales of the constraints."""

    name = "sample"

    def stage(self) -> Stage:
        settings = self.plan.settings
        size = settings.population_size
        if self.plan.fits and settings.x0 is not None:
            size = min(size, max(len(settings.x0) + TUNING.fit_sample, self.plan.scale.width))
        return Stage(size, min(size, self.plan.left), points=self.plan.seeds)

    def successor(self, ended: Ended) -> type[Phase]:
        if self.plan.fits:
            return FirstFit
        return NearStart if _has_usable_start(self.plan, ended) else super().successor(ended)


class NearStart(Opening):
    """A race that starts close to ``x0``."""

    name = "near start"

    def begin(self, previous: Ended) -> None:
        plan, x0, best = self.plan, self.plan.settings.x0, previous.ledger.x
        assert x0 is not None
        plan.seeds = x0
        plan.start_beaten = best is not None and not (plan.settings.space.rounded(x0) == best).all(axis=1).any()

    def stage(self) -> Stage:
        plan = self.plan
        budget = stages.race_budget(plan, noisy_budget=plan.left // TUNING.noisy_start_divisor)
        if plan.start_beaten:
            budget = min(budget, math.ceil(plan.left / TUNING.beaten_start_divisor))
        return stages.race_stage(plan, budget, near=TUNING.start_spread)

    def is_over(self, search: "Search") -> bool:
        return _race_is_over(self.plan, search)

    def successor(self, ended: Ended) -> type[Phase]:
        return NearAnswer if self.plan.settings.noisy and not ended.searched else super().successor(ended)


class NearAnswer(NearStart):
    """Goes on from the answer of a noisy run, whose budget has grown after the final measurement.

    The lowest value of such a run is mostly luck, so it starts from the measured point and not from the best one.
    """

    name = "near answer"

    def begin(self, previous: Ended) -> None:
        members = previous.search.population.points
        self.plan.seeds = members[:1].copy() if len(members) else _best_point(previous)


class AfterModel(NearStart):
    """A race that starts close to the model layer's best point."""

    name = "after model"

    def begin(self, previous: Ended) -> None:
        Phase.begin(self, previous)

    def successor(self, ended: Ended) -> type[Phase]:
        return GlobalRace


class GlobalRace(Phase):
    """A race over the whole box, in which CMA-ES has a head start."""

    name = "race"

    def begin(self, previous: Ended) -> None:
        self.plan.seeds = None

    def stage(self) -> Stage:
        plan = self.plan
        per_dim = TUNING.head_start_per_dim if plan.uses_model else TUNING.plain_head_start_per_dim
        budget = stages.race_budget(plan, noisy_budget=plan.left)
        return stages.race_stage(plan, budget, head_start=per_dim * plan.scale.dim)

    def is_over(self, search: "Search") -> bool:
        return _race_is_over(self.plan, search) or self._needs_finish(search, self.plan.left - search.spent)

    def end(self, ended: Ended) -> None:
        self.plan.races += ended.searched

    def successor(self, ended: Ended) -> type[Phase]:
        plan = self.plan
        if plan.settings.noisy:
            return GlobalRace if ended.searched else NearAnswer
        if self._needs_finish(ended.search, ended.unspent) and ended.ledger.x is not None:
            return Finish
        if plan.uses_descents and plan.constrained and not plan.races:
            return _first_under_constraints(plan)
        if plan.uses_descents and not plan.is_long:
            return Descents
        return super().successor(ended)

    def _needs_finish(self, search: "Search", unspent: int) -> bool:
        """Whether the budget is running out while the race gains nothing, far from the floor of the best basin."""
        plan, scale, race = self.plan, self.plan.scale, search.assignment
        if not isinstance(race, Race) or not plan.uses_model or race.has_converged():
            return False
        most = min(TUNING.finish_max_share * plan.settings.max_evals, TUNING.finish_max_per_dim * scale.dim)
        stuck = race.since_gain > max(race.turn, TUNING.finish_patience_rounds * scale.width)
        return TUNING.finish_min_per_dim * scale.dim < unspent < most and stuck and search.population.violations is None


class Inherited(GlobalRace):
    """Stands for a search that another release began, or whose members were judged by what no longer holds."""

    def successor(self, ended: Ended) -> type[Phase]:
        if self.plan.fits:
            return FirstFit
        return FirstDescents if self.plan.uses_descents and self.plan.constrained else super().successor(ended)


class Finish(Phase):
    """CMA-ES and its model spend the end of a small budget in the best point's own basin."""

    name = "finish"

    def stage(self) -> Stage:
        plan, scale = self.plan, self.plan.scale
        size = max(scale.free_size, scale.width)
        cmaes = stages.surrogate_cmaes(size, width=scale.batch, near=TUNING.finish_spread, recall=True)
        return stages.seeded_stage(plan, plan.left, Only(plan.roles.cmaes), {plan.roles.cmaes: cmaes})


class Descents(Phase):
    """A round of local descents: first from the best point, then from new starts."""

    name = "descents"

    def stage(self) -> Stage:
        plan, dim = self.plan, self.plan.scale.dim
        first_share, per_dim = TUNING.descents_share, TUNING.descents_max_per_dim
        if plan.constrained:
            first_share, (lowest, highest) = TUNING.constrained_share, TUNING.constrained_max_per_dim
            affordable = plan.left // dim // TUNING.constrained_divisor
            per_dim = lowest if plan.is_long else min(highest, max(lowest, affordable))
        budget = round(plan.descents_share * min(plan.left, per_dim * dim / first_share))
        return stages.descent_stage(plan, min(plan.left, max(budget, TUNING.descents_min_per_dim * dim)), restarts=True)

    def end(self, ended: Ended) -> None:
        self.plan.descents_share = max(self.plan.descents_share * TUNING.descents_decay, TUNING.descents_min_share)

    def successor(self, ended: Ended) -> type[Phase]:
        if ended.gained and self.plan.descents_share > TUNING.descents_repeat_share:
            return Descents
        return super().successor(ended)


class FirstDescents(Descents):
    """Under constraints, descents come before any search of the whole box, and take most of a small budget."""

    name = "first descents"

    def begin(self, previous: Ended) -> None:
        super().begin(previous)
        self.plan.descents_share = TUNING.constrained_share

    def successor(self, ended: Ended) -> type[Phase]:
        return Phase.successor(self, ended)  # A first search always gains, so that is no reason for another round.


class FirstFit(FirstDescents):
    """A fit's descents see its residuals, which makes them far quicker than any other search. So they come first."""

    name = "first fit"

    def begin(self, previous: Ended) -> None:
        is_given = not previous.search.is_inherited and _has_usable_start(self.plan, previous)
        self.plan.seeds = self.plan.settings.x0 if is_given else _best_point(previous)

    def stage(self) -> Stage:
        plan, budget = self.plan, TUNING.fit_per_dim * max(self.plan.scale.dim, self.plan.scale.width)
        return stages.descent_stage(plan, budget if plan.left >= 2 * budget else plan.left, restarts=True)

    def end(self, ended: Ended) -> None:
        self.plan.descents_share = TUNING.fit_share


class LongSearch(Phase):
    """The next search of the campaign, by the DE and CMA-ES. The campaign decides its size, budget and variables."""

    name = "campaign"

    def begin(self, previous: Ended) -> None:
        self.plan.seeds = None
        self.plan.campaign.advance(previous.search, previous.ledger)

    def stage(self) -> Stage:
        roles, stage = self.plan.roles, self.plan.campaign.current()
        if not isinstance(rule := stage.assignment, Reinforce):  # It only evaluates points, to find groups.
            return stage
        pair = ReinforcePair(rule.share, rule.after, leading=roles.de, joining=roles.cmaes)
        return replace(stage, budget=stage.budget - self._reserve(stage), assignment=pair)

    def is_over(self, search: "Search") -> bool:
        return self.plan.campaign.is_over(search)

    def successor(self, ended: Ended) -> type[Phase]:
        if self.plan.uses_local and ended.gained and ended.searched and ended.search.stage.within is None:
            return Polish
        return LongSearch

    def _reserve(self, stage: Stage) -> int:
        """The evaluations that the run's last search leaves for polishing its result."""
        plan, dim = self.plan, self.plan.scale.dim
        if not (plan.uses_local and stage.within is None and stage.budget == plan.left > TUNING.polish_per_dim * dim):
            return 0
        per_dim = TUNING.constrained_reserve_per_dim if plan.constrained else TUNING.reserve_per_dim
        return min(plan.left // TUNING.reserve_divisor, per_dim * dim)


class Polish(Phase):
    """One descent from the campaign's new best point."""

    name = "polish"

    def stage(self) -> Stage:
        plan = self.plan
        return stages.descent_stage(plan, min(plan.left, TUNING.polish_per_dim * plan.scale.dim), restarts=False)


PHASES: dict[str, type[Phase]] = {
    phase.name: phase
    for phase in (
        FirstSample,
        Modelling,
        AfterModel,
        NearStart,
        NearAnswer,
        GlobalRace,
        Finish,
        Descents,
        FirstDescents,
        FirstFit,
        LongSearch,
        Polish,
    )
}


def _best_point(ended: Ended) -> Floats | None:
    return None if ended.ledger.x is None else ended.ledger.x[None]


def _first_under_constraints(plan: "Portfolio") -> type[Phase]:
    return Modelling if plan.suits_model_layer(constrained=True) else FirstDescents


def _has_usable_start(plan: "Portfolio", sample: Ended) -> bool:
    x0, values = plan.settings.x0, sample.search.first_values
    return x0 is not None and values is not None and bool(np.isfinite(values[: len(x0)]).any())


def _race_is_over(plan: "Portfolio", search: "Search") -> bool:
    """Whether another phase would make better use of the budget than this race. CMA-ES alone runs until it settles."""
    scale, race = plan.scale, search.assignment
    if not isinstance(race, Race):
        return False
    if not plan.number and search.population.violations is not None and plan.uses_descents:
        return True  # The first points have shown that there are constraints, under which descents come first.
    patience = TUNING.patience_rounds * scale.width
    if plan.is_long and race.has_converged() and race.since_gain > max(TUNING.converged_turns * race.turn, patience):
        return True
    stalled = race.since_cmaes_gain > max(TUNING.stalled_turns * race.turn, patience)
    return stalled and search.spent > scale.learning_evals and plan.left - search.spent >= scale.campaign_evals
