"""A Gaussian process that models the objective near the mean of CMA-ES."""

import math

import numpy as np
from scipy.linalg import lapack

from mlcc_ray._support.types import Floats
from mlcc_ray.layers.shared.gaussian import Gaussian

# The training points.
POINTS_PER_COEFFICIENT, EXTRA_POINTS = 1.7, 6
"""A model takes this many points for each coefficient of a full quadratic, and this many more."""
AFFORDABLE_POINTS, LEAST_POINTS_PER_VARIABLE = 160, 4
"""A fit takes cubic time, so the number is capped at the first of these, or at the second times D if that is more."""
FARTHEST_SQUARED = 1e8
"""A point is left out if its squared distance exceeds the median one by this factor."""
HIGHEST = 1e50
"""Heights are clipped to this, so that their powers cannot overflow."""

# The kernel.
KERNELS = 4
"""The kernel is a weighted sum of this many: linear, quadratic, quadratic along the variables' axes, and Matérn."""
FIRST_VARIANCES = (1.0, 1.0, 1.0, 0.1, 1e-3, 1e-6)
"""The first weights of those kernels, then those of noise that grows with the height and of constant noise."""
LEAST_VARIANCES = (1e-4, 1e-4, 1e-4, 1e-10, 1e-12, 1e-14)
"""The least values of the same weights, when the largest is 1."""
VARIANCE_FACTORS = (0.01, 100)
"""The factor by which MacKay's iteration would change a variance is clipped to this range."""
VARIANCE_DAMPING = 0.5
"""That factor is then raised to this power."""
CONSTANT_VARIANCE = 10.0
"""The prior variance of the model's constant term."""
INVERSE_LENGTH_SCALE = 0.8
"""The Matérn kernel is a function of this times the distance, in units of the points' median distance."""
NOISE_OFFSET, NOISIEST_HEIGHT = 0.003, 1e4
"""The growing noise has a deviation proportional to the first number plus the height, clipped to the second."""
JITTER = 1e-13
"""The kernel matrix's diagonal is raised by this share, so that rounding does not make it indefinite."""
TINY = 1e-300
"""Divisors and the arguments of logarithms are kept above this."""

# The Box-Cox transformation of the values.
POWERS = np.array([1.0, 2.0, 0.5, 0.01])
"""The heights are raised to the one of these that makes them likeliest. The last acts as a logarithm."""
BOX_COX_SHIFT = 0.4
"""This is added to each height before the power is taken."""
LEAST_SHIFTED = 1e-9
"""A shifted height is kept above this, since a new value can lie far below the lowest training value."""

# The search for the model's minimum.
NEWTON_STEPS = 3
"""The search takes this many damped Newton steps."""
TRUST_RADIUS = 2.5
"""Each step is at most this many times as long as a typical sample of CMA-ES."""
DAMPINGS = np.array([1e-9, 0.01, 0.1, 0.3, 1, 3, 10, 100])[:, None]
"""Each step is the best of these dampings, which range from Newton's step to a short one down the gradient."""
LEAST_DAMPING_UNIT = 1e-200
"""This is added to the dampings' unit, so that a zero gradient causes no division by zero."""


def capacity(dim: int) -> int:
    """Return how many training points a model takes."""
    wanted = int(POINTS_PER_COEFFICIENT * (dim + 1) * (dim + 2) / 2) + EXTRA_POINTS
    return min(wanted, max(AFFORDABLE_POINTS, LEAST_POINTS_PER_VARIABLE * dim))


class GaussianProcess:
    """The posterior mean of a Gaussian process: a quadratic, plus a Matérn term for what the quadratic leaves over.

    It is fitted once, in coordinates u in which the distribution of CMA-ES is round and the training points' median
    distance from its mean is 1. It models the Box-Cox transform of each value's *height*, which is 0 at the lowest
    value and 1 at the median. Higher values are taken to be noisier, so that remote slopes do not distort the valley.
    Raises LinAlgError if the points and ``variances`` allow no fit.
    """

    def __init__(self, points: Floats, values: Floats, gaussian: Gaussian, variances: Floats) -> None:
        self.centre, self.root, self.inverse_root = gaussian.mean, gaussian.root, gaussian.inverse_root
        if not gaussian.full:
            self.root = self.inverse_root = np.eye(len(self.centre))
        self.scales, self.radius = gaussian.scales.copy(), 1.0
        squares = np.square(self.whiten(points)).sum(axis=1)
        near = squares.argsort(kind="stable")[: capacity(len(self.centre))]
        self.radius = math.sqrt(squares[near[len(near) // 2]]) or 1.0
        near = near[squares[near] <= FARTHEST_SQUARED * self.radius**2]
        self.u, values = self.whiten(points[near]), values[near]
        self.squared_norms = np.square(self.u).sum(axis=1)
        self.lowest = values.min()
        self.unit = np.sort(values)[len(values) // 2] - self.lowest or values.max() - self.lowest or 1.0
        self._fit(((values - self.lowest) / self.unit).clip(max=HIGHEST), variances)

    def _fit(self, heights: Floats, variances: Floats) -> None:
        u, count = self.u, len(heights)
        products, axial = u @ u.T, np.square(u @ self.root)
        kernels = np.stack([products, products**2, axial @ axial.T, self._matern(products, self.squared_norms)])
        kernels = kernels.reshape(KERNELS, -1)
        noises = np.stack([(NOISE_OFFSET + heights.clip(max=NOISIEST_HEIGHT)) ** 2, np.ones(count)])
        covariance = (variances[:KERNELS] @ kernels + CONSTANT_VARIANCE).reshape(count, count)
        covariance.flat[:: count + 1] += variances[KERNELS:] @ noises + JITTER * covariance.diagonal()
        factor, failed = lapack.dpotrf(covariance.T, lower=1, overwrite_a=1)
        if failed:
            raise np.linalg.LinAlgError("The kernel is not positive definite.")
        inverse_factor = lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]
        inverse = inverse_factor.T @ inverse_factor

        # Each power's log-likelihood includes the transformation's Jacobian, and takes the likeliest overall scale.
        whitened = box_cox(heights, POWERS[:, None]) @ inverse_factor.T
        misfits = np.square(whitened).sum(axis=1).clip(min=TINY)
        likeliest = ((POWERS - 1) * np.log(heights + BOX_COX_SHIFT).sum() - count / 2 * np.log(misfits)).argmax()
        self.power, weights = POWERS[likeliest], whitened[likeliest] @ inverse_factor

        # The polynomial kernels' part of the posterior mean is collected into one explicit quadratic.
        linear, quadratic, axial_quadratic, matern = variances[:KERNELS]
        self.constant, self.gradient = CONSTANT_VARIANCE * weights.sum(), linear * (weights @ u)
        self.hessian = 2 * quadratic * (u.T * weights) @ u
        self.hessian += 2 * axial_quadratic * (self.root * (weights @ axial)) @ self.root
        self.matern_weights = matern * weights

        # This is one damped step of MacKay's fixed-point iteration towards the likeliest variances.
        explained = np.append(kernels @ np.outer(weights, weights).ravel(), noises @ weights**2)
        expected = np.append(kernels @ inverse.ravel(), noises @ inverse.diagonal()) * misfits[likeliest] / count
        variances = variances * (explained / expected.clip(min=TINY)).clip(*VARIANCE_FACTORS) ** VARIANCE_DAMPING
        self.next_variances = np.maximum(variances / variances.max(), LEAST_VARIANCES)
        """The variances with which to make the next fit."""
        if not np.isfinite(self.next_variances).all() or not np.isfinite(self.hessian).all():
            raise np.linalg.LinAlgError("The fit has overflowed.")

    def whiten(self, points: Floats) -> Floats:
        """Return the model's coordinates u of ``points``."""
        return (points - self.centre) / self.scales @ self.inverse_root / self.radius

    def _matern(self, products: Floats, squared_norms: Floats) -> Floats:
        """Return the Matérn 5/2 kernel for points with these inner products with the training points."""
        d = np.sqrt(np.maximum(squared_norms[:, None] + self.squared_norms - 2 * products, 0)) * INVERSE_LENGTH_SCALE
        return (1 + d * (1 + d / 3)) * np.exp(-d)

    def transform(self, values: Floats) -> Floats:
        """Return values of the objective on the scale of the predictions."""
        return box_cox((values - self.lowest) / self.unit, self.power)

    def predict(self, points: Floats) -> Floats:
        u = self.whiten(points)
        quadratic = self.constant + u @ self.gradient + ((u @ self.hessian) * u).sum(axis=1) / 2
        return quadratic + self._matern(u @ self.u.T, np.square(u).sum(axis=1)) @ self.matern_weights

    def derivatives(self, u: Floats) -> tuple[Floats, Floats]:
        """Return the gradient and the Hessian of the prediction at one point u, with respect to u."""
        offsets = u - self.u
        d = np.sqrt(np.square(offsets).sum(axis=1)) * INVERSE_LENGTH_SCALE
        decays = np.exp(-d) * self.matern_weights * (INVERSE_LENGTH_SCALE**2 / 3)
        radial = -(1 + d) * decays  # Each Matérn term's gradient is this times its offset.
        hessian = self.hessian + (offsets.T * (decays * INVERSE_LENGTH_SCALE**2)) @ offsets
        hessian.flat[:: len(u) + 1] += radial.sum()
        return self.gradient + self.hessian @ u + radial @ offsets, hessian

    def hessian_at_mean(self, gaussian: Gaussian) -> Floats:
        """Return the Hessian at the mean of ``gaussian`` with respect to its whitened samples, up to a factor."""
        change = (gaussian.root * (gaussian.scales / self.scales)) @ self.inverse_root
        return change @ self.derivatives(self.whiten(gaussian.mean))[1] @ change.T

    def minimise(self, x: Floats, lower: Floats, upper: Floats) -> Floats:
        """Return the lowest point that a few damped Newton steps from ``x`` reach in the box."""
        longest = TRUST_RADIUS * math.sqrt(len(x)) / self.radius
        for _ in range(NEWTON_STEPS):
            gradient, hessian = self.derivatives(self.whiten(x))
            curvatures, axes = np.linalg.eigh(hessian)
            damping_unit = math.sqrt(gradient @ gradient) / longest + LEAST_DAMPING_UNIT
            curvatures = curvatures - min(curvatures[0], 0) + damping_unit * DAMPINGS
            steps = (gradient @ axes / curvatures) @ axes.T
            steps *= longest / np.sqrt(np.square(steps).sum(axis=1, keepdims=True)).clip(min=longest)
            tried = (x - self.radius * steps @ self.root * self.scales).clip(lower, upper)
            x = tried[self.predict(tried).argmin()]
        return x


def box_cox(heights: Floats, power: Floats | float) -> Floats:
    """Return the Box-Cox transform of the shifted heights, with the constant that maps 0 to 0."""
    return (np.maximum(heights + BOX_COX_SHIFT, LEAST_SHIFTED) ** power - BOX_COX_SHIFT**power) / power
