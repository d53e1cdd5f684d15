"""What all evaluations of a run have in common."""

from typing import Any

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Floats
from mlcc_ray.core.evaluated import Evaluated
from mlcc_ray.core.objectives import Objectives
from mlcc_ray.core.residuals import Fit, count_missing
from mlcc_ray.core.returned import same_constraints
from mlcc_ray.space.box import Space
from mlcc_ray.space.limits import ConstraintSet, count_equalities, fits, union


class RefusedResult(ValueError):
    """An evaluation does not fit the earlier ones."""

    id: int


class Schema(Stateful):
    """The parameters, the direction, and the names and limits of the constraints.

    Only evaluations show which constraints there are. The first one that has a value settles them for the whole run.
    """

    _stored = "constraints returned has_values confirmed length missing"
    rebuilt = ("space", "sign", "tolerance", "fit", "several")

    def __init__(
        self, space: Space, maximize: bool, equality_tolerance: Any, fit: Fit | None, several: Objectives | None
    ) -> None:
        self.several = several
        """The objectives, if there are at least two. ``sign`` is then that of the first."""
        self.space, self.tolerance, self.fit = space, equality_tolerance, fit
        self.sign = -1.0 if maximize else 1.0
        """-1 when maximising, otherwise 1. The search always minimises sign * value."""
        self.constraints: ConstraintSet | None = None
        self.returned: tuple[str, ...] | None = None
        """The names of the constraints that the objective returns; None until an evaluation has shown them."""
        self.has_values = False
        self.confirmed = False
        """Whether an evaluation of this run has given a value. Until then, only known rows may have."""
        self.length: int | None = None
        """The number of a fit's residuals."""
        self.missing = None if fit is None or fit.measurements is None else count_missing(fit.measurements.values)
        """How many of them stand for missing measurements: the fewest that have been NaN in any evaluation."""

    def admit(self, evaluated: Evaluated) -> None:
        """Learn the constraints of these evaluations, or refuse them and change nothing. A failure may lack any."""
        if self.confirmed and evaluated.constraint_set == self.constraints and evaluated.residuals is None:
            return
        residuals = [] if evaluated.residuals is None else [own for own in evaluated.residuals if own is not None]
        try:
            length = self._common_length(residuals)
            self._learn(evaluated)
        except ValueError as error:
            refusal = RefusedResult(*error.args)
            refusal.id = int(evaluated.ids[evaluated.failed.argmin()])
            raise refusal from None
        if residuals:
            self.length = length
            self.missing = min(
                *map(count_missing, residuals), len(residuals[0]) if self.missing is None else self.missing
            )
            self.fail_incomplete(evaluated)

    def _common_length(self, residuals: list[Floats]) -> int | None:
        lengths = [*dict.fromkeys([*filter(None, [self.length]), *map(len, residuals)])]
        if len(lengths) > 1:
            earlier = "earlier" if self.confirmed or not self.has_values else "the rows of known have"
            raise ValueError(
                f"The objective returned {lengths[1]} residuals, but {earlier} {lengths[0]}. Return one for each "
                "measurement every time. If a simulation chooses its own steps, interpolate it at the measured points; "
                "if it fails, return NaN."
            )
        return lengths[0] if lengths else None

    def is_incomplete(self, residuals: Floats | None) -> bool:
        return residuals is not None and count_missing(residuals) > (self.missing or 0)

    def fail_incomplete(self, evaluated: Evaluated) -> None:
        """A point fails if a residual is NaN although its measurement is there. Its sum would be too low."""
        if any(rows := [*map(self.is_incomplete, evaluated.residuals)]):
            evaluated.values = np.where(rows, np.nan, evaluated.values)
            evaluated.residuals = np.where(rows, None, evaluated.residuals)

    def _learn(self, evaluated: Evaluated) -> None:
        given = evaluated.constraint_set
        valued, own = bool(np.isfinite(evaluated.values).any()), given or ConstraintSet()
        if valued and self.has_values and not self.confirmed:
            self._check_against_known(own)
        returned = same_constraints(self.returned, own.returned) if valued or own.returned else self.returned
        if self.has_values and (given is None) != (self.constraints is None):
            if valued:
                raise ValueError("Pass violations to every tell of a run, or to none. Use 0 for a feasible point.")
            evaluated.constraints = evaluated.constraint_set = None
            return
        constraints = union(self.constraints, given)
        if valued and constraints is not None and not fits(self.tolerance, constraints):
            raise ValueError(
                f"equality_tolerance has {np.size(self.tolerance)} numbers, and the constraints hold "
                f"{count_equalities(constraints)} equalities. Pass one number for all, or one for each."
            )
        self.constraints, self.returned, self.has_values = constraints, returned, self.has_values or valued
        self.confirmed |= valued and bool(evaluated.ids[0] >= 0)

    def _check_against_known(self, given: ConstraintSet) -> None:
        if given.names != (known := (self.constraints or ConstraintSet()).names):
            raise ValueError(
                f"The evaluations have the constraints {list(given.names)}, but the rows of known have {list(known)}. "
                "Give known a column for each, with these names and in this order, or pass its best points as x0. "
                "Then start with a new checkpoint, if you use one."
            )

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {"constraints": self.constraints and tuple(self.constraints)}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state | {"constraints": state["constraints"] and ConstraintSet(*state["constraints"])})
