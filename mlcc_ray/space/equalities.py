"""Judging an equality by the size that it has near a point, which does not depend on the width of the box."""

import numpy as np

from mlcc_ray._support.types import Floats

ACCEPTED = 3e-4
"""A point that misses an equality by more than this share of its size does not meet it."""
TIGHTENED = 1e-5
"""The tolerance then becomes this share."""
RESOLUTION = 1e-17
"""The tolerance never asks for a variable to be placed more finely than this share of its range."""
THROUGH_ORIGIN = 1e-3
"""An equality has no constant term if that would be less than this share of its other terms."""


def tighter_tolerance(x: Floats, offset: float, points: Floats, offsets: Floats, widths: Floats) -> float | None:
    """A tolerance that excludes ``x``, if the equality is plainly not met there.

    ``offset`` is the equality's value at ``x`` less its limit, and ``offsets`` is the same at other ``points``. Its
    size is the sum of its terms, as far as a linear fit near ``x`` shows them. An equality without a constant term,
    such as ``a = b``, has no size of its own near the origin, and so keeps the tolerance that the box gave it.
    """
    steps, changes = points - x, offsets - offset
    nearby = abs(changes[(abs(steps) <= abs(x) / 2).all(axis=1)]).max(initial=0.0)
    if abs(offset) <= ACCEPTED * nearby or (slopes := _slopes(steps, changes)) is None:
        return None
    terms, finest = float(abs(slopes) @ abs(x)), RESOLUTION * float(abs(slopes) @ widths)
    size = max(terms, nearby, abs(offset))
    if abs(offset) <= max(ACCEPTED * size, 10 * finest) or abs(offset - slopes @ x) <= THROUGH_ORIGIN * terms:
        return None
    return max(TIGHTENED * size, finest)


def _slopes(steps: Floats, changes: Floats) -> Floats | None:
    """A least-squares gradient from the shortest steps. None if there are too few."""
    scales = np.median(abs(steps), axis=0) if len(steps) else np.zeros(steps.shape[1])
    scales = np.where(scales > 0, scales, abs(steps).max(axis=0, initial=1e-300))
    lengths = abs(steps / scales).sum(axis=1)
    rows = np.flatnonzero(lengths > 0)
    rows = rows[lengths[rows].argsort()[: 4 * steps.shape[1] + 10]]
    if len(rows) <= np.count_nonzero(steps.any(axis=0)):
        return None
    with np.errstate(all="ignore"):
        directions, rates = steps[rows] / scales / lengths[rows, None], changes[rows] / lengths[rows]
        slopes: Floats = np.linalg.lstsq(directions, rates, rcond=1e-10)[0] / scales
    return slopes if np.isfinite(slopes).all() else None
