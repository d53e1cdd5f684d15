"""The layer that runs descents inside a search."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.checks import whole_number
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import Feedback, Layer, Proposal, Setup, View
from mlcc_ray.core.record import Record
from mlcc_ray.layers.local.descent import Descent
from mlcc_ray.layers.local.leap import NOWHERE, Leap, Standing
from mlcc_ray.layers.local.starts import candidates, hop
from mlcc_ray.layers.shared.blas import one_thread

MOST_VARIABLES = 1000
"""Of more than this many, each descent moves a random choice."""
MOST_INTEGERS = 100
"""More than this many are left to other layers."""
PATIENCE = 1.5
"""A point that a descent needs counts as failed when each worker has returned this many others in the meantime."""


@dataclass
class Local(Layer):
    """Descends from the population's best member by sequential quadratic programming on finite differences.

    On a smooth problem it needs far fewer evaluations than any population, above all under constraints, whose own
    values it uses. It finds only the nearest minimum. On a rough or noisy function it widens its differences, and stops
    when its gains are lost in the noise. Integers stay as they are during a descent. Under constraints, it then
    tries the other integers that its slopes speak for, and descends from the best of those.

    Each turn it proposes a whole gradient or some step lengths, however many members it is dealt, and these points
    meet the best member. After a descent it proposes nothing until another layer has found a clearly better point.
    """

    _stored = """
        movable free round descent leap reviewed hopped descents origin member member_values best choosing points
        results tags limits weights missing waited recorded
    """
    label = "local"
    min_population = 1
    reads_record = True
    per_trial = ("tags",)

    restarts: bool = False
    """Begin again instead of waiting: at a random point and near the best member, in turns."""
    width: int = 1
    """How many points to treat as costing no more time than one; at least the run's ``workers``. More than 1 takes
    fewer rounds and more evaluations."""

    def __post_init__(self, *_: object) -> None:
        super().__post_init__()
        whole_number("width", self.width, 1)

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        movable = setup.upper - setup.lower > 1e-14 * np.abs(setup.lower) + 1e-90
        self.movable = np.flatnonzero(movable if setup.integers is None else movable & ~setup.integers)
        self.free, self.round = self.movable, 0
        self._forget(0)

    def _forget(self, constraints: int) -> None:
        setup = self.setup
        self.descent = Descent(max(self.width, setup.workers))
        self.leap = Leap(setup.integers, (setup.lower, setup.upper))
        self.reviewed = False
        """Whether the leap has seen the end of the last descent."""
        self.hopped = True
        """Whether the last new start was near the best member. Every other one is."""
        self.descents = 0
        """How many have begun."""
        self.origin = self.member = np.full(len(setup.lower), np.nan)
        """The point that gives the variables which are not free their values, and the last best member."""
        self.member_values: Floats | None = None
        self.best = NOWHERE
        """The violation and objective of the best point that it has evaluated or begun from."""
        self.choosing = False
        self.points, self.results = np.empty((0, len(setup.lower))), np.empty((0, 1 + constraints))
        """The round that is out, and the values that have come back. If ``choosing``, these are possible starts."""

    def propose(self, view: View, targets: Ints) -> Proposal:
        record, nothing = view.record, Proposal(self.points[:0])
        if record is None or not len(self.movable):
            return nothing
        self.tags = np.empty(0, np.int64)
        self.limits, self.weights = (record.limits.lower, record.limits.upper), record.limits.weights
        if self.results.shape[1] != 1 + len(self.weights):  # Their number is unknown until a point has succeeded.
            self._forget(len(self.weights))
        if len(self.points) and not self._is_overdue(record):
            return nothing
        with one_thread(), np.errstate(all="ignore"):
            self._close_round()
            self.points = self._next_round(view.population[view.order[0]], record)
        count = len(self.points)
        self.round += 1
        self.tags = (self.round << 32) + np.arange(count)
        self.results, self.missing = np.full((count, 1 + len(self.weights)), np.nan), np.ones(count, bool)
        self.waited, self.recorded = 0, len(record)
        return Proposal(self.points, np.full(count, view.order[0]))

    def learn(self, feedback: Feedback) -> None:
        """Collect values. One that comes after its round is over still counts if it becomes the best member."""
        columns = [column for column in (feedback.objectives, feedback.constraints) if column is not None]
        values, current = np.column_stack(columns), self.tags >> 32 == self.round
        rows = self.tags[current] & 0xFFFFFFFF
        self.missing[rows] = False
        if values.shape[1] == self.results.shape[1]:
            self.results[rows] = values[current]

    def _is_overdue(self, record: Record) -> bool:
        """Whether to go on with what has come back. Time is told by the run's other results, never by the clock."""
        self.waited += max(1, len(record) - self.recorded)
        self.recorded = len(record)
        late = (self.waited - len(self.points)) / self.setup.workers
        if not self.missing.any() or late > PATIENCE:
            return True
        descending = not self.choosing and not len(self.leap.points)
        return late > 0.25 and descending and self.descent.can_do_with(~self.missing)

    def _close_round(self) -> None:
        if not len(self.points):
            return
        (row, standing), earlier = self._leader(self.results), self.best
        self.best = min(earlier, standing)
        if len(self.leap.points):
            self.leap.tell(self.results)
        elif not self.choosing:
            self.descent.tell(self.results)
        elif standing[0] < np.inf:
            self._begin(self.points[row], self.results[row], to_beat=earlier)

    def _next_round(self, member: Floats, record: Record) -> Floats:
        descent, self.choosing = self.descent, False
        if not np.array_equal(member, self.member):
            self.member, self.member_values = member.copy(), self._look_up(member, record)
            if self.member_values is None and not len(descent.points) and not len(self.leap.points):
                self.choosing = True
                return self.member[None]
        if self.member_values is not None and self._is_worth_following(self.member_values):
            self._follow(self.member, self.member_values)
        if not np.isfinite(descent.points).all():  # Lengths beyond 1e150 have no square.
            descent.points = descent.points[:0]
        if not len(descent.points) and len(self.weights) and 0 < len(self.leap.integers) <= MOST_INTEGERS:
            self._leap()
        if len(self.leap.points):
            return self.leap.points
        if len(descent.points):
            points = np.tile(self.origin, (len(descent.points), 1))
            points[:, self.free] = descent.points
            return points
        if not self.restarts:
            return self.points[:0]
        self.choosing, box = True, (self.setup.lower, self.setup.upper)
        # Where no leap moves the integers, only a new start does, and a hop would mostly keep them.
        self.hopped = not self.hopped and self.best[0] == 0 and bool(len(self.weights) or not len(self.leap.integers))
        return hop(self.rng, box, member) if self.hopped else candidates(self.rng, box, len(self.weights) > 0)

    def _leap(self) -> None:
        """After a descent, move the integers from its end if that has gained, or else descend from the next move."""
        leap, model = self.leap, self.descent.model
        if self.descents and not self.reviewed and not model.fresh:
            self.reviewed, end = True, self.origin.copy()
            end[self.free] = model.x
            leap.review(end, self._leader(model.values[None])[1], self.free, model, self.limits, self.weights)
        if not len(leap.points) and len(leap.starts):
            self._begin(*leap.take(), to_beat=leap.standing, leaping=True)

    def _look_up(self, point: Floats, record: Record) -> Floats | None:
        """A member's own objective and constraints, unless the record has dropped them."""
        setup, first = self.setup, self.movable[0]
        columns = np.arange(len(point)) if setup.variables is None else setup.variables
        point = point if setup.integers is None else np.where(setup.integers, point.round(), point)
        rows = np.flatnonzero(record.points[:, columns[first]] == point[first])
        rows = rows[(record.points[rows[:, None], columns] == point).all(axis=1)]
        return np.append(record.values[rows[-1]], record.constraints[rows[-1]]) if len(rows) else None

    def _is_worth_following(self, values: Floats) -> bool:
        violation, objective = standing = self._leader(values[None])[1]
        if not standing < self.best:
            return False
        if len(self.descent.points):
            return self.descent.is_outrun(values)
        if not self.descents or self.best[0] > 0:
            return violation <= self.best[0] / 2
        return objective < self.best[1] - 30 * self.descent.course.blur - 1e-11 * abs(objective)

    def _follow(self, point: Floats, values: Floats) -> None:
        self.best = self._leader(values[None])[1]
        self.leap.points, self.reviewed = self.leap.points[:0], False
        held = np.abs(np.delete(point - self.origin, self.free))
        if self.descents and not held.any():
            self.descent.jump(point[self.free], values)
        else:
            self._begin(point, values, to_beat=NOWHERE)

    def _begin(self, point: Floats, values: Floats, to_beat: Standing, leaping: bool = False) -> None:
        if len(self.movable) > MOST_VARIABLES:
            self.free = np.sort(self.rng.choice(self.movable, MOST_VARIABLES, replace=False))
        self.origin, self.descents, self.reviewed = point, self.descents + 1, False
        if not leaping:
            self.leap.standing = NOWHERE
        box = self.setup.lower[self.free], self.setup.upper[self.free]
        self.descent.begin(point[self.free], values, box, self.limits, np.inf if to_beat[0] else to_beat[1])

    def _leader(self, values: Floats) -> tuple[int, Standing]:
        """The row that is best by violation and then objective, and those two; infinite if all rows have failed."""
        lower, upper = self.limits
        violations = np.maximum(np.maximum(lower - values[:, 1:], values[:, 1:] - upper), 0.0) @ self.weights
        scores = np.where(np.isfinite(values).all(axis=1), [values[:, 0], violations], np.inf)
        row = int(np.lexsort(scores)[0])
        return row, (float(scores[1, row]), float(scores[0, row]))
