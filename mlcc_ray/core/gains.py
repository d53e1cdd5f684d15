"""When a run last made a gain that counts. This follows from the history, so a checkpoint need not hold it."""

import math

from mlcc_ray.core.history import History

NEGLIGIBLE = 1e-6
"""A gain counts if it exceeds this share of what the later half of the counted gains have brought together.

That depends on neither the unit nor the zero of the value, and a few huge values at the start do not distort it.
"""


class Gains:
    """Follows the best value, or the violation while no point is feasible."""

    def __init__(self, history: History) -> None:
        self.history = history
        self.levels: list[float] = []
        """The level after each gain that counted."""
        self.is_feasible, self.last = False, 0.0
        """``last`` is the number of evaluations at the latest of them."""
        for row in history.rows()[["nfev", "best", "violation"]].tolist():
            self._note(*row)

    def waited(self) -> float:
        """The evaluations since the last gain that counted. This must be asked after every batch."""
        nfev, best, violation = self.history.latest()
        self._note(nfev, best, violation)
        return nfev - self.last

    def _note(self, nfev: float, best: float, violation: float) -> None:
        if best == math.inf:
            return
        levels, level = self.levels, violation or best
        if not levels or self.is_feasible != (not violation) or level > levels[-1]:  # The best point was judged anew.
            levels.clear()
        elif levels[-1] - level <= NEGLIGIBLE * (levels[len(levels) // 2] - level):
            return
        levels.append(level)
        self.is_feasible, self.last = not violation, nfev
