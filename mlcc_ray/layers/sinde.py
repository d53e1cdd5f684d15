"""SinDE."""

import math
from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import View
from mlcc_ray.layers.shared.base import CompiledLayer
from mlcc_ray.layers.shared.operators import redraw


@dataclass
class SinDE(CompiledLayer):
    """DE/rand/1/bin whose F swings around 0.5 ever more widely, with CR = 1 - F (Draa et al. 2015).

    The schedule, a sine of frequency 0.25 per generation, comes from secondary sources. A coordinate
    outside the box is drawn anew, which is our choice.
    """

    _stored = "F CR"

    def propose(self, view: View, targets: Ints) -> Floats:
        amplitude = min(view.generation / max(self.setup.generations - 1, 1), 1)
        # F = (1 + g / G sin(2 pi g / 4)) / 2
        swing = 0.5 * amplitude * math.sin(0.5 * math.pi * view.generation)
        self.F, self.CR = np.full(len(targets), 0.5 + swing), np.full(len(targets), 0.5 - swing)
        trials = self.rand_one(view, targets)
        redraw(self.stream, trials, self.setup.lower, self.setup.upper)
        return self.crossed(trials, view, targets)
