"""The plan of ``auto`` for several objectives. Its methods take turns, and each turn is a search of its own.

After a random sample, a small budget goes to descents on weighted sums, which find the middle and the ends of the
front. A larger one begins with differential evolution, which keeps many regions in play. From then on, the turn goes to
the method whose last turns gained the most hypervolume per evaluation, unless another is below its least share.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray._support.version import __version__
from mlcc_ray.auto.assignments import Only
from mlcc_ray.auto.race import Race
from mlcc_ray.auto.scale import Scale
from mlcc_ray.auto.stages import surrogate_cmaes
from mlcc_ray.auto.tuning import TUNING
from mlcc_ray.core import pareto
from mlcc_ray.core.layer import Layer
from mlcc_ray.core.ledger import Ledger
from mlcc_ray.core.plan import Plan, Stage
from mlcc_ray.core.protocols import Assignment, FixedSize
from mlcc_ray.core.ranking import DominanceRanking
from mlcc_ray.layers import SHADE, Local
from mlcc_ray.layers.fronts.interpolation import Interpolation, Mutation
from mlcc_ray.layers.fronts.local_models import LocalModels
from mlcc_ray.layers.surrogate.boxed import BoxedCMAES

if TYPE_CHECKING:
    from mlcc_ray.core.search import Search
    from mlcc_ray.core.settings import Settings

DESCENT, DE, CMAES, INTERPOLATION, MUTATION, MODELS = range(6)
"""The places of the layers. A descent is a race between the layer at that place and CMA-ES."""
SAMPLE = -1
METHODS = {"models": MODELS, "mutation": MUTATION, "interpolation": INTERPOLATION, "de": DE, "descents": DESCENT}

SMALL_PER_DIM = 100
"""A budget of up to so many evaluations per variable is small. It pays for neither a population nor blind mutations."""
MODELS_UP_TO = 20_000
"""With a larger budget, models would take too much of the time, and plain interpolation takes their place. Up to it,
the models choose among interpolated points themselves."""
LARGE_BATCH = 250
"""A batch then has at least so many points, to keep the time for each of them low."""
EVALS_PER_MODEL_POINT = 1500
"""Each local model proposes one further point for every so many evaluations of the budget."""
OPENING_DESCENTS, OPENING_DE = 0.5, 0.2
"""The share of a small budget that goes to the first descents, and that of a larger one which goes to the first DE."""
TURN, LONG_TURN = 0.015, 0.05
"""The length of a turn as a share of the budget. A descent gets a long one, as do all turns without models."""
LEAST_SHARES = {DE: 0.25, DESCENT: 0.05, MODELS: 0.05, MUTATION: 0.08, INTERPOLATION: 0.05}
"""What each method gets at least of the evaluations so far, unless the budget is small."""
MEMORY = 0.5
"""The weight of a method's earlier turns in its rate of gain."""
EVALS_PER_MEMBER, POPULATION_RANGE = 100, (20, 300)
"""The DE has a member for every so many evaluations of the budget."""
MIGRANTS = 0.1
"""At each of its turns, this share of the DE's members give way to the best that any method has found."""
LATEST_ROWS = 4000
"""Those are sought among so many rows of the record."""
OTHER_WEIGHTS = 1e-3
"""Every objective has at least this weight in a descent, so that its end is not dominated."""
DESCENT_SPREAD = 0.1
"""How far CMA-ES first looks around a descent's start, as a share of the box."""


def front_layers() -> list[Layer]:
    de = SHADE(memory_size=5, initial_F=0.5, initial_CR=0.3)
    return [Local(), de, BoxedCMAES(), Interpolation(), Mutation(), LocalModels()]


@dataclass
class FrontPlan(Plan):
    """Leads the layers of `front_layers`."""

    _stored = "method budget weights rates spent descents front members"
    rebuilt = (*Plan.rebuilt, "scale")
    reads_record = True

    without: str = ""
    """One of `METHODS` to leave out, to measure what it is worth."""

    def describe(self) -> dict[str, Any]:
        """The same options give another search in another release, so the description names the release."""
        return super().describe() | {"release": __version__}

    def start(self, settings: "Settings") -> None:
        super().start(settings)
        self.scale, total = Scale(settings), settings.max_evals
        wanted = min(total // 10, max(2 * self.scale.dim + 2, min(total // 100, POPULATION_RANGE[1])))
        self.method, self.budget = SAMPLE, min(total, max(settings.population_size, wanted))
        """The method that has the turn, and its evaluations."""
        self.weights: Floats | None = None
        self.rates, self.spent = np.full(MODELS + 1, math.inf), np.zeros(MODELS + 1)
        """Each method's gain per evaluation, at first infinite so that each gets a turn, and its evaluations."""
        self.descents = 0
        self.front: Floats | None = None
        """The objectives of the front when the turn began."""
        self.members: Floats | None = None
        """The DE's population at the end of its last turn."""

    def current(self) -> Stage:
        if self.method == SAMPLE or self.seeds is None:
            return Stage(self.budget, self.budget, points=self.seeds)
        scale, total, layers = self.scale, self.settings.max_evals, list(self.settings.algorithm.layers)
        batch = max(scale.width, 0 if total <= MODELS_UP_TO else LARGE_BATCH)
        assignment: Assignment = Only(self.method, everyone=self.method == DE)
        if self.method == DESCENT:
            model = total <= MODELS_UP_TO
            size = max(scale.usual_size, batch)
            layers[CMAES] = surrogate_cmaes(size, model=model, width=scale.batch, near=DESCENT_SPREAD, recall=True)
            layers[DESCENT] = Local(width=scale.width)
            head_start = TUNING.head_start_per_dim * scale.dim
            assignment = Race(DESCENT, CMAES, head_start, TUNING.cmaes_min_share[1]) if model else Only(CMAES)
        layers[INTERPOLATION], layers[MUTATION] = Interpolation(batch), Mutation(batch)
        layers[MODELS] = LocalModels(scale.width, 1 + min(total, MODELS_UP_TO) // EVALS_PER_MODEL_POINT)
        return Stage(len(self.seeds), self.budget, assignment, FixedSize(), layers, self.seeds, weights=self.weights)

    def advance(self, search: "Search", ledger: Ledger) -> None:
        left = self.left
        super().advance(search, ledger)
        self._close_turn(search, ledger, max(1, left - self.left))
        rows, total = np.flatnonzero(ledger.record.values < np.inf), self.settings.max_evals
        self.method, self.weights = self._next_method() if len(rows) else SAMPLE, None
        share = TURN if total <= MODELS_UP_TO else LONG_TURN
        budget = max(2 * self.scale.dim, 2 * self.scale.width, round(share * self._horizon))
        if self.method == SAMPLE:
            self.seeds, budget = None, self.settings.population_size
        elif self.method == DESCENT:
            is_opening = self._aim_descent(ledger, rows)
            budget = round(OPENING_DESCENTS * total / self._opening if is_opening else LONG_TURN * self._horizon)
        elif self.method == DE:
            self.seeds = self._population(ledger, rows[-LATEST_ROWS:])
            budget = max(budget, 3 * len(self.seeds))
        else:
            self.seeds = ledger.record.points[rows[-1:]]
        if self.seeds is not None:
            self.seeds = np.resize(self.seeds, (max(len(self.seeds), SHADE.min_population), self.settings.dim))
            budget = max(budget, len(self.seeds) + 1)
        self.budget = min(self.left, budget)

    @property
    def _horizon(self) -> float:
        """The budget by which turns are sized. One that is too large ever to be spent must still give early answers."""
        total = self.settings.max_evals
        return min(total, max(50_000, 5 * (total - self.left)))

    @property
    def _is_small(self) -> bool:
        return self.settings.max_evals <= SMALL_PER_DIM * self.scale.dim

    @property
    def _opening(self) -> int:
        """How many descents a small budget begins with: one for the middle of the front, and one for each end."""
        assert self.settings.objectives is not None
        return (len(self.settings.objectives.names) + 1) * self._is_small

    def _close_turn(self, search: "Search", ledger: Ledger, spent: int) -> None:
        assert ledger.front is not None
        table, method = ledger.front.table(), self.method
        before, self.front = self.front, table[pareto.is_proper(table)]
        if method != SAMPLE:
            rate, earlier = _gain(before, self.front) / spent, self.rates[method]
            self.rates[method] = rate if earlier == math.inf else MEMORY * earlier + (1 - MEMORY) * rate
            self.spent[method] += spent
        if method == DE and search.begun:
            self.members = search.population.points.copy()

    def _next_method(self) -> int:
        total = self.settings.max_evals
        unfit = {MODELS if total > MODELS_UP_TO else INTERPOLATION} | ({DE, MUTATION} if self._is_small else set())
        methods = [method for name, method in METHODS.items() if name != self.without and method not in unfit]
        if DESCENT in methods and self.descents < self._opening:
            return DESCENT
        if (
            DE in methods
            and self.spent[DE] < OPENING_DE * min(total, self._horizon)
            and self.spent.sum() == self.spent[DE]
        ):
            return DE
        neediest = min(methods, key=lambda method: self.spent[method] / LEAST_SHARES[method])
        if self._is_small:
            return max((method for method in methods if method != DESCENT), key=self.rates.__getitem__)
        is_starved = self.spent[neediest] < LEAST_SHARES[neediest] * self.spent.sum()
        return neediest if is_starved else max(methods, key=self.rates.__getitem__)

    def _aim_descent(self, ledger: Ledger, rows: Ints) -> bool:
        """Choose the weights, and start from the best point under them. Returns whether this is an opening descent."""
        table, is_opening = ledger.record.objectives[rows], self.descents < self._opening
        count = table.shape[1]
        if is_opening:
            shares = np.vstack([np.ones(count), np.eye(count)])[self.descents]
        else:
            shares = np.random.default_rng([self.settings.seed, self.number]).dirichlet(np.full(count, 0.7))
        ranges = pareto.extent(self.front if self.front is not None and len(self.front) > count else table)[1]
        self.weights, self.descents = (shares + OTHER_WEIGHTS) / ranges, self.descents + 1
        best = np.lexsort(((table * self.weights).sum(axis=1), ledger.record.violations[rows]))[:1]
        self.seeds = ledger.record.points[rows[best]]
        return is_opening

    def _population(self, ledger: Ledger, rows: Ints) -> Floats:
        fewest, most = POPULATION_RANGE
        size = max(min(max(round(self._horizon / EVALS_PER_MEMBER), fewest), most), self.scale.width)
        best = DominanceRanking().leaders(ledger.recall(rows), size).points
        if self.members is None:
            return best
        rng, migrants = np.random.default_rng([self.settings.seed, self.number]), round(MIGRANTS * size)
        stay = rng.permutation(self.members)[: size - migrants]
        return np.vstack([rng.permutation(best)[: size - len(stay)], stay])


def _gain(before: Floats | None, after: Floats) -> float:
    """The gain in hypervolume, with the objectives scaled by their ranges on the later front."""
    if before is None or not len(after):
        return 0.0
    ideal, widths = pareto.extent(after if len(after) > 1 else np.vstack([before, after]))
    reference = np.full(len(ideal), 1 + pareto.MARGIN)
    first, second = (pareto.hypervolume((table - ideal) / widths, reference) for table in (before, after))
    return max(0.0, second - first)
