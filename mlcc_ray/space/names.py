"""A run's named parameters: between dicts, arrays with an entry for each, and the search's columns."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from mlcc_ray._support.checks import nearest
from mlcc_ray._support.types import Bools, Floats
from mlcc_ray.space.conditions import Conditions
from mlcc_ray.space.parameters import MAX_WHOLE, Choice, Integer, Parameter, Real, as_parameter, is_plain


class Label(str):
    """Stands in for an option that a checkpoint cannot hold."""


class Parameters:
    """``kinds`` has each parameter by its name, in the order of an array's entries."""

    def __init__(self, bounds: Mapping[str, Any]) -> None:
        if not bounds:
            raise ValueError("bounds has no parameters. Use a dict such as {'gap': (0, 1)}.")
        for name in bounds:
            if not isinstance(name, str) or not name.strip():
                raise TypeError(f"bounds has the key {name!r}. Name each parameter with some text.")
        self.kinds: dict[str, Parameter] = {name: as_parameter(f"bounds[{name!r}]", bounds[name]) for name in bounds}
        ends = [0, *itertools.accumulate(len(kind._box()) for kind in self.kinds.values())]
        self.columns = [slice(start, end) for start, end in itertools.pairwise(ends)]
        self.conditions = Conditions(self.kinds)

    def __len__(self) -> int:
        return len(self.kinds)

    def box(self) -> tuple[Floats, Bools]:
        """The limits of each of the search's columns, and which of them take whole values."""
        rows = [(pair, _is_whole(kind)) for kind in self.kinds.values() for pair in kind._box()]
        return np.array([pair for pair, _ in rows], float), np.array([whole for _, whole in rows])

    @functools.cached_property
    def defaults(self) -> Floats:
        """The entry that each parameter has while it is inactive: the middle of its range, or its first option."""
        return np.array([_default(kind) for kind in self.kinds.values()])

    def settled(self, entries: Floats) -> Floats:
        """Arrays with the default for each inactive parameter. Its entry may have been NaN."""
        return np.where(self.conditions.active(entries), entries, self.defaults) if self.conditions else entries

    def count(self) -> float:
        """How many different points there are."""
        return self.conditions.count([kind._size() for kind in self.kinds.values()])

    def listing(self) -> Floats:
        """Every point of the search, if there are finitely many."""
        kinds, rows = list(self.kinds.values()), self.defaults[None]
        for j in self.conditions.order:
            active = self.conditions.active(rows)[:, j]
            if active.any():
                varied = np.tile(rows[active], (len(entries := _every_entry(kinds[j])), 1))
                varied[:, j] = entries.repeat(active.sum())
                rows = np.vstack([rows[~active], varied])
        return self.to_search(rows)

    def from_search(self, points: Floats) -> Floats:
        """The arrays for rounded points of the search, which may be one point or one a row."""
        rows = np.atleast_2d(points)
        entries = np.empty((len(rows), len(self)))
        for j, (kind, own) in enumerate(zip(self.kinds.values(), self.columns, strict=True)):
            entries[:, j] = kind._entries(rows[:, own])
        return entries if points.ndim > 1 else entries[0]

    def to_search(self, rows: Floats) -> Floats:
        """The search's points for arrays that `entries` has checked, one a row."""
        rows = self.settled(rows)
        return np.hstack([kind._columns(rows[:, j]) for j, kind in enumerate(self.kinds.values())])

    def named(self, x: Floats, inactive: bool = False) -> dict[str, Any]:
        """One point as the objective gets it, or else with its ``inactive`` parameters too."""
        named = {name: kind._value(entry) for (name, kind), entry in zip(self.kinds.items(), x.tolist(), strict=True)}
        if inactive or not self.conditions:
            return named
        return dict(itertools.compress(named.items(), self.conditions.active(x)))

    def named_columns(self, rows: Floats) -> dict[str, np.ndarray]:
        """Many points as a vectorised objective gets them: an array for each name."""
        columns = {}
        for (name, kind), entries in zip(self.kinds.items(), rows.T, strict=True):
            columns[name] = entries.astype(float if isinstance(kind, Real) else np.int64)
            if isinstance(kind, Choice):
                alike = {type(option) for option in kind.options} in ({bool}, {int}, {float}, {int, float}, {str})
                columns[name] = (np.array(kind.options) if alike else np.fromiter(kind.options, object))[columns[name]]
        return columns

    def starting_points(self, x0: Any) -> Floats:
        """The search's points for ``x0``, which is one point or a list of them."""
        listed = x0.tolist() if isinstance(x0, np.ndarray) else x0
        if isinstance(listed, list | tuple) and listed and isinstance(listed[0], Mapping | list | tuple | np.ndarray):
            return self.to_search(np.array([self.entries(f"x0[{i}]", one) for i, one in enumerate(listed)], float))
        return self.to_search(np.array([self.entries("x0", listed)], float))

    def entries(self, where: str, point: Any) -> list[float]:
        """Check one point, a dict or an array such as ``result.x``, and return its entries."""
        if isinstance(point, Mapping):
            return self._entries_by_name(where, point)
        if not isinstance(point, list | tuple | np.ndarray) or len(point) != len(self):
            raise ValueError(f"{where}={point!r} is not a point. Use a dict with a value for: {', '.join(self.kinds)}.")
        return [
            _positions(kind)._entry(f"{where}[{j}] ({name}{', by position' * isinstance(kind, Choice)})", entry)
            for j, ((name, kind), entry) in enumerate(zip(self.kinds.items(), point, strict=True))
        ]

    def _entries_by_name(self, where: str, point: Mapping[str, Any]) -> list[float]:
        for name in point:
            if name not in self.kinds:
                raise ValueError(f"{where} has {name!r}, which is not a parameter.{nearest(name, self.kinds)}")
        kinds, entries, missing = list(self.kinds.items()), self.defaults.copy(), list[str]()
        for j in self.conditions.order:
            name, kind = kinds[j]
            if kind.when and not self.conditions.active(entries)[j]:
                continue
            if name in point:
                entries[j] = kind._entry(f"{where}[{name!r}]", point[name])
            elif not is_fixed(kind):
                entries[j], missing = np.nan, [*missing, name]
        if missing:
            raise ValueError(f"{where} lacks {', '.join(missing)}. Give a value for each parameter that is not fixed.")
        return list(entries.tolist())

    def describe(self) -> list[dict[str, Any]]:
        """Plain data for a checkpoint. An option that is not plain is known by its label alone.

        A condition has its parents' entries, which for a choice are positions.
        """
        names, described = list(self.kinds), [{"name": name, **_described(kind)} for name, kind in self.kinds.items()]
        for j in self.conditions.children:
            described[j]["when"] = {names[parent]: own for parent, own in self.conditions.allowed[j].items()}
        return described

    @classmethod
    def from_description(cls, description: list[dict[str, Any]]) -> Self:
        kinds = {fields["name"]: _rebuilt(**fields) for fields in description}
        for fields in (fields for fields in description if "when" in fields):
            when = {parent: [*map(kinds[parent]._value, entries)] for parent, entries in fields["when"].items()}
            kinds[fields["name"]] = dataclasses.replace(kinds[fields["name"]], when=when)
        return cls(kinds)

    def with_labels(self) -> list[str]:
        """The parameters that have a `Label` in place of an option."""
        choices = {name: kind.options for name, kind in self.kinds.items() if isinstance(kind, Choice)}
        return [name for name, options in choices.items() if any(isinstance(one, Label) for one in options)]


def numbered(x: Floats) -> dict[str, Any]:
    """A point without names as a dict: x0, x1 and so on."""
    return {f"x{j}": entry for j, entry in enumerate(x.tolist())}


def cells(choice: Choice) -> list[Any]:
    """What stands for each option in a table: itself if all are numbers, or all text or all flags, else its label."""
    kinds, options = {type(option) for option in choice.options}, choice.options
    exact = kinds <= {int, float} and all(abs(option) < MAX_WHOLE or type(option) is float for option in options)
    if kinds == {bool} or (exact and len(set(options)) == len(options) and all(map(math.isfinite, options))):
        return [*map(float, options)] if float in kinds else list(options)
    return choice._labels()


def is_fixed(kind: Parameter) -> bool:
    return kind._size() == 1


def _is_whole(kind: Parameter) -> bool:
    """Whether its columns take whole values. Those of an integer on a log scale are logarithms."""
    return bool(kind.step) if isinstance(kind, Real) else not getattr(kind, "log", False)


def _default(kind: Parameter) -> float:
    if isinstance(kind, Choice):
        return 0.0
    middle = np.mean(kind._box(), axis=1, keepdims=True)
    return float(kind._entries(np.floor(middle) if _is_whole(kind) else middle)[0])


def _every_entry(kind: Parameter) -> Floats:
    steps = np.arange(kind._size(), dtype=float)
    return kind._entries(steps[:, None]) if isinstance(kind, Real) and kind.step else _positions(kind).low + steps


def _positions(kind: Parameter) -> Real | Integer:
    """What a parameter's entry in an array can be."""
    return Integer(0, len(kind.options) - 1) if isinstance(kind, Choice) else kind


def _described(kind: Parameter) -> dict[str, Any]:
    if not isinstance(kind, Choice):
        return {"kind": "real" if isinstance(kind, Real) else "integer", **vars(kind)}
    pairs = zip(kind.options, kind._labels(), strict=True)
    return {"kind": "choice", "options": [{"value": v} if is_plain(v) else {"label": text} for v, text in pairs]}


def _rebuilt(name: str, kind: str, when: Any = None, **fields: Any) -> Parameter:
    if kind == "choice":
        return Choice([one["value"] if "value" in one else Label(one["label"]) for one in fields["options"]])
    return {"real": Real, "integer": Integer}[kind](**fields)
