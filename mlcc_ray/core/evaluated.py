"""The one shape that results have, from the worker to the log."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from mlcc_ray._support.types import Bools, Floats, Ints
from mlcc_ray.space.limits import ConstraintSet, misses, union

OK, FAILED, KNOWN = range(3)
"""A row's status: evaluated in this run, evaluated without a finite result, or brought along by the user."""
NO_LAYER = -1
"""Stands for the layer of a point that none proposed, such as a member of a first population."""


@dataclasses.dataclass(slots=True)
class Evaluated:
    """Some evaluations, one in each row of every array. Indexing selects rows."""

    ids: Ints
    """The numbers under which the points were handed out, in rising order. Known evaluations have negative ones."""
    values: Floats
    """What the objective returned, with the user's sign. It is not finite for a point that failed."""
    seconds: Floats
    constraints: Any = None
    """(n, m) the values of the ``constraint_set``, with NaN for one that a point lacks. None without constraints."""
    constraint_set: ConstraintSet | None = None
    errors: Any = None
    """An array of objects: the text of what each call raised, or None. It is None itself if no call raised."""
    outputs: Any = None
    """Likewise, each call's dict of side outputs."""
    points: Any = None
    """(n, D) the canonical points. The coordinator adds these and the ``layers`` that proposed them."""
    layers: Any = None
    objectives: Any = None
    """(n, k) with several objectives, each with the user's sign. ``values`` is then the first. NaN for a failure."""
    residuals: Any = None
    """In a fit, an array of objects: each point's residuals, or None if it failed or they are not kept."""

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: Any) -> "Evaluated":
        columns = {name: column[rows] for name in _COLUMNS if (column := getattr(self, name)) is not None}
        return Evaluated(constraint_set=self.constraint_set, **columns)

    @classmethod
    def empty(cls) -> Self:
        return cls(np.empty(0, np.int64), np.empty(0), np.empty(0))

    @property
    def failed(self) -> Bools:
        return ~np.isfinite(self.values)

    @property
    def status(self) -> Ints:
        return np.where(self.ids < 0, KNOWN, np.where(self.failed, FAILED, OK))

    def set_constraints(self, constraint_set: ConstraintSet, values: Floats) -> None:
        """Add the constraints' values. A point fails if any of its misses is not a finite number."""
        self.constraint_set, self.constraints = constraint_set, values
        if not np.isfinite(values).all():
            usable = np.isfinite(misses(values, *constraint_set.limits())).all(axis=1)
            self.values = np.where(usable, self.values, np.nan)

    def constraints_as(self, wanted: ConstraintSet) -> Floats:
        """The constraints' values with a column for each of ``wanted``, which includes them all by name.

        Where a name has other limits in ``wanted``, the value is moved so that it misses those by as much.
        """
        own = self.constraint_set or ConstraintSet()
        if own == wanted and self.constraints is not None:
            return self.constraints
        values = np.full((len(self), len(wanted.names)), np.nan)
        places = {name: place for place, name in enumerate(wanted.names)}
        for j, (name, lower, upper) in enumerate(zip(*own, strict=True)):
            column, place = self.constraints[:, j], places[name]
            if (lower, upper) != (low := wanted.lower[place], high := wanted.upper[place]):
                missed = misses(column, np.array(lower), np.array(upper))
                column = high + missed if high < np.inf else low - missed
            values[:, place] = column
        return values

    def get_state(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in _COLUMNS}
        texts = {name: list(state[name]) for name in _OBJECTS if state[name] is not None}
        return state | texts | {"constraint_set": self.constraint_set and tuple(self.constraint_set)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        fields = state | {name: objects(state.get(name)) for name in _OBJECTS}
        fields["constraint_set"] = state["constraint_set"] and ConstraintSet(*state["constraint_set"])
        return cls(**fields)


_COLUMNS = tuple(field.name for field in dataclasses.fields(Evaluated) if field.name != "constraint_set")
_OBJECTS = ("errors", "outputs", "residuals")


def objects(items: Sequence[Any] | None) -> Any:
    """A column of errors, side outputs or residuals for `Evaluated`, or None if all are empty."""
    if items is None or not any(item is not None and len(item) for item in items):
        return None
    return np.fromiter(items, object, len(items))


def joined(parts: Sequence[Evaluated]) -> Evaluated:
    """The rows of all parts in the order of their ids. Of several rows with one id, the first is kept."""
    if len(parts) == 1:
        return parts[0]
    columns: dict[str, Any] = {}
    constraint_set = None
    for part in parts:
        constraint_set = union(constraint_set, part.constraint_set)
    for name in _COLUMNS:
        own = [getattr(part, name) for part in parts]
        if name == "constraints" and constraint_set is not None:
            columns[name] = np.concatenate([part.constraints_as(constraint_set) for part in parts])
        elif name == "objectives" and (width := max(0 if one is None else one.shape[1] for one in own)):
            pairs = zip(own, parts, strict=True)
            columns[name] = np.vstack(
                [np.full((len(part), width), np.nan) if one is None else one for one, part in pairs]
            )
        elif any(column is not None for column in own):
            pairs = zip(own, parts, strict=True)
            columns[name] = np.concatenate([np.full(len(part), None) if one is None else one for one, part in pairs])
    return Evaluated(constraint_set=constraint_set, **columns)[np.unique(columns["ids"], return_index=True)[1]]
