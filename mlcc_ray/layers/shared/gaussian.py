"""CMA-ES's search distribution, with diagonal acceleration and an active update (Akimoto and Hansen 2020).

Equation numbers are those of Hansen's tutorial (2016). What the 2020 paper adds is marked "dd-CMA".
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from mlcc_ray._support.jit import loop
from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Floats

LARGEST_FULL_DIM = 200
"""Beyond this the covariance stays diagonal: a full one takes about 50 D^2 evaluations to learn."""
HASTE = 1.5
"""The covariance learns this much faster than the paper's cautious default."""
RESHAPE_AFTER = 0.1
"""The share of the covariance that is relearned between two decompositions."""
NARROWEST, WIDEST = 1e-17, 0.5
"""Limits on a variable's deviation, in a box of width 1."""


class Rates(NamedTuple):
    """Learning rates for one kind of covariance, full or diagonal."""

    weights: Floats
    """Of the ranked samples: positive for the better half, negative for the worse."""
    total: float
    rank_one: float
    path: float


class Constants(NamedTuple):
    parents: Floats
    """The better half's weights in the new mean."""
    effective: float
    """mu_eff, the number of equal parents that those weights are worth."""
    sigma_path: float
    sigma_rate: float
    full: Rates
    diagonal: Rates


@functools.lru_cache(maxsize=256)
def constants(dim: int, count: int) -> Constants:
    """The rates for a generation of ``count`` samples."""
    raw = math.log((count + 1) / 2) - np.log(np.arange(1, count + 1))  # Eq. 49
    better, worse = raw[: count // 2], raw[count // 2 :]
    better, worse = better / better.sum(), worse / -worse.sum()
    effective, effective_worse = 1 / float((better**2).sum()), 1 / float((worse**2).sum())

    def rates(freedom: float) -> Rates:
        # c_1, c_mu and c_c are dd-CMA's, for a covariance with this many degrees of freedom.
        one = HASTE / (2 * (freedom / dim + 1) * (dim + 1) ** 0.75 + effective / 2)
        mu = min(1 - one, one * (effective + 1 / effective - 2 + count / (2 * count + 10)))
        active = min(1 + one / mu, 1 + 2 * effective_worse / (effective + 2))  # Eqs. 50 and 51
        weights = mu * np.concatenate([better, active * worse])  # Eq. 53, times c_mu
        return Rates(weights, float(weights.sum()), one, min(1.0, math.sqrt(effective * one) / 2))

    path = (effective + 2) / (dim + effective + 5)  # Eq. 55, c_sigma
    damping = 1 + path + 2 * max(0.0, math.sqrt((effective - 1) / (dim + 1)) - 1)  # Eq. 55, d_sigma
    return Constants(better, effective, path, path / damping, rates(dim * (dim + 1) / 2), rates(dim))


class Path(Stateful):
    """A fading sum of the mean's steps."""

    _stored = "sum variance"

    def __init__(self, dim: int) -> None:
        self.sum = np.zeros(dim)
        self.variance = 0.0
        """What each coordinate's variance would be if selection were random."""

    def follow(self, step: Floats, rate: float, strength: float) -> None:
        _blend(self.sum, 1 - rate, step, math.sqrt(rate * (2 - rate) * strength))  # Eq. 45
        self.variance = (1 - rate) ** 2 * self.variance + (rate * (2 - rate) if strength else 0.0)


class Gaussian(Stateful):
    """``x = mean + scales * (z @ root)``, with z standard normal and ``root`` a correlation's root."""

    _stored = "mean scales full root inverse_root change learned elongation sigma_path full_path diagonal_path"
    rebuilt = ("widths", "narrowest")

    def __init__(self, dim: int, widths: Floats | None = None, narrowest: Floats | None = None) -> None:
        """By default the box is the unit cube."""
        self.widths = np.ones(dim) if widths is None else widths
        self.narrowest = NARROWEST * self.widths if narrowest is None else narrowest
        self.mean, self.scales = 0.5 * self.widths, 0.25 * self.widths
        self.full = 1 < dim <= LARGEST_FULL_DIM
        side = dim if self.full else 0
        self.root, self.inverse_root = np.eye(side), np.eye(side)
        self.change = np.zeros((side, side))
        self.learned = 0.0
        """The learning rates summed since ``change`` was last applied."""
        self.elongation = 1.0
        self.sigma_path, self.full_path, self.diagonal_path = Path(dim), Path(dim), Path(dim)

    def place(self, points: Floats, uniform: bool) -> None:
        """Centre on ``points`` and, unless they are a ``uniform`` sample, take their spread and shape."""
        count, dim = points.shape
        self.mean = points.mean(axis=0)
        if not uniform:
            self.scales = ((points / self.widths).std(axis=0).clip(max=WIDEST) * self.widths).clip(min=self.narrowest)
            if self.full and count > 2 * dim:
                standard = (points - self.mean) / self.scales
                self._decompose(standard.T @ standard / count + 1e-6 * np.eye(dim))

    def steps(self, z: Floats) -> Floats:
        return self.correlated(z) * self.scales

    def correlated(self, z: Floats) -> Floats:
        return z.dot(self.root) if self.full else z  # For small arrays, dot is much quicker than the operator.

    def whitened(self, step: Floats, slack: float = 1) -> Floats:
        """The sample that gives ``step``, cut to ``slack`` times the length of an unusually long one."""
        z = step / self.scales
        z = z.dot(self.inverse_root) if self.full else z
        limit = slack * (math.sqrt(len(z)) + 2 * len(z) / (len(z) + 2))
        length = math.sqrt(z.dot(z))
        return z if length <= limit else z * (limit / length)

    def update(self, z: Floats) -> None:
        """Learn from whitened samples, best first."""
        count, dim = z.shape
        c = constants(dim, count)
        shift = c.parents @ z[: count // 2]  # Eq. 41
        step = self.steps(shift)
        self.mean = self.mean + step

        self.sigma_path.follow(shift, c.sigma_path, c.effective)
        length = float(self.sigma_path.sum.dot(self.sigma_path.sum))
        strength = c.effective * (length / self.sigma_path.variance / dim < 2 + 4 / (dim + 1))  # h_sigma mu_eff

        self.diagonal_path.follow(step, c.diagonal.path, strength)
        trend = self.whitened(self.diagonal_path.sum, slack=3)
        growth, weighted = np.empty(dim), np.empty((count, dim))
        decay = c.diagonal.total + c.diagonal.rank_one * self.diagonal_path.variance
        _weigh(growth, weighted, z, c.diagonal.weights, c.full.weights, trend, c.diagonal.rank_one, decay)
        if self.full:
            self.full_path.follow(step, c.full.path, strength)
            trend = self.whitened(self.full_path.sum, slack=3)
            decay = c.full.total + c.full.rank_one * self.full_path.variance
            _gather(self.change, weighted.T.dot(z), trend, c.full.rank_one, decay)  # Eq. 47, whitened
            self.learned += c.full.rank_one + c.full.weights.item(0) / c.parents.item(0)
        expected = math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))  # E|N(0, I)|
        factor = math.exp(min(1.0, c.sigma_rate * (length**0.5 / expected - self.sigma_path.variance**0.5)))
        damping = 2 * max(1.0, self.elongation - 1)  # dd-CMA's 2 beta, with a threshold of 2
        paths = self.full_path.sum, self.diagonal_path.sum
        _rescale(self.scales, *paths, growth, damping, factor, self.narrowest, self.widths)
        if self.full and self.learned > RESHAPE_AFTER:
            self._reshape()

    def stretch(self, covariance: Floats) -> None:
        """Take a new shape, which is given as a covariance of the whitened samples."""
        self._decompose(self.root.dot(covariance).dot(self.root))

    def _reshape(self) -> None:
        """Apply the gathered change, damped if need be so that no variance loses over three quarters."""
        small = np.vdot(self.change, self.change) <= 0.75**2  # No eigenvalue exceeds the Frobenius norm.
        lowest = 0.0 if small else np.linalg.eigvalsh(self.change)[0]
        change = self.change * (0.75 / max(-lowest, 0.75))
        change.ravel()[:: len(change) + 1] += 1
        self.stretch(change)
        self.change, self.learned = np.zeros_like(change), 0.0

    def _decompose(self, covariance: Floats) -> None:
        """Adopt a covariance that is given in units of ``scales``."""
        deviations = np.sqrt(covariance.diagonal())
        variances, axes = np.linalg.eigh(covariance / (deviations[:, None] * deviations))
        lengths = np.sqrt(np.maximum(variances, 1e-15 * variances[-1]))
        self.root, self.inverse_root = (axes * lengths).dot(axes.T), (axes / lengths).dot(axes.T)
        self.scales = self.scales * deviations
        self.elongation = float(lengths[-1] / lengths[0])


@loop
def _blend(total: Floats, kept: float, step: Floats, added: float) -> None:
    for j in range(len(total)):
        total[j] = kept * total[j] + added * step[j]


@loop
def _weigh(
    growth: Floats, weighted: Floats, z: Floats, diagonal_weights: Floats, full_weights: Floats, trend: Floats,
    rate: float, decay: float,
) -> None:  # fmt: skip
    """Fill ``growth`` with the weighted squares of the samples and the trend, and ``weighted`` with the samples."""
    count, dim = z.shape
    for j in range(dim):
        growth[j] = 0.0
    for t in range(count):
        evening = 1.0
        if t >= count // 2:  # A bad sample counts by its direction alone, which bounds the active update.
            length = 0.0
            for j in range(dim):
                length += z[t, j] * z[t, j]
            evening = dim / max(length, 1e-300)  # Eq. 46
        diagonal, full = diagonal_weights[t] * evening, full_weights[t] * evening
        for j in range(dim):
            growth[j] += diagonal * z[t, j] * z[t, j]
            weighted[t, j] = full * z[t, j]
    for j in range(dim):
        growth[j] += rate * trend[j] * trend[j] - decay


@loop
def _gather(change: Floats, scatter: Floats, trend: Floats, rate: float, decay: float) -> None:
    for i in range(len(trend)):
        for j in range(len(trend)):
            change[i, j] += scatter[i, j] + rate * trend[i] * trend[j]
        change[i, i] -= decay


@loop
def _rescale(
    scales: Floats, path: Floats, other_path: Floats, growth: Floats, damping: float, factor: float,
    narrowest: Floats, widths: Floats,
) -> None:  # fmt: skip
    """Apply each variable's growth and the step size's ``factor``. The paths follow that, but not its limits."""
    for j in range(len(scales)):
        scale = scales[j] * math.exp(min(max(growth[j], -2.0), 2.0) / damping) * factor
        widest = WIDEST * widths[j]
        scales[j] = min(max(scale, narrowest[j]), widest)
        path[j] = min(max(path[j] * factor, -100 * widest), 100 * widest)
        other_path[j] = min(max(other_path[j] * factor, -100 * widest), 100 * widest)
