"""How large the population is at the start, and how that changes."""

import math
from dataclasses import dataclass

from mlcc_ray._support.checks import real_number, whole_number
from mlcc_ray.core.parts import Part
from mlcc_ray.core.protocols import FixedSize

SMALLEST_DEFAULT = 20
"""Rules such as 5 D give too few members in few dimensions."""


def round_half_up(number: float) -> int:
    return math.floor(number + 0.5)


@dataclass
class PerDimension(Part):
    """A default population of ``factor * D + plus`` members, and at least 20."""

    factor: float = 5
    plus: float = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        real_number("factor", self.factor, 0, 1e6)
        real_number("plus", self.plus, 0, 1e6)

    def members(self, dim: int) -> int:
        return max(SMALLEST_DEFAULT, round_half_up(self.factor * dim + self.plus))


@dataclass
class RootLog(PerDimension):
    """jSO's default population: ``factor * sqrt(D) * ln(D) + plus`` members, and at least 20."""

    factor: float = 25

    def members(self, dim: int) -> int:
        return max(SMALLEST_DEFAULT, round_half_up(self.factor * math.sqrt(dim) * math.log(dim) + self.plus))


@dataclass
class Logarithmic(PerDimension):
    """CMA-ES's default population: ``factor * ln(D) + plus`` members, at least 6, and even for mirrored pairs."""

    factor: float = 3
    plus: float = 4

    def members(self, dim: int) -> int:
        size = max(6, int(self.factor * math.log(dim) + self.plus))
        return size + size % 2


@dataclass
class LinearShrink(FixedSize):
    """The size falls in step with the budget to ``final``, as in L-SHADE (Tanabe and Fukunaga 2014)."""

    final: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("final", self.final, 1)

    def size(self, initial: int, progress: float) -> int:
        return round_half_up(initial + (self.final - initial) * progress)

    def generations(self, initial: int, max_evals: int) -> int:
        if initial <= self.final:
            return super().generations(initial, max_evals)
        # A generation costs the current size, so their number is the integral of 1 / size over the budget.
        return max(1, round(max_evals * math.log(initial / self.final) / (initial - self.final)))
