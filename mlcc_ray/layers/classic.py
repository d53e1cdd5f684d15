"""Differential evolution with fixed parameters."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.checks import one_of, real_number
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import View
from mlcc_ray.layers.shared.base import CompiledLayer
from mlcc_ray.layers.shared.operators import redraw


@dataclass
class ClassicDE(CompiledLayer):
    """DE/rand/1/bin or DE/best/1/bin (Storn and Price 1997): ``v = x_base + F (x_r1 - x_r2)``, eqs. 1 and 2.

    A coordinate outside the box is drawn anew. The defaults are those of the MLCC paper's figure 3.
    """

    _stored = "F CR"
    label = "de"

    base: str = "rand"
    """The base vector: ``"rand"`` for a random other member, or ``"best"``."""
    mutation: float = 0.7
    """The factor F, which scales the step."""
    recombination: float = 0.5
    """CR, the chance that a coordinate comes from the mutant."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.base = one_of("base", self.base, ["rand", "best"])
        real_number("mutation", self.mutation, 0, 2)
        real_number("recombination", self.recombination, 0, 1)

    def propose(self, view: View, targets: Ints) -> Floats:
        self.F = np.full(len(targets), float(self.mutation))
        self.CR = np.full(len(targets), float(self.recombination))
        trials = self.rand_one(view, targets, from_best=self.base == "best")
        redraw(self.stream, trials, self.setup.lower, self.setup.upper)
        return self.crossed(trials, view, targets)
