"""The protocol between the coordinator and a layer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from mlcc_ray._support.types import Bools, Floats, Ints
from mlcc_ray.core.parts import Part

if TYPE_CHECKING:
    from mlcc_ray.core.record import Record


@dataclass(slots=True)
class Setup:
    """What a layer learns once, when a search starts."""

    lower: Floats
    """(D,) lower corner of the box."""
    upper: Floats
    """(D,) upper corner of the box."""
    population_size: int
    """NP at the start."""
    generations: int
    """About how many generations the budget allows."""
    integers: Bools | None = None
    """(D,) which variables are rounded for evaluation; None if none is."""
    variables: Ints | None = None
    """(D,) the columns of the record's points that this search covers; None if it covers all."""
    workers: int = 1
    """How many points the caller evaluates at once, if it has said so."""
    noisy: bool = False
    """Whether the caller has said that the same point gives different values."""
    _canonical: Callable[[Floats], Floats] | None = None
    choices: tuple[slice, ...] = ()
    """The columns of each choice with over two options, if the search has them all. In a canonical point one is 1."""
    discrete: Bools | None = None
    """(D,) which variables have no gradient: the ``integers``, and the logarithms of whole numbers. None if none is."""
    _active: Callable[[Floats], Bools] | None = None

    def __post_init__(self) -> None:
        self.discrete = self.integers if self.discrete is None else self.discrete

    def active(self, points: Floats) -> Bools:
        """Return, for each coordinate of (n, D) points, whether the condition of its parameter holds there."""
        return np.ones(points.shape, bool) if self._active is None else self._active(points)

    def canonical(self, points: Floats) -> Floats:
        """Return (n, D) points as the record would hold them: with whole integers and one option of each choice.

        A parameter on a grid is an integer that counts its steps, and an inactive one has a fixed value.
        The objective cannot tell a point from its canonical form. The result may be ``points`` itself.
        """
        return points if self._canonical is None else self._canonical(points)


@dataclass(slots=True)
class View:
    """The whole population at the start of a generation. Every layer sees the same one."""

    population: Floats
    """(NP, D) the members, one a row."""
    values: Floats
    """(NP,) lower is better; infinity for a failed point. Infeasible members lie above all feasible ones."""
    order: Ints
    """(NP,) the members' row numbers, best first."""
    ranks: Ints
    """(NP,) each member's place in ``order``; the best has 0."""
    generation: int
    """The first generation of trials is 1."""
    progress: float
    """The share of the budget that is spent."""
    elite: Floats | None = None
    """(NP, D) the best points so far, best first, under a survival rule that can lose them; else None."""
    elite_values: Floats | None = None
    """(NP,) their values, on the scale of ``values``."""
    record: "Record | None" = None
    """The run's evaluations so far, read-only. A layer gets them if it sets ``reads_record``."""
    awaited: Ints | None = None
    """In an asynchronous run, the generations of which some points are still out; otherwise None."""
    pending: Floats | None = None
    """In an asynchronous run, the points that are out, whoever proposed them, in the form that the record has."""


@dataclass(slots=True)
class Feedback:
    """How a layer's own n trials did, and the k replacements that all layers made together."""

    targets: Ints
    """(n,) the member that each trial met, or -1."""
    values: Floats
    """(n,) the trials' values, as in :class:`View`. Under constraints their scale holds for this feedback only."""
    accepted: Bools
    """(n,) whether the trial beat that member, even if another layer's trial was better still."""
    gains: Floats
    """(n,) by how much the trial was better than that member: finite, and 0 unless it was."""
    replaced: Ints
    """(k,) the rows of the population that changed."""
    parents: Floats
    """(k, D) what stood in those rows."""
    winners: Floats
    """(k, D) what stands there now."""
    winner_values: Floats
    """(k,) their values, on the scale of ``values``."""
    improvements: Floats
    """(k,) the gains of those winners."""
    survivors: Ints | None = None
    """The rows that stay, in their new order, if the population then shrank."""
    points: Floats | None = None
    """(n, D) the trials themselves."""
    objectives: Floats | None = None
    """(n,) the objective's own values there; infinity for a failed point."""
    constraints: Floats | None = None
    """(n, m) each constraint's own value there; None without constraints."""
    origins: Ints | None = None
    """(n, 2) in an asynchronous run, the generation that made each trial and its row in the layer's proposal."""
    moved: Bools | None = None
    """(n,) in an asynchronous run, which of ``points`` were evaluated in place of the proposed ones."""


@dataclass(slots=True)
class Proposal:
    """Any number of points, or none, for a layer that does not make one trial for each target."""

    points: Floats
    """(n, D) one a row."""
    targets: Ints | None = None
    """(n,) the member whose place each point takes if it is better. A point with -1, or every point if this is
    None, meets no member: it enters the record and can be the run's result, but stays out of the population."""
    rivals: Ints | None = None
    """(n,) the member to beat, where that is not the target."""

    def __len__(self) -> int:
        return len(self.points)


class Layer(Part):
    """One search method inside MLCC. Subclass it and write at least :meth:`propose`.

    Take options in ``__init__``, create what changes during a run in :meth:`start`, and draw every random
    number from ``self.rng``. Attributes that are arrays or plain values go into checkpoints by themselves.

    >>> class Nudge(Layer):
    ...     def propose(self, view, targets):
    ...         return self.rng.normal(view.population[targets], 0.1)

    The arrays that it is handed are its own copies. If it keeps its latest trials' parameters as ``self.F`` and
    ``self.CR``, a run with ``trace=True`` records the successful ones.
    """

    _stored = "rng"
    label: ClassVar[str] = ""
    """The layer's name in results; by default its class name in lower case."""
    min_population: ClassVar[int] = 4
    """The smallest population that :meth:`propose` can work with."""
    max_dim: ClassVar[int | None] = None
    """The most variables that it can handle, if its memory grows faster than the population's."""
    reads_record: ClassVar[bool] = False
    """Whether it needs ``view.record``."""
    learns_from_moved: ClassVar[bool] = False
    """Whether it wants feedback on a trial for which the caller used other settings. Otherwise that trial is lost."""
    per_trial: ClassVar[tuple[str, ...] | None] = None
    """The arrays with a row per trial that :meth:`propose` leaves on the layer for :meth:`learn`. In an asynchronous
    run they are set to the rows of the trials that came back. By default, any new array of the right length is one."""

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        """Prepare for a search, on a fresh copy of your object. An override calls this first."""
        self.setup = setup
        self.rng = rng

    def propose(self, view: View, targets: Ints) -> Floats | Proposal:
        """Return one trial point a row for the members ``targets``, of which there is at least one.

        For k trials per target, return k consecutive rows for each. For any other number of points,
        return a :class:`Proposal`. Points outside the box are clipped, and a NaN coordinate is an error.
        """
        raise NotImplementedError

    def learn(self, feedback: Feedback) -> None:
        """Adapt to the outcome of the last :meth:`propose`. It is not called after a search's last generation.

        If it raises, the batch has been counted and the run can be saved. The layer then gets the same feedback once
        more before it next proposes.
        """

    def keep(self, survivors: Ints) -> None:
        """Follow a shrinking population: the old rows ``survivors`` are now rows 0, 1, 2 and so on."""


def label_of(layer: Layer) -> str:
    return layer.label or type(layer).__name__.lower()
