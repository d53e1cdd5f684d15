"""The end of a noisy run, with any algorithm: choose the point that is probably best, and measure it afresh."""

import math
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.incumbent import Estimate
from mlcc_ray.core.ledger import Ledger
from mlcc_ray.core.plan import Stage
from mlcc_ray.core.record import Record
from mlcc_ray.core.settings import most_members
from mlcc_ray.rules.ending import SEARCH, Ending

if TYPE_CHECKING:
    from mlcc_ray.core.search import Search
    from mlcc_ray.core.settings import Settings

SHARE, FEWEST, MOST = 0.05, 10, 400
"""The evaluations for the comparison and the measurement together: a share of the budget, within these limits."""
PER_WORKER = 4
"""The limits are raised to this many for each worker."""
MODEL_SHARE, MODEL_MEASUREMENTS = 0.1, 4
"""If a model chooses the winner, the measurement gets this share of the budget: at least so many, at most `FEWEST`."""
HANDICAPS = np.array([0.0, 1.5, 2.0])
"""Standard errors by which each of a search's finalists must lead. An average is likelier to be good than a draw."""
RECENT, NEAR_TARGET = 30, 2 / 3
"""The search pauses for a measurement when this share of so many of its latest values meet the target."""
COMPARE, MEASURE = "heat", "measure"
"""The phases after the search, under the names that checkpoints have for them."""


@runtime_checkable
class Chooser(Protocol):
    """A plan with a model of all evaluations, which spares a small budget the comparison of finalists."""

    def can_choose(self, settings: "Settings") -> bool: ...

    def probably_best(self, search: "Search") -> Floats | None: ...


class NoisyFinalSelection(Ending):
    """Keeps the last evaluations to compare finalists and then to measure the winner.

    It does the same earlier if the search seems to have reached a target, and goes on if the measurement says no.
    The best two searches send three finalists each: the centre of the better half of their last quarter, the same of
    their last twentieth, and their luckiest late point. The measurement plays no part in the choice, so it is unbiased.
    If the inner plan is a `Chooser`, its model takes the place of the comparison.
    """

    _stored = "first_id finalists levels winner"

    def start(self, settings: "Settings") -> None:
        super().start(settings)
        self.first_id = 0
        """The id of the current search's first evaluation."""
        self.finalists = np.empty((0, len(HANDICAPS), settings.dim))
        self.levels = np.empty((0, 2))
        """The usual violation and value late in each of their searches."""
        self.winner = np.empty(0)

    @property
    def kept(self) -> int:
        budget = self.settings.max_evals
        wanted = max(min(round(SHARE * budget), MOST), FEWEST, PER_WORKER * self.settings.workers)
        if self._chooser() is not None:
            wanted = max(MODEL_MEASUREMENTS, min(round(MODEL_SHARE * budget), FEWEST), self.settings.workers)
        return min(wanted, budget // 3, most_members(self.settings.dim))

    def _chooser(self) -> Chooser | None:
        return self.inner if isinstance(self.inner, Chooser) and self.inner.can_choose(self.settings) else None

    def current(self) -> Stage:
        if self.phase == SEARCH:
            return self.inner.current()
        if self.phase == COMPARE:
            both = min(self.left, self.kept)
            entrants = self.finalists.reshape(-1, self.settings.dim)[: max(1, both // 4)]
            points = np.tile(entrants, (max(1, both // 2 // len(entrants)), 1))
        else:
            points = np.tile(self.winner, (self._measurements(), 1))
        return Stage(len(points), len(points), points=points, awaited=False)

    def _measurements(self) -> int:
        return self.left if self.left <= self.kept else max(1, self.kept // 2)

    def is_over(self, search: "Search") -> bool:
        return self.inner.is_over(search) or self._is_near_target(search.record, self.first_id)

    def _is_near_target(self, record: Record, first_id: int) -> bool:
        if (target := self.settings.target) is None or len(record) < RECENT:
            return False
        meets = record.values[-RECENT:] <= (-target if self.settings.maximize else target)
        meets &= (record.violations[-RECENT:] == 0) & (record.ids[-RECENT:] >= first_id)
        return bool(meets.mean() >= NEAR_TARGET)

    def has_reached(self, target: float, ledger: Ledger) -> bool:
        """One lucky draw is no proof, so only a finished measurement counts."""
        if self.phase != MEASURE or ledger.nfev < self.first_id + self._measurements():
            return False
        values, unusable = _draws(ledger.record, self.first_id, self.winner)
        return unusable <= 0.5 and bool(values.mean() <= ledger.schema.sign * target)

    def advance(self, search: "Search", ledger: Ledger) -> None:
        super().advance(search, ledger)
        record, first_id, self.first_id = ledger.record, self.first_id, ledger.handed_out
        if self.phase == SEARCH and len(late := _late(record, first_id, 4)):
            self._enter(record, late, _late(record, first_id, 20))
        elif self.phase == COMPARE:
            self.winner = self._winner(record, first_id)
        if self.phase == SEARCH:
            is_testing = self._is_near_target(record, first_id)
        else:
            is_testing = self.phase == COMPARE and self.settings.target is not None
        if self.left > self.kept and not is_testing:
            self.phase = SEARCH
            self.inner.advance(search, ledger)
            return
        chooser = self._chooser() if self.phase == SEARCH else None
        if chooser is not None and (best := chooser.probably_best(search)) is not None:
            self.winner, self.phase = best, MEASURE
            return
        if not len(self.finalists):
            self.winner = self.settings.space.rounded(search.whole(search.population.points[:1]))[0]
        self.phase = COMPARE if self.phase != COMPARE and len(self.finalists) else MEASURE

    def _enter(self, record: Record, late: Ints, last: Ints) -> None:
        better, latest = late[: (len(late) + 1) // 2], last[: (len(last) + 1) // 2]
        points = np.array(
            [_centre(record.points[rows]) for rows in (better, latest if len(latest) else better, late[:1])]
        )
        points = self.settings.space.rounded(points.clip(self.settings.space.lower, self.settings.space.upper))
        levels = np.vstack([self.levels, _level(record, late)])
        kept = np.lexsort(levels.T[::-1])[:2]
        self.finalists, self.levels = np.concatenate([self.finalists, points[None]])[kept], levels[kept]

    def _winner(self, record: Record, first_id: int) -> Floats:
        entrants, scores = self.finalists.reshape(-1, self.settings.dim), []
        draws = [_draws(record, first_id, point) for point in entrants]
        if not (record.ids >= first_id).any():  # In an asynchronous run, all draws may still be out.
            return entrants[0]
        variances = [values.var(ddof=1) for values, _ in draws if len(values) > 1]
        noise = float(np.median(variances)) if variances else 0.0
        for (values, unusable), handicap in zip(draws, np.tile(HANDICAPS, len(self.finalists)), strict=True):
            mean = values.mean() + handicap * math.sqrt(2 * noise / len(values)) if len(values) else math.inf
            scores.append((unusable > 0.5, mean))
        best = min(range(len(scores)), key=scores.__getitem__)
        return entrants[len(HANDICAPS) - 1 if scores[best][0] else best]

    def recommend(self, ledger: Ledger) -> Estimate | None:
        """Before the measurement: a late point near the centre of the better ones, with the one value that it had."""
        record = ledger.record
        if self.phase == MEASURE:
            values, unusable = _draws(record, self.first_id, self.winner)
            if len(values) and unusable <= 0.5:
                error = values.std(ddof=1) / math.sqrt(len(values)) if len(values) > 1 else math.nan
                return Estimate(self.winner, float(values.mean()), float(error))
        late = _late(record, self.first_id if self.phase == SEARCH else 0, 4)
        if len(self.levels) and (not len(late) or tuple(self.levels[0]) < _level(record, late)):
            late, centre = _late(record, 0, 1), self.finalists[0, 0]
        else:
            centre = _centre(record.points[late[: (len(late) + 1) // 2]]) if len(late) else np.empty(0)
        if not len(late := late[record.violations[late] == 0]):
            return None
        offsets = abs(record.points[late] - centre)
        row = late[(offsets / offsets.max(axis=0).clip(min=1e-300)).sum(axis=1).argmin()]
        return Estimate(record.points[row].copy(), float(record.values[row]), math.nan)


def _late(record: Record, first_id: int, parts: int) -> Ints:
    """The rows with a value in the last of so many ``parts`` of a search, best first."""
    rows = np.flatnonzero((record.ids >= first_id) & (record.values < np.inf))
    rows = rows[-max(4, len(rows) // parts) :]
    return rows[np.lexsort((record.values[rows], record.violations[rows]))]


def _level(record: Record, late: Ints) -> tuple[float, float]:
    row = late[len(late) // 3]
    return float(record.violations[row]), float(record.values[row])


def _centre(points: Floats) -> Floats:
    return points[0] + (points - points[0]).mean(axis=0)


def _draws(record: Record, first_id: int, point: Floats) -> tuple[Floats, float]:
    """The values that ``point`` has had since ``first_id``, and the share of its draws that were unusable."""
    rows = np.flatnonzero(record.ids >= first_id)
    rows = rows[(record.points[rows] == point).all(axis=1)]
    values = record.values[rows]
    unusable = (values == np.inf) | (record.violations[rows] > 0)
    return values[values < np.inf], float(unusable.mean()) if len(rows) else 1.0
