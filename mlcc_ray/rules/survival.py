"""Which trials enter the population, and where."""

from dataclasses import dataclass

from mlcc_ray._support.jit import loop
from mlcc_ray._support.types import Bools, Ints
from mlcc_ray.core.kernels import Call, Cell, KernelSurvival


@dataclass
class OneToOne(KernelSurvival):
    """A member's best trial replaces it, if accepted: the classic rule of DE (Zhang et al. 2019, eq. 7)."""

    def placing_kernel(self) -> Call:
        return _replace_targets, ()


@loop
def _replace_targets(targets: Ints, accepted: Bools, champions: Ints, winners: Ints, rows: Ints) -> int:
    for k in range(len(champions)):
        winners[k], rows[k] = champions[k], targets[champions[k]]
    return len(champions)


@dataclass
class WinnerQueue(KernelSurvival):
    """Every accepted trial replaces the oldest member, so the population is the latest winners.

    A good member leaves in its turn, which lets the search drift out of a basin. This is the rule of
    L-SRTDE (Stanovov and Semenkin 2024), applied once per generation rather than after each trial.
    """

    _stored = "oldest"
    loses_members = True
    oldest = Cell(int)

    accept_ties: bool = True

    def start(self) -> None:
        self.oldest = 0

    def placing_kernel(self) -> Call:
        return _replace_oldest, (self.__dict__["oldest"],)


@loop
def _replace_oldest(targets: Ints, accepted: Bools, champions: Ints, winners: Ints, rows: Ints, oldest: Ints) -> int:
    """If more trials are accepted than there are members, the last ones survive."""
    size, surplus, count = len(rows), -len(rows), 0
    for t in range(len(accepted)):
        surplus += accepted[t]
    row = oldest[0] % size
    for t in range(len(accepted)):
        if accepted[t] and (surplus := surplus - 1) < 0:
            winners[count], rows[count] = t, row
            count, row = count + 1, row + 1 if row + 1 < size else 0
    oldest[0] = row
    return count
