"""A model of the objective near CMA-ES's mean: a quadratic, plus a Gaussian process for what that leaves over."""

import math

import numpy as np
from scipy.linalg import lapack

from mlcc_ray._support.types import Floats
from mlcc_ray.layers.shared.gaussian import Gaussian

FIRST_VARIANCES = (1.0, 1.0, 1.0, 0.1, 1e-3, 1e-6)
"""Of the model's parts: slopes, any curvature, curvature along the variables' own axes, bumps, and noise that
grows with the value or does not."""
LEAST_VARIANCES = (1e-4, 1e-4, 1e-4, 1e-10, 1e-12, 1e-14)
LEVEL_VARIANCE = 10.0
POWERS = np.array([1.0, 2.0, 0.5, 0.01])
"""The values are raised to the one of these that makes them likeliest. The last acts as a logarithm."""
OFFSET = 0.4
"""Is added first, in units of the median's height above the lowest value."""
STEEPNESS = 0.8
"""Of a bump, in units of one over the points' median distance."""
NEWTON_STEPS, REACH = 3, 2.5
"""Each step is at most this many times as long as a usual sample."""
DAMPINGS = np.array([1e-9, 0.01, 0.1, 0.3, 1, 3, 10, 100])[:, None]
"""From Newton's step to a short one down the slope."""


def capacity(dim: int) -> int:
    """How many points a model takes: more than a quadratic needs, as long as their cube stays affordable."""
    return min(int(1.7 * (dim + 1) * (dim + 2) / 2) + 6, max(160, 4 * dim))


class Model:
    """Fitted once, in coordinates in which the Gaussian is round and the points' median distance is 1.

    A value is trusted less the further it lies above the best, so that remote slopes do not distort the valley.
    Raises LinAlgError if the points and ``variances`` allow no fit.
    """

    def __init__(self, points: Floats, values: Floats, gaussian: Gaussian, variances: Floats) -> None:
        self.centre, self.root, self.inverse_root = gaussian.mean, gaussian.root, gaussian.inverse_root
        if not gaussian.full:
            self.root = self.inverse_root = np.eye(len(self.centre))
        self.scales, self.radius = gaussian.scales.copy(), 1.0
        squares = np.square(self._inner(points)).sum(axis=1)
        near = squares.argsort(kind="stable")[: capacity(len(self.centre))]
        self.radius = math.sqrt(squares[near[len(near) // 2]]) or 1.0
        near = near[squares[near] <= 1e8 * self.radius**2]
        self.u, values = self._inner(points[near]), values[near]
        self.squares = np.square(self.u).sum(axis=1)
        self.lowest = values.min()
        self.unit = np.sort(values)[len(values) // 2] - self.lowest or values.max() - self.lowest or 1.0
        self._fit(((values - self.lowest) / self.unit).clip(max=1e50), variances)

    def _fit(self, heights: Floats, variances: Floats) -> None:
        u, count = self.u, len(heights)
        products, axial = u @ u.T, np.square(u @ self.root)
        parts = np.stack([products, products**2, axial @ axial.T, self._bumps(products, self.squares)])
        parts, noise = parts.reshape(4, -1), np.stack([(0.003 + heights.clip(max=1e4)) ** 2, np.ones(count)])
        kernel = (variances[:4] @ parts + LEVEL_VARIANCE).reshape(count, count)
        kernel.flat[:: count + 1] += variances[4:] @ noise + 1e-13 * kernel.diagonal()
        factor, failed = lapack.dpotrf(kernel.T, lower=1, overwrite_a=1)
        if failed:
            raise np.linalg.LinAlgError("The kernel is not positive definite.")
        half = lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]
        inverse = half.T @ half

        whitened = warped(heights, POWERS[:, None]) @ half.T
        misfits = np.square(whitened).sum(axis=1).clip(min=1e-300)
        likeliest = ((POWERS - 1) * np.log(heights + OFFSET).sum() - count / 2 * np.log(misfits)).argmax()
        self.power, weights = POWERS[likeliest], whitened[likeliest] @ half
        self.level, self.slopes = LEVEL_VARIANCE * weights.sum(), variances[0] * (weights @ u)
        self.hessian = 2 * variances[1] * (u.T * weights) @ u
        self.hessian += 2 * variances[2] * (self.root * (weights @ axial)) @ self.root
        self.heights = variances[3] * weights

        # One damped step of MacKay's fixed-point iteration towards the likeliest variances.
        explained = np.append(parts @ np.outer(weights, weights).ravel(), noise @ weights**2)
        expected = np.append(parts @ inverse.ravel(), noise @ inverse.diagonal()) * misfits[likeliest] / count
        variances = variances * (explained / expected.clip(min=1e-300)).clip(0.01, 100) ** 0.5
        self.variances = np.maximum(variances / variances.max(), LEAST_VARIANCES)
        """For the next fit."""
        if not np.isfinite(self.variances).all() or not np.isfinite(self.hessian).all():
            raise np.linalg.LinAlgError("The fit has overflowed.")

    def _inner(self, points: Floats) -> Floats:
        return (points - self.centre) / self.scales @ self.inverse_root / self.radius

    def _bumps(self, products: Floats, squares: Floats) -> Floats:
        """Matérn's kernel of order 5/2."""
        d = np.sqrt(np.maximum(squares[:, None] + self.squares - 2 * products, 0)) * STEEPNESS
        return (1 + d * (1 + d / 3)) * np.exp(-d)

    def warp(self, values: Floats) -> Floats:
        """Values of the objective, on the scale of the predictions."""
        return warped((values - self.lowest) / self.unit, self.power)

    def predict(self, points: Floats) -> Floats:
        u = self._inner(points)
        quadratic = self.level + u @ self.slopes + ((u @ self.hessian) * u).sum(axis=1) / 2
        return quadratic + self._bumps(u @ self.u.T, np.square(u).sum(axis=1)) @ self.heights

    def _derivatives(self, u: Floats) -> tuple[Floats, Floats]:
        offsets = u - self.u
        d = np.sqrt(np.square(offsets).sum(axis=1)) * STEEPNESS
        bends = np.exp(-d) * self.heights * (STEEPNESS**2 / 3)
        pulls = -(1 + d) * bends
        hessian = self.hessian + (offsets.T * (bends * STEEPNESS**2)) @ offsets
        hessian.flat[:: len(u) + 1] += pulls.sum()
        return self.slopes + self.hessian @ u + pulls @ offsets, hessian

    def curvature(self, gaussian: Gaussian) -> Floats:
        """The Hessian at the mean of ``gaussian`` with respect to its whitened samples, up to a factor."""
        change = (gaussian.root * (gaussian.scales / self.scales)) @ self.inverse_root
        return change @ self._derivatives(self._inner(gaussian.mean))[1] @ change.T

    def descend(self, x: Floats, lower: Floats, upper: Floats) -> Floats:
        """The lowest point that a few damped Newton steps from ``x`` reach in the box."""
        reach = REACH * math.sqrt(len(x)) / self.radius
        for _ in range(NEWTON_STEPS):
            slopes, hessian = self._derivatives(self._inner(x))
            bends, axes = np.linalg.eigh(hessian)
            bends = bends - min(bends[0], 0) + (math.sqrt(slopes @ slopes) / reach + 1e-200) * DAMPINGS
            steps = (slopes @ axes / bends) @ axes.T
            steps *= reach / np.sqrt(np.square(steps).sum(axis=1, keepdims=True)).clip(min=reach)
            tried = (x - self.radius * steps @ self.root * self.scales).clip(lower, upper)
            x = tried[self.predict(tried).argmin()]
        return x


def warped(heights: Floats, power: Floats | float) -> Floats:
    """Box and Cox's transformation, shifted to leave 0 in place."""
    return (np.maximum(heights + OFFSET, 1e-9) ** power - OFFSET**power) / power
