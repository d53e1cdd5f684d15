"""CMA-ES's search distribution, with diagonal acceleration and an active update (Akimoto and Hansen 2020)."""

import functools
import math
from typing import NamedTuple

import numpy as np

from mlcc_ray._types import Floats
from mlcc_ray.core.parts import Stateful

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
    raw = math.log((count + 1) / 2) - np.log(np.arange(1, count + 1))
    better, worse = raw[: count // 2], raw[count // 2 :]
    better, worse = better / better.sum(), worse / -worse.sum()
    effective, effective_worse = 1 / float((better**2).sum()), 1 / float((worse**2).sum())

    def rates(freedom: float) -> Rates:
        one = HASTE / (2 * (freedom / dim + 1) * (dim + 1) ** 0.75 + effective / 2)
        mu = min(1 - one, one * (effective + 1 / effective - 2 + count / (2 * count + 10)))
        active = min(1 + one / mu, 1 + 2 * effective_worse / (effective + 2))
        weights = mu * np.concatenate([better, active * worse])
        return Rates(weights, float(weights.sum()), one, min(1.0, math.sqrt(effective * one) / 2))

    path = (effective + 2) / (dim + effective + 5)
    damping = 1 + path + 2 * max(0.0, math.sqrt((effective - 1) / (dim + 1)) - 1)
    return Constants(better, effective, path, path / damping, rates(dim * (dim + 1) / 2), rates(dim))


class Path(Stateful):
    """A fading sum of the mean's steps."""

    def __init__(self, dim: int) -> None:
        self.sum = np.zeros(dim)
        self.variance = 0.0
        """What each coordinate's variance would be if selection were random."""

    def follow(self, step: Floats, rate: float, strength: float) -> None:
        self.sum = (1 - rate) * self.sum + math.sqrt(rate * (2 - rate) * strength) * step
        self.variance = (1 - rate) ** 2 * self.variance + (rate * (2 - rate) if strength else 0.0)


class Gaussian(Stateful):
    """``x = mean + scales * (z @ root)``, with z standard normal and ``root`` a correlation's root."""

    def __init__(self, dim: int) -> None:
        self.mean, self.scales = np.full(dim, 0.5), np.full(dim, 0.25)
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
            self.scales = points.std(axis=0).clip(NARROWEST, WIDEST)
            if self.full and count > 2 * dim:
                standard = (points - self.mean) / self.scales
                self._decompose(standard.T @ standard / count + 1e-6 * np.eye(dim))

    def steps(self, z: Floats) -> Floats:
        return (z @ self.root if self.full else z) * self.scales

    def whitened(self, step: Floats, slack: float = 1) -> Floats:
        """The sample that gives ``step``, cut to ``slack`` times the length of an unusually long one."""
        z = step / self.scales
        z = z @ self.inverse_root if self.full else z
        limit = slack * (math.sqrt(len(z)) + 2 * len(z) / (len(z) + 2))
        length = math.sqrt(z @ z)
        return z if length <= limit else z * (limit / length)

    def update(self, z: Floats) -> None:
        """Learn from whitened samples, best first."""
        count, dim = z.shape
        c = constants(dim, count)
        shift = c.parents @ z[: count // 2]
        step = self.steps(shift)
        self.mean = self.mean + step

        self.sigma_path.follow(shift, c.sigma_path, c.effective)
        length = float(self.sigma_path.sum @ self.sigma_path.sum)
        strength = c.effective * (length / self.sigma_path.variance / dim < 2 + 4 / (dim + 1))

        squares = z * z
        evening = np.ones(count)  # A bad sample counts by its direction alone, which bounds the active update.
        evening[count // 2 :] = dim / np.maximum(squares[count // 2 :].sum(axis=1), 1e-300)
        self.diagonal_path.follow(step, c.diagonal.path, strength)
        trend = self.whitened(self.diagonal_path.sum, slack=3)
        growth = (c.diagonal.weights * evening) @ squares - c.diagonal.total
        growth += c.diagonal.rank_one * (trend * trend - self.diagonal_path.variance)
        if self.full:
            self.full_path.follow(step, c.full.path, strength)
            trend = self.whitened(self.full_path.sum, slack=3)
            self.change += (z.T * (c.full.weights * evening)) @ z + np.outer(c.full.rank_one * trend, trend)
            self.change.flat[:: dim + 1] -= c.full.total + c.full.rank_one * self.full_path.variance
            self.learned += c.full.rank_one + float(c.full.weights[0] / c.parents[0])
        self.scales = self.scales * np.exp(growth.clip(-2, 2) / (2 * max(1.0, self.elongation - 1)))
        expected = math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))
        factor = math.exp(min(1.0, c.sigma_rate * (length**0.5 / expected - self.sigma_path.variance**0.5)))
        self.scales = (self.scales * factor).clip(NARROWEST, WIDEST)
        for path in (self.full_path, self.diagonal_path):  # These include the step size, but not its limits.
            path.sum = (path.sum * factor).clip(-100 * WIDEST, 100 * WIDEST)
        if self.full and self.learned > RESHAPE_AFTER:
            self._reshape()

    def _reshape(self) -> None:
        """Apply the gathered change, damped if need be so that no variance loses over three quarters."""
        lowest = np.linalg.eigvalsh(self.change)[0]
        change = self.change * (0.75 / max(-lowest, 0.75)) + np.eye(len(self.change))
        self._decompose(self.root @ change @ self.root)
        self.change, self.learned = np.zeros_like(self.change), 0.0

    def _decompose(self, covariance: Floats) -> None:
        """Adopt a covariance that is given in units of ``scales``."""
        deviations = np.sqrt(covariance.diagonal())
        variances, axes = np.linalg.eigh(covariance / np.outer(deviations, deviations))
        lengths = np.sqrt(np.maximum(variances, 1e-15 * variances[-1]))
        self.root, self.inverse_root = (axes * lengths) @ axes.T, (axes / lengths) @ axes.T
        self.scales = self.scales * deviations
        self.elongation = float(lengths[-1] / lengths[0])
