"""Random points for when a worker is free and the search has none to offer."""

from collections.abc import Container

import numpy as np

from mlcc_ray._support.types import Floats
from mlcc_ray.core.ledger import Ledger
from mlcc_ray.core.point_index import NEW
from mlcc_ray.core.settings import Settings

TRIES = 256
"""Random points among which new ones are sought, before a finite space is listed."""


def spare_points(settings: Settings, ledger: Ledger, count: int, taken: Container[bytes] | None) -> Floats:
    """Up to ``count`` canonical points. If ``taken`` is given, they are if possible neither in it nor in the record."""
    space = settings.space
    rng = np.random.default_rng(np.random.SeedSequence(settings.seed, spawn_key=(1, ledger.handed_out)))
    points = space.canonical(space.uniform(rng, count), exact=taken is not None)
    if taken is None:
        return points
    for candidates in (lambda: points, lambda: space.uniform(rng, TRIES), lambda: rng.permutation(space.listing())):
        fresh = space.canonical(candidates())
        if (found := ledger.index.find(fresh)) is not None:
            fresh = fresh[found == NEW]
        if unknown := [point for point in fresh if point.tobytes() not in taken][:count]:
            return np.array(unknown)
    return points
