"""Where to begin another descent."""

import numpy as np

from mlcc_ray._support.types import Floats
from mlcc_ray.layers.local.quadratic import Range


def candidates(rng: np.random.Generator, box: Range, constrained: bool) -> Floats:
    """Random points, of which the best is to be the start.

    Without constraints, half of them are log-uniform in each variable whose range has one sign and spans decades.
    With constraints there is only one: the least infeasible of many tends to lie in the same basin every time.
    """
    lower, upper = box
    shape = (1 if constrained else 3 * len(lower), len(lower))
    points = rng.uniform(lower, upper, shape)
    if not constrained:
        small, large = np.sort(np.abs(box), axis=0)
        decades = ((lower >= 0) | (upper <= 0)) & (large > 100 * small)
        spread = np.sign(lower + upper) * large * np.where(small > 0, small / large, 1e-3) ** rng.random(shape)
        points = np.where(decades & (rng.random((len(points), 1)) < 0.5), spread, points)
    return points.clip(lower, upper)


def hop(rng: np.random.Generator, box: Range, best: Floats) -> Floats:
    """A point near ``best``, as in basin hopping: a few variables are drawn afresh, or all move a little."""
    lower, upper = box
    if rng.random() < 0.5:
        chosen = rng.permutation(len(best)) < rng.geometric(0.5)
        return np.where(chosen, rng.uniform(lower, upper), best)[None]
    spread = (upper - lower) * 10 ** rng.uniform(-1.7, -0.7)
    return (best + spread * rng.standard_normal(len(best))).clip(lower, upper)[None]
