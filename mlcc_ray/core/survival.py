"""Which trials enter the population, and where."""

from dataclasses import dataclass

from mlcc_ray._types import Ints
from mlcc_ray.core.parts import Part
from mlcc_ray.core.selection import Contest


@dataclass
class Survival(Part):
    """The rule that places accepted trials. With ``accept_ties``, a trial as good as its target is accepted."""

    accept_ties: bool = False

    def place(self, contest: Contest) -> tuple[Ints, Ints]:
        """Return the trials that survive, and the distinct rows of the population that they take."""
        raise NotImplementedError


@dataclass
class OneToOne(Survival):
    """A member's best trial replaces it, if accepted: the classic rule of DE."""

    def place(self, contest: Contest) -> tuple[Ints, Ints]:
        return contest.champions, contest.targets[contest.champions]
