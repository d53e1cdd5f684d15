"""The layer that runs descents inside a search."""

from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.checks import whole_number
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import Feedback, Layer, Proposal, Setup, View
from mlcc_ray.core.record import Record
from mlcc_ray.layers.local.descent import Descent
from mlcc_ray.layers.local.integer_moves import WORST_SCORE, IntegerMoves, Score
from mlcc_ray.layers.local.quadratic import distance_outside
from mlcc_ray.layers.local.starts import movable_reals, perturbed_start, random_starts
from mlcc_ray.layers.shared.blas import one_thread

MOST_VARIABLES = 1000
"""If there are more real variables than this, each descent moves a random subset of this size."""
MOST_INTEGERS = 100
"""If there are more integer variables than this, they are left to other layers."""
PATIENCE = 1.5
"""A point that a descent needs counts as failed when each worker has returned this many others in the meantime."""
SHORT_PATIENCE = 0.25
"""For a point that the descent can do without, the limit is this many."""
WAKING_VIOLATION = 0.5
"""While it knows no feasible point, the idle layer wakes for a member with at most this share of its violation."""
WAKING_UNCERTAINTIES, WAKING_SHARE = 30, 1e-11
"""Otherwise it wakes for one that is better by this many uncertainties of the merit plus this share of the value."""
TAGS_PER_ROUND = 2**32
"""A point's tag is its round times this number, plus its row in that round."""


@dataclass
class Local(Layer):
    """Descends from the population's best member by sequential quadratic programming on finite differences.

    On a smooth problem it needs far fewer evaluations than any population, above all under constraints, whose own
    values it uses. It finds only the nearest minimum. On a rough or noisy function it widens its differences, and stops
    when its gains are lost in the noise. Integers and choices stay as they are during a descent. Under constraints, it
    then changes them in the directions that the gradients suggest, and descends from the best of those points.

    Each turn it proposes a whole gradient or some step lengths, however many members it is dealt, and these points
    compete with the best member. After a descent it proposes nothing until another layer has found a clearly better
    point.
    """

    _stored = """
        movable free round descent integer_moves end_noted perturbed descents origin member member_values best_score
        choosing_start points values tags limits weights missing waited record_size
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
        self.movable = movable_reals(setup.lower, setup.upper, setup.discrete)
        """The real variables that are not fixed."""
        self.free = self.movable
        """Those of them that the current descent moves."""
        self.round = 0
        self._reset(constraints=0)

    def _reset(self, constraints: int) -> None:
        setup = self.setup
        self.descent = Descent(max(self.width, setup.workers))
        self.descents = 0
        """How many descents have begun."""
        self.origin = np.full(len(setup.lower), np.nan)
        """The canonical start of the current descent. It gives the variables that are not free their values."""
        self.integer_moves = IntegerMoves(setup)
        self.end_noted = False
        """Whether ``integer_moves`` has been given the end of the last descent."""
        self.perturbed = True
        """Whether the last restart was a perturbation of the best member. At most every other one is."""
        self.member = np.full(len(setup.lower), np.nan)
        """The population's best member when it was last seen, as a canonical point."""
        self.member_values: Floats | None = None
        self.best_score = WORST_SCORE
        """The violation and objective value of the best point that this layer has evaluated or started from."""
        self.points, self.values = np.empty((0, len(setup.lower))), np.empty((0, 1 + constraints))
        """The points of the current round, and their values, which are NaN until they have come back."""
        self.choosing_start = False
        """Whether those points are candidates for the start of the next descent."""

    def propose(self, view: View, targets: Ints) -> Proposal:
        record, nothing = view.record, Proposal(self.points[:0])
        if record is None or not len(self.movable):
            return nothing
        self.tags = np.empty(0, np.int64)
        self.limits, self.weights = (record.limits.lower, record.limits.upper), record.limits.weights
        if self.values.shape[1] != 1 + len(self.weights):  # The constraints are unknown until a point has succeeded.
            self._reset(len(self.weights))
        if len(self.points) and not self._has_waited_enough(record):
            return nothing
        with one_thread(), np.errstate(all="ignore"):
            self._close_round()
            self.points = self._next_round(self._canonical(view.population[view.order[0]]), record)
        count = len(self.points)
        self.round += 1
        self.tags = self.round * TAGS_PER_ROUND + np.arange(count)
        self.values, self.missing = np.full((count, 1 + len(self.weights)), np.nan), np.ones(count, bool)
        self.waited, self.record_size = 0, len(record)
        return Proposal(self.points, np.full(count, view.order[0]))

    def learn(self, feedback: Feedback) -> None:
        """Collect the current round's values. A point that comes too late counts only if it becomes the best member."""
        columns = [column for column in (feedback.objectives, feedback.constraints) if column is not None]
        values, current = np.column_stack(columns), self.tags // TAGS_PER_ROUND == self.round
        rows = self.tags[current] % TAGS_PER_ROUND
        self.missing[rows] = False
        if values.shape[1] == self.values.shape[1]:
            self.values[rows] = values[current]
            if feedback.points is not None:  # Under keep_feasible, a value may be that of another point.
                asked = self.points[rows].clip(self.setup.lower, self.setup.upper)
                self.values[rows[(feedback.points[current] != asked).any(axis=1)]] = np.nan

    def _has_waited_enough(self, record: Record) -> bool:
        """Whether to go on with the values that have come back. Time is counted in results, never by the clock."""
        self.waited += max(1, len(record) - self.record_size)
        self.record_size = len(record)
        delay = (self.waited - len(self.points)) / self.setup.workers
        if not self.missing.any() or delay > PATIENCE:
            return True
        descending = not self.choosing_start and not len(self.integer_moves.points)
        return delay > SHORT_PATIENCE and descending and self.descent.can_go_on_with(~self.missing)

    def _close_round(self) -> None:
        """Pass the round's values to the part that asked for them."""
        if not len(self.points):
            return
        (row, score), earlier = self._best_row(self.values), self.best_score
        self.best_score = min(earlier, score)
        if len(self.integer_moves.points):
            self.integer_moves.tell(self.values)
        elif not self.choosing_start:
            self.descent.tell(self.values)
        elif score[0] < np.inf:
            self._begin_descent(self.points[row], self.values[row], to_beat=earlier)

    def _next_round(self, member: Floats, record: Record) -> Floats:
        """Return the points of the descent, or else those of the integer moves, or else candidates for a restart."""
        descent, moves, self.choosing_start = self.descent, self.integer_moves, False
        if not np.array_equal(member, self.member):
            self.member, self.member_values = member.copy(), self._look_up(member, record)
            if self.member_values is None and not len(descent.points) and not len(moves.points):
                self.choosing_start = True
                return self.member[None]
        if self.member_values is not None and self._is_worth_following(self.member_values):
            self._follow(self.member, self.member_values)
        if not np.isfinite(descent.points).all():  # The square of a length beyond 1e150 overflows.
            descent.points = descent.points[:0]
        if not len(descent.points) and len(self.weights) and 0 < len(moves.integers) <= MOST_INTEGERS:
            self._move_integers()
        if len(moves.points):
            return moves.points
        if len(descent.points):
            points = np.tile(self.origin, (len(descent.points), 1))
            points[:, self.free] = descent.points
            return points
        return self._restart_candidates(member) if self.restarts else self.points[:0]

    def _restart_candidates(self, member: Floats) -> Floats:
        self.choosing_start, box, constrained = True, (self.setup.lower, self.setup.upper), len(self.weights) > 0
        # Without constraints only a restart changes the integers, and a perturbation would mostly keep them.
        may_perturb = self.best_score[0] == 0 and (constrained or not len(self.integer_moves.integers))
        self.perturbed = may_perturb and not self.perturbed
        return perturbed_start(self.rng, box, member) if self.perturbed else random_starts(self.rng, box, constrained)

    def _move_integers(self) -> None:
        """After a descent, move the integers from its end if that is better, or else descend from the next move."""
        moves, model = self.integer_moves, self.descent.model
        if self.descents and not self.end_noted and not model.is_initial:
            self.end_noted, end = True, self.origin.copy()
            end[self.free] = model.x
            score = self._score(model.values)
            moves.note_descent(self._canonical(end), score, self.free, model, self.limits, self.weights)
        if not len(moves.points) and len(moves.starts):
            self._begin_descent(*moves.pop_start(), to_beat=moves.base_score, keep_base=True)

    def _look_up(self, point: Floats, record: Record) -> Floats | None:
        """Return the objective and the constraints at a canonical point, or None if the record has dropped them."""
        setup, first = self.setup, self.movable[0]
        columns = np.arange(len(point)) if setup.variables is None else setup.variables
        rows = np.flatnonzero(record.points[:, columns[first]] == point[first])
        rows = rows[(record.points[rows[:, None], columns] == point).all(axis=1)]
        return np.append(record.values[rows[-1]], record.constraints[rows[-1]]) if len(rows) else None

    def _is_worth_following(self, values: Floats) -> bool:
        """Whether a member with these values is so far ahead that the descent should go on from there."""
        violation, objective = score = self._score(values)
        if not score < self.best_score:
            return False
        if len(self.descent.points):
            return self.descent.is_outpaced_by(values)
        best_violation, best_objective = self.best_score
        if not self.descents or best_violation > 0:
            return violation <= WAKING_VIOLATION * best_violation
        clearly_better = best_objective - WAKING_UNCERTAINTIES * self.descent.step.uncertainty
        return objective < clearly_better - WAKING_SHARE * abs(objective)

    def _follow(self, point: Floats, values: Floats) -> None:
        """Go on from another layer's point. It takes a new descent if it differs in a variable that is held fixed."""
        self.best_score = self._score(values)
        self.integer_moves.points, self.end_noted = self.integer_moves.points[:0], False
        if self.descents and not np.delete(point - self.origin, self.free).any():
            self.descent.jump(point[self.free], values)
        else:
            self._begin_descent(point, values, to_beat=WORST_SCORE)

    def _begin_descent(self, point: Floats, values: Floats, to_beat: Score, keep_base: bool = False) -> None:
        """Start from an evaluated point. With ``keep_base``, the descent competes with the integer moves' base."""
        active = self.movable[self.setup.active(point[None])[0, self.movable]]
        self.free = active if len(active) else self.movable[:1]
        if len(self.free) > MOST_VARIABLES:
            self.free = np.sort(self.rng.choice(self.free, MOST_VARIABLES, replace=False))
        self.origin, self.descents, self.end_noted = self._canonical(point), self.descents + 1, False
        if not keep_base:
            self.integer_moves.base_score = WORST_SCORE
        box = self.setup.lower[self.free], self.setup.upper[self.free]
        self.descent.begin(self.origin[self.free], values, box, self.limits, np.inf if to_beat[0] else to_beat[1])

    def _canonical(self, point: Floats) -> Floats:
        return self.setup.canonical(point[None])[0]

    def _score(self, values: Floats) -> Score:
        return self._best_row(values[None])[1]

    def _best_row(self, values: Floats) -> tuple[int, Score]:
        """Return the row with the best score, and that score. A row that has failed has the worst score."""
        violations = distance_outside(self.limits, values[:, 1:]) @ self.weights
        scores = np.where(np.isfinite(values).all(axis=1), [values[:, 0], violations], np.inf)
        row = int(np.lexsort(scores)[0])
        return row, (float(scores[1, row]), float(scores[0, row]))
