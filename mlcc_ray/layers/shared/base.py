"""What the built-in layers share: a random stream, and the to-pbest operator with its archive."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mlcc_ray._support.checks import one_of, real_number
from mlcc_ray._support.jit import loop, spliced
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.kernels import KernelFeedback, KernelLayer, KernelTrials, KernelView
from mlcc_ray.core.layer import Layer, Setup, View
from mlcc_ray.core.stream import Stream, new_stream
from mlcc_ray.layers.shared.archive import Archive, insert
from mlcc_ray.layers.shared.donors import distinct_donors, pbest_donors
from mlcc_ray.layers.shared.operators import binomial, cross_trials, midpoint, one_difference, two_differences
from mlcc_ray.layers.shared.parameters import draw_from_slots

Store = tuple[Floats, Ints, bool]
"""An archive for kernels: its slots, the cell with its size, and whether it takes parents rather than winners."""


class CompiledLayer(Layer):
    """A layer made of kernels. ``F`` and ``CR`` hold the parameters of its latest trials."""

    _stored = "stream"
    per_trial: ClassVar[tuple[str, ...]] = ("F", "CR")

    F: Floats
    CR: Floats

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.stream = new_stream(rng)

    def blank(self, targets: Ints) -> Floats:
        """Room for one point per target."""
        return np.empty((len(targets), len(self.setup.lower)))

    def rand_one(self, view: View, targets: Ints, from_best: bool = False) -> Floats:
        """The mutants ``x_r1 + F (x_r2 - x_r3)`` of three other members (eq. 1), or with the best as x_r1 (eq. 2)."""
        donors = distinct_donors(self.stream, targets, len(view.order), 3, True)
        if from_best:
            donors[0] = view.order[0]
        mutants = self.blank(targets)
        one_difference(mutants, view.population, donors[0], self.F, donors[1], donors[2])
        return mutants

    def crossed(self, mutants: Floats, view: View, targets: Ints) -> Floats:
        """Binomial crossover of the mutants with their targets, in place."""
        binomial(self.stream, mutants, view.population, targets, self.CR)
        return mutants


@dataclass
class PBestLayer(CompiledLayer, KernelLayer):
    """DE/current-to-pbest/1/bin with an archive and midpoint repair (Zhang and Sanderson 2009).

    ``v = x_i + F (x_pbest - x_i) + F (x_r1 - y_r2)``, where ``y_r2`` may come from the archive: eq. 5, with one
    of the best members for the best.
    """

    _stored = "store"

    archive: str = "parents"
    """What each replacement, by any layer, adds to the archive: the ``"parents"`` or the ``"winners"``."""
    archive_rate: float = 1.0
    """The archive's capacity, as a multiple of the population's size."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.archive = one_of("archive", self.archive, ["parents", "winners"])
        real_number("archive_rate", self.archive_rate, 0, 10)

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.store = Archive(self.archive_rate, setup.population_size, len(setup.lower))

    def store_arrays(self) -> Store:
        return *self.store.arrays(), self.archive == "parents"

    def keep(self, survivors: Ints) -> None:
        self.store.fit(len(survivors))


@spliced
def to_pbest(
    view: KernelView, trials: KernelTrials, stream: Stream, store: Store, p_low: float, p_high: float, pull: Floats
) -> None:
    """Make trials with their F and CR, and p uniform in its range. ``pull`` stands for the first F."""
    v, x, targets, pbest, first = trials.points, view.population, trials.targets, trials.donors[0], trials.donors[1]
    slots, size, _ = store
    pbest_donors(stream, x, slots[: size[0]], view.order, targets, p_low, p_high, pbest, first, v)
    two_differences(v, x, targets, pull, pbest, trials.F, first)
    midpoint(v, x, targets, view.lower, view.upper)
    cross_trials(stream, trials, x)


@loop
def propose_with_fixed_p(
    view: KernelView, trials: KernelTrials, stream: Stream, slots: Floats, store: Store, p: float
) -> None:
    """The proposal of JADE and L-SHADE, with F and CR around the centres of a random slot."""
    draw_from_slots(stream, slots, trials.F, trials.CR)
    to_pbest(view, trials, stream, store, p, p, trials.F)


@spliced
def add_to_archive(feedback: KernelFeedback, stream: Stream, store: Store, strict: bool, pooled: bool) -> None:
    """Add a point for each replacement, or if ``strict`` for each that gained. ``pooled`` is as in `insert`."""
    slots, size, takes_parents = store
    gains = feedback.improvements if strict else feedback.improvements[:0]
    insert(stream, slots, size, feedback.parents if takes_parents else feedback.winners, gains, pooled)
