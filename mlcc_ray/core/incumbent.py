"""The best that a run has found."""

import math
from typing import Any, NamedTuple

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Floats
from mlcc_ray.core.evaluated import Evaluated
from mlcc_ray.core.population import Population


class Estimate(NamedTuple):
    """A run's answer: a point, and the value to expect there. Under noise that value is a mean."""

    x: Floats
    fun: float
    standard_error: float


class Incumbent(Stateful):
    """The best evaluation so far: the one with the least violation and, among those, the lowest value."""

    _stored = "fun violation excess evaluated row"

    def __init__(self) -> None:
        self.fun = math.inf
        """Its value, with the sign that the search minimises."""
        self.violation = math.inf
        """Its violation, as the search weighs it."""
        self.excess = math.inf
        """Its total miss in the constraints' own units."""
        self.evaluated: Evaluated | None = None
        """The evaluations among which it is number ``row``. Cutting it out each time would slow a cheap run."""
        self.row = 0

    def offer(self, evaluated: Evaluated, scored: Population, row: int, excess: float) -> bool:
        """Take that row if it is better, and say whether it was."""
        fun, violation = scored.values.item(row), 0.0 if scored.violations is None else scored.violations.item(row)
        if better := (violation, fun) < (self.violation, self.fun) and fun < math.inf:
            self.fun, self.violation, self.excess, self.evaluated, self.row = fun, violation, excess, evaluated, row
        return better

    @property
    def is_known(self) -> bool:
        """Whether it is one that the user brought."""
        return self.evaluated is not None and self.evaluated.ids.item(self.row) < 0

    @property
    def residuals(self) -> Floats | None:
        return (
            None if self.evaluated is None or self.evaluated.residuals is None else self.evaluated.residuals[self.row]
        )

    def evaluation(self) -> Evaluated | None:
        return None if self.evaluated is None else self.evaluated[[self.row]]

    def get_state(self) -> dict[str, Any]:
        best = self.evaluation()
        return super().get_state() | {"evaluated": best and best.get_state(), "row": 0}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state | {"evaluated": state["evaluated"] and Evaluated.from_state(state["evaluated"])})
