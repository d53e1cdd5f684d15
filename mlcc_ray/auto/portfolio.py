"""The plan of ``auto``: the state that its phases share, and the step from one to the next."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mlcc_ray._support.types import Floats
from mlcc_ray._support.version import __version__
from mlcc_ray.auto.campaign import AutoCampaign
from mlcc_ray.auto.phases import PHASES, Ended, FirstFit, FirstSample, GlobalRace, Inherited, Modelling, Phase
from mlcc_ray.auto.roles import Roles
from mlcc_ray.auto.scale import Scale
from mlcc_ray.auto.tuning import TUNING
from mlcc_ray.core.plan import Plan, Stage
from mlcc_ray.layers.model.encoding import Encoding
from mlcc_ray.layers.model.estimate import probably_best
from mlcc_ray.layers.model.layer import MOST_VARIABLES

if TYPE_CHECKING:
    from mlcc_ray.core.ledger import Ledger
    from mlcc_ray.core.search import Search
    from mlcc_ray.core.settings import Settings


@dataclass
class Portfolio(Plan):
    """Leads a model layer, a local one, a differential evolution and CMA-ES through `mlcc_ray.auto.phases`.

    Each option can leave a part out, to measure what that part is worth. See docs/explanation/auto.md.
    """

    _stored = "phase campaign uses_model races descents_share constrained start_beaten best_before"
    rebuilt = (*Plan.rebuilt, "roles", "scale", "uses_local", "uses_descents")
    reads_record = True

    model: bool = True
    """Let CMA-ES use its surrogate model, if the budget is small enough."""
    opening: bool = True
    """Let the model layer open a small budget."""
    local: bool = True
    """Use the local layer."""
    descents: bool = True
    """Run rounds of descents from new starts."""
    split: bool = True
    """Look for independent groups of variables."""

    def describe(self) -> dict[str, Any]:
        """The same options give another search in another release, so the description names the release."""
        return super().describe() | {"release": __version__}

    def start(self, settings: "Settings") -> None:
        super().start(settings)
        self.roles, self.scale = Roles.of(settings.algorithm.layers), Scale(settings)
        self.uses_local = self.local and _has_slopes(settings)
        self.uses_descents = self.uses_local and self.descents
        self.uses_model = self.model and _model_pays(settings, self.scale, self.uses_local)
        """This is stored, so that a larger budget does not take the model away in mid-search."""
        self.phase = (FirstSample if settings.x0 is not None else FirstFit if self.fits else GlobalRace).name
        if self.suits_model_layer(constrained=False):
            self.phase = Modelling.name
        self.campaign = AutoCampaign(split=self.split)
        self.campaign.start(settings)
        self.races = 0
        """The races over the whole box that have ended."""
        self.descents_share = TUNING.descents_share
        """The share of the remaining budget that the next round of descents gets."""
        self.constrained = False
        """Whether constraints had been seen when the current search began."""
        self.start_beaten = False
        """Whether a random point of the sample was better than ``x0``."""
        self.best_before = (math.inf, math.inf)
        """The best point's violation and value when the current search began."""

    @property
    def fits(self) -> bool:
        """Whether the run is a fit that begins with descents."""
        return self.settings.fit is not None and self.uses_descents

    @property
    def is_long(self) -> bool:
        """Whether the budget that was left when the current search began calls for long searches."""
        return self.left > self.scale.long_evals

    def suits_model_layer(self, constrained: bool) -> bool:
        """Whether the budget is so small that the model layer should have the first search."""
        scale, budget = self.scale, self.settings.max_evals
        if not self.opening or self.roles.model is None or not 0 < scale.parameters <= TUNING.opening_max_dim:
            return False
        if scale.is_discrete:
            return budget <= TUNING.discrete_opening_max_evals and scale.dim <= MOST_VARIABLES
        if constrained and not self.settings.noisy:
            return budget <= TUNING.constrained_opening_per_dim * scale.dim
        return budget <= min(TUNING.opening_per_dim * scale.dim, TUNING.opening_evals)

    def current(self) -> Stage:
        return self._phase().stage()

    def is_over(self, search: "Search") -> bool:
        return self._phase().is_over(search)

    def advance(self, search: "Search", ledger: "Ledger") -> None:
        ended = Ended(search, ledger, self._has_gained(ledger), unspent=self.left - search.spent)
        super().advance(search, ledger)
        self.best_before, self.constrained = (ledger.violation, ledger.fun), ledger.constrained
        self._phase().end(ended)
        self.phase = (Inherited(self) if search.is_inherited else self._phase()).successor(ended).name
        self._phase().begin(ended)

    def can_choose(self, settings: "Settings") -> bool:
        """Whether the model is to choose a noisy run's answer. This is asked before the plan has started."""
        has_layer = self.opening and Roles.of(settings.algorithm.layers).model is not None
        return has_layer and settings.max_evals <= TUNING.choosing_max_evals and settings.dim <= MOST_VARIABLES

    def probably_best(self, search: "Search") -> Floats | None:
        return probably_best(search.record, Encoding(search.setup)) if search.stage.within is None else None

    def largest_population(self, settings: "Settings") -> int:
        return AutoCampaign().largest_population(settings)

    def _phase(self) -> Phase:
        return PHASES[self.phase](self)

    def _has_gained(self, ledger: "Ledger") -> bool:
        violation, value = self.best_before
        less_violated = ledger.violation < TUNING.violation_gain * violation
        return less_violated or ledger.fun < value - TUNING.value_gain * abs(value)


def _has_slopes(settings: "Settings") -> bool:
    """Finite differences need a variable that is not an integer, and values without noise."""
    integers = settings.space.integers
    return not settings.noisy and (integers is None or not integers[settings.space.free()].all())


def _model_pays(settings: "Settings", scale: Scale, uses_local: bool) -> bool:
    dim, is_smooth = scale.dim, uses_local and not scale.is_discrete and settings.fit is None
    if is_smooth and dim >= TUNING.smooth_min_dim and settings.max_evals > TUNING.smooth_model_max_per_dim * dim:
        return False
    per_dim = TUNING.noisy_model_max_per_dim if settings.noisy else TUNING.model_max_per_dim
    return settings.max_evals <= min(per_dim * dim, TUNING.model_max_evals) and dim <= TUNING.model_max_dim
