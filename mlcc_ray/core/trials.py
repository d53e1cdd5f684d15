"""Points that a search has proposed."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from mlcc_ray._support.copying import copy_into
from mlcc_ray._support.jit import loop
from mlcc_ray._support.types import Bools, Floats, Ints
from mlcc_ray.core.evaluated import NO_LAYER
from mlcc_ray.core.layer import Proposal

FIRST, SPARE = 0, -1
"""Stand for the generation of a first population, and of points that keep a worker busy while the search waits."""


@dataclasses.dataclass(slots=True)
class Trials:
    """A generation, a first population or spare points, one a row. The rows of each layer lie together."""

    generation: int
    points: Floats
    """In the search's own variables, and not yet rounded."""
    targets: Ints
    """The member whose place each point may take, or -1."""
    rivals: Ints
    """The member that it has to beat for that."""
    layers: Ints
    counts: list[int]
    """How many of the points each layer made."""
    origins: Any = None
    """(n, 2) each point's generation and its row in its layer's proposal. None if all will be selected together."""
    is_cut: bool = False
    moved: Any = None
    """Which points the caller has put in the place of the proposed ones. None if it has not moved any."""

    @classmethod
    def unassigned(cls, generation: int, points: Floats, layers: int) -> Self:
        """Points that no layer made, and that meet no member."""
        nobody = np.full(len(points), NO_LAYER)
        return cls(generation, points, nobody, nobody, nobody, [0] * layers)

    @classmethod
    def proposed(cls, generation: int, proposals: list[Any], assigned: list[Ints], counts: list[int]) -> Self:
        """All layers' proposals, which have ``counts`` points, for the members that they were assigned."""
        size, start, rivals = sum(counts), 0, {}
        layers = np.empty(size, np.int64)
        for m, count in enumerate(counts):
            if not count:
                continue
            own, met = proposals[m], assigned[m]
            if type(own) is Proposal:
                rivals[m] = own.rivals
                met, own = np.full(count, -1) if own.targets is None else own.targets, own.points
            elif len(met) != count:
                met = met.repeat(count // len(met))
            if count == size:
                points, targets = own, met
                layers.fill(m)
                break
            if not start:
                points, targets = np.empty((size, own.shape[1])), np.empty(size, np.int64)
            start = _put(points, targets, layers, start, own, met, m)
        trials = cls(generation, points, targets, targets, layers, counts)
        for m, own in rivals.items():
            if own is not None:
                trials.rivals = trials.rivals.copy()
                trials.rivals[layers == m] = own
        return trials

    @classmethod
    def merged(cls, parts: Sequence["Trials"]) -> tuple[Self, Ints]:
        """Trials of several generations as one, in the order of layer, generation and row. Returns that order too."""
        names = ("points", "targets", "rivals", "layers", "origins")
        columns: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        if any(part.moved is not None for part in parts):
            columns["moved"] = np.concatenate([part.moved_rows() for part in parts])
        order = np.lexsort((*columns["origins"].T[::-1], columns["layers"]))
        counts = np.sum([part.counts for part in parts], axis=0).tolist()
        return cls(parts[-1].generation, counts=counts, **{name: own[order] for name, own in columns.items()}), order

    def subset(self, rows: Any) -> "Trials":
        layers, origins = self.layers[rows], None if self.origins is None else self.origins[rows]
        columns = self.points[rows], self.targets[rows], self.rivals[rows], layers
        moved = None if self.moved is None else self.moved[rows]
        return Trials(self.generation, *columns, count_by_layer(layers, len(self.counts)), origins, moved=moved)

    def moved_rows(self) -> Bools:
        return np.zeros(len(self.points), bool) if self.moved is None else self.moved

    def note_origins(self) -> None:
        """Prepare for being selected in parts, and together with other generations."""
        rows = np.arange(len(self.layers)) - self.layers.searchsorted(self.layers)
        self.origins = np.column_stack([np.full(len(rows), self.generation), rows])


def count_by_layer(layers: Ints, count: int) -> list[int]:
    return np.bincount(layers + 1, minlength=count + 1)[1:].tolist()


@loop
def _put(points: Floats, targets: Ints, layers: Ints, start: int, trials: Floats, met: Ints, layer: int) -> int:
    copy_into(points[start:], trials)
    for t in range(len(met)):
        targets[start + t], layers[start + t] = met[t], layer
    return start + len(met)
