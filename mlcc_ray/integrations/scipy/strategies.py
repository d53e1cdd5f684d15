"""SciPy's own operators as layers, for calls that ask for one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mlcc_ray._support.checks import one_of, real_number
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.algorithm import MLCC
from mlcc_ray.core.layer import View
from mlcc_ray.integrations.scipy.start import Random
from mlcc_ray.layers.shared.base import CompiledLayer
from mlcc_ray.layers.shared.donors import distinct_donors
from mlcc_ray.layers.shared.operators import redraw
from mlcc_ray.rules.survival import OneToOne
from mlcc_ray.space.box import Space

# The number of donors r, and the mutant as a base and the difference that F scales.
MUTATIONS: dict[str, tuple[int, Callable[[Floats, Floats, Floats], tuple[Floats, Floats]]]] = {
    "best1": (2, lambda own, best, r: (best, r[0] - r[1])),
    "best2": (4, lambda own, best, r: (best, r[0] - r[1] + r[2] - r[3])),
    "rand1": (3, lambda own, best, r: (r[0], r[1] - r[2])),
    "rand2": (5, lambda own, best, r: (r[0], r[1] - r[2] + r[3] - r[4])),
    "randtobest1": (3, lambda own, best, r: (r[0], best - r[0] + r[1] - r[2])),
    "currenttobest1": (2, lambda own, best, r: (own, best - own + r[0] - r[1])),
}
STRATEGIES = [mutation + crossover for mutation in MUTATIONS for crossover in ("bin", "exp")]


class NamedStrategy(CompiledLayer):
    """One of ``STRATEGIES``, with one F a generation. A coordinate outside the box is drawn anew."""

    def __init__(self, strategy: str, dither: tuple[float, float], recombination: float) -> None:
        self.mutation, self.crossover = strategy[:-3], strategy[-3:]
        self.dither, self.recombination = dither, recombination

    def propose(self, view: View, targets: Ints) -> Floats:
        x = view.population
        count, formula = MUTATIONS[self.mutation]
        donors = distinct_donors(self.stream, targets, len(x), count, True)
        base, difference = formula(x[targets], x[view.order[0]], x[donors])
        mutants = base + self.rng.uniform(*self.dither) * difference
        redraw(self.stream, mutants, self.setup.lower, self.setup.upper)
        if self.crossover == "exp":
            return self._exponential(mutants, x[targets])
        self.CR = np.full(len(targets), self.recombination)
        return self.crossed(mutants, view, targets)

    def _exponential(self, mutants: Floats, parents: Floats) -> Floats:
        """Take a cyclic run of the mutant's coordinates, which grows past one with probability CR a step."""
        count, dim = mutants.shape
        lengths = 1 + np.cumprod(self.rng.random((count, dim - 1)) < self.recombination, axis=1).sum(axis=1)
        offsets = (np.arange(dim) - self.rng.integers(dim, size=(count, 1))) % dim
        return np.where(offsets < lengths[:, None], mutants, parents)


class CallableStrategy(CompiledLayer):
    """The user's ``strategy(candidate, population, rng=rng)``, which finds the best member in row 0."""

    def __init__(self, strategy: Callable[..., Any], space: Space, rng: Random) -> None:
        # A run copies its layers, but not what a closure holds: the user's own objects are the ones called.
        self.trial = lambda candidate, population: strategy(candidate, population, rng=rng)
        self.space = space

    def propose(self, view: View, targets: Ints) -> Floats:
        rows = best_first(len(view.order), view.order[0])
        population = self.space.decode(view.population[rows])
        trials = np.empty((len(targets), population.shape[1]))
        for row, candidate in enumerate(rows[targets].tolist()):
            trial = self.trial(candidate, population)
            if np.shape(trial) != trials.shape[1:]:
                raise RuntimeError(
                    f"strategy returned shape {np.shape(trial)}. Return one trial point, of shape {trials.shape[1:]}."
                )
            trials[row] = trial
        redraw(self.stream, trials, self.setup.lower, self.setup.upper)
        return trials


def best_first(size: int, best: int) -> Ints:
    """The row numbers with 0 and ``best`` swapped: SciPy's order of a population, and the way back."""
    rows = np.arange(size)
    rows[[0, best]] = best, 0
    return rows


def scipy_algorithm(strategy: Any, mutation: Any, recombination: Any, size: int, space: Space, rng: Random) -> MLCC:
    """Classic DE with the operator that SciPy's three options describe."""
    ties = OneToOne(accept_ties=True)
    if callable(strategy):
        return MLCC([CallableStrategy(strategy, space, rng)], survival=ties)
    name = one_of("strategy", strategy, STRATEGIES)
    if size <= (donors := MUTATIONS[name[:-3]][0]):
        raise ValueError(f"strategy={name!r} needs {donors + 1} members, not {size}. Raise popsize, or add to init.")
    rate = min(max(real_number("recombination", recombination), 0.0), 1.0)  # SciPy takes any number.
    return MLCC([NamedStrategy(name, _dither(mutation), rate)], survival=ties)


def _dither(mutation: Any) -> tuple[float, float]:
    factors = np.ravel(mutation)
    if factors.dtype.kind not in "fiu" or len(factors) not in (1, 2) or not all(0 <= F < 2 for F in factors):
        raise ValueError(f"mutation={mutation!r} is not allowed. Use a number in [0, 2), or a (min, max) pair of them.")
    return float(factors.min()), float(factors.max())
