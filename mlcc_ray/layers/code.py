"""CoDE."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import View
from mlcc_ray.layers.shared.base import CompiledLayer
from mlcc_ray.layers.shared.donors import distinct_donors
from mlcc_ray.layers.shared.operators import by_recipe, reflect

POOL_F = np.array([1.0, 1.0, 0.8])
POOL_CR = np.array([0.1, 0.9, 0.2])
# Row 0 of the cast is the target, and rows 1 to 5 are donors. The recipes: eq. 1, current-to-rand/1, eq. 3.
RECIPES = np.array([[1, 0, 0, 2, 3, 0, 0], [0, 1, 0, 2, 3, 0, 0], [1, 2, 3, 4, 5, 0, 0]])


@dataclass
class CoDE(CompiledLayer):
    """Three trials per target: rand/1/bin, current-to-rand/1 and rand/2/bin (Wang, Cai and Zhang 2011).

    Each trial picks one of three (F, CR) pairs. As in the authors' program, current-to-rand draws its
    donors with replacement, and the first factor of rand/2 is uniform.
    """

    _stored = "F CR"
    min_population = 6

    def propose(self, view: View, targets: Ints) -> Floats:
        strategies = np.arange(3 * len(targets)) % 3
        targets, size = targets.repeat(3), len(view.order)
        draws = self.rng.random((3, len(targets)))
        pair = (3 * draws[0]).astype(np.int64)
        self.F, self.CR = POOL_F[pair], POOL_CR[pair]
        self.CR[1::3] = 1.0
        cast = np.concatenate([targets[None], distinct_donors(self.stream, targets, size, 5, True)])
        cast[1:4, 1::3] = (size * draws[1]).reshape(3, -1)
        trials = self.blank(targets)
        by_recipe(trials, view.population, cast, RECIPES, strategies, draws[2], self.F)
        reflect(trials, self.setup.lower, self.setup.upper)
        return self.crossed(trials, view, targets)
