"""How a run's best value fell, evaluation by evaluation."""

import math
from collections.abc import Sequence

import numpy as np

from mlcc_ray._support.types import Floats
from mlcc_ray.experiments.store.results import Row
from mlcc_ray.problems.wrapped import EQUALITY_TOLERANCE
from mlcc_ray.space.limits import ConstraintSet

CHECKPOINT_PERCENTS = (1, 2, 3, 5, 10, 20, 30, 40, 50, 60, 70, 80, 90, 100)  # The CEC protocol's.
_TARGETS = 10.0 ** (np.arange(-40, 1500) / 5)  # BBOB's, continued upwards.
_COUNTS_IN_A_DECADE = 10
_VALUES_IN_A_SCAN = 10_000  # A scan of each generation would take a tenth of a cheap run's time.


def gaps_of(constraints: ConstraintSet, values: Floats) -> Floats:
    """How far the constraints lie beyond each of their finite limits, a row for each point. At most 0 means met.

    All algorithms of a sweep are judged by this, so an equality's tolerance is fixed.
    """
    lower, upper = constraints.limits()
    slack = np.where(lower == upper, EQUALITY_TOLERANCE, 0.0)
    finite = np.append(upper < math.inf, lower > -math.inf)
    with np.errstate(invalid="ignore"):
        return np.hstack([values - (upper + slack), (lower - slack) - values])[:, finite]


def violations_of(gaps: Floats) -> Floats:
    return np.maximum(gaps, 0).sum(axis=1)


class Curve:
    """The improvements of one run, in the order of its evaluations."""

    def __init__(self) -> None:
        self.nfev = 0
        self._best = math.inf
        self._counts = [np.empty(0, np.int64)]
        self._values = [np.empty(0)]
        self._scanned = 0
        self._unscanned = [np.empty(0)]

    def add(self, values: Floats, violations: Floats | None = None) -> None:
        """Count evaluations. Only a finite value without a violation can be an improvement."""
        self._unscanned.append(values.copy() if violations is None else np.where(violations == 0, values, math.inf))
        self.nfev += len(values)
        if self.nfev - self._scanned >= _VALUES_IN_A_SCAN:
            self._scan()

    def _scan(self) -> None:
        """Find the improvements among the values added since the last scan."""
        values = np.concatenate(self._unscanned)
        candidates = np.flatnonzero(np.isfinite(values) & (values < self._best))
        bests = np.minimum.accumulate(np.append(self._best, values[candidates]))
        steps = candidates[bests[1:] < bests[:-1]]
        self._counts.append(self._scanned + steps + 1)
        self._values.append(values[steps])
        self._best, self._scanned, self._unscanned = bests[-1], self.nfev, [np.empty(0)]

    def columns(self, optimum: float, max_evals: int, milestones: Sequence[int] = ()) -> Row:
        """The errors at the checkpoints, and those improvements that a reader of targets or of counts would notice."""
        self._scan()
        counts, errors = np.concatenate(self._counts), np.concatenate(self._values) - optimum
        checkpoints = [max(1, max_evals * percent // 100) for percent in CHECKPOINT_PERCENTS]
        exponents = np.arange(_COUNTS_IN_A_DECADE * math.log10(max_evals)) / _COUNTS_IN_A_DECADE
        looks = np.unique([*np.floor(10**exponents), *checkpoints, *milestones])
        reaches_a_target = np.diff(np.searchsorted(_TARGETS, errors), prepend=-1) != 0
        is_last_before_a_look = np.diff(np.searchsorted(looks, counts), append=-1) != 0
        kept = reaches_a_target | is_last_before_a_look
        return {
            "checkpoint_evals": checkpoints,
            "checkpoint_errors": np.append(math.inf, errors)[np.searchsorted(counts, checkpoints, "right")].tolist(),
            "curve_evals": counts[kept].tolist(),
            "curve_errors": errors[kept].tolist(),
        }
