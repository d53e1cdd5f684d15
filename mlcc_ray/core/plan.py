"""How a run is divided into searches. This is all that the coordinator knows of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from mlcc_ray._support.copying import copy_into
from mlcc_ray._support.jit import loop
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.incumbent import Estimate
from mlcc_ray.core.layer import Layer
from mlcc_ray.core.ledger import Ledger
from mlcc_ray.core.parts import Part

if TYPE_CHECKING:
    from mlcc_ray.core.protocols import Assignment, FixedSize
    from mlcc_ray.core.search import Search
    from mlcc_ray.core.settings import Settings


class Subspace(NamedTuple):
    """Some of the variables, and the point at which the others stay."""

    variables: Ints
    anchor: Floats

    def whole(self, points: Floats) -> Floats:
        _embed(whole := np.empty((len(points), len(self.anchor))), points, self.variables, self.anchor)
        return whole


@loop
def _embed(whole: Floats, points: Floats, variables: Ints, anchor: Floats) -> None:
    for t in range(len(points)):
        copy_into(whole[t], anchor)
        for k in range(len(variables)):
            whole[t, variables[k]] = points[t, k]


@dataclass(frozen=True)
class Stage:
    """One search of a run. A part that is None is the algorithm's own."""

    size: int
    budget: int
    """If this is no more than ``size``, the search only evaluates its first population."""
    assignment: "Assignment | None" = None
    sizing: "FixedSize | None" = None
    layers: Sequence[Layer] | None = None
    """As many as the algorithm has."""
    points: Floats | None = None
    """The first rows of the first population. The others are random."""
    within: Subspace | None = None
    weights: Floats | None = None
    """With several objectives, the search minimises their sum with these weights. Otherwise it ranks by dominance."""
    awaited: bool = True
    """Whether an asynchronous run hands out spare points while it waits for the first population."""


class Plan(Part):
    """Decides each search from the run so far. This one gives all that is left to one population.

    Its attributes are saved like a layer's. A resumed run sets them and asks for the :meth:`current` stage again.
    """

    _stored = "number left seeds"
    rebuilt: ClassVar[tuple[str, ...]] = ("settings",)
    reads_record: ClassVar[bool] = False
    """Whether it, or an assignment that it chooses, needs the latest rows of the record."""

    def start(self, settings: "Settings") -> None:
        self.settings = settings
        self.number = 0
        """The searches before the current one."""
        self.left = settings.max_evals
        """The evaluations that were left when it began."""
        self.seeds = settings.x0
        """The points that it began with."""

    def current(self) -> Stage:
        """The current search. This must change nothing, and depend only on the plan's attributes."""
        return Stage(self.settings.population_size, self.left, points=self.seeds)

    def is_over(self, search: "Search") -> bool:
        """Whether to end a search that still has budget. Asked before each of its generations."""
        return False

    def advance(self, search: "Search", ledger: Ledger) -> None:
        """Go on to the search that follows ``search``. An override calls this first."""
        self.number += 1
        self.left = self.settings.max_evals - ledger.handed_out
        goes_on = search.spent >= search.budget or search.is_inherited
        self.seeds = _trail(ledger, self.settings.population_size) if goes_on else None

    def extend(self, search: "Search", ledger: Ledger, more: int) -> None:
        """The run's budget has grown. ``more`` is by how much, or 0 if ``search`` was not to last to its end anyway.

        A search that has lost over half of its members ends as planned, as it could not grow again.
        """
        if 2 * len(search.population.values) >= search.stage.size or not search.begun:
            search.budget += more

    def reserve(self) -> int:
        """The evaluations that the current search must leave for later ones."""
        return 0

    def has_reached(self, target: float, ledger: Ledger) -> bool:
        """Whether the run's answer is as good as ``target``, which has the user's sign."""
        return ledger.has_reached(target)

    def recommend(self, ledger: Ledger) -> Estimate | None:
        """A feasible point that a result should report in place of the best value seen."""
        return None

    def largest_population(self, settings: "Settings") -> int:
        """About how large a later search's population may be, and so how many workers are of use."""
        return settings.population_size


def _trail(ledger: Ledger, count: int) -> Floats | None:
    """The best point and others from the later half of the record: a population that goes on from there."""
    if ledger.x is None:
        return None
    later = ledger.record.points[len(ledger.record) // 2 :]
    return np.vstack([ledger.x, later[:: -max(1, len(later) // count)][: count - 1]])
