"""Finding a point in the record, so that it need not be paid for again."""

import numpy as np
from numpy.typing import NDArray

from mlcc_ray._support.jit import inner, loop
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.record import Record
from mlcc_ray.core.stream import STEP, scramble

NEW = -1
Bits = NDArray[np.uint64]
Slots = NDArray[np.int32]


class PointIndex:
    """A hash table over the record's points. It is derived from the record, and so is never saved."""

    def __init__(self, record: Record) -> None:
        self.record = record
        self.points: object = None
        self.size = 0

    def find(self, points: Floats) -> Ints | None:
        """For each point its row in the record, ``NEW``, or ``-2 - j`` if it equals point j. None if all are new."""
        record = self.record
        if self.points is not record.arrays["points"]:
            self.points, self.size = record.arrays["points"], 0
            self.slots = _room(record.capacity)
        found, first, self.size = np.empty(len(points), np.int64), self.size, record.size
        rows, points = record.arrays["points"], np.ascontiguousarray(points)
        codes = np.empty(max(self.size - first, len(points)), np.uint64)
        repeats = _find(self.slots, rows, first, self.size, _room(4 * len(points)), points, codes, found)
        return found if repeats else None


def _room(count: int) -> Slots:
    """A table that stays at most half full. A slot holds a row plus one, and in its spare bits part of its hash."""
    return np.zeros(2 << count.bit_length(), np.int32)


@inner
def _hash(point: Bits) -> np.uint64:
    total, salt = np.uint64(0), np.uint64(0)
    for j in range(len(point)):
        salt += STEP
        total += (point[j] ^ (point[j] >> np.uint64(32))) * (salt | np.uint64(1))
    return scramble(total)


@inner
def _look_up(slots: Slots, rows: Bits, point: Bits, code: np.uint64, row: int, replace: bool) -> int:
    """The row that equals ``point``, or ``NEW``. If it is new, or to ``replace``, a ``row`` from 0 on is entered."""
    mask = len(slots) - 1
    slot, mark = int(np.int64(code >> np.uint64(1))) & mask, int(np.int64(code >> np.uint64(33))) & ~mask
    while slots[slot] and not (slots[slot] & ~mask == mark and _equal(rows[(slots[slot] & mask) - 1], point)):
        slot = (slot + 1) & mask
    found: int = (slots[slot] & mask) - 1
    if row >= 0 and (replace or found == NEW):
        slots[slot] = mark | (row + 1)
    return found


@inner
def _equal(a: Bits, b: Bits) -> bool:
    differences = 0
    for j in range(len(a)):
        differences += a[j] != b[j]
    return differences == 0


@loop
def _find(
    slots: Slots, recorded: Floats, first: int, size: int, own_slots: Slots, asked: Floats, codes: Bits, found: Ints
) -> int:
    """The hashes have loops of their own, which the unpredictable branches of a look-up do not hold up."""
    rows, points = recorded.view(np.uint64), asked.view(np.uint64)
    for row in range(first, size):
        codes[row - first] = _hash(rows[row])
    for row in range(first, size):
        _look_up(slots, rows, rows[row], codes[row - first], row, True)
    for t in range(len(points)):
        codes[t] = _hash(points[t])
    repeats = 0
    for t in range(len(points)):
        found[t] = _look_up(slots, rows, points[t], codes[t], -1, False)
        if found[t] == NEW:
            found[t] = -2 - _look_up(own_slots, points, points[t], codes[t], t, False)
        repeats += found[t] != NEW
    return repeats
