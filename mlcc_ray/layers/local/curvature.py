"""Operations on the estimate of the Lagrangian's Hessian."""

import numpy as np
from scipy.linalg import lapack

from mlcc_ray._support.types import Floats

LEAST_SELF_SCALING = 0.3
"""One BFGS update multiplies the whole Hessian by no less than this."""
POWELL_DAMPING = 0.2
"""With active constraints or negative curvature, an update keeps this share of the curvature along the step."""
CONVEX_DAMPING = 0.01
"""Otherwise the observed curvature is more reliable, and an update need keep only this share."""
RIDGES = (0, 1e-14, 1e-11, 1e-7, 1e-3)
"""The shares by which the diagonal is raised, one after another, until a Hessian is positive definite."""


def conjugate_axes(hessian: Floats) -> Floats:
    """Return a lower triangular matrix A for which ``A @ hessian @ A.T`` is the identity."""
    factor, failed = lapack.dpotrf(hessian, lower=True)
    return np.diag(hessian.diagonal() ** -0.5) if failed else lapack.dtrtri(factor, lower=True)[0]


def bfgs_update(hessian: Floats, step: Floats, change: Floats, constrained: bool) -> Floats:
    """Return the BFGS update for a step and the gradient's change, damped to stay positive definite (Powell 1978).

    BFGS is slow to correct a curvature that is too high, so then the whole matrix is scaled down (Al-Baali 1998).
    """
    expected_change = hessian @ step
    expected, observed = float(step @ expected_change), float(step @ change)
    if not (0 < expected < np.inf and np.isfinite(observed)):
        return hessian
    factor = min(max(observed / expected, LEAST_SELF_SCALING), 1.0) if observed > 0 or constrained else 1.0
    expected_change, expected = factor * expected_change, factor * expected
    least = (POWELL_DAMPING if constrained or observed <= 0 else CONVEX_DAMPING) * expected
    if observed < least:
        share = (expected - least) / (expected - observed)
        change, observed = share * change + (1 - share) * expected_change, least
    added, removed = change / np.sqrt(observed), expected_change / np.sqrt(expected)
    return _positive_definite(factor * hessian + added[:, None] * added - removed[:, None] * removed, hessian)


def rescale_along(hessian: Floats, steps: Floats, factors: Floats) -> Floats:
    """Multiply the curvature along each row of the lower triangular ``steps`` by its factor."""
    change = lapack.dtrtrs(steps, np.sqrt(factors)[:, None] * steps, lower=True)[0]
    result = change @ hessian @ change.T
    return _positive_definite((result + result.T) / 2, hessian)


def _positive_definite(hessian: Floats, fallback: Floats) -> Floats:
    """Return ``hessian``, with a ridge if rounding has made it indefinite, or ``fallback`` if no ridge helps."""
    if np.isfinite(hessian).all():
        for ridge in RIDGES:
            repaired = hessian + np.diag(ridge * hessian.diagonal()) if ridge else hessian
            if not lapack.dpotrf(repaired, lower=True)[1]:
                return repaired
    return fallback
