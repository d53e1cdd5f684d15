"""Calling the user's objective and constraints, in whichever process evaluates."""

import dataclasses
import math
from collections.abc import Callable
from time import monotonic
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mlcc_ray._support.types import Floats
from mlcc_ray.runtime.shipping import Failure
from mlcc_ray.space.names import Parameters
from mlcc_ray.space.returned import FailedEvaluation, Form, Returned, joined, read_many, read_returned, shown

if TYPE_CHECKING:  # A worker starts much sooner without SciPy.
    from mlcc_ray.space.constraints import Constraints

SLICE = 0.1
"""Seconds between two reports to the caller, if evaluations are shorter than that."""
_FLOATS = frozenset({float, np.float64})


class Outcome(NamedTuple):
    """What became of the first ``len(values)`` of some points."""

    values: Any
    violations: list[Any] | None
    """The reading of each point's constraints, or infinity if it has none."""
    error: Any = None
    """What the next point raised, if that ends the run."""
    errors: dict[int, str] | None = None
    """What was raised and counted as a failure instead, by the position of its point."""
    seconds: Any = None
    """The time that each point took. Those of a vectorised call share it."""
    returned: list[Returned | None] | None = None
    """For each point, all that the objective returned if that was a dict."""

    def admitted(self, form: Form) -> "Outcome":
        """This outcome, cut with an error at the first point whose constraints are not those of ``form``."""
        if self.returned is None and form.labels == ():
            return self
        for count, value in enumerate(self.values):
            try:
                form.admit(value, () if not self.returned or (one := self.returned[count]) is None else one.labels)
            except ValueError as error:
                values, violations, seconds, returned = (
                    None if column is None else column[:count]
                    for column in (self.values, self.violations, self.seconds, self.returned)
                )
                errors = {row: text for row, text in (self.errors or {}).items() if row < count}
                readings = None if joined(*violations or ()) is None else violations
                return Outcome(values, readings, error, errors, seconds, returned)
        return self


@dataclasses.dataclass(frozen=True)
class Objective:
    """The user's functions, and what to do when they raise."""

    func: Callable[..., Any]
    args: tuple[Any, ...] = ()
    constraints: "Constraints | None" = None
    vectorized: bool = False
    skip: bool = False
    factory: bool = False
    parameters: Parameters | None = None
    """If given, ``func`` gets a dict."""

    def built(self) -> "Objective":
        """The objective, ready to evaluate: a factory has been called."""
        if not self.factory:
            return self
        func = self.func()
        if not callable(func):
            raise TypeError(f"With factory=True, func() must return the objective, not {shown(func)}.")
        return dataclasses.replace(self, func=func, factory=False)

    def evaluate(self, points: Floats, until: float) -> Outcome:
        """Evaluate at least one point, and more while the clock is before ``until``. May change ``points``."""
        func, args = self.func, self.args
        call = (lambda x: func(x, *args)) if args else func
        if self.parameters is not None:
            named = self.parameters.named_columns if self.vectorized else self.parameters.named
            call = lambda x: func(named(x), *args)  # noqa: E731
        if not self.vectorized:
            return self._one_by_one(call, points, until)
        violations, start = None, monotonic()
        try:
            try:
                if self.constraints is not None:
                    violations = [self.constraints(x) for x in points]
                returned = call(points.copy() if self.skip else points)
            except Exception as failure:
                if not self._tolerates(failure):
                    raise
                # Only the guilty points may fail, or the result would depend on how the batch was split.
                return self._one_by_one(lambda x: call(x[None]), points, math.inf)
            seconds = [(monotonic() - start) / len(points)] * len(points)
            values, dicts = read_many(returned, points.shape)
            outcome = Outcome(values, violations, None, None, seconds)
            return outcome if dicts is None else _with_dicts(outcome, dict(enumerate(dicts)))
        except BaseException as error:
            return Outcome([], None, error)

    def _one_by_one(self, call: Callable[[Floats], Any], points: Floats, until: float) -> Outcome:
        constraints = self.constraints
        values: list[float] = []
        violations: list[Any] = []
        errors: dict[int, str] = {}
        seconds: list[float] = []
        dicts: dict[int, Returned] = {}
        error, start = None, monotonic()
        try:
            for x in points:
                try:
                    violation: Any = 0.0 if constraints is None else constraints(x)
                    value = call(x)
                except Exception as failure:
                    if not self._tolerates(failure):
                        raise
                    value, violation, errors[len(values)] = math.nan, math.inf, f"{type(failure).__name__}: {failure}"
                if constraints is not None:
                    violations.append(violation)
                if type(value) not in _FLOATS:
                    one = read_many(value, (1, len(x)))[1] if self.vectorized else None
                    returned = one[0] if one else read_returned(value)
                    if returned.outputs is not None:
                        dicts[len(values)] = returned
                    value = returned.value
                now = monotonic()
                seconds.append(now - start)
                values.append(value)
                if (start := now) >= until:
                    break
        except BaseException as failure:
            error = failure
        del violations[len(values) :], seconds[len(values) :]  # Ctrl-C may have come in the middle of a point.
        errors.pop(len(values), None)
        outcome = Outcome(values, None if constraints is None else violations, error, errors, seconds)
        return _with_dicts(outcome, dicts) if dicts else outcome

    def _tolerates(self, failure: Exception) -> bool:
        return self.skip or isinstance(failure, FailedEvaluation)


def _with_dicts(outcome: Outcome, dicts: dict[int, Returned]) -> Outcome:
    """Add what the objective returned at some positions. Its constraints follow those that are functions."""
    returned = [dicts.get(row) for row in range(len(outcome.values))]
    if all(one.reading is None for one in dicts.values()):
        return outcome._replace(returned=returned)
    own = outcome.violations or [None] * len(returned)
    readings = [joined(first, one and one.reading) for first, one in zip(own, returned, strict=True)]
    return outcome._replace(violations=[math.inf if one is None else one for one in readings], returned=returned)


class Evaluation:
    """What a worker's process holds."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective.built()

    def evaluate(self, points: Floats) -> Outcome:
        outcome = self.objective.evaluate(points, monotonic() + SLICE)
        error = None if outcome.error is None else Failure(outcome.error)
        return outcome._replace(values=np.asarray(outcome.values, dtype=float), error=error)
