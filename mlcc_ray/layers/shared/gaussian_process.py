"""Gaussian process regression on plain arrays. Every model of the objective or of a constraint is one of these."""

import math

import numpy as np
from scipy.linalg import lapack

from mlcc_ray._support.types import Floats

KERNELS = 4
"""The covariance is a weighted sum of this many: linear, quadratic, quadratic along the axes, and Matérn 5/2."""
FIRST_VARIANCES = (1.0, 1.0, 1.0, 0.1, 1e-3, 1e-6)
"""The first weights of those kernels, then those of noise that grows with the height and of constant noise."""
LEAST_VARIANCES = (1e-4, 1e-4, 1e-4, 1e-10, 1e-12, 1e-14)
"""The least values of the same weights, when the largest is 1."""
VARIANCE_FACTORS = (0.01, 100)
"""The factor by which MacKay's iteration would change a variance is clipped to this range."""
VARIANCE_DAMPING = 0.5
"""That factor is then raised to this power."""
CONSTANT_VARIANCE = 10.0
"""The prior variance of the constant term."""
SMOOTH_LENGTH = math.sqrt(5) / 0.8
"""The length scale of a local model, whose points lie at a median distance of 1 from the origin."""
NOISE_OFFSET, NOISIEST_HEIGHT = 0.003, 1e4
"""The growing noise has a deviation proportional to the first number plus the height, clipped to the second."""
JITTER = 1e-13
"""The covariance's diagonal is raised by this share, so that rounding does not make it indefinite."""
TINY = 1e-300
"""Divisors and the arguments of logarithms are kept above this."""


class Kernels:
    """The four kernels between (n, D) training points. Processes on the same points can share them.

    ``lengths`` are the Matérn kernel's length scales: one number, or one for each column. ``axes`` turns a point into
    the coordinates whose squares the axial kernel uses, if they are not its own.
    """

    def __init__(self, points: Floats, lengths: Floats | float = SMOOTH_LENGTH, axes: Floats | None = None) -> None:
        self.points, self.lengths, self.axes = points, lengths, axes
        self.rates = np.full(points.shape[1], math.sqrt(5)) / lengths
        self.scaled = points * self.rates
        self.squared_norms = np.square(self.scaled).sum(axis=1)
        self.axial = self.squares(points)
        count = len(points)
        self.matrices = matrices = np.empty((KERNELS, count, count))
        np.square(np.matmul(points, points.T.copy(), out=matrices[0]), out=matrices[1])
        np.matmul(self.axial, self.axial.T.copy(), out=matrices[2])
        matrices[3] = self.matern(points)

    def squares(self, points: Floats) -> Floats:
        return np.square(points if self.axes is None else points @ self.axes)

    def distances(self, points: Floats) -> Floats:
        """The (m, n) distances to the training points, in length scales times the root of 5."""
        scaled = points * self.rates
        squared: Floats = (-2 * scaled) @ self.scaled.T
        squared += self.squared_norms
        squared += np.square(scaled).sum(axis=1)[:, None]
        return np.sqrt(np.abs(squared, out=squared), out=squared)

    def matern(self, points: Floats) -> Floats:
        """The (m, n) Matérn kernel between ``points`` and the training points."""
        d = self.distances(points)
        kernel = d * (1 / 3)
        kernel += 1
        kernel *= d
        kernel += 1
        kernel *= np.exp(np.negative(d, out=d), out=d)
        return kernel


class GaussianProcess:
    """The posterior of a quadratic trend plus a Matérn term, given noisy ``targets`` at the kernels' points.

    ``variances`` weigh the four kernels and the two kinds of noise, as in `FIRST_VARIANCES`. Only their ratios matter,
    as the overall scale is the likeliest one. Points with greater ``heights`` are taken to be noisier.
    If ``targets`` has a row for each of several transformations of the values, the process takes the likeliest row,
    for which it needs the (k, n) logarithms of their ``slopes``. Raises LinAlgError if the points allow no fit.
    """

    def __init__(
        self,
        kernels: Kernels,
        targets: Floats,
        variances: Floats,
        heights: Floats | None = None,
        slopes: Floats | None = None,
    ) -> None:
        self.kernels, self.variances, count = kernels, variances, len(kernels.points)
        self.noises = np.ones((2, count))
        if heights is not None:
            self.noises[0] = (NOISE_OFFSET + heights.clip(max=NOISIEST_HEIGHT)) ** 2
        covariance = variances[:KERNELS] @ kernels.matrices.reshape(KERNELS, -1)
        covariance += CONSTANT_VARIANCE
        covariance[:: count + 1] += variances[KERNELS:] @ self.noises + JITTER * covariance[:: count + 1]
        factor, failed = lapack.dpotrf(covariance.reshape(count, count).T, lower=1, overwrite_a=1)
        if failed:
            raise np.linalg.LinAlgError("The covariance is not positive definite.")
        self.log_determinant = 2 * float(np.log(factor.diagonal()).sum())
        self.inverse_factor: Floats = lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]

        whitened = np.atleast_2d(targets) @ self.inverse_factor.T
        misfits = np.square(whitened).sum(axis=1).clip(min=TINY)
        self.row = 0 if slopes is None else int((slopes.sum(axis=1) - count / 2 * np.log(misfits)).argmax())
        """The row of ``targets`` that was taken."""
        self.targets, self.scale = np.atleast_2d(targets)[self.row], float(misfits[self.row]) / count
        """That row, and the factor that turns ``variances`` into its units."""
        self.weights = weights = whitened[self.row] @ self.inverse_factor

        # The polynomial kernels' part of the posterior mean is collected into one explicit quadratic.
        (linear, quadratic, axial, matern), u = variances[:KERNELS], kernels.points
        self.constant, self.gradient = CONSTANT_VARIANCE * weights.sum(), linear * (weights @ u)
        along = 2 * axial * (weights @ kernels.axial)
        self.hessian = 2 * quadratic * (u.T * weights) @ u
        self.hessian += np.diag(along) if kernels.axes is None else (kernels.axes * along) @ kernels.axes.T
        self.matern_weights = matern * weights
        if not np.isfinite(self.hessian).all():
            raise np.linalg.LinAlgError("The fit has overflowed.")

    def predict(self, points: Floats) -> Floats:
        """The posterior mean at (m, D) points."""
        trend = self.constant + points @ self.gradient + ((points @ self.hessian) * points).sum(axis=1) / 2
        return trend + self.kernels.matern(points) @ self.matern_weights

    def predict_with_deviation(self, points: Floats) -> tuple[Floats, Floats]:
        """The posterior mean and standard deviation of the function, without its noise, at (m, D) points."""
        kernels, (linear, quadratic, axial, matern) = self.kernels, self.variances[:KERNELS]
        cross, prior = matern * kernels.matern(points) + CONSTANT_VARIANCE, matern + CONSTANT_VARIANCE
        if linear or quadratic or axial:
            products, squares = points @ kernels.points.T, kernels.squares(points)
            norms = np.square(points).sum(axis=1)
            cross += products * (linear + quadratic * products) + (axial * squares) @ kernels.axial.T
            prior = prior + norms * (linear + quadratic * norms) + axial * np.square(squares).sum(axis=1)
        whitened = cross @ self.inverse_factor.T
        variance = np.maximum(prior - np.einsum("ij,ij->i", whitened, whitened), JITTER * prior)
        return cross @ self.weights, np.sqrt(self.scale * variance)

    def derivatives(self, point: Floats) -> tuple[Floats, Floats]:
        """The gradient and the Hessian of the posterior mean at one point."""
        rates = self.kernels.rates
        offsets = point * rates - self.kernels.scaled
        d = np.sqrt(np.square(offsets).sum(axis=1))
        decays, offsets = np.exp(-d) * self.matern_weights / 3, offsets * rates
        radial = -(1 + d) * decays  # Each Matérn term's gradient is this times its offset.
        hessian = self.hessian + (offsets.T * decays) @ offsets
        hessian.flat[:: len(point) + 1] += radial.sum() * rates**2
        return self.gradient + self.hessian @ point + radial @ offsets, hessian

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """Each target less its prediction from all the others, and the standard deviation of that error."""
        precisions = np.square(self.inverse_factor).sum(axis=0)
        return self.weights / precisions, np.sqrt(self.scale / precisions)

    def inverse(self) -> Floats:
        """The inverse of the training points' covariance, in the units of ``variances``."""
        return self.inverse_factor.T @ self.inverse_factor

    def next_variances(self) -> Floats:
        """One damped step of MacKay's fixed-point iteration towards the likeliest variances. The largest is 1."""
        matrices, weights, inverse = self.kernels.matrices, self.weights, self.inverse()
        explained = np.append(matrices @ weights @ weights, self.noises @ weights**2)
        expected = np.append(matrices.reshape(KERNELS, -1) @ inverse.ravel(), self.noises @ inverse.diagonal())
        factors = (explained / (self.scale * expected).clip(min=TINY)).clip(*VARIANCE_FACTORS)
        variances = self.variances * factors**VARIANCE_DAMPING
        if not np.isfinite(variances).all():
            raise np.linalg.LinAlgError("The fit has overflowed.")
        return np.maximum(variances / variances.max(), LEAST_VARIANCES)
