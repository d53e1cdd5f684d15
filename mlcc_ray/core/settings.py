"""Everything that decides a run, checked once."""

import contextlib
import secrets
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlcc_ray._support.checks import flag, real_number, whole_number
from mlcc_ray._support.types import Floats
from mlcc_ray._support.values import reals
from mlcc_ray.core.layer import label_of
from mlcc_ray.core.objectives import Objectives
from mlcc_ray.core.protocols import Algorithm
from mlcc_ray.core.residuals import Fit
from mlcc_ray.space.box import Space, make_space

EVALS_PER_DIM, FIT_EVALS_PER_DIM = 10_000, 500
MAX_EVALS = 10**15
MAX_POPULATION = 1_000_000
MAX_COORDINATES = 50_000_000
"""The most numbers in a population: 400 MB, of which a run holds several copies."""
FEWEST_GENERATIONS = 10
"""A default population is cut until the budget pays for this many generations."""


def most_members(dim: int) -> int:
    return min(MAX_POPULATION, MAX_COORDINATES // dim)


@dataclass(frozen=True, eq=False)
class Settings:
    space: Space
    algorithm: Algorithm
    description: dict[str, Any]
    """The algorithm as it was before the run could change anything that its options refer to."""
    max_evals: int
    population_size: int
    seed: int
    defaults: frozenset[str]
    """The settings that the caller left open, for which a checkpoint's own hold."""
    x0: Floats | None
    target: float | None
    """With the user's sign."""
    trace: bool
    equality_tolerance: Floats | None
    workers: int
    """How many points will be out at once, as far as the search is to know."""
    noisy: bool
    maximize: bool
    """The search always minimises. Values change their sign on entering the ledger, and again in the result."""
    fit: Fit | None = None
    objectives: Objectives | None = None
    patience: int | None = None
    """The run ends after so many evaluations without a gain that counts."""
    known: int = 0
    """How many evaluations the user brought along. The best of them are among ``x0``."""
    known_digest: str = ""
    checks_known: bool = False
    """Whether to spend an evaluation on the best known point. A caller who evaluates by hand is not asked for that."""
    logged: bool = False
    """Whether a log is to get every evaluation."""

    @property
    def dim(self) -> int:
        return len(self.space.lower)

    @property
    def reader(self) -> Fit | Objectives | None:
        return self.fit or self.objectives

    @property
    def several(self) -> Objectives | None:
        """The objectives, if there are at least two."""
        return self.objectives if self.objectives is not None and len(self.objectives.names) > 1 else None

    @property
    def name(self) -> str:
        return self.algorithm.name or "+".join(self.algorithm.labels)

    @property
    def skips_repeats(self) -> bool:
        return (self.algorithm.skip_repeats or self.known > 0) and not self.noisy

    @property
    def largest_population(self) -> int:
        plan = self.algorithm.restarts
        return self.population_size if plan is None else plan.largest_population(self)


def check_settings(
    bounds: Any,
    algorithm: Algorithm,
    *,
    max_evals: int | None = None,
    population_size: int | None = None,
    seed: int | None = None,
    x0: Any = None,
    integrality: Any = None,
    target: float | None = None,
    trace: bool = False,
    equality_tolerance: Any = None,
    workers: int = 1,
    noisy: bool = False,
    maximize: bool = False,
    fit: Fit | None = None,
    objectives: Objectives | None = None,
    patience: int | None = None,
) -> Settings:
    space, algorithm = make_space(bounds, integrality), algorithm.checked()
    dim = len(space.lower)
    for layer in algorithm.layers:
        if layer.max_dim is not None and dim > layer.max_dim:
            raise ValueError(
                f"bounds has {dim:,} variables, and layer {label_of(layer)!r} handles at most "
                f"{layer.max_dim:,}. Choose another algorithm, such as 'l-shade'."
            )
        if getattr(layer, "needs_residuals", False) and fit is None:
            raise ValueError(f"Layer {label_of(layer)!r} needs residuals. Return them, and pass least_squares=True.")
    if fit is not None and flag("maximize", maximize):
        raise ValueError("A fit minimises its sum of squares. Leave out maximize.")
    if fit is not None and space.parameters is not None and "residuals" in space.parameters.kinds:
        raise ValueError("In a fit, no parameter can be called 'residuals'. Rename it.")
    if objectives is not None:
        given = {"least_squares": fit is not None, "target": target is not None, "patience": patience is not None}
        _check_beside(objectives, maximize=maximize, noisy=noisy, **given)
    if patience is not None and flag("noisy", noisy):
        raise ValueError("patience cannot tell a gain from a lucky draw under noise. Stop by max_evals or target.")
    per_dim = EVALS_PER_DIM if fit is None else FIT_EVALS_PER_DIM
    budget = per_dim * space.size if max_evals is None else whole_number("max_evals", max_evals, 1, MAX_EVALS)
    starts = None if x0 is None else space.starting_points(x0)
    workers = whole_number("workers", workers, 1, 10**6)
    left_open = {"seed": seed, "population_size": population_size, "max_evals": max_evals, "workers": None}
    fewest = max(0 if starts is None else len(starts), min(workers, most_members(dim), budget // FEWEST_GENERATIONS))
    return Settings(
        space=space,
        algorithm=algorithm,
        description=algorithm.describe(),
        max_evals=budget,
        population_size=_population(
            algorithm, population_size, dim, budget, 0 if starts is None else len(starts), fewest
        ),
        seed=secrets.randbits(53) if seed is None else whole_number("seed", seed, 0),
        defaults=frozenset(name for name, value in left_open.items() if value is None),
        x0=starts,
        target=None if target is None else real_number("target", target),
        trace=flag("trace", trace),
        equality_tolerance=None if equality_tolerance is None else _tolerance(equality_tolerance),
        workers=workers,
        noisy=flag("noisy", noisy),
        maximize=flag("maximize", maximize) if objectives is None else objectives.signs[0] < 0,
        fit=fit,
        objectives=objectives,
        patience=None if patience is None else whole_number("patience", patience, 1, MAX_EVALS),
    )


def _check_beside(objectives: Objectives, **options: Any) -> None:
    """Refuse the options that have no meaning beside ``objectives``."""
    advice = {
        "least_squares": "Return each sum of squares as an objective.",
        "maximize": "Give each its direction, as in objectives={'range': 'max'}.",
    }
    if len(objectives.names) > 1:
        advice["noisy"] = "Average some repeats within the function, or fix its random seed."
        advice["target"] = "Stop by max_evals, max_time or a callback, and choose with result.pick."
        advice["patience"] = "Stop by max_evals, or by a callback that watches result.hypervolume."
    for name, instead in advice.items():
        if flag(name, options[name]):
            raise ValueError(f"{name} cannot be combined with these objectives. {instead}")


def _tolerance(given: Any) -> Floats:
    with contextlib.suppress(TypeError):
        tolerance = np.atleast_1d(reals(given, booleans=False))
        if tolerance.ndim == 1 and len(tolerance) and ((tolerance >= 0) & (tolerance < np.inf)).all():
            return tolerance
    raise ValueError(f"equality_tolerance={given!r} is not allowed. Use a number of at least 0, or one per equality.")


def _population(algorithm: Algorithm, asked: int | None, dim: int, budget: int, starts: int, fewest: int) -> int:
    neediest = max(algorithm.layers, key=lambda layer: layer.min_population)
    least, most = neediest.min_population, most_members(dim)
    if asked is None:
        rule = algorithm.population_size
        usual = rule if isinstance(rule, int) else whole_number(f"{type(rule).__name__}.members", rule.members(dim), 0)
        size = max(min(usual, most, budget // FEWEST_GENERATIONS), least, fewest)
    else:
        size = whole_number("population_size", asked, 1)
    if size < least:
        raise ValueError(f"population_size={size} is too small for layer {label_of(neediest)!r}. Use at least {least}.")
    if size > most:
        raise ValueError(
            f"population_size={size:,} is beyond the limit of {most:,} for {dim:,} variables. Use fewer "
            "members: it is a count, not a multiplier."
        )
    if starts > min(size, budget):
        tighter = f"population_size={size}" if size < starts else f"max_evals={budget}"
        raise ValueError(f"x0 has {starts} points, more than {tighter}. Raise that, or pass fewer points.")
    return size
