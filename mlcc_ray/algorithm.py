"""An algorithm as a choice of parts."""

import copy
from collections import Counter
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

from mlcc_ray._support.checks import flag, whole_number
from mlcc_ray.core.layer import Layer, label_of
from mlcc_ray.core.parts import Part, checked
from mlcc_ray.core.plan import Plan
from mlcc_ray.core.protocols import Assignment, FixedSize, Survival
from mlcc_ray.layers.gauss_newton.final_jacobian import FinalJacobian
from mlcc_ray.rules.assignment import IPLS
from mlcc_ray.rules.noise import NoisyFinalSelection
from mlcc_ray.rules.sizing import PerDimension
from mlcc_ray.rules.survival import OneToOne

RULES = {"assignment": Assignment, "survival": Survival, "sizing": FixedSize, "restarts": Plan}


@dataclass(frozen=True)
class MLCC:
    """Several layers on one population. The defaults are the rules that reproduce the MLCC paper.

    >>> from mlcc_ray.layers import JADE, SHADE
    >>> mix = MLCC(layers=[SHADE(), JADE()], name="shade+jade")
    """

    layers: Sequence[Layer]
    """The layers, as objects. Each run works on copies."""
    _: KW_ONLY
    name: str | None = None
    """What sweeps and reports call this algorithm."""
    population_size: int | PerDimension = field(default_factory=PerDimension)
    """The default size, 5 D unless set. It gives way to a small budget and to ``run``'s argument."""
    assignment: Assignment = field(default_factory=IPLS)
    """Which layer works on which member; by default `IPLS`."""
    survival: Survival = field(default_factory=OneToOne)
    """Which trials enter the population, and where; by default `OneToOne`."""
    sizing: FixedSize = field(default_factory=FixedSize)
    """Whether the population shrinks; by default it does not."""
    restarts: Plan | None = None
    """The plan of the run, such as `Restarts`. By default one population gets the whole budget."""
    skip_repeats: bool = False
    """Answer a point that has been evaluated from the record, at no cost, unless the run is noisy."""

    def __post_init__(self) -> None:
        example = "such as [SHADE(), IDE()] from mlcc_ray.layers"
        if not isinstance(self.layers, list | tuple) or not self.layers:
            raise ValueError(f"layers={self.layers!r} must be a list of at least one layer, {example}.")
        for index, layer in enumerate(self.layers):
            if not isinstance(layer, Layer):
                raise TypeError(
                    f"layers[{index}]={layer!r} is not an instance of Layer. Pass objects, {example}, "
                    "or of your own subclass of mlcc_ray.Layer."
                )
            if type(layer).propose is Layer.propose:
                raise TypeError(f"layers[{index}], {type(layer).__name__}, needs propose(view, targets).")
        object.__setattr__(self, "layers", tuple(self.layers))
        object.__setattr__(self, "skip_repeats", flag("skip_repeats", self.skip_repeats))
        if self.name is not None and not (isinstance(self.name, str) and self.name.strip()):
            raise ValueError(f"name={self.name!r} must be some text, or None.")
        if not isinstance(self.population_size, PerDimension):
            size = whole_number("population_size", self.population_size, 1)
            object.__setattr__(self, "population_size", size)
        for rule, kind in RULES.items():
            if not isinstance(getattr(self, rule), kind | None if rule == "restarts" else kind):
                name = "Restarts" if kind is Plan else kind.__name__
                raise TypeError(f"{rule}={getattr(self, rule)!r} must be an instance of mlcc_ray.rules.{name}.")

    def checked(self) -> "MLCC":
        """A copy for one run. Options are checked again, as they may have been set since the parts were made."""
        rules = {key: checked(getattr(self, key)) for key in ("population_size", *RULES)}
        return replace(self, layers=[*map(checked, self.layers)], **rules)

    def new_plan(self, noisy: bool, is_fit: bool = False) -> Plan:
        """The plan for one run. It ends by measuring its answer under noise, and otherwise a fit's slopes there."""
        plan = copy.deepcopy(self.restarts) or Plan()
        return NoisyFinalSelection(plan) if noisy else FinalJacobian(plan) if is_fit else plan

    @property
    def reads_record(self) -> bool:
        """Whether any part needs the latest evaluations."""
        return any(getattr(part, "reads_record", False) for part in (*self.layers, self.assignment, self.restarts))

    @property
    def labels(self) -> list[str]:
        """The layers' names; a repeated one is numbered."""
        seen: Counter[str] = Counter()
        labels = []
        for label in map(label_of, self.layers):
            seen[label] += 1
            labels.append(label if seen[label] == 1 else f"{label}-{seen[label]}")
        return labels

    def describe(self) -> dict[str, Any]:
        """Everything that decides the search, as plain values. Whatever has its default is left out."""
        description: dict[str, Any] = {"layers": [layer.describe() for layer in self.layers]}
        defaults = MLCC(self.layers)
        for key in ("population_size", "skip_repeats", *RULES):
            part = getattr(self, key)
            if part != getattr(defaults, key):
                description[key] = part.describe() if isinstance(part, Part) else part
        return description
