"""A model of one quantity over the whole box: a warp of its values, and a process with a length scale per parameter."""

import math

import numpy as np
from scipy.optimize import minimize

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.record import Record
from mlcc_ray.layers.shared.gaussian_process import GaussianProcess, Kernels

MOST_POINTS = 200
"""A fit takes cubic time, so it takes no more points than this."""
USUAL_LENGTH, LENGTH_SPREAD = 0.3, 0.8
"""A length scale's prior is log-normal. Its median is the first number times the root of ``dim``."""
LENGTH_LIMITS = (0.02, 30.0)
USUAL_NOISE, NOISE_SPREAD = {False: 1e-5, True: 1e-2}, 3.0
"""The same for the noise's variance as a share of the signal's, without and with ``noisy``."""
NOISE_LIMITS = (1e-9, 10.0)
FIT_EVALUATIONS = 8
"""A fit starts from the last one, and stops after about this many evaluations of the likelihood."""
BENDS = np.array([1e-6, 0.5, 2.5, 10.0])
"""The warps log(1 + bend * height), which shorten a tail of bad values. The first is as good as none."""
CEILINGS = np.array([0.3, 0.03, 0.003])
"""The warps that stretch a plateau of bad values have a pole so far above the highest one, as a share of the range."""
HIGHEST = 1e50
"""Heights are clipped to this, so that their squares cannot overflow."""


def modelled_rows(record: Record) -> Ints:
    """All rows of a short record. Of a longer one, the best and the latest."""
    rows = np.arange(len(record))
    if len(rows) <= MOST_POINTS:
        return rows
    return np.union1d(np.lexsort((record.values, record.violations))[: MOST_POINTS // 2], rows[-MOST_POINTS // 2 :])


def warps(values: Floats) -> tuple[Floats, Floats]:
    """Some rising transformations of ``values`` as standardised rows, and the logarithms of their slopes there."""
    lowest = values.min()
    unit = np.sort(values)[len(values) // 2] - lowest or values.max() - lowest or 1.0
    heights = ((values / 2 - lowest / 2) / (unit / 2)).clip(max=HIGHEST) if unit < np.inf else np.sign(values)
    heights, top = heights - heights.min(), np.ptp(heights) or 1.0
    rising, falling = np.log1p(BENDS[:, None] * heights), -np.log(1 + CEILINGS[:, None] - heights / top)
    rows, slopes = np.vstack([rising, falling]), np.vstack([np.log(BENDS)[:, None] - rising, falling - np.log(top)])
    if np.count_nonzero(heights == top) > 1:  # Equal values at a pole would seem ever so likely.
        rows, slopes = rows[: len(BENDS)], slopes[: len(BENDS)]
    deviations = rows.std(axis=1, keepdims=True).clip(min=1e-100)
    return (rows - rows.mean(axis=1, keepdims=True)) / deviations, slopes - np.log(deviations)


class GlobalModel:
    """Fits processes to points of the unit cube, centred on 0. Columns with one number in ``groups`` share a length.

    Its ``parameters`` are the logarithms of each group's length scale and of the noise's share of the variance.
    ``dim`` is how many groups matter at one point. A ``trend`` is the variance of a linear term, in the same unit.
    """

    def __init__(self, groups: Ints, dim: int, noisy: bool, trend: float = 0.0) -> None:
        self.groups, self.trend, count = groups, trend, int(groups.max()) + 1
        self.usual = np.log([USUAL_LENGTH * math.sqrt(dim)] * count + [USUAL_NOISE[noisy]])
        """The likeliest parameters before any point is seen."""
        self.spreads = np.array([LENGTH_SPREAD] * count + [NOISE_SPREAD])
        self.limits = np.log([LENGTH_LIMITS] * count + [NOISE_LIMITS])

    def process(
        self, points: Floats, targets: Floats, parameters: Floats, slopes: Floats | None = None
    ) -> GaussianProcess:
        """The process with these parameters. ``targets`` and ``slopes`` may be what `warps` returns."""
        variances = np.array([self.trend, 0.0, 0.0, 1.0, 0.0, math.exp(parameters[-1])])
        return GaussianProcess(Kernels(points, np.exp(parameters[self.groups])), targets, variances, slopes=slopes)

    def fitted(self, points: Floats, targets: Floats, start: Floats, slopes: Floats | None = None) -> Floats:
        """Parameters that are more probable than ``start``. Call it again with them to come closer to the best."""
        found = minimize(
            lambda steps: self._loss(points, targets, steps * self.spreads, slopes),
            start / self.spreads,
            method="L-BFGS-B",
            jac=True,
            bounds=self.limits / self.spreads[:, None],
            options={"maxfun": FIT_EVALUATIONS, "gtol": 0.05, "ftol": 1e-4},
        )
        parameters: Floats = found.x * self.spreads
        return parameters if np.isfinite(parameters).all() else start

    def _loss(self, points: Floats, targets: Floats, parameters: Floats, slopes: Floats | None) -> tuple[float, Floats]:
        """The negative logarithm of the posterior density, and its gradient in units of the priors' spreads."""
        process = self.process(points, targets, parameters, slopes)
        kernels, weights, surprises = process.kernels, process.weights, (parameters - self.usual) / self.spreads
        loss = len(points) * math.log(process.scale) + process.log_determinant + surprises @ surprises
        sensitivity = process.inverse() - np.outer(weights, weights / process.scale)
        by_noise, d = sensitivity.trace() * process.variances[-1] / 2, kernels.distances(points)
        sensitivity *= (1 + d) * np.exp(-d)
        scaled = kernels.scaled
        by_column = (sensitivity.sum(axis=1) @ scaled**2 - (sensitivity @ scaled * scaled).sum(axis=0)) / 3
        gradient = np.append(np.bincount(self.groups, by_column), by_noise) * self.spreads + surprises
        return loss / 2 - (0.0 if slopes is None else slopes[process.row].sum()), gradient
