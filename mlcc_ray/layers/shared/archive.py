"""Former points that widen the choice of difference vectors."""

import numpy as np

from mlcc_ray._support.copying import copy_into
from mlcc_ray._support.jit import loop
from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Floats
from mlcc_ray.core.stream import Stream, below
from mlcc_ray.rules.sizing import round_half_up


class Archive(Stateful):
    """Holds up to ``rate`` points per member, in the first ``size`` rows of ``points``."""

    _stored = "rate points size"

    def __init__(self, rate: float, members: int, dim: int) -> None:
        self.rate = rate
        self.points = np.zeros((round_half_up(rate * members), dim))
        self.size = 0

    def add(self, stream: Stream, points: Floats, pooled: bool = False) -> None:
        """When full, overwrite random entries; or, if ``pooled``, keep a random subset of old and new."""
        self.size = _insert(stream, self.points, self.size, points, pooled)

    def fit(self, members: int) -> None:
        """Cut entries from the end, to suit a smaller population."""
        self.points = self.points[: round_half_up(self.rate * members)]
        self.size = min(self.size, len(self.points))


@loop
def _insert(stream: Stream, slots: Floats, size: int, points: Floats, pooled: bool) -> int:
    capacity = len(slots)
    for k in range(len(points)):
        seen = size + k
        slot = seen if seen < capacity else below(stream, seen + 1 if pooled else capacity)
        if slot < capacity:
            copy_into(slots[slot], points[k])
    return min(capacity, size + len(points))
