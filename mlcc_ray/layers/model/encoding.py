"""The box as the models see it, and the candidates from which the next point is chosen."""

from collections.abc import Sequence

import numpy as np

from mlcc_ray._support.types import Bools, Floats
from mlcc_ray.core.layer import Setup
from mlcc_ray.layers.local.starts import movable_reals

OPTION_HEIGHT = 0.5**0.5
"""A choice's columns are scaled by this, so that any two options are 1 apart."""
DESIGN_REACH = 0.7
"""The first design covers this share of each range, as a point on a face tells little about the inside."""
CHANGED = 1.5
"""A neighbour changes about this many integers or choices, if it changes any."""


class Encoding:
    """Maps the free variables to a unit cube around 0. The columns of one parameter make up a *group*."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self.widths = setup, setup.upper - setup.lower
        whole = np.zeros(len(self.widths), bool) if setup.integers is None else setup.integers
        self.is_real = np.isin(np.arange(len(whole)), movable_reals(setup.lower, setup.upper, setup.discrete))
        self.free = np.flatnonzero(
            self.is_real | (self.widths > whole) & (False if setup.discrete is None else setup.discrete)
        )
        self.middle = setup.lower + self.widths / 2
        self.units, owners = np.where(whole, self.widths - 1, self.widths), np.arange(len(whole))
        self.is_option = np.zeros(len(whole), bool)
        for own in setup.choices:
            self.units[own], owners[own], self.is_option[own] = 1 / OPTION_HEIGHT, own.start, True
        self.groups = np.unique(owners[self.free], return_inverse=True)[1]
        self.owners = np.unique(owners, return_inverse=True)[1]
        """Each variable's parameter, counting the fixed ones too."""

        sample = self.uniform(np.random.default_rng(0), 100)
        active = setup.active(sample)[:, self.free] / np.bincount(self.groups)[self.groups]
        self.dim = max(1, round(active.sum(axis=1).mean()))
        """How many parameters are active at a typical point."""

    def encode(self, points: Floats) -> Floats:
        return ((points - self.middle)[:, self.free]) / self.units[self.free]

    def uniform(self, rng: np.random.Generator, count: int) -> Floats:
        return self.setup.canonical(self._uniform(rng, count))

    def neighbours(self, rng: np.random.Generator, centres: Floats, deviations: Floats) -> Floats:
        """A canonical point near each centre. ``deviations`` are shares of the ranges, for each centre and variable."""
        setup, count, parameters = self.setup, len(centres), self.owners.max() + 1
        fresh = self._uniform(rng, count)
        centres = np.where(setup.active(centres), centres, fresh)  # A change of a choice may bring these to life.
        moves = rng.random((count, parameters)) < rng.choice([CHANGED / parameters, 0.5, 1.0], (count, 1))
        steps = rng.standard_normal(centres.shape) * deviations * self.widths
        points = centres + np.where(moves[:, self.owners] & ~self.is_option, steps, 0.0)
        redrawn: Bools = rng.random((count, parameters)) < rng.choice([0.0, CHANGED / parameters], (count, 1))
        return setup.canonical(np.where(redrawn[:, self.owners], fresh, points).clip(setup.lower, setup.upper))

    def _uniform(self, rng: np.random.Generator, count: int) -> Floats:
        return np.minimum(self.setup.lower + rng.random((count, len(self.widths))) * self.widths, self.setup.upper)


def first_design(rng: np.random.Generator, count: int, box: tuple[Floats, Floats], choices: Sequence[slice]) -> Floats:
    """The centre of the box, then a Latin hypercube around it. The options of each choice take turns."""
    lower, upper = box
    strata = rng.permuted(np.tile(np.arange(count - 1), (len(lower), 1)), axis=1).T
    offsets = (strata + rng.random(strata.shape)) / max(1, count - 1) - 0.5
    points = lower + (0.5 + DESIGN_REACH * np.vstack([np.zeros(len(lower)), offsets])) * (upper - lower)
    for own in choices:
        options = own.stop - own.start
        turns = np.concatenate([rng.permutation(options) for _ in range(count // options + 1)])
        points[:, own] = turns[:count, None] == np.arange(options)
    return points
