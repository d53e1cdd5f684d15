"""The searches that several phases of ``auto`` have in common."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mlcc_ray.auto.assignments import Only
from mlcc_ray.auto.race import Race
from mlcc_ray.auto.tuning import TUNING
from mlcc_ray.core.layer import Layer
from mlcc_ray.core.plan import Stage
from mlcc_ray.core.protocols import Assignment, FixedSize
from mlcc_ray.layers.model.encoding import first_design
from mlcc_ray.layers.surrogate.layer import SurrogateCMAES

if TYPE_CHECKING:
    from mlcc_ray.auto.portfolio import Portfolio


def race_budget(plan: "Portfolio", noisy_budget: int) -> int:
    """The evaluations for a race. It takes all that is left if the rest would be too little for a campaign."""
    scale, left = plan.scale, plan.left
    if plan.settings.noisy:
        budget = noisy_budget
    elif plan.is_long:
        learning = min(TUNING.long_race_learning_times * scale.learning_evals, left // TUNING.long_race_divisor)
        budget = max(TUNING.long_race_per_dim * scale.dim, TUNING.long_race_rounds * scale.width, learning)
    else:
        budget = max(left // TUNING.race_divisor, scale.learning_evals)
    return left if left < budget + scale.campaign_evals else budget


def race_stage(plan: "Portfolio", budget: int, *, head_start: int = 0, near: float = 0.0) -> Stage:
    """A race between the local layer and CMA-ES, or CMA-ES alone where the local layer is of no use."""
    scale, roles, per_dim = plan.scale, plan.roles, plan.left / plan.scale.dim
    size = max(scale.usual_size * TUNING.race_growth ** min(plan.races, TUNING.race_max_growths), scale.width)
    if plan.settings.noisy:
        affordable = round(per_dim / TUNING.noisy_per_dim_and_member)
        size = max(size, min(affordable, TUNING.noisy_max_growth * scale.usual_size))
    cmaes = surrogate_cmaes(size, model=plan.uses_model, width=scale.batch, near=near, recall=not plan.races)
    lowest, highest = TUNING.cmaes_min_share
    share = min(max(per_dim / TUNING.cmaes_share_per_dim, lowest), highest)
    assignment = Race(roles.local, roles.cmaes, head_start, share) if plan.uses_local else Only(roles.cmaes)
    return seeded_stage(plan, budget, assignment, {roles.local: _local(plan, width=scale.width), roles.cmaes: cmaes})


def descent_stage(plan: "Portfolio", budget: int, *, restarts: bool) -> Stage:
    """A search by the local layer. CMA-ES fills the workers that it would leave idle."""
    roles, workers = plan.roles, plan.settings.workers
    layers = {roles.local: _local(plan, restarts=restarts, width=plan.scale.width if plan.settings.fit else 1)}
    if workers == 1:
        return seeded_stage(plan, budget, Only(roles.local), layers)
    size = max(_even(workers), plan.scale.free_size)
    layers[roles.cmaes] = SurrogateCMAES(model=False, size=size, near=TUNING.start_spread)
    return seeded_stage(plan, budget, Race(roles.local, roles.cmaes), layers)


def model_stage(plan: "Portfolio", budget: int) -> Stage:
    """A search by the model layer. The run's first search begins with ``x0`` and a design."""
    settings, scale, place = plan.settings, plan.scale, plan.roles.model
    assert place is not None
    layer: Any = settings.algorithm.layers[place]
    if settings.x0 is not None and not settings.known:  # The user thinks that the answer is near it.
        layer = replace(layer, local_from=0.0)
    stage = seeded_stage(plan, budget, Only(place), {place: replace(layer, width=scale.width)})
    if plan.number:
        return stage
    seeds = np.empty((0, settings.dim)) if plan.seeds is None else plan.seeds
    wanted = min(scale.parameters + TUNING.design_extra, budget // TUNING.design_divisor) - settings.known
    size = max(len(seeds), wanted, scale.width, *(own.min_population for own in settings.algorithm.layers))
    rng = np.random.default_rng(np.random.SeedSequence(settings.seed, spawn_key=(0, 0, 0)))
    design = first_design(rng, max(1, size - len(seeds)), settings.space.search_box(), settings.space.choices)
    return replace(stage, size=size, points=np.vstack([seeds, design])[:size])


def seeded_stage(plan: "Portfolio", budget: int, assignment: Assignment, substitutes: dict[int, Layer]) -> Stage:
    """A search in which ``substitutes`` take the places of some of the algorithm's layers.

    It starts from the plan's seeds, which are repeated to fill the smallest population, or else from random points.
    """
    settings, seeds = plan.settings, plan.seeds
    layers = [substitutes.get(place, layer) for place, layer in enumerate(settings.algorithm.layers)]
    if seeds is None:
        return Stage(settings.population_size, budget, assignment, FixedSize(), layers)
    size = max(len(seeds), *(layer.min_population for layer in layers))
    return Stage(size, budget, assignment, FixedSize(), layers, np.resize(seeds, (size, settings.dim)))


def surrogate_cmaes(size: int, **options: Any) -> Layer:
    """CMA-ES with a generation of at least ``size`` samples."""
    return SurrogateCMAES(size=_even(size), **options)


def _local(plan: "Portfolio", **options: Any) -> Layer:
    layer: Any = plan.settings.algorithm.layers[plan.roles.local]
    changed: Layer = replace(layer, **options)
    return changed


def _even(size: int) -> int:
    """CMA-ES draws its samples in mirrored pairs."""
    return size + size % 2
