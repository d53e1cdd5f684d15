"""The variables that a descent can move, and starting points for further descents."""

import numpy as np

from mlcc_ray._support.types import Bools, Floats, Ints
from mlcc_ray.layers.local.quadratic import Range

LEAST_RELATIVE_WIDTH, LEAST_WIDTH = 1e-14, 1e-90
"""A variable counts as fixed unless its range exceeds this share of its size plus the second number."""
STARTS_PER_VARIABLE = 3
"""Without constraints, a start is the best of this many random points for each variable."""
WIDE_RATIO = 100
"""A range of one sign spans decades if the ratio of its ends exceeds this."""
LOG_UNIFORM_SHARE = 0.5
"""This share of the random points is log-uniform in the variables whose ranges span decades."""
LOWEST_NEAR_ZERO = 1e-3
"""If a range ends at 0, log-uniform numbers reach down to this share of its other end."""
REDRAW_CHANCE = 0.5
"""With this probability a perturbation draws a few variables afresh. Otherwise it moves all of them a little."""
REDRAW_STOP_CHANCE = 0.5
"""The number of variables that are drawn afresh is geometric, with this probability of stopping at each."""
LOG_DEVIATIONS = (-1.7, -0.7)
"""The range of the decimal logarithm of a perturbation's standard deviation, as a share of the box."""


def movable_reals(lower: Floats, upper: Floats, integers: Bools | None) -> Ints:
    movable = upper - lower > LEAST_RELATIVE_WIDTH * np.abs(lower) + LEAST_WIDTH
    return np.flatnonzero(movable if integers is None else movable & ~integers)


def random_starts(rng: np.random.Generator, box: Range, constrained: bool) -> Floats:
    """Return random points, of which the best is to be the start.

    Without constraints, some are log-uniform in each variable whose range has one sign and spans decades.
    With constraints there is only one point: the least infeasible of many tends to lie in the same basin every time.
    """
    lower, upper = box
    shape = (1 if constrained else STARTS_PER_VARIABLE * len(lower), len(lower))
    points = rng.uniform(lower, upper, shape)
    if not constrained:
        small, large = np.sort(np.abs(box), axis=0)
        spans_decades = ((lower >= 0) | (upper <= 0)) & (large > WIDE_RATIO * small)
        ratio = np.where(small > 0, small / large, LOWEST_NEAR_ZERO)
        log_uniform = np.sign(lower + upper) * large * ratio ** rng.random(shape)
        points = np.where(spans_decades & (rng.random((len(points), 1)) < LOG_UNIFORM_SHARE), log_uniform, points)
    return points.clip(lower, upper)


def perturbed_start(rng: np.random.Generator, box: Range, best: Floats) -> Floats:
    """Return one point near ``best``, as in basin hopping: a few variables are drawn afresh, or all move a little."""
    lower, upper = box
    if rng.random() < REDRAW_CHANCE:
        chosen = rng.permutation(len(best)) < rng.geometric(REDRAW_STOP_CHANCE)
        return np.where(chosen, rng.uniform(lower, upper), best)[None]
    deviations = (upper - lower) * 10 ** rng.uniform(*LOG_DEVIATIONS)
    return (best + deviations * rng.standard_normal(len(best))).clip(lower, upper)[None]
