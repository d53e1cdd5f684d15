"""The attributes in which a layer has a row for each of its trials, kept until an asynchronous run selects them."""

from typing import Any

import numpy as np

from mlcc_ray._support.state import is_built_in
from mlcc_ray._support.types import Ints
from mlcc_ray.core.layer import Layer, View


class TrialAttributes:
    def __init__(self) -> None:
        self.by_generation: dict[int, dict[str, Any]] = {}

    def take(self, layer: Layer, before: dict[str, Any], count: int, view: View) -> None:
        """Keep the rows that ``propose`` has left for its ``count`` trials. The layer held ``before``."""
        awaited = set() if view.awaited is None else set(view.awaited.tolist())
        self.by_generation = {number: own for number, own in self.by_generation.items() if number in awaited}
        held, names = vars(layer), set(layer.per_trial or ())
        if layer.per_trial is None or not (is_built_in(layer) or "per_trial" in vars(type(layer))):
            names |= {name for name, value in held.items() if value is not before.get(name)}
        self.by_generation[view.generation] = {
            name: held[name].copy()
            for name in sorted(names)
            if isinstance(held.get(name), np.ndarray | list) and np.iterable(held[name]) and len(held[name]) == count
        }

    def of(self, origins: Ints) -> dict[str, Any]:
        """Each attribute with the rows of these trials. A trial whose generation left no such attribute gets zeros."""
        found: dict[str, Any] = {}
        for generation in np.unique(origins[:, 0]).tolist():
            places = np.flatnonzero(origins[:, 0] == generation)
            for name, rows in self.by_generation.get(generation, {}).items():
                if isinstance(rows, list):
                    joined = found.setdefault(name, [0] * len(origins))
                    for place in places:
                        joined[place] = rows[origins[place, 1]]
                else:
                    joined = found.setdefault(name, np.zeros((len(origins), *rows.shape[1:]), rows.dtype))
                    joined[places] = rows[origins[places, 1]]
        return found
