"""Former points that widen the choice of difference vectors."""

import numpy as np

from mlcc_ray._support.copying import copy_into
from mlcc_ray._support.jit import loop
from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.kernels import Cell
from mlcc_ray.core.stream import Stream, below
from mlcc_ray.rules.sizing import round_half_up


class Archive(Stateful):
    """Holds up to ``rate`` points per member, in the first ``size`` rows of ``points``."""

    _stored = "rate points size"
    size = Cell(int)

    def __init__(self, rate: float, members: int, dim: int) -> None:
        self.rate = rate
        self.points = np.zeros((round_half_up(rate * members), dim))
        self.size = 0

    def arrays(self) -> tuple[Floats, Ints]:
        """The slots and the cell with the size, for a kernel."""
        return self.points, self.__dict__["size"]

    def add(self, stream: Stream, points: Floats, pooled: bool = False) -> None:
        insert(stream, *self.arrays(), points, np.empty(0), pooled)

    def fit(self, members: int) -> None:
        """Cut entries from the end, to suit a smaller population."""
        self.points = self.points[: round_half_up(self.rate * members)]
        self.size = min(self.size, len(self.points))


@loop
def insert(stream: Stream, slots: Floats, size: Ints, points: Floats, gains: Floats, pooled: bool) -> None:
    """Add the points, or if ``gains`` is not empty only those with a gain.

    When full, overwrite random entries; or, if ``pooled``, keep a random subset of old and new.
    """
    capacity, seen = len(slots), size[0]
    for k in range(len(points)):
        if len(gains) and not gains[k] > 0:
            continue
        slot = seen if seen < capacity else below(stream, seen + 1 if pooled else capacity)
        if slot < capacity:
            copy_into(slots[slot], points[k])
        seen += 1
    size[0] = min(capacity, seen)
