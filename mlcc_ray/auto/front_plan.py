"""The plan of ``auto`` for several objectives: its layers take turns, and compete by the hypervolume that they gain."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mlcc_ray._support.types import Floats
from mlcc_ray._support.version import __version__
from mlcc_ray.auto.assignments import Only
from mlcc_ray.auto.race import Race
from mlcc_ray.auto.scale import Scale
from mlcc_ray.auto.stages import surrogate_cmaes
from mlcc_ray.core import pareto
from mlcc_ray.core.layer import Layer, View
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

LOCAL, DE, CMAES, INTERPOLATION, MUTATION, MODELS = range(6)
P = dict(
    arms=(MODELS, MUTATION, INTERPOLATION, DE, LOCAL),
    turn=0.015,
    least=2,
    explore=0.04,
    scalar=0.05,
    open=0.3,
    mem=0.5,
    np=40,
    cr=0.3,
    pm=1500,
    first=2,
    near=0.1,
    rand=0.3,
    stale=0.0,
)


def front_layers() -> list[Layer]:
    return [
        Local(),
        SHADE(initial_CR=P["cr"], initial_F=0.5, memory_size=5),
        BoxedCMAES(),
        Interpolation(),
        Mutation(),
        LocalModels(),
    ]


@dataclass
class Everyone(Assignment):
    """One layer gets all members."""

    layer: int

    def assign(self, view: View) -> list[Any]:
        return [np.arange(len(view.order) * (m == self.layer)) for m in range(self.layers)]


@dataclass
class FrontPlan(Plan):
    _stored = "arm weights budget rates spent before members descents"
    rebuilt = (*Plan.rebuilt, "scale")
    reads_record = True

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"release": __version__}

    def start(self, settings: "Settings") -> None:
        super().start(settings)
        self.scale = Scale(settings)
        self.arm, self.weights, self.descents = -1, None, 0
        self.budget = min(
            self.left,
            max(
                settings.population_size,
                min(settings.max_evals // 10, max(P["first"] * self.scale.dim + 2, settings.max_evals // 100)),
            ),
        )
        self.rates, self.spent = np.full(6, np.inf), np.zeros(6)
        self.before: Floats | None = None
        self.members: Floats | None = None

    def current(self) -> Stage:
        settings, scale, layers = self.settings, self.scale, list(self.settings.algorithm.layers)
        if self.arm < 0:
            return Stage(self.budget, self.budget, points=self.seeds)
        size = len(self.seeds)
        if self.arm == LOCAL:
            model = settings.max_evals <= 20_000
            layers[CMAES] = surrogate_cmaes(
                max(scale.usual_size, scale.width), model=model, width=scale.batch, near=P["near"], recall=True
            )
            layers[LOCAL] = Local(width=scale.width)
            return Stage(
                size,
                self.budget,
                Race(LOCAL, CMAES, (60 if model else 10) * scale.dim, 0.3),
                FixedSize(),
                layers,
                self.seeds,
                weights=self.weights,
            )
        if self.arm == DE:
            return Stage(size, self.budget, Everyone(DE), FixedSize(), layers, self.seeds)
        layers[INTERPOLATION], layers[MUTATION] = Interpolation(scale.width), Mutation(scale.width)
        layers[MODELS] = LocalModels(scale.width, 1 + settings.max_evals // P["pm"])
        return Stage(size, self.budget, Only(self.arm), FixedSize(), layers, self.seeds)

    def advance(self, search: "Search", ledger: Ledger) -> None:
        left = self.left
        super().advance(search, ledger)
        assert ledger.front is not None
        table, spent, record = ledger.front.table(), max(1, left - self.left), ledger.record
        if self.arm >= 0:
            gain = _gain(self.before, table)
            self.rates *= 1 - min(gain, 0.0)
            old = self.rates[self.arm]
            self.rates[self.arm] = gain / spent if old == math.inf else P["mem"] * old + (1 - P["mem"]) * gain / spent
            self.spent[self.arm] += spent
            if self.arm == DE:
                self.members = search.population.points.copy()
        self.before = table
        valued = np.flatnonzero(record.values < np.inf)
        if not len(valued):
            self.arm, self.seeds, self.budget = -1, None, min(self.left, self.settings.population_size)
            return
        k, total, dim = table.shape[1], self.settings.max_evals, self.scale.dim
        arms = [arm for arm in P["arms"] if arm != MODELS or total <= 20_000]
        rng = np.random.default_rng([self.settings.seed, self.number])
        opening = self.descents < k + 1 and LOCAL in arms and P["open"]
        starved = min(arms, key=lambda arm: self.spent[arm])
        if opening:
            self.arm = LOCAL
        elif self.spent[starved] < P["explore"] * (total - self.left) and total > 100 * dim:
            self.arm = starved
        else:
            self.arm = max(
                arms, key=lambda arm: self.rates[arm] if total > 100 * dim or arm in (MODELS, INTERPOLATION) else -1
            )
        self.budget = max(P["least"] * dim, round(P["turn"] * total), 2 * self.scale.width)
        self.weights, everyone = None, ledger.recall(valued)
        if self.arm == LOCAL:
            ranges = pareto.extent(table if len(table) > k else record.objectives[valued])[1]
            if opening:
                shares = np.ones(k) if self.descents == 0 else np.eye(k)[self.descents - 1] + 1e-3
                self.budget = round(P["open"] * total / (k + 1))
            else:
                shares, self.budget = rng.dirichlet(np.full(k, 0.7)) + 1e-3, round(P["scalar"] * total)
            self.weights, self.descents = shares / ranges, self.descents + 1
            best = np.lexsort((everyone.objectives @ self.weights, record.violations[valued]))[0]
            self.seeds = np.tile(everyone.points[best], (4, 1))
        elif self.arm == DE:
            size = min(P["np"], len(valued))
            rows = valued[-4000:]
            best = DominanceRanking().leaders(ledger.recall(rows), size).points
            if self.members is not None:
                best = np.vstack(
                    [best[: max(2, round(P["rand"] * size))], self.members[rng.permutation(len(self.members))]]
                )[:size]
            elif P["stale"]:
                best = np.vstack([best[: size // 4], record.points[:size]])[:size]
            self.seeds, self.budget = np.resize(best, (max(4, size), best.shape[1])), max(self.budget, 3 * size)
        else:
            self.seeds = np.tile(record.points[valued[-1]], (4, 1))
        self.budget = min(self.left, max(self.budget, 5))


def _gain(before: Floats | None, after: Floats) -> float:
    if not len(after) or before is None:
        return 0.0
    ideal, widths = pareto.extent(after if len(after) > 1 else np.vstack([before, after]))
    reference = np.full(len(ideal), 1 + pareto.MARGIN)
    volumes = [pareto.hypervolume((table - ideal) / widths, reference) for table in (before, after)]
    return max(0.0, volumes[1] - volumes[0])
