"""Calling the user's objective and constraints, in whichever process evaluates."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from time import monotonic
from typing import TYPE_CHECKING, Any

import numpy as np

from mlcc_ray._support.text import shown
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.evaluated import Evaluated
from mlcc_ray.core.objectives import Objectives
from mlcc_ray.core.returned import Collector, FailedEvaluation, Reader, read_rows
from mlcc_ray.runtime.shipping import Failure
from mlcc_ray.space.names import Parameters

if TYPE_CHECKING:  # A worker starts much sooner without SciPy.
    from mlcc_ray.space.constraints import Constraints

SLICE = 0.1
"""Seconds between two reports to the caller, if evaluations are shorter than that."""
_FLOATS = frozenset({float, np.float64})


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
    reader: Reader = None

    def built(self) -> "Objective":
        """The objective, ready to evaluate: a factory has been called."""
        if not self.factory:
            return self
        func = self.func()
        if not callable(func):
            raise TypeError(f"With factory=True, func() must return the objective, not {shown(func)}.")
        return dataclasses.replace(self, func=func, factory=False)

    def evaluate(self, ids: Ints, points: Floats, until: float) -> tuple[Evaluated, BaseException | None]:
        """Evaluate at least one point, and more while the clock is before ``until``. May change ``points``.

        Returns the results of the first points, and what the next one raised if that is to end the run.
        """
        func, args = self.func, self.args
        call = (lambda x: func(x, *args)) if args else func
        if self.parameters is not None:
            named = self.parameters.named_columns if self.vectorized else self.parameters.named
            call = lambda x: func(named(x), *args)  # noqa: E731
        if not self.vectorized:
            return self._one_by_one(call, ids, points, until)
        try:
            return self._all_at_once(call, ids, points)
        except BaseException as error:
            return Evaluated.empty(), error

    def _all_at_once(self, call: Callable[[Floats], Any], ids: Ints, points: Floats) -> tuple[Evaluated, Any]:
        start = monotonic()
        try:
            numbered = self.constraints and [self.constraints(x) for x in points]
            returned = call(points.copy() if self.skip else points)
        except Exception as failure:
            if not self._tolerates(failure):
                raise
            # Only the guilty points may fail, or the result would depend on how the batch was split.
            return self._one_by_one(lambda x: call(x[None]), ids, points, math.inf)
        (seconds := np.empty(len(ids))).fill((monotonic() - start) / len(ids))
        table = self.reader.table(returned, len(ids)) if isinstance(self.reader, Objectives) and not numbered else None
        if table is not None:
            return Evaluated(ids, table[:, 0].copy(), seconds, objectives=table), None
        rows = read_rows(returned, points.shape, self.reader)
        if not numbered and type(rows) is not list:
            return Evaluated(ids, rows, seconds), None
        collector = Collector(self.reader)
        for row, one in enumerate(rows):
            collector.add(one, numbered[row] if numbered else None)
        return collector.evaluated(ids, seconds), None

    def _one_by_one(
        self, call: Callable[[Floats], Any], ids: Ints, points: Floats, until: float
    ) -> tuple[Evaluated, Any]:
        constraints, collector, error = self.constraints, Collector(self.reader), None
        seconds: list[float] = []
        start = monotonic()
        try:
            for x in points:
                try:
                    numbered = None if constraints is None else constraints(x)
                    returned = call(x)
                except Exception as failure:
                    if not self._tolerates(failure):
                        raise
                    collector.add_failure(failure)
                else:
                    if type(returned) in _FLOATS and numbered is None and collector.is_plain:
                        collector.values.append(returned)  # This usual case needs no reading.
                    else:
                        whole = self.vectorized and (self.reader or isinstance(returned, Mapping))
                        collector.add(read_rows(returned, (1, len(x)), self.reader)[0] if whole else returned, numbered)
                seconds.append((now := monotonic()) - start)
                if (start := now) >= until:
                    break
        except BaseException as failure:
            error = failure
        return collector.evaluated(ids[: len(seconds)], seconds), error

    def _tolerates(self, failure: Exception) -> bool:
        return self.skip or isinstance(failure, FailedEvaluation)


class Worker:
    """What a worker's process holds."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective.built()

    def evaluate(self, ids: Ints, points: Floats) -> tuple[Evaluated, Failure | None]:
        evaluated, error = self.objective.evaluate(ids, points, monotonic() + SLICE)
        return evaluated, None if error is None else Failure(error)
