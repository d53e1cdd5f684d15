"""The members of a search, and sorting by their scores."""

from typing import Any

import numpy as np

from mlcc_ray._support.copying import copy_into
from mlcc_ray._support.jit import loop
from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.selection import Contest

FEW = 160
"""Up to this many, comparing all pairs is quicker than sorting, as it has no branches."""


class Population(Stateful):
    """Points with their values and, under constraints, violations."""

    _stored = "points values violations objectives"
    rebuilt = ("constraints",)

    def __init__(self, points: Floats, values: Floats, violations: Floats | None, constraints: Any = None) -> None:
        self.points = points
        self.values = values
        self.violations = violations
        self.constraints = constraints
        """Each constraint's own value, for a batch that has just been evaluated."""
        self.objectives: Any = None
        """(n, k) if there are several, all minimised. It may be None while every point has failed."""

    @classmethod
    def failed(cls, points: Floats) -> "Population":
        return cls(points, np.full(len(points), np.inf), None)

    def admit(self, trials: "Population", winners: Ints, rows: Ints) -> None:
        """Put the trials ``winners`` into ``rows``."""
        self.points[rows], self.values[rows] = trials.points[winners], trials.values[winners]
        self._admit_the_rest(trials, winners, rows)

    def _admit_the_rest(self, trials: "Population", winners: Ints, rows: Ints) -> None:
        if self.violations is not None and trials.violations is not None:
            self.violations[rows] = trials.violations[winners]
        if self.objectives is not None and trials.objectives is not None:
            self.objectives[rows] = trials.objectives[winners]

    def renew(self, trials: "Population", contest: Contest, winners: Ints, rows: Ints, wins: Ints) -> tuple[Any, ...]:
        """`admit` a contest's winners, and count each layer's in ``wins``.

        Returns what all layers are told: the rows, the points that left, those that came, their scores and gains.
        """
        count, dim = len(rows), self.points.shape[1]
        told = rows, np.empty((count, dim)), np.empty((count, dim)), np.empty(count), np.empty(count)
        exchange(
            self.points, self.values, trials.points, trials.values, contest.layers, contest.values, contest.gains,
            winners, wins, *told,
        )  # fmt: skip
        self._admit_the_rest(trials, winners, rows)
        return told

    def merged_by_value(self, others: "Population", picks: Ints, count: int) -> "Population":
        """The lowest ``count`` among these members, which are in order, and some ``picks`` of the others."""
        points, values = np.empty((count, self.points.shape[1])), np.empty(count)
        picks = picks[rank(others.values[picks])[0]] if len(picks) > FEW else picks
        room = np.empty((3, len(picks)), np.int64)
        _merge(self.points, self.values, others.points, others.values, picks, room, points, values)
        return Population(points, values, None)

    def subset(self, rows: Ints) -> "Population":
        part = Population(self.points.take(rows, 0), self.values[rows], None)
        if self.violations is not None:
            part.violations = self.violations[rows]
            part.constraints = None if self.constraints is None else self.constraints[rows]
        if self.objectives is not None:
            part.objectives = self.objectives[rows]
        return part

    def joined(self, others: "Population") -> "Population":
        """Both groups in one. If only one has violations or objectives, the other's points have all failed."""
        groups = self, others
        both = Population(np.concatenate([one.points for one in groups]), np.append(self.values, others.values), None)
        if self.violations is not None or others.violations is not None:
            both.violations = np.concatenate(
                [one.values if one.violations is None else one.violations for one in groups]
            )
            both.constraints = None if self.constraints is None else self._stacked(others, "constraints", np.nan)
        if self.objectives is not None or others.objectives is not None:
            both.objectives = self._stacked(others, "objectives", np.inf)
        return both

    def _stacked(self, others: "Population", name: str, filler: float) -> Floats:
        """Both groups' tables of that name, one above the other. Either may be narrower, or None."""
        tables = getattr(self, name), getattr(others, name)
        width = max(table.shape[1] for table in tables if table is not None)
        stacked = np.full((len(self.values) + len(others.values), width), filler)
        for start, table in zip((0, len(self.values)), tables, strict=True):
            if table is not None:
                stacked[start : start + len(table), : table.shape[1]] = table
        return stacked

    def best(self) -> int:
        """The row with the least violation and, among those, the lowest value."""
        if self.violations is None:
            return int(self.values.argmin())
        return _least_violating(self.values, self.violations)


@loop
def _least_violating(values: Floats, violations: Floats) -> int:
    best = 0
    for i in range(len(values)):
        if (violations[i], values[i]) < (violations[best], values[best]):
            best = i
    return best


@loop
def exchange(
    points: Floats, values: Floats, new: Floats, new_values: Floats, layers: Ints, scores: Floats, gains: Floats,
    picks: Ints, wins: Ints, rows: Ints, left: Floats, came: Floats, came_scores: Floats, came_gains: Floats,
) -> None:  # fmt: skip
    for layer in range(len(wins)):
        wins[layer] = 0
    for k in range(len(rows)):
        row, pick = rows[k], picks[k]
        values[row], came_scores[k], came_gains[k] = new_values[pick], scores[pick], gains[pick]
        wins[layers[pick]] += 1
        copy_into(left[k], points[row])
        copy_into(came[k], new[pick])
        copy_into(points[row], new[pick])


@loop
def _merge(
    old: Floats, old_values: Floats, new: Floats, new_values: Floats, picks: Ints, room: Ints, points: Floats,
    values: Floats,
) -> None:  # fmt: skip
    """Fill ``points`` and ``values`` from the sorted old rows and the picked new ones. Ties go to the earlier.

    More than `FEW` picks must be in order already.
    """
    picked, order = room[0].view(np.float64), room[1]
    for k in range(len(picks)):
        picked[k], order[k] = new_values[picks[k]], k
    if len(picks) <= FEW:
        count_places(picked, order, room[2])
    a = b = 0
    for row in range(len(values)):
        if b < len(order) and picked[order[b]] < old_values[a]:
            source, values[row] = new[picks[order[b]]], picked[order[b]]
            b += 1
        else:
            source, values[row] = old[a], old_values[a]
            a += 1
        copy_into(points[row], source)


def best_rows(scores: Floats, count: int) -> Ints:
    """The first ``count`` rows of `rank`'s order, rising."""
    if len(scores) - count > 8:
        return (rank(scores)[1] < count).nonzero()[0]
    _drop_worst(scores, rows := np.empty(len(scores), np.int64), count)
    return rows[:count]


@loop
def _drop_worst(scores: Floats, rows: Ints, count: int) -> None:
    for k in range(len(rows)):
        rows[k] = k
    for size in range(len(rows), count, -1):
        worst, highest = 0, -np.inf
        for k in range(size):
            if scores[rows[k]] >= highest:
                worst, highest = k, scores[rows[k]]
        copy_into(rows[worst:], rows[worst + 1 : size])


def rank(scores: Floats) -> tuple[Ints, Ints]:
    """The rows from best to worst, ties by position, and each row's place in that order."""
    ranks = np.empty(len(scores), np.int64)
    if len(scores) <= FEW:
        count_places(scores, order := np.empty(len(scores), np.int64), ranks)
    else:
        _break_ties(scores, order := scores.argsort(), ranks, np.empty_like(ranks))  # Faster than a stable sort.
    return order, ranks


@loop
def count_places(scores: Floats, order: Ints, ranks: Ints) -> None:
    """A row's place is the number of lower scores, plus that of earlier rows with the same number."""
    for row in range(len(scores)):
        order[row], score, lower = -1, scores[row], 0
        for k in range(len(scores)):
            lower += scores[k] < score
        ranks[row] = lower
    for row in range(len(scores)):
        place = ranks[row]
        while order[place] >= 0:
            place += 1
        ranks[row], order[place] = place, row


@loop
def _break_ties(scores: Floats, order: Ints, ranks: Ints, free: Ints) -> None:
    first = 0
    for place in range(len(order)):
        if scores[order[place]] != scores[order[first]]:
            first = place
        ranks[order[place]] = first
        free[place] = place
    for row in range(len(order)):
        first = ranks[row]
        ranks[row] = free[first]
        order[free[first]] = row
        free[first] += 1
