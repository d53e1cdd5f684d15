"""Dominance, spread and hypervolume. A table has a row for each point and a column for each objective, all minimised.

moocore is loaded on first use, so that a run with one objective does without it.
"""

import numpy as np

from mlcc_ray._support.types import Bools, Floats, Ints

MARGIN = 0.1
"""The reference point of a hypervolume lies this share of the front's range beyond its worst value."""
NEGLIGIBLE = 1e-3
"""A gain of under this share of the loss in another objective, both as shares of their ranges, is no trade-off."""
MOST_EXACT = 3
"""With more objectives, a hypervolume is estimated from `DIRECTIONS` rays."""
DIRECTIONS = 2048


def is_nondominated(table: Floats) -> Bools:
    """Whether no other row is as good in every objective and better in one. Equal rows do not dominate each other."""
    import moocore

    found, rows = np.zeros(len(table), bool), np.arange(len(table))
    if len(table) and table.shape[1] == 2:  # NumPy sorts ten times as fast, and that settles all but ties.
        order = table[:, 0].argsort()
        second = table[:, 1][order]
        rows = order[second <= np.minimum.accumulate(second)]
        if np.diff(table[:, 0][rows]).all() and np.diff(table[:, 1][rows]).all():
            found[rows] = True
            return found
    if len(rows):
        found[rows] = moocore.is_nondominated(table[rows], keep_weakly=True)
    return found


def is_proper(table: Floats) -> Bools:
    """Whether a row is non-dominated, and not only by a gain that is negligible beside what it loses for that.

    Rows that fail this can lie far from the true front, where they would distort its range.
    """
    kept = is_nondominated(table)
    if len(rows := np.flatnonzero(kept)) > table.shape[1]:
        shares = normalised(table[rows])
        kept[rows] = is_nondominated(shares + NEGLIGIBLE * (shares @ np.ones(table.shape[1]))[:, None])
    return kept


def ranks(table: Floats) -> Ints:
    """0 for the non-dominated rows, 1 for those that only these dominate, and so on."""
    import moocore

    found: Ints = moocore.pareto_rank(table).astype(np.int64)
    return found - found.min()


def extent(table: Floats) -> tuple[Floats, Floats]:
    """The best value of each objective, and the range of its values. A range of 0 counts as the value's size."""
    columns = np.ascontiguousarray(table.T)  # NumPy is slow along the long axis of a narrow table.
    ideal = columns.min(axis=1)
    return ideal, np.where((widths := columns.max(axis=1) - ideal) > 0, widths, np.where(ideal != 0, abs(ideal), 1.0))


def normalised(table: Floats) -> Floats:
    ideal, widths = extent(table)
    return (table - ideal) / widths


def reference_point(front: Floats) -> Floats:
    ideal, widths = extent(front)
    return ideal + (1 + MARGIN) * widths


def hypervolume(table: Floats, reference: Floats) -> float:
    """The volume of all that some row dominates and that itself dominates the reference point."""
    import moocore

    if not len(table := table[(table < reference).all(axis=1)]):
        return 0.0
    if table.shape[1] <= MOST_EXACT:
        return float(moocore.hypervolume(table, ref=reference))
    spans = reference - table.min(axis=0)  # The estimate's error would otherwise depend on the units.
    return float(spans.prod() * moocore.hv_approx((table - reference) / spans, 0 * spans, nsamples=DIRECTIONS))


def crowding(table: Floats, groups: Ints) -> Floats:
    """Deb's crowding distance within each group: the gaps between a row's neighbours, and infinity at an end."""
    distances = np.zeros(len(table))
    for column in (table / extent(table[groups == 0])[1]).T:
        order = np.lexsort((column, groups))
        values, own, gaps = column[order], groups[order], np.full(len(table), np.inf)
        gaps[1:-1] = np.where(own[2:] == own[:-2], values[2:] - values[:-2], np.inf)
        distances[order] += gaps
    return distances


def thinned(front: Floats, most: int) -> Ints:
    """Up to so many rows that are spread evenly: the best in each objective, and one from each cell of a grid."""
    if len(front) <= most:
        return np.arange(len(front))
    shares, ends = normalised(front), front.argmin(axis=0)
    if front.shape[1] == 2:  # The front is a curve, so the cells can be equal stretches of it.
        order = shares[:, 0].argsort()
        cells = np.floor((shares[order, 0] - shares[order, 1] + 1) * (most - 2) / 2)
        return np.union1d(ends, order[np.diff(cells, prepend=-1) > 0])
    kept, low, high = ends, 0.0, 12.0
    for _ in range(12):
        cells = np.floor(shares * 2 ** (middle := (low + high) / 2)).astype(np.int64)
        codes = cells @ (2**12 + 1) ** np.arange(front.shape[1])
        rows = np.union1d(ends, np.unique(codes, return_index=True)[1])
        kept, low, high = (rows, middle, high) if len(rows) <= most else (kept, low, middle)
    return np.unique(kept)


def compromise(front: Floats, among: Bools | None = None) -> int:
    """The row whose worst objective, as a share of the front's range, is best.

    Ties go to the best sum and then to the earlier objectives, so that the order of the rows does not matter.
    """
    shares = np.ascontiguousarray(normalised(front).T)
    worst = shares.max(axis=0) if among is None else np.where(among, shares.max(axis=0), np.inf)
    rows = np.flatnonzero(worst == worst.min())
    return int(rows[np.lexsort((*shares[::-1, rows], shares[:, rows].sum(axis=0)))[0]])
