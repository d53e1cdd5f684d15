"""The model of the objective near the mean of CMA-ES."""

import math

import numpy as np

from mlcc_ray._support.types import Floats
from mlcc_ray.layers.shared.gaussian import Gaussian
from mlcc_ray.layers.shared.gaussian_process import GaussianProcess, Kernels

# The training points.
POINTS_PER_COEFFICIENT, EXTRA_POINTS = 1.7, 6
"""A model takes this many points for each coefficient of a full quadratic, and this many more."""
AFFORDABLE_POINTS, LEAST_POINTS_PER_VARIABLE = 160, 4
"""A fit takes cubic time, so the number is capped at the first of these, or at the second times D if that is more."""
FARTHEST_SQUARED = 1e8
"""A point is left out if its squared distance exceeds the median one by this factor."""
HIGHEST = 1e50
"""Heights are clipped to this, so that their powers cannot overflow."""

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


class LocalModel:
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
        values = values[near]
        self.lowest = values.min()
        self.unit = np.sort(values)[len(values) // 2] - self.lowest or values.max() - self.lowest or 1.0
        heights = ((values - self.lowest) / self.unit).clip(max=HIGHEST)
        kernels, powers = Kernels(self.whiten(points[near]), axes=self.root), POWERS[:, None]
        slopes = (powers - 1) * np.log(heights + BOX_COX_SHIFT)
        self.process = GaussianProcess(kernels, box_cox(heights, powers), variances, heights, slopes)
        self.power = POWERS[self.process.row]

    def whiten(self, points: Floats) -> Floats:
        """Return the model's coordinates u of ``points``."""
        return (points - self.centre) / self.scales @ self.inverse_root / self.radius

    def transform(self, values: Floats) -> Floats:
        """Return values of the objective on the scale of the predictions."""
        return box_cox((values - self.lowest) / self.unit, self.power)

    def predict(self, points: Floats) -> Floats:
        return self.process.predict(self.whiten(points))

    def hessian_at_mean(self, gaussian: Gaussian) -> Floats:
        """Return the Hessian at the mean of ``gaussian`` with respect to its whitened samples, up to a factor."""
        change = (gaussian.root * (gaussian.scales / self.scales)) @ self.inverse_root
        return change @ self.process.derivatives(self.whiten(gaussian.mean))[1] @ change.T

    def minimise(self, x: Floats, lower: Floats, upper: Floats) -> Floats:
        """Return the lowest point that a few damped Newton steps from ``x`` reach in the box."""
        longest = TRUST_RADIUS * math.sqrt(len(x)) / self.radius
        for _ in range(NEWTON_STEPS):
            gradient, hessian = self.process.derivatives(self.whiten(x))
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
