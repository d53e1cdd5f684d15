"""The conditions of ``when=``: which parameters are active at a point, and how many different points that leaves."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from mlcc_ray._support.checks import nearest
from mlcc_ray._support.types import Bools, Floats
from mlcc_ray.space.parameters import Choice, Parameter, Real


class Conditions:
    """A parameter is *active* if each of its parents is active and has one of the values that it names.

    Parameters are known by their places in an array. The object is false if none has a condition.
    """

    def __init__(self, kinds: Mapping[str, Parameter]) -> None:
        self.names = list(kinds)
        places = {name: j for j, name in enumerate(kinds)}
        self.allowed: list[dict[int, list[float]]] = []
        """For each parameter, the entries that each of its parents may have."""
        for name, kind in kinds.items():
            allowed = {parent: _allowed(name, parent, given, kinds) for parent, given in (kind.when or {}).items()}
            self.allowed.append({places[parent]: entries for parent, entries in allowed.items()})
        self.children = [j for j, allowed in enumerate(self.allowed) if allowed]
        self.order: dict[int, None] = {}
        """All parameters, each after its parents, and as soon after them as possible."""
        for j in (*self.children, *range(len(kinds))):
            self._visit([j])

    def __bool__(self) -> bool:
        return bool(self.children)

    def _visit(self, path: list[int]) -> None:
        *earlier, j = path
        if j in earlier:
            circle = " depends on ".join(repr(self.names[k]) for k in path[path.index(j) :])
            raise ValueError(f"The conditions in bounds are circular: {circle}. Remove one of them.")
        if j not in self.order:
            for parent in self.allowed[j]:
                self._visit([*path, parent])
            self.order[j] = None

    def active(self, entries: Floats) -> Bools:
        """Which entries of one array, or of one a row, belong to active parameters."""
        active = np.ones(entries.shape, bool)
        for j in self.order if self else ():
            for parent, allowed in self.allowed[j].items():
                active[..., j] &= active[..., parent] & (entries[..., parent, None] == allowed).any(axis=-1)
        return active

    def count(self, sizes: list[float]) -> float:
        """How many different points there are, if each parameter has so many values while it is active."""
        ways: dict[frozenset[int], float] = {frozenset(): 1.0}  # By the later parameters that they make inactive.
        for j in self.order:
            children = frozenset(k for k in self.children if j in self.allowed[k])
            accepted = [(k, set(self.allowed[k][j])) for k in children]
            named = {entry for _, allowed in accepted for entry in allowed}
            outcomes: Any = Counter(frozenset(k for k, allowed in accepted if entry not in allowed) for entry in named)
            outcomes[children] += sizes[j] - len(named)
            earlier, ways = ways, {}
            for inactive, number in earlier.items():
                for more, values in ({children: 1} if j in inactive else +outcomes).items():
                    key = (inactive | more) - {j}
                    ways[key] = ways.get(key, 0.0) + number * values
        return sum(ways.values())


def _allowed(name: str, parent: Any, given: Any, kinds: Mapping[str, Parameter]) -> list[float]:
    """The entries of ``parent`` for one value or several. A tuple is several unless it is an option."""
    where = f"bounds[{name!r}] has a condition on {parent!r}"
    if (kind := kinds.get(parent)) is None:
        raise ValueError(f"{where}, which is not a parameter.{nearest(parent, kinds)}")
    if isinstance(kind, Real):
        raise TypeError(f"{where}, which is a Real. Make that a Choice or an Integer.")
    is_option = isinstance(kind, Choice) and type(given) is tuple and given in kind.options
    values = (
        given if isinstance(given, list | tuple | set | frozenset | range | np.ndarray) and not is_option else [given]
    )
    if not len(values):
        raise ValueError(f"{where} that names no value, and so never holds. Name at least one.")
    return sorted({kind._entry(f"bounds[{name!r}]: when[{parent!r}]", value) for value in values})
