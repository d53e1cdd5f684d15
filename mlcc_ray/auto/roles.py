"""Which of an algorithm's layers does which job in ``auto``."""

from collections.abc import Sequence
from typing import NamedTuple

from mlcc_ray.core.layer import Layer
from mlcc_ray.layers import CMAES, GaussNewton, Local, ModelSearch, RDEx


class Roles(NamedTuple):
    """The place of each role's layer among the algorithm's layers. A new role needs a field and a line in `of`."""

    local: int
    """The layer that descends, which in a fit is `GaussNewton`."""
    de: int
    cmaes: int
    model: int | None
    """The plan does without this layer if the algorithm has none."""

    @classmethod
    def of(cls, layers: Sequence[Layer]) -> "Roles":
        return cls(
            local=_place(layers, Local, GaussNewton),
            de=_place(layers, RDEx),
            cmaes=_place(layers, CMAES),
            model=next((place for place, layer in enumerate(layers) if isinstance(layer, ModelSearch)), None),
        )


def _place(layers: Sequence[Layer], *kinds: type[Layer]) -> int:
    places = [place for place, layer in enumerate(layers) if isinstance(layer, kinds)]
    if len(places) != 1:
        raise ValueError(
            f"The plan of 'auto' needs exactly one {kinds[0].__name__} layer, and layers has {len(places)}. "
            "For other mixes, use restarts=Restarts() or restarts=Campaign() from mlcc_ray.rules."
        )
    return places[0]
