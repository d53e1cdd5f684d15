"""A model of the residuals near one point, from whatever evaluations lie nearest to it."""

import itertools
import operator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from mlcc_ray._support.types import Floats, Ints

LEAST_SCALE, LEAST_SCALE_ACROSS_ZERO = 0.03, 0.2
"""The scale of a variable at 0 as a share of its range, if that has one sign and if it has both."""
POINTS_PER_VARIABLE, FURTHER_POINTS = 2, 4
"""The model uses this many of the nearest points for each variable, and so many more."""
NOISE_LEVELS = (1e-13, 1e-9, 1e-7, 1e-5, 1e-4, 1e-3, 1e-2)
"""The noise that the model considers, as a share of the residuals' second derivatives."""
CUBIC_LEVELS = (0.3, 3.0, 30.0, 1e3, 1e5)
"""Likewise the variance of their third derivatives."""
Levels = tuple[int, int]
"""A place in each of these two lists."""
FIRST_LEVELS = (0, 1)
ALL_LEVELS = [FIRST_LEVELS, *itertools.product(range(len(NOISE_LEVELS)), range(len(CUBIC_LEVELS)))]
STEEPER, STEEPEST_SHARE = 3.0, 1e-6
"""A variable may be this many times as steep as the median of those that have this share of the steepest slope."""
UNKNOWN_SLOPE = 1e3
"""The error of a slope in a direction that no point has explored."""
_COST = operator.attrgetter("cost")


def scales(x: Floats, lower: Floats, upper: Floats) -> Floats:
    """How far each variable may move before the residuals are expected to bend: by its size, within its range."""
    width = upper - lower
    least = np.where((lower < 0) & (upper > 0), LEAST_SCALE_ACROSS_ZERO, LEAST_SCALE) * width
    return np.minimum(width, abs(x) + least)


def steps_to(points: Floats, x: Floats, free: Ints, scale: Floats) -> tuple[Ints, Floats]:
    """The rows of the points that differ from ``x``, but only in the ``free`` variables, and the steps to them."""
    offsets = points - x
    rows = np.flatnonzero(offsets.any(axis=1) & ~np.delete(offsets, free, axis=1).any(axis=1))
    return rows, offsets[rows][:, free] / scale


def nearest(steps: Floats) -> Ints:
    """The rows of the shortest steps, as many as a model uses."""
    return np.square(steps).sum(axis=1).argsort(kind="stable")[: POINTS_PER_VARIABLE * steps.shape[1] + FURTHER_POINTS]


def neighbours(levels: Levels) -> list[Levels]:
    """These levels, and those that differ from them by one place."""
    noise, cubic = levels
    near = [levels, (noise - 1, cubic), (noise + 1, cubic), (noise, cubic - 1), (noise, cubic + 1)]
    return [own for own in near if 0 <= own[0] < len(NOISE_LEVELS) and 0 <= own[1] < len(CUBIC_LEVELS)]


class _Regression(NamedTuple):
    cost: float
    """The negative logarithm of its marginal likelihood."""
    levels: Levels
    factor: Floats
    """The lower Cholesky factor of the covariance of all that is not linear."""
    triangle: Floats
    """R of the whitened steps' QR decomposition."""
    projected: Floats
    unexplained: Floats
    variance: float


class ResidualModel:
    """Each residual and constraint is a Taylor series whose terms beyond the linear one are random, plus noise.

    That is a Gaussian process with a polynomial kernel. Near points decide the slopes and far ones the curvature, so no
    point has to be discarded, and the slopes come with errors. The levels of noise and of the cubic terms are the
    likeliest of ``levels``, or the first if there are too few points to tell.

    ``residuals`` and ``constraints`` have a row for the centre, and then one for each of ``steps``. The model's own
    residuals are rotated so that there are no more of them than points, which keeps every sum of squares.
    """

    def __init__(self, steps: Floats, residuals: Floats, constraints: Floats, levels: list[Levels]) -> None:
        rows = np.where(np.isnan(residuals), 0.0, residuals)
        rows[1:] -= rows[0]
        if rows.shape[1] > len(rows):
            rows = np.asarray(np.linalg.qr(rows.T, mode="r")).T
        self.steps, self.count = steps, rows.shape[1]
        self.centre = np.append(rows[0], constraints[0])
        """The model's ``count`` residuals at the centre, and then the constraints."""
        self.changes, self.products = np.hstack([rows[1:], constraints[1:] - constraints[0]]), steps @ steps.T
        best = min(map(self._regression, levels if len(steps) > steps.shape[1] + 1 else levels[:1]), key=_COST)
        self.levels, self.cubic, self.noise = best.levels, CUBIC_LEVELS[best.levels[1]], NOISE_LEVELS[best.levels[0]]
        self.slopes = _solved(best.triangle, best.projected, lower=False)
        """One row for each variable."""
        self.weights = _solved(best.factor.T, best.unexplained, lower=False)
        self.error_factor = _solved(best.triangle, np.eye(steps.shape[1]), lower=False)
        """The slopes along a unit vector v are as unsure as a difference over the length ``norm(v @ error_factor)``."""
        self.curvature = np.sqrt(best.variance)
        """The usual size of the second derivatives, of all residuals together."""

    @property
    def finest(self) -> float:
        """The length of step below which noise hides the curvature."""
        return float(np.sqrt(self.noise))

    def balance(self) -> Floats:
        """Factors that shrink the scale of each variable whose slopes are far steeper than is usual among them.

        Such a variable, like the position of a narrow peak, also bends the residuals sooner than its size suggests.
        """
        norms = np.linalg.norm(self.slopes[:, : self.count], axis=1)
        usual = np.quantile(norms[norms > STEEPEST_SHARE * norms.max()], 0.5, method="lower") if norms.any() else 1.0
        return np.minimum(1.0, STEEPER * usual / norms.clip(min=1e-300))

    def least_known(self) -> tuple[Floats, Floats]:
        """Directions as rows, from the one in which the slopes are least sure, and the errors there as lengths."""
        directions, errors, _ = np.linalg.svd(self.error_factor)
        return directions.T, errors

    def values_at(self, steps: Floats) -> Floats:
        """The expected residuals and constraints after a step, or a row of them for each of several steps."""
        along = steps @ self.steps.T
        return self.centre + steps @ self.slopes + (along * along * (1 + self.cubic * along)) @ self.weights

    def at(self, step: Floats) -> tuple[Floats, Floats]:
        """The same for one step, and the slopes there."""
        along = self.steps @ step
        return self.values_at(step), self.slopes + (
            self.steps.T * (along * (2 + 3 * self.cubic * along))
        ) @ self.weights

    def _regression(self, levels: Levels) -> _Regression:
        """Generalised least squares for the slopes."""
        noise, cubic, products = NOISE_LEVELS[levels[0]], CUBIC_LEVELS[levels[1]], self.products
        (count, dim), squares = self.steps.shape, products.diagonal() ** 2
        covariance = products * products * (1 + cubic * products) + noise**2  # All changes share the centre's noise.
        covariance.flat[:: count + 1] += (cubic * squares) ** 2 + 1e-10 * squares + noise**2
        covariance.flat[:: count + 1] *= 1 + 1e-12
        factor: Any = np.linalg.cholesky(covariance)
        white = _solved(factor, np.hstack([self.steps, self.changes]), lower=True)
        basis, triangle = np.linalg.qr(np.vstack([white[:, :dim], np.eye(dim) / UNKNOWN_SLOPE]))
        projected = basis[:count].T @ white[:, dim:]
        unexplained, freedom = white[:, dim:] - basis[:count] @ projected, max(1, count - dim)
        variance = np.square(unexplained[:, : self.count]).sum() / freedom
        volume = np.log(factor.diagonal()).sum() + np.log(abs(triangle.diagonal())).sum()
        cost = freedom * np.log(variance + 1e-300) / 2 + volume
        return _Regression(cost, levels, factor, triangle, projected, unexplained, variance)


def _solved(triangle: Floats, right: Floats, lower: bool) -> Floats:
    """SciPy's ``solve_triangular`` spends more time on its checks than on matrices of this size."""
    solution: Floats = lapack.dtrtrs(triangle, right, lower=lower)[0]
    return solution
