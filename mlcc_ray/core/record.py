"""The record of a run's evaluations, which layers and plans may read."""

from typing import Any

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray.space.limits import Limits

OK, FAILED, KNOWN = range(3)
"""A row's status: evaluated in this run; evaluated without a finite result; brought along by the user."""
NO_LAYER = -1
"""Who proposed the points of a first population."""
MOST_BYTES = 2**25
"""A run whose evaluations fit in this is recorded whole."""
WINDOW = 10_000
"""The rows that a longer run keeps, if they fit."""
_COLUMNS = ("ids", "points", "values", "violations", "constraints", "status", "layers", "improved")


def fitting_rows(dim: int) -> int:
    return max(16, MOST_BYTES // (8 * dim + 28))


class _Column:
    """The filled rows of one of the record's arrays, read-only."""

    def __set_name__(self, _: type, name: str) -> None:
        self.name = name

    def __get__(self, record: "Record", _: type) -> Any:
        rows = record.arrays[self.name][: record.size]
        rows.flags.writeable = False
        return rows


class Record(Stateful):
    """Evaluations in the order in which they entered the run, one a row.

    It holds a whole run if that fits in 32 MiB, and otherwise up to 10,000 rows. When it is full and nobody reads it,
    it keeps what it has. Otherwise it drops the older half, except for the rows that improved on the best. So find a
    row again by its id, not by its place.
    """

    _stored = "dim limits read capacity size edition arrays"
    ids = _Column()
    """(n,) the number under which each point was handed out; negative for one that the user brought."""
    points = _Column()
    """(n, D) with all variables, and with integers rounded."""
    values = _Column()
    """(n,) the objective's own values; infinity for a failed point."""
    violations = _Column()
    """(n,) 0 for a feasible point; infinity for a failed one under constraints."""
    constraints = _Column()
    """(n, m) each constraint's own value, which is met between ``limits.lower`` and ``limits.upper``."""
    status = _Column()
    """(n,) 0 if the point has a value, 1 if it failed, and 2 if the user brought it."""
    layers = _Column()
    """(n,) the index of the layer that proposed the point, or -1."""
    improved = _Column()
    """(n,) whether the point was the best so far when its batch had entered."""

    def __init__(self, dim: int, expected: int, limits: Limits, read: bool, known: int = 0) -> None:
        self.dim, self.limits, self.read = dim, limits, read
        fitting = fitting_rows(dim)
        self.capacity = expected if expected <= fitting else min(fitting, WINDOW + 2 * known)
        self.size = 0
        self.edition = 0
        """How often rows have changed their place or their width."""
        self.arrays = self._blank(0)

    def __len__(self) -> int:
        return self.size

    def _blank(self, width: int) -> dict[str, Any]:
        shapes = {"points": (self.capacity, self.dim), "constraints": (self.capacity, width)}
        kinds = {"ids": np.int64, "status": np.int8, "layers": np.int16, "improved": bool}
        return {name: np.zeros(shapes.get(name, self.capacity), kinds.get(name, float)) for name in _COLUMNS}

    def add(self, columns: dict[str, Any], improved: int | None = None) -> None:
        """Append rows. A column that is left out stays 0, and ``improved`` is the one row that did, if any."""
        count, arrays = len(columns["values"]), self.arrays
        if "constraints" in columns and (more := columns["constraints"].shape[1] - arrays["constraints"].shape[1]):
            arrays["constraints"] = np.pad(arrays["constraints"], ((0, 0), (0, more)))
            self.edition += 1
        if self.size + count > self.capacity:
            if self.read and self.size:
                self._thin()
            count = min(count, self.capacity - self.size)
            columns = {name: rows[:count] if np.ndim(rows) else rows for name, rows in columns.items()}
        places = slice(self.size, self.size + count)
        for name, rows in columns.items():
            self.arrays[name][places] = rows
        if improved is not None and improved < count:
            self.arrays["improved"][self.size + improved] = True
        self.size += count

    def _thin(self) -> None:
        old = max(0, self.size - self.capacity // 2)
        best = np.flatnonzero(self.improved[:old])[-(self.capacity // 8) :]
        size = len(best) + self.size - old
        for name, column in self.arrays.items():
            blank = np.empty if name == "points" else np.zeros
            self.arrays[name] = fresh = blank(column.shape, column.dtype)  # A result may hold the old one.
            fresh[: len(best)], fresh[len(best) : size] = column[best], column[old : self.size]
        self.size, self.edition = size, self.edition + 1

    def news(self, since: tuple[int, int] = (-1, 0)) -> dict[str, Any]:
        """What a copy lacks that was up to date at ``since``, a pair of ``edition`` and ``size``."""
        first = since[1] if since[0] == self.edition else 0
        rows = {name: column[first : self.size].copy() for name, column in self.arrays.items()}
        return {"first": first, "edition": self.edition, "rows": rows}

    def follow(self, news: dict[str, Any]) -> None:
        first, rows = news["first"], news["rows"]
        self.size, self.edition = first + len(rows["ids"]), news["edition"]
        if not first:
            self.capacity = max(self.capacity, self.size)
            self.arrays = self._blank(rows["constraints"].shape[1])
        for name, column in self.arrays.items():
            column[first : self.size] = rows[name]

    def get_state(self) -> dict[str, Any]:
        return self.news()

    def set_state(self, state: dict[str, Any]) -> None:
        self.follow(state)
