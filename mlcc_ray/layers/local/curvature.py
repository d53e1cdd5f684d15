"""Operations on the estimate of the Lagrangian's second derivatives."""

import numpy as np
from scipy.linalg import lapack

from mlcc_ray._support.types import Floats


def conjugate_axes(hessian: Floats) -> Floats:
    """A lower triangular matrix A for which ``A @ hessian @ A.T`` is the identity."""
    factor, failed = lapack.dpotrf(hessian, lower=True)
    return np.diag(hessian.diagonal() ** -0.5) if failed else lapack.dtrtri(factor, lower=True)[0]


def updated(hessian: Floats, step: Floats, change: Floats, constrained: bool) -> Floats:
    """BFGS for a step and the gradient's change along it, damped so that it stays positive definite (Powell 1978).

    BFGS is slow to correct a curvature that is too high, so then the whole matrix is scaled down (Al-Baali 1998).
    """
    push = hessian @ step
    expected, seen = float(step @ push), float(step @ change)
    if not (0 < expected < np.inf and np.isfinite(seen)):
        return hessian
    factor = min(max(seen / expected, 0.3), 1.0) if seen > 0 or constrained else 1.0
    push, expected = factor * push, factor * expected
    least = (0.2 if constrained or seen <= 0 else 0.01) * expected
    if seen < least:
        share = (expected - least) / (expected - seen)
        change, seen = share * change + (1 - share) * push, least
    added, removed = change / np.sqrt(seen), push / np.sqrt(expected)
    return _if_sound(factor * hessian + added[:, None] * added - removed[:, None] * removed, hessian)


def stretched(hessian: Floats, steps: Floats, factors: Floats) -> Floats:
    """Multiply the curvature along each row of the lower triangular ``steps`` by its factor."""
    change = lapack.dtrtrs(steps, np.sqrt(factors)[:, None] * steps, lower=True)[0]
    result = change @ hessian @ change.T
    return _if_sound((result + result.T) / 2, hessian)


def _if_sound(new: Floats, old: Floats) -> Floats:
    """``new``, with more weight on its diagonal if rounding has made it indefinite; ``old`` if it is beyond that."""
    if np.isfinite(new).all():
        for ridge in (0, 1e-14, 1e-11, 1e-7, 1e-3):
            repaired = new + np.diag(ridge * new.diagonal()) if ridge else new
            if not lapack.dpotrf(repaired, lower=True)[1]:
                return repaired
    return old
