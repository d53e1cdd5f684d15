"""The logarithm of the expected improvement under constraints, and the search for its maximum."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

from mlcc_ray._support.types import Floats
from mlcc_ray.layers.model.encoding import Encoding
from mlcc_ray.layers.shared.gaussian_process import GaussianProcess

UNIFORM, NEARBY = 200, 300
"""The first candidates are so many random points, and so many neighbours of the best evaluated ones."""
NEARBY_DEVIATIONS = (-2.3, -0.5)
"""The range of the decimal logarithm of those neighbours' distance, as a share of the box."""
REFINEMENTS = (0.1, 0.04, 0.015, 0.005)
"""Each later round draws neighbours of the best candidates at about such a distance."""
REFINED, PARENTS = 100, 4
"""It draws this many, from that many candidates."""


class Requirement(NamedTuple):
    """A process whose value should lie within limits: that of a constraint, or of whether a point gives a value."""

    process: GaussianProcess
    lower: float
    upper: float


def log_expected_improvement(gains: Floats, deviations: Floats) -> Floats:
    """For normal gains with these means. It stays finite far into the tail, as in Ament et al. (2023)."""
    z = (gains / deviations).clip(-1e6, 1e6)
    below, log_density = np.minimum(z, 0), -(z**2 + math.log(2 * math.pi)) / 2
    tail = log_density + np.log((1 + below * math.sqrt(math.pi / 2) * erfcx(-below / math.sqrt(2))).clip(min=1e-16))
    return np.log(deviations) + np.where(z < 0, tail, np.log((z * ndtr(z) + np.exp(log_density)).clip(min=1e-300)))


def log_chance(requirement: Requirement, points: Floats) -> Floats:
    """The logarithm of the probability that each point meets the requirement."""
    means, deviations = requirement.process.predict_with_deviation(points)
    low, high = (requirement.lower - means) / deviations, (requirement.upper - means) / deviations
    near, far = (
        log_ndtr(np.minimum(high, -low)),
        log_ndtr(np.minimum(low, -high)),
    )  # The smaller tails keep their digits.
    chances: Floats = near + np.log((-np.expm1(far - near)).clip(min=1e-12))
    return chances


class Acquisition(NamedTuple):
    """What a point promises: its expected improvement on ``best`` times its chance of meeting all requirements."""

    objective: GaussianProcess | None
    """None while no point is feasible."""
    best: float
    requirements: Sequence[Requirement]

    def __call__(self, points: Floats) -> Floats:
        scores = sum((log_chance(own, points) for own in self.requirements), np.zeros(len(points)))
        if self.objective is not None:
            means, deviations = self.objective.predict_with_deviation(points)
            scores += log_expected_improvement(self.best - means, deviations)
        return scores


def maximise(
    score: Callable[[Floats], Floats],
    encoding: Encoding,
    leaders: Floats,
    is_new: Callable[[Floats], bool],
    rng: np.random.Generator,
) -> Floats:
    """The most promising new point as one row, or no row. ``leaders`` are the best evaluated points, best first."""
    centres = leaders[(len(leaders) * rng.random(NEARBY) ** 2).astype(int)]
    nearby = encoding.neighbours(rng, centres, 10 ** rng.uniform(*NEARBY_DEVIATIONS, (NEARBY, 1)))
    points = np.vstack([encoding.uniform(rng, UNIFORM), nearby])
    scores = score(points)
    for deviation in REFINEMENTS:
        parents = points[np.argsort(-scores, kind="stable")[:PARENTS]].repeat(REFINED // PARENTS, axis=0)
        more = encoding.neighbours(rng, parents, deviation * np.exp(rng.normal(0, 0.5, (len(parents), 1))))
        points, scores = np.vstack([points, more]), np.append(scores, score(more))
    return next((points[row][None] for row in np.argsort(-scores, kind="stable") if is_new(points[row])), points[:0])
