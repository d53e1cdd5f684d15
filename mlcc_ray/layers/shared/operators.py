"""Mutation, crossover and repair.

``x`` is the population. Row t of ``v`` belongs to member ``targets[t]``, and every kernel changes ``v`` in place.
Equation numbers, here and in the DE layers, are those of the MLCC paper (Zhang et al. 2019).
"""

import math

import numpy as np

from mlcc_ray._support.jit import inner, loop, spliced
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.kernels import KernelTrials, room_for_draws
from mlcc_ray.core.stream import STEP, Stream, below, scramble, uniform


@loop
def one_difference(v: Floats, x: Floats, base: Ints, F: Floats, a: Ints, b: Ints) -> None:
    """``v = x[base] + F (x[a] - x[b])``: eq. 1, or eq. 2 if the base is the best member."""
    for t in range(len(v)):
        origin, plus, minus, factor = base[t], a[t], b[t], F[t]
        for j in range(v.shape[1]):
            v[t, j] = x[origin, j] + factor * (x[plus, j] - x[minus, j])


@loop
def two_differences(v: Floats, x: Floats, base: Ints, K: Floats, guide: Ints, F: Floats, a: Ints) -> None:
    """``v = x[base] + K (x[guide] - x[base]) + F (x[a] - v)``, so ``v`` brings the last donor.

    This is eq. 5 if the base is the target, the guide is the best member and K is F.
    """
    for t in range(len(v)):
        origin, ahead, plus, pull, factor = x[base[t]], x[guide[t]], x[a[t]], K[t], F[t]
        for j in range(v.shape[1]):
            v[t, j] = origin[j] + pull * (ahead[j] - origin[j]) + factor * (plus[j] - v[t, j])


@loop
def by_recipe(v: Floats, x: Floats, cast: Ints, recipes: Ints, choice: Ints, K: Floats, F: Floats) -> None:
    """A different mutation for each trial: ``base + K (a - b) + F (c - d) + F (e - f)``.

    Row ``choice[t]`` of ``recipes`` names those seven as rows of ``cast``, whose column t holds the trial's
    members. A recipe drops a term by naming one row twice.
    """
    for t in range(len(choice)):
        role, pull, factor = recipes[choice[t]], K[t], F[t]
        base, a, b = x[cast[role[0], t]], x[cast[role[1], t]], x[cast[role[2], t]]
        c, d, e, f = x[cast[role[3], t]], x[cast[role[4], t]], x[cast[role[5], t]], x[cast[role[6], t]]
        for j in range(x.shape[1]):
            v[t, j] = base[j] + pull * (a[j] - b[j]) + factor * (c[j] - d[j] + (e[j] - f[j]))


def binomial(stream: Stream, v: Floats, x: Floats, targets: Ints, CR: Floats, always_force: bool = True) -> None:
    """:func:`cross`, for callers in Python."""
    cross(stream, v, x, targets, CR, always_force, room_for_draws(v))


@spliced
def cross_trials(stream: Stream, trials: KernelTrials, x: Floats) -> None:
    """:func:`cross`, for a layer's kernel."""
    cross(stream, trials.points, x, trials.targets, trials.CR, True, trials.words)


@loop
def cross(stream: Stream, v: Floats, x: Floats, targets: Ints, CR: Floats, always_force: bool, words: Stream) -> None:
    """Turn mutants into trials: keep each coordinate with probability CR, and else take the target's (eq. 6).

    One random coordinate is kept regardless; without ``always_force``, only if no other was.
    """
    counter = stream[0]
    for k in range(v.size // 4 + 1):
        counter += STEP
        words[k] = scramble(counter)
    stream[0] = counter
    dim, draws = v.shape[1], words.view(np.uint16)
    for t in range(len(v)):
        parent, trial, own = x[targets[t]], v[t], draws[t * dim :]
        threshold = int(CR[t] * 2.0**16)
        forced = below(stream, dim)
        mutated = trial[forced]
        kept = 0
        for j in range(dim):
            new, old = trial[j], parent[j]
            trial[j] = new if own[j] < threshold else old
            kept += own[j] < threshold
        if always_force or kept == 0:
            trial[forced] = mutated


@inner
def _inside(point: Floats, lower: Floats, upper: Floats) -> bool:
    """A test without branches, since after the first generations few mutants need repair."""
    outside = 0
    for j in range(len(point)):
        outside += not ((point[j] >= lower[j]) & (point[j] <= upper[j]))
    return outside == 0


@inner
def _rows_to_check(v: Floats, lower: Floats, upper: Floats) -> int:
    """All rows, or none if every number lies within the bounds of all variables. One long loop is the quickest."""
    low, high, outside = -np.inf, np.inf, 0
    for j in range(len(lower)):
        low, high = max(low, lower[j]), min(high, upper[j])
    for k in range(v.size):
        outside += not ((v.flat[k] >= low) & (v.flat[k] <= high))
    return len(v) if outside else 0


@loop
def midpoint(v: Floats, x: Floats, targets: Ints, lower: Floats, upper: Floats) -> None:
    """Put a coordinate that crossed a bound halfway between that bound and the target's."""
    for t in range(_rows_to_check(v, lower, upper)):
        if not _inside(v[t], lower, upper):
            for j in range(len(lower)):
                if v[t, j] > upper[j]:
                    v[t, j] = 0.5 * (upper[j] + x[targets[t], j])
                elif not v[t, j] >= lower[j]:
                    v[t, j] = 0.5 * (lower[j] + x[targets[t], j])


@loop
def reflect(v: Floats, lower: Floats, upper: Floats) -> None:
    """Mirror a coordinate in the bound that it crossed, but not beyond the other one."""
    for t in range(_rows_to_check(v, lower, upper)):
        if not _inside(v[t], lower, upper):
            for j in range(len(lower)):
                if v[t, j] < lower[j]:
                    v[t, j] = min(2.0 * lower[j] - v[t, j], upper[j])
                elif v[t, j] > upper[j]:
                    v[t, j] = max(2.0 * upper[j] - v[t, j], lower[j])


@inner
def _anywhere(stream: Stream, lower: float, upper: float) -> float:
    return min(lower + uniform(stream) * (upper - lower), upper)


@loop
def redraw(stream: Stream, v: Floats, lower: Floats, upper: Floats) -> None:
    """Draw a coordinate that crossed a bound anew."""
    for t in range(_rows_to_check(v, lower, upper)):
        if not _inside(v[t], lower, upper):
            for j in range(len(lower)):
                if not lower[j] <= v[t, j] <= upper[j]:
                    v[t, j] = _anywhere(stream, lower[j], upper[j])


@loop
def scatter(stream: Stream, v: Floats, probability: float, lower: Floats, upper: Floats) -> None:
    """Draw each coordinate anew with a small probability, jumping from one hit to the next."""
    dim = len(lower)
    rate = math.log(1.0 - probability)
    hit = int(math.log(1.0 - uniform(stream)) / rate)
    while hit < v.size:
        v[hit // dim, hit % dim] = _anywhere(stream, lower[hit % dim], upper[hit % dim])
        hit += 1 + int(math.log(1.0 - uniform(stream)) / rate)
