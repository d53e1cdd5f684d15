"""A few numbers for each batch of a run, in bounded memory."""

from array import array
from typing import Any

import numpy as np

from mlcc_ray._support.state import Stateful

MOST_ROWS = 2**18
OPEN_ENDED = 10**8
"""A budget from here on is taken for one that time or a target will end."""
MOST_ROWS_OPEN_ENDED = 2**13
_SCALARS = [("nfev", np.int64), ("best", float), ("violation", float), ("population_size", np.int64)]


class History(Stateful):
    """A row per batch. When it is full, neighbouring rows merge: the later one's state, and the counts of both."""

    _stored = "numbers stride lacking"
    rebuilt = ("width", "room")

    def __init__(self, layers: int, max_evals: int) -> None:
        self.width = len(_SCALARS) + 2 * layers
        self.room = self.width * (MOST_ROWS if max_evals < OPEN_ENDED else MOST_ROWS_OPEN_ENDED)
        self.numbers = array("d")
        self.stride = 1
        """The batches that make a row."""
        self.lacking = 0
        """The batches that the last row has yet to take."""

    def __len__(self) -> int:
        return len(self.numbers) // self.width

    def add(self, row: list[float]) -> None:
        if self.lacking:
            self.lacking -= 1
            for back in range(-self.width, 0):
                self.numbers[back] = row[back] + (self.numbers[back] if back >= len(_SCALARS) - self.width else 0)
            return
        if len(self.numbers) >= self.room and len(self) % 2 == 0:
            pairs = np.array(self.numbers).reshape(-1, 2, self.width)
            pairs[:, 1, len(_SCALARS) :] += pairs[:, 0, len(_SCALARS) :]
            self.numbers, self.stride = array("d", pairs[:, 1].tobytes()), 2 * self.stride
        self.numbers.fromlist(row)
        self.lacking = self.stride - 1

    def rows(self, first: int = 0) -> np.ndarray:
        """The rows from ``first`` on, as a structured array."""
        per_layer = (np.int64, ((self.width - len(_SCALARS)) // 2,))
        table = np.frombuffer(self.numbers[first * self.width :]).reshape(-1, self.width)
        rows = np.empty(len(table), dtype=[*_SCALARS, ("trials", per_layer), ("wins", per_layer)])
        for column, (name, _) in enumerate(_SCALARS):
            rows[name] = table[:, column]
        rows["trials"], rows["wins"] = np.hsplit(table[:, len(_SCALARS) :], 2)
        return rows

    def latest(self) -> tuple[float, float, float]:
        """The count of evaluations, the best value and its violation after the last batch."""
        nfev, best, violation = self.numbers[-self.width :][:3] if self.numbers else (0, np.inf, np.inf)
        return nfev, best, violation

    def mark(self) -> tuple[int, int]:
        """What :meth:`unchanged` needs to know of this moment."""
        return self.stride, len(self) - bool(self.lacking)

    def unchanged(self, mark: tuple[int, int]) -> int:
        """How many of the first rows are still as they were at ``mark``."""
        return mark[1] if mark[0] == self.stride else 0

    def get_state(self) -> dict[str, Any]:
        return {"numbers": np.array(self.numbers), "stride": self.stride, "lacking": self.lacking}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state | {"numbers": array("d", state["numbers"].tobytes())})
