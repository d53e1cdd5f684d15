"""Drawing the members that a mutation is made of."""

import numpy as np

from mlcc_ray._support.copying import copy_into
from mlcc_ray._support.jit import loop
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.stream import Stream, below, uniform


def distinct_donors(stream: Stream, targets: Ints, size: int, count: int, exclusive: bool) -> Ints:
    """(count, n) different members out of ``size`` for each target; if ``exclusive``, never the target."""
    donors = np.empty((count, len(targets)), np.int64)
    fill_distinct(stream, targets, size, exclusive, donors)
    return donors


@loop
def fill_distinct(stream: Stream, targets: Ints, size: int, exclusive: bool, donors: Ints) -> None:
    for t in range(len(targets)):
        for k in range(len(donors)):
            clash = True
            while clash:
                donor = below(stream, size)
                clash = exclusive and donor == targets[t]
                for earlier in range(k):
                    clash |= donors[earlier, t] == donor
                donors[k, t] = donor


@loop
def pbest_donors(
    stream: Stream, x: Floats, archive: Floats, order: Ints, targets: Ints, p_low: float, p_high: float,
    pbest: Ints, first: Ints, second: Floats,
) -> None:  # fmt: skip
    """For each target: one of the best ``max(2, round(p NP))`` members, another member, and a third point.

    p is uniform in its range. The third is drawn from the population and the archive together.
    """
    size = len(x)
    for t in range(len(targets)):
        i = targets[t]
        p = p_low + (p_high - p_low) * uniform(stream)
        pbest[t] = order[below(stream, max(2, int(p * size + 0.5)))]
        r1 = below(stream, size - 1)
        r1 += r1 >= i
        r2 = below(stream, size + len(archive) - 2)
        r2 += r2 >= min(i, r1)
        r2 += r2 >= max(i, r1)
        first[t] = r1
        copy_into(second[t], x[r2] if r2 < size else archive[r2 - size])
