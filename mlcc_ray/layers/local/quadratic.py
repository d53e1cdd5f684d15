"""The quadratic programmes that give a descent its steps, solved by non-negative least squares (NNLS)."""

import numpy as np
from scipy.optimize import nnls

from mlcc_ray._support.types import Floats

Range = tuple[Floats, Floats]
"""Lower and upper limits, which may be infinite."""
NNLS_ITERATIONS = 10
"""NNLS gets this many iterations for each row and each column of its system."""
INFEASIBLE_RESIDUAL = 1e-6
"""An NNLS residual below this counts as zero, which means that the limits contradict each other."""


def relative_to(limits: Range, values: Floats) -> Range:
    """Return the limits on a change of ``values`` that keep them within ``limits``."""
    return limits[0] - values, limits[1] - values


def distance_outside(limits: Range, values: Floats) -> Floats:
    """Return `space.limits.misses` of finite values, in less than half its time. Every round needs several."""
    return np.maximum(np.maximum(limits[0] - values, values - limits[1]), 0.0)


def newton_step(
    axes: Floats, gradient: Floats, jacobian: Floats, limits: Range, box: Range
) -> tuple[Floats, Floats] | None:
    """Minimise ``gradient @ d + d @ B @ d / 2`` with ``jacobian @ d`` within ``limits`` and d within ``box``.

    The rows of ``axes`` are conjugate: ``axes @ B @ axes.T`` is the identity. Returns d and the constraints'
    multipliers, positive at an upper limit and negative at a lower one, or None if the limits contradict each other.
    """
    count = len(jacobian)
    rows = np.vstack([jacobian @ axes.T, axes.T])
    found = _project(-axes @ gradient, rows, *np.hstack([limits, box]))
    if found is None:
        return None
    z, multipliers = found
    return _snap_to_bounds(z @ axes, multipliers[count:], box), multipliers[:count]


def restoration_step(scale: Floats, jacobian: Floats, limits: Range, box: Range, damping: float) -> Floats | None:
    """Return the step that minimises the sum of the squared misses of limits that cannot all be met.

    ``damping`` is the miss that weighs as much as a step of length ``scale``, as in Levenberg and Marquardt's method.
    """
    count, dim = jacobian.shape
    rows = np.block([[jacobian * scale, damping * np.eye(count)], [np.diag(scale), np.zeros((dim, count))]])
    found = _project(np.zeros(dim + count), rows, *np.hstack([limits, box]))
    return None if found is None else _snap_to_bounds(found[0][:dim] * scale, found[1][count:], box)


def _snap_to_bounds(step: Floats, multipliers: Floats, box: Range) -> Floats:
    """Put each variable whose bound is active exactly on that bound."""
    return np.where(multipliers > 0, box[1], np.where(multipliers < 0, box[0], step.clip(*box)))


def _project(point: Floats, rows: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
    """Return the z nearest to ``point`` with ``lower <= rows @ z <= upper``, and the rows' multipliers.

    This is least-distance programming (Lawson and Hanson 1974, chapter 23). Most limits never matter, so a limit
    enters the working set only when a solution has crossed it, or if z = 0 does not lie strictly inside it.
    """
    count, at = len(rows), rows @ point
    if not np.isfinite(at).all():
        return None
    if ((lower <= at) & (at <= upper)).all():
        return point, np.zeros(count)
    lengths = np.tile(np.linalg.norm(rows, axis=1), 2)
    lengths[lengths == 0] = 1
    normals, floors = np.vstack([rows, -rows]) / lengths[:, None], np.append(lower, -upper) / lengths
    shortfalls = floors - normals @ point
    working, unit = (shortfalls > 0) | (floors >= 0), shortfalls.max()
    if not 0 < unit < np.inf:
        return (point, np.zeros(count)) if unit <= 0 else None
    while True:
        system, right_side = np.vstack([normals[working].T, shortfalls[working] / unit]), np.zeros(len(point) + 1)
        right_side[-1] = 1.0
        try:
            weights, residual = nnls(system, right_side, maxiter=NNLS_ITERATIONS * sum(system.shape))
        except (RuntimeError, ValueError):  # NNLS has cycled, or a number has overflowed.
            return None
        if residual < INFEASIBLE_RESIDUAL:
            return None
        multipliers = np.zeros(2 * count)
        multipliers[working] = weights * unit / residual**2
        z = point + multipliers @ normals
        crossed = ~working & (normals @ z < floors)
        if not crossed.any():
            break
        working |= crossed
    # If the point is far away, the sum above has lost the digits that decide whether a limit is met.
    active = normals[multipliers > 0]
    z += np.linalg.lstsq(active, floors[multipliers > 0] - active @ z)[0]
    multipliers /= lengths
    return z, multipliers[count:] - multipliers[:count]
