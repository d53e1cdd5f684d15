"""EPSDE."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.jit import loop
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import Feedback, Setup, View
from mlcc_ray.core.stream import STEP, Stream, scramble
from mlcc_ray.layers.shared.base import CompiledLayer
from mlcc_ray.layers.shared.donors import distinct_donors
from mlcc_ray.layers.shared.operators import binomial, redraw

BEST_TWO, RAND_ONE, CURRENT_TO_RAND = range(3)
# Every setting: a strategy, an F from 0.4 to 0.9 and a CR from 0.1 to 0.9.
STRATEGY, _F, _CR = (column.ravel() for column in np.mgrid[:3, 4:10, 1:10])
POOL_F, POOL_CR = _F / 10, np.where(STRATEGY == CURRENT_TO_RAND, 1.0, _CR / 10)
WINDOW = 11


@dataclass
class EPSDE(CompiledLayer):
    """Each trial takes a strategy, F and CR from fixed pools, or from those that won (Mallipeddi et al. 2011).

    Follows the authors' program, with three departures. That program evaluates points outside the box,
    and its published results on composition functions rely on them; here a coordinate outside the box is
    drawn anew. The best member is refreshed once per generation, not after each evaluation. The jitter of
    F, with deviation 0.001, is a sum of four uniform draws rather than a normal one.
    """

    _stored = "winning failure_rates settings noted F CR"
    per_trial = ("F", "CR", "settings", "noted")

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.winning = np.empty(0, np.uint8)
        self.failure_rates: list[float] = []

    def propose(self, view: View, targets: Ints) -> Floats:
        x = view.population
        draws = self.rng.random((3, len(targets)))
        self.settings = (draws[0] * len(STRATEGY)).astype(np.uint8)
        self.noted = np.full(len(targets), -1)
        if len(self.winning):
            copying = draws[1] < sum(self.failure_rates) / len(self.failure_rates)
            self.settings[copying] = self.winning[(draws[0, copying] * len(self.winning)).astype(np.int64)]
            self.noted[copying] = draws[2, copying] * len(self.winning)
        self.F, self.CR = POOL_F[self.settings], POOL_CR[self.settings]
        donors = distinct_donors(self.stream, targets, len(x), 4, False)
        trials = self.blank(targets)
        _mutate(self.stream, trials, x, targets, view.order[0], donors, STRATEGY[self.settings], self.F)
        binomial(self.stream, trials, x, targets, self.CR, always_force=False)
        redraw(self.stream, trials, self.setup.lower, self.setup.upper)
        return trials

    def learn(self, feedback: Feedback) -> None:
        won = feedback.accepted
        newest, noted = self.settings[won][::-1], self.noted[won]
        self.failure_rates = [*self.failure_rates[1 - WINDOW :], 1 - len(newest) / len(won)]
        if len(newest):
            staying = np.ones(len(newest) + len(self.winning), dtype=bool)
            staying[noted[noted >= 0]] = False
            self.winning = np.concatenate([newest, self.winning])[staying]


@loop
def _mutate(
    stream: Stream, v: Floats, x: Floats, targets: Ints, best: int, donors: Ints, strategies: Ints, F: Floats
) -> None:
    """The three strategies, with factors that differ from one coordinate to the next."""
    counter = stream[0]
    for t in range(len(v)):
        own, a, b, c, d = x[targets[t]], x[donors[0, t]], x[donors[1, t]], x[donors[2, t]], x[donors[3, t]]
        leader, strategy, centre = x[best], strategies[t], F[t]
        for j in range(v.shape[1]):
            counter += STEP
            bits = np.int64(scramble(counter) >> np.uint64(1))
            four = (bits & 1023) + (bits >> 10 & 1023) + (bits >> 20 & 1023) + (bits >> 30 & 1023)
            factor, pull = centre + (four - 2046) * (0.001 * 3**0.5 / 1024), (bits >> 40) * 2.0**-23
            if strategy == BEST_TWO:
                v[t, j] = leader[j] + factor * (a[j] - b[j] + (c[j] - d[j]))  # Eq. 4
            elif strategy == RAND_ONE:
                v[t, j] = a[j] + factor * (b[j] - c[j])  # Eq. 1
            else:
                v[t, j] = own[j] + pull * (a[j] - own[j]) + factor * (b[j] - c[j])
    stream[0] = counter
