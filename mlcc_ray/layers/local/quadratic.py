"""The quadratic programmes that give a descent its steps, solved by non-negative least squares."""

import numpy as np
from scipy.optimize import nnls

from mlcc_ray._support.types import Floats

Range = tuple[Floats, Floats]
"""Lower and upper limits, which may be infinite."""


def less(limits: Range, values: Floats) -> Range:
    """The room that ``values`` leave for a step."""
    return limits[0] - values, limits[1] - values


def newton_step(
    axes: Floats, gradient: Floats, jacobian: Floats, limits: Range, box: Range
) -> tuple[Floats, Floats] | None:
    """Minimise ``gradient @ d + d @ B @ d / 2`` with ``jacobian @ d`` within ``limits`` and d within ``box``.

    The rows of ``axes`` are conjugate: ``axes @ B @ axes.T`` is the identity. Returns d and the constraints'
    multipliers, positive at an upper limit and negative at a lower one, or None if the limits contradict each other.
    """
    count = len(jacobian)
    rows = np.vstack([jacobian @ axes.T, axes.T])
    found = _nearest(-axes @ gradient, rows, *np.hstack([limits, box]))
    if found is None:
        return None
    z, multipliers = found
    return _snapped(z @ axes, multipliers[count:], box), multipliers[:count]


def restoring_step(scale: Floats, jacobian: Floats, limits: Range, box: Range, damping: float) -> Floats | None:
    """The elastic step for limits that cannot all be met: it minimises the sum of the squared misses.

    ``damping`` is the miss that weighs as much as a step of length ``scale``, as in Levenberg and Marquardt's method.
    """
    count, dim = jacobian.shape
    rows = np.block([[jacobian * scale, damping * np.eye(count)], [np.diag(scale), np.zeros((dim, count))]])
    found = _nearest(np.zeros(dim + count), rows, *np.hstack([limits, box]))
    return None if found is None else _snapped(found[0][:dim] * scale, found[1][count:], box)


def _snapped(step: Floats, multipliers: Floats, box: Range) -> Floats:
    """Put a variable that a bound holds back exactly on that bound."""
    return np.where(multipliers > 0, box[1], np.where(multipliers < 0, box[0], step.clip(*box)))


def _nearest(point: Floats, rows: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats] | None:
    """The z nearest to ``point`` with ``lower <= rows @ z <= upper``, and the rows' multipliers.

    This is least-distance programming (Lawson and Hanson 1974, chapter 23). Most limits never matter, so each enters
    only when a solution has crossed it, or if it is met exactly at z = 0.
    """
    count, at = len(rows), rows @ point
    if not np.isfinite(at).all():
        return None
    if ((lower <= at) & (at <= upper)).all():
        return point, np.zeros(count)
    lengths = np.tile(np.linalg.norm(rows, axis=1), 2)
    lengths[lengths == 0] = 1
    normals, floors = np.vstack([rows, -rows]) / lengths[:, None], np.append(lower, -upper) / lengths
    needs = floors - normals @ point
    taken, unit = (needs > 0) | (floors >= 0), needs.max()
    if not 0 < unit < np.inf:
        return (point, np.zeros(count)) if unit <= 0 else None
    while True:
        system = np.vstack([normals[taken].T, needs[taken] / unit])
        try:
            weights, residual = nnls(system, np.append(np.zeros(len(point)), 1.0), maxiter=10 * sum(system.shape))
        except (RuntimeError, ValueError):  # It has cycled, or a number has overflowed.
            return None
        if residual < 1e-6:
            return None
        forces = np.zeros(2 * count)
        forces[taken] = weights * unit / residual**2
        z = point + forces @ normals
        crossed = ~taken & (normals @ z < floors)
        if not crossed.any():
            break
        taken |= crossed
    # If the point is far away, the sum above has lost the digits that decide whether a limit is met.
    active = normals[forces > 0]
    z += np.linalg.lstsq(active, floors[forces > 0] - active @ z)[0]
    forces /= lengths
    return z, forces[count:] - forces[:count]
