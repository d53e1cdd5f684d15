"""Assignments that leave some layers of ``auto`` idle. The race has a module of its own."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.types import Ints
from mlcc_ray.core.layer import Setup, View
from mlcc_ray.core.protocols import Assignment
from mlcc_ray.rules.assignment import Reinforce

NO_TARGETS = np.empty(0, np.int64)


@dataclass
class Only(Assignment):
    """One layer works alone, on the best member or else on ``everyone``."""

    layer: int
    everyone: bool = False

    def assign(self, view: View) -> list[Ints]:
        targets = [NO_TARGETS] * self.layers
        targets[self.layer] = view.order[: None if self.everyone else 1]
        return targets


@dataclass(kw_only=True)
class ReinforcePair(Reinforce):
    """:class:`Reinforce` between two of the layers: ``joining`` takes its share of the members from ``leading``."""

    rebuilt = ("all_layers",)

    leading: int
    joining: int

    def start(self, setup: Setup, layers: int, rng: np.random.Generator) -> None:
        super().start(setup, len((self.leading, self.joining)), rng)
        self.all_layers = layers

    def assign(self, view: View) -> list[Ints]:
        targets = [NO_TARGETS] * self.all_layers
        targets[self.leading], targets[self.joining] = super().assign(view)
        return targets

    def kernel_span(self) -> tuple[Sequence[int], float]:
        return [self.leading], self.after
