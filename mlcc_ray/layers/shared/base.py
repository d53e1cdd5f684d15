"""What the built-in layers share: a random stream, and the to-pbest operator with its archive."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mlcc_ray._support.checks import one_of, real_number
from mlcc_ray._support.jit import loop
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import Feedback, Layer, Setup, View
from mlcc_ray.core.stream import Stream, new_stream
from mlcc_ray.layers.shared.archive import Archive
from mlcc_ray.layers.shared.donors import distinct_donors, pbest_donors
from mlcc_ray.layers.shared.operators import binomial, cross, midpoint, one_difference, two_differences


class CompiledLayer(Layer):
    """A layer made of kernels. ``F`` and ``CR`` hold the parameters of its latest trials."""

    _stored = "stream"
    per_trial: ClassVar[tuple[str, ...]] = ("F", "CR")
    _lean = True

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
class PBestLayer(CompiledLayer):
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

    def to_pbest(self, view: View, targets: Ints, p: tuple[float, float], pull: Floats | None = None) -> Floats:
        """Make trials with ``self.F`` and ``self.CR``, and p uniform in its range. ``pull`` replaces the first F."""
        trials, store, setup = np.empty((len(targets), view.population.shape[1])), self.store, self.setup
        _to_pbest(
            self.stream, trials, view.population, store.points, store.size, view.order, targets, p[0], p[1],
            self.F if pull is None else pull, self.F, self.CR, setup.lower, setup.upper,
            np.empty(2 * len(targets) + trials.size // 4 + 1, np.int64),
        )  # fmt: skip
        return trials

    def archived(self, feedback: Feedback) -> Floats:
        return feedback.parents if self.archive == "parents" else feedback.winners

    def keep(self, survivors: Ints) -> None:
        self.store.fit(len(survivors))


@loop
def _to_pbest(
    stream: Stream, v: Floats, x: Floats, archive: Floats, archived: int, order: Ints, targets: Ints, p_low: float,
    p_high: float, pull: Floats, F: Floats, CR: Floats, lower: Floats, upper: Floats, room: Ints,
) -> None:  # fmt: skip
    """The whole operator as one call from Python, whose calls cost about as much as these loops."""
    pbest, first, words = room[: len(v)], room[len(v) : 2 * len(v)], room[2 * len(v) :].view(np.uint64)
    pbest_donors(stream, x, archive[:archived], order, targets, p_low, p_high, pbest, first, v)
    two_differences(v, x, targets, pull, pbest, F, first)
    midpoint(v, x, targets, lower, upper)
    cross(stream, v, x, targets, CR, True, words)
