"""MPEDE."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.jit import loop
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import Feedback, Proposal, Setup, View
from mlcc_ray.core.stream import Stream, below, uniform
from mlcc_ray.layers.shared.archive import Archive
from mlcc_ray.layers.shared.base import CompiledLayer
from mlcc_ray.layers.shared.operators import binomial, midpoint, two_differences
from mlcc_ray.layers.shared.parameters import RunningMeans, cauchy_F, normal_CR

TO_PBEST, TO_RAND, RAND_ONE = range(3)
SMALL_GROUP = 0.2
TERM = 20
"""Generations between choices of the leading strategy."""
P_BEST = 0.04


@dataclass
class MPEDE(CompiledLayer):
    """Three strategies on random groups, the largest going to the most rewarding one (Wu et al. 2016).

    They are current-to-pbest/1, current-to-rand/1 and rand/1, each with its own JADE means and with donors
    from its own group. As in the authors' program, a copy of the best point stands in for each group's worst
    member: it is a donor, and its trial takes that member's place only by beating the best. That program
    evaluates the groups one after another. Here a generation is one batch, so all three copies are of the
    best point at its start; and the archive gets the displaced member, not the copy.
    """

    _stored = "store to_pbest to_rand rand leader gains costs rounds strategies F CR archiving"
    min_population = 9
    per_trial = ("F", "CR", "strategies")

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.store = Archive(1.0, setup.population_size, len(setup.lower))
        self.to_pbest, self.to_rand, self.rand = (RunningMeans(0.5, 0.5) for _ in range(3))
        self.leader = TO_PBEST
        self.gains, self.costs = np.ones(3), np.ones(3)
        self.rounds = 0

    def propose(self, view: View, targets: Ints) -> Proposal:
        x = view.population
        self.rounds += 1
        if self.rounds % TERM == 0:
            rewards = self.gains / self.costs
            self.leader = int(self.rng.integers(3) if rewards.min() == rewards.max() else rewards.argmax())
            self.gains, self.costs = np.full(3, 0.1), np.ones(3)
        groups = np.full(len(x), self.leader)
        small = max(3, int(SMALL_GROUP * len(x)))
        groups[:small], groups[small : 2 * small] = (self.leader + 1) % 3, (self.leader + 2) % 3
        self.rng.shuffle(groups)
        self.strategies = groups[targets]
        centres = np.concatenate([self.to_pbest.slots, self.to_rand.slots, self.rand.slots])
        pools = np.zeros((3, len(x) + 2), np.int64)
        places = np.empty(len(x), np.int64)
        _fill_pools(groups, view.order, pools, places)
        rivals = targets.copy()
        cast, factors = np.empty((4, len(targets)), np.int64), np.empty((3, len(targets)))
        _plan(self.stream, groups, pools, places, rivals, centres, self.store.size, cast, factors)
        self.F, self.CR = factors[1], factors[2]
        trials = np.concatenate([x, self.store.points]).take(cast[3], 0)
        two_differences(trials, x, cast[0], factors[0], cast[1], self.F, cast[2])
        midpoint(trials, x, rivals, self.setup.lower, self.setup.upper)
        binomial(self.stream, trials, x, rivals, np.maximum(self.CR, self.strategies == TO_RAND))
        self.archiving = groups == TO_PBEST
        return Proposal(trials, targets, rivals)

    def learn(self, feedback: Feedback) -> None:
        self.costs += np.bincount(self.strategies, minlength=3)
        self.gains += np.bincount(self.strategies, feedback.gains, minlength=3)
        for strategy, means in enumerate((self.to_pbest, self.to_rand, self.rand)):
            means.learn(self.F, self.CR, feedback.gains * (self.strategies == strategy))
        self.store.add(self.stream, feedback.parents.compress(self.archiving[feedback.replaced], 0), pooled=True)

    def keep(self, survivors: Ints) -> None:
        self.store.fit(len(survivors))


@loop
def _fill_pools(groups: Ints, order: Ints, pools: Ints, places: Ints) -> None:
    """A group's pool is the best member, then its own members by rank; the row ends with the group's size.

    Donors come from as many entries as the group has members, so its worst one is left out.
    """
    for i in order:
        pool = pools[groups[i]]
        pool[-1] += 1
        pool[0], pool[pool[-1]], places[i] = order[0], i, pool[-1]


@loop
def _plan(
    stream: Stream, groups: Ints, pools: Ints, places: Ints, targets: Ints, centres: Floats, archived: int,
    cast: Ints, factors: Floats,
) -> None:  # fmt: skip
    """Write each trial as ``base + pull (guide - base) + F (a - b)``, where b counts on into the archive.

    ``cast`` gets those four members, and ``factors`` gets pull, F and CR. In ``targets``, the best
    member is put for a group's worst.
    """
    size, pull, F, CR = len(groups), factors[0], factors[1], factors[2]
    for t in range(len(targets)):
        k, place = groups[targets[t]], places[targets[t]]
        pool, count = pools[k], pools[k, -1]
        i = targets[t] = pool[place % count]
        F[t], CR[t] = cauchy_F(stream, centres[k, 0]), normal_CR(stream, centres[k, 1], 0.1)
        first = place % count if k == TO_PBEST else below(stream, count)
        a = b = first
        while a == first:
            a = below(stream, count)
        while (b == first) | (b == a):
            b = below(stream, count + archived if k == TO_PBEST else count)
        cast[0, t] = pool[first] if k == RAND_ONE else i
        cast[1, t] = pool[below(stream, max(2, int(P_BEST * count + 0.5))) if k == TO_PBEST else first]
        cast[2, t], cast[3, t] = pool[a], pool[b] if b < count else size + b - count
        pull[t] = F[t] if k == TO_PBEST else uniform(stream)
