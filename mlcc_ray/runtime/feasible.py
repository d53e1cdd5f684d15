"""Keeping points that break a cheap constraint from the objective. This happens in the caller's process."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.evaluated import Evaluated
from mlcc_ray.runtime.evaluator import Abort, Evaluator
from mlcc_ray.space.limits import at_most_zero


class FeasibleOnly:
    """An evaluator that passes only points whose ``violations`` are 0 on to another.

    For any other, ``replace`` gets its id and its array, and returns a feasible one to evaluate in its place. Without
    ``replace``, such a point is answered with its violation alone, as SciPy's differential evolution does.
    """

    def __init__(
        self,
        inner: Evaluator,
        violations: Callable[[Floats], Floats],
        replace: Callable[[int, Floats], Floats] | None = None,
    ) -> None:
        self.inner, self.violations, self.replace = inner, violations, replace
        self.refused: list[Evaluated] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self.inner, name)

    def submit(self, ids: Ints, points: Floats) -> None:
        bad = (violations := self.violations(points)) != 0
        if self.replace is not None:
            for row in np.flatnonzero(bad):
                points[row] = self.replace(ids.item(row), points[row])
        elif bad.any():  # Their value is 0, as infinity would mean a failure.
            self.refused.append(refused := Evaluated(ids[bad], np.zeros(bad.sum()), np.zeros(bad.sum())))
            refused.set_constraints(at_most_zero(1), violations[bad, None])
            ids, points = ids[~bad], points[~bad]
        if len(ids):
            self.inner.submit(ids, points)

    def collect(self, until: float, last_start: float) -> tuple[Evaluated, Abort | None]:
        if self.refused:
            return self.refused.pop(), None
        evaluated, abort = self.inner.collect(until, last_start)
        if self.replace is None:
            evaluated.set_constraints(at_most_zero(1), np.zeros((len(evaluated), 1)))
        return evaluated, abort
