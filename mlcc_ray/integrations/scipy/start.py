"""SciPy's ways to name a random generator and a first population."""

import math
from typing import Any

import numpy as np

from mlcc_ray._support.checks import one_of, whole_number
from mlcc_ray._support.types import Floats
from mlcc_ray.core.settings import MAX_COORDINATES, MAX_POPULATION
from mlcc_ray.space.box import Space

Random = np.random.Generator | np.random.RandomState
FEWEST_MEMBERS = 5


def random_source(rng: Any, seed: Any) -> Random:
    """The generator that SciPy would draw from, and hand to a callable strategy."""
    if rng is not None and seed is not None:
        raise TypeError(f"rng={rng!r} and seed={seed!r} are two names of one argument. Pass only rng.")
    name, given = ("seed", seed) if rng is None else ("rng", rng)
    if isinstance(given, Random):
        return given
    if given is None or given is np.random:  # Programs rely on np.random.seed() to repeat such a call.
        return np.random.RandomState(np.random.get_bit_generator())  # type: ignore[attr-defined]
    try:
        return np.random.RandomState(given) if rng is None else np.random.default_rng(given)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name}={given!r} is no seed ({error}). Use a whole number or a NumPy Generator.") from None


def read_init(init: Any, popsize: Any, space: Space) -> tuple[str | Floats, int]:
    """Check ``init``, a method or the members themselves, and return it with the population's size."""
    if isinstance(init, str):
        method = one_of("init", init, ["latinhypercube", "sobol", "halton", "random"])
        lower, upper = space.search_box()
        free, most = max(1, int(np.sum(lower < upper))), min(MAX_POPULATION, MAX_COORDINATES // len(lower))
        size = max(FEWEST_MEMBERS, free * whole_number("popsize", popsize, 0, most // free))
        return method, 2 ** math.ceil(math.log2(size)) if method == "sobol" else size
    dim = len(space.lower)
    advice = f"Use a method's name, or an array of shape (S, {dim}) with at least {FEWEST_MEMBERS} rows and no NaN."
    try:
        members = np.array(init, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"init is not an array of numbers ({error}). {advice}") from None
    if members.shape[1:] != (dim,) or len(members) < FEWEST_MEMBERS or np.isnan(members).any():
        raise ValueError(f"init, of shape {members.shape}, is not a population. {advice}")
    return members, len(members)


def first_population(init: str | Floats, size: int, x0: Any, space: Space, rng: np.random.Generator) -> Floats:
    """The members inside the bounds, with ``x0`` in the first row."""
    if isinstance(init, str):
        lower, upper = space.search_box()
        init = lower + _unit_sample(init, size, len(lower), rng) * (upper - lower)
    members = np.clip(init, space.lower, space.upper)
    if x0 is not None:
        points = space.starting_points(x0)
        if len(points) > 1:
            raise ValueError(f"x0 has {len(points)} points. Pass one, or a whole population as init.")
        members[0] = points[0]
    return members


def _unit_sample(method: str, size: int, dim: int, rng: np.random.Generator) -> Floats:
    if method == "random":
        return rng.random((size, dim))
    if method == "latinhypercube":  # By hand, to spare the usual call the slow import below.
        slices = rng.permuted(np.tile(np.arange(size)[:, None], dim), axis=0)
        return (slices + rng.random((size, dim))) / size
    from scipy.stats import qmc

    return np.asarray((qmc.Sobol if method == "sobol" else qmc.Halton)(dim, rng=rng).random(size))
