"""Comparing a generation's trials with their targets."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.jit import loop
from mlcc_ray._support.types import Bools, Floats, Ints

LARGEST_GAIN = 1e300
"""Gains are capped, so that a population's worth of them has a finite sum."""


@dataclass(slots=True)
class Contest:
    """The n trials of one generation against the NP members."""

    targets: Ints
    """(n,) the member that each trial met, or -1."""
    layers: Ints
    """(n,) the layer that made it."""
    accepted: Bools
    """(n,) whether it beat that member."""
    gains: Floats
    """(n,) by how much; finite, and 0 unless it was strictly better."""
    best_trial: Ints
    """(NP,) each member's best trial, the first on ties; -1 if it had none."""
    champions: Ints
    """The best trials that were accepted, in the order of their members."""
    values: Floats
    """(n,) the trials' scores; lower is better."""


def judge(members: Floats, trials: Floats, targets: Ints, rivals: Ints, layers: Ints, accept_ties: bool) -> Contest:
    """Compare each trial with its rival, as a rule its target. Failed points have +inf, and are never accepted."""
    accepted, gains = np.empty(len(trials), bool), np.empty(len(trials))
    best_trial, champions = np.empty(len(members), np.int64), np.empty(len(members), np.int64)
    count = compare(members, trials, targets, rivals, accept_ties, accepted, gains, best_trial, champions)
    return Contest(targets, layers, accepted, gains, best_trial, champions[:count], trials)


@loop
def compare(
    members: Floats, trials: Floats, targets: Ints, rivals: Ints, accept_ties: bool,
    accepted: Bools, gains: Floats, best_trial: Ints, champions: Ints,
) -> int:  # fmt: skip
    for i in range(len(members)):
        best_trial[i] = -1
    largest, failed = 0.0, False
    for t in range(len(trials)):
        if targets[t] < 0:
            accepted[t], gains[t] = False, 0.0
            continue
        bar = members[rivals[t]]
        # Eq. 7 of the MLCC paper, if ties are accepted.
        accepted[t] = (trials[t] < bar) | (accept_ties & (trials[t] == bar) & (bar < np.inf))
        gain = min(bar - trials[t], LARGEST_GAIN)
        gains[t] = gain = gain if gain > 0.0 else 0.0
        largest, failed = max(largest, gain if bar < np.inf else 0.0), failed | (bar == np.inf)
        other = best_trial[targets[t]]
        if other < 0 or (trials[t] < trials[other] if accepted[t] == accepted[other] else accepted[t]):
            best_trial[targets[t]] = t  # Its Algorithm 3, line 11.
    for t in range(len(trials) if failed else 0):
        if accepted[t] and members[rivals[t]] == np.inf:
            # Replacing a failed point has no measurable gain: count it like the best measurable one.
            gains[t] = largest if largest > 0.0 else 1.0
    count = 0
    for i in range(len(members)):
        if best_trial[i] >= 0:
            champions[count] = best_trial[i]
            count += accepted[best_trial[i]]
    return count


@loop
def mark_failures(values: Floats) -> tuple[int, int]:
    """Turn NaN and -inf into +inf, in place. Returns the number of failed values, and the row of the lowest."""
    failures = lowest = 0
    for t in range(len(values)):
        if not -np.inf < values[t] < np.inf:
            values[t] = np.inf
            failures += 1
        elif values[t] < values[lowest]:
            lowest = t
    return failures, lowest
