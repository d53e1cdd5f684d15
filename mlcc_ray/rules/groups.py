"""Finding groups of variables that add to the objective independently of each other.

This is differential grouping: two variables interact if moving both changes the value by
something other than the sum of their single effects.
"""

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.space.box import Space

STEP_SHARES = (0.05, 0.1)
"""A variable moves by a random share of its width in this range."""
ROUNDING = 1e-11
"""An interaction up to this share of the values involved is taken for rounding."""
CHECKS = 4
"""Random points of the box at which the groups are put to the test."""


def probe_size(variables: int) -> int:
    return variables * (variables + 1) // 2


def probe_points(space: Space, anchor: Floats, rng: np.random.Generator) -> Floats:
    """``anchor`` with each free variable moved, and with each pair of them."""
    (lower, upper), free = space.search_box(), space.free()
    anchor = space.rounded(anchor).copy()
    steps = rng.uniform(*STEP_SHARES, len(anchor)) * (upper - lower)
    if space.integers is not None:
        steps = np.where(space.integers, np.ceil(steps), steps)
    steps *= rng.choice([-1, 1], len(anchor))
    moved = np.where((lower <= anchor + steps) & (anchor + steps <= upper), anchor + steps, anchor - steps)
    points = np.tile(anchor, (probe_size(len(free)), 1))
    for pair_member in np.triu_indices(len(free)):
        columns = free[pair_member]
        points[np.arange(len(points)), columns] = moved[columns]
    return points


def find_groups(variables: int, at_anchor: float, values: Floats) -> Ints:
    """Each free variable's group, numbered from 0, given the values of the probe's points.

    A failed point joins the variables that it moved. Variables without any effect form one group, since
    the anchor may merely lie on a plateau.
    """
    from scipy.sparse.csgraph import connected_components

    first, second = np.triu_indices(variables)
    table = np.empty((variables, variables))
    table[first, second] = table[second, first] = values
    alone = table.diagonal()
    with np.errstate(all="ignore"):
        interaction = abs((table - alone) - (alone - at_anchor)[:, None])
        magnitude = np.maximum(np.maximum(abs(table), abs(at_anchor)), np.maximum.outer(abs(alone), abs(alone)))
        apart = (interaction <= ROUNDING * magnitude) & (magnitude < np.inf)
    inert = alone == at_anchor
    labels: Ints = connected_components(~apart | np.outer(inert, inert))[1].astype(np.int64)
    return labels


def check_points(space: Space, anchor: Floats, labels: Ints, rng: np.random.Generator) -> Floats:
    """For each of a few random points: ``anchor`` with one group at a time taken from it, then the point itself."""
    lower, upper = space.search_box()
    far = np.minimum(lower + rng.random((CHECKS, 1, len(anchor))) * (upper - lower), upper)
    taken = np.zeros((labels.max() + 2, len(anchor)), dtype=bool)
    taken[labels, space.free()] = taken[-1] = True
    return np.where(taken, far, anchor).reshape(-1, len(anchor))


def adds_up(at_anchor: float, values: Floats) -> bool:
    """Whether the groups' effects add up far from the anchor too, given the values of the check's points."""
    table = values.reshape(CHECKS, -1)
    with np.errstate(all="ignore"):
        effects = table - at_anchor
        gaps = abs(effects[:, :-1].sum(axis=1) - effects[:, -1])
    magnitudes = np.maximum(abs(table).max(axis=1), abs(at_anchor))
    return bool(np.isfinite(gaps).all() and (gaps <= ROUNDING * magnitudes).all())
