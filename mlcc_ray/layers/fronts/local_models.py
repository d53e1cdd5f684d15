"""Steps from points of the front, chosen by local models of the objectives and the constraints."""

import contextlib
from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core import pareto
from mlcc_ray.core.layer import Proposal, View
from mlcc_ray.core.record import Record
from mlcc_ray.layers.fronts.archive import FrontLayer
from mlcc_ray.layers.fronts.interpolation import between
from mlcc_ray.layers.gauss_newton.model import ResidualModel
from mlcc_ray.layers.shared.blas import one_thread
from mlcc_ray.space.limits import misses

POINTS_PER_COEFFICIENT, MOST_POINTS = 1.5, 80
"""A model takes so many of the nearest evaluations for each coefficient of a quadratic, up to the second number."""
LATEST_ROWS = 3000
"""They are sought among so many of the latest rows."""
RADIUS = 0.3
"""The model's unit of length is such that the farthest of them lies at this distance."""
LEVELS = [(2, 1), (5, 1), (6, 2)]
"""Its levels of noise and of cubic terms: for smooth objectives, and for ever rougher ones."""
CANDIDATES, ROUNDS, SURVIVORS = 64, 3, 6
"""The search on the model draws so many candidates in each of so many rounds, near the best few of the last."""
RIVALS = 60
"""A candidate is compared with so many of the nearest points of the front."""
INFEASIBLE = -1e6


@dataclass
class LocalModels(FrontLayer):
    """Models all objectives and constraints near a point of the front, and proposes what should improve it most.

    A candidate's merit is the least by which it would have to get worse in all objectives to be dominated. That rewards
    both a step towards the true front and one into a gap.
    """

    label = "models"

    width: int = 1
    """The fewest points in a batch."""
    per_model: int = 1
    """The points that each model proposes."""

    def propose(self, view: View, targets: Ints) -> Proposal:
        record, found = view.record, [self.points[:0]]
        if record is not None and len(record):
            self.follow(record)
        if record is not None and len(self.points) and (self.setup.upper > self.setup.lower).any():
            with one_thread(), np.errstate(all="ignore"):
                for parent, other in zip(*self.pairs(-(-self.width // self.per_model)), strict=True):
                    with contextlib.suppress(np.linalg.LinAlgError):
                        found.append(self._near(record, parent, other))
        return Proposal(np.vstack(found).clip(self.setup.lower, self.setup.upper))

    def _near(self, record: Record, parent: int, other: int) -> Floats:
        """The best points that a model finds near ``parent``, or between it and its neighbour."""
        setup, free = self.setup, np.flatnonzero(self.setup.upper > self.setup.lower)
        rows, radius = self._training_rows(record, self.points[parent], free)
        if len(rows) <= self.table.shape[1]:  # The model would mix the objectives of so few points.
            return self.points[:0]
        centre, scale = record.points[rows[0]], (setup.upper - setup.lower)[free] * radius / RADIUS
        is_spread = len(self.table) > self.table.shape[1]
        ideal, ranges = pareto.extent(self.table if is_spread else record.objectives[record.values < np.inf][-50:])
        steps = (record.points[rows[1:]] - centre)[:, free] / scale
        model = ResidualModel(steps, (record.objectives[rows] - ideal) / ranges, record.constraints[rows], LEVELS)

        shares = (self.table - ideal) / ranges
        rivals = shares[np.square(shares - shares[parent]).sum(axis=1).argsort(kind="stable")[:RIVALS]]
        own, beside, *box = (np.array([*self.points[[parent, other]], setup.lower, setup.upper]) - centre)[
            :, free
        ] / scale
        reach, candidates = max(RADIUS, float(np.linalg.norm(beside - own))), self._first_candidates(model, own, beside)
        for turn in range(1, ROUNDS + 1):
            moves = candidates - own
            candidates = (own + moves / (np.linalg.norm(moves, axis=1, keepdims=True) / reach).clip(min=1)).clip(*box)
            merits, predicted = self._merits(model, candidates, rivals, record)
            if turn < ROUNDS:
                best = candidates[(-merits).argsort(kind="stable")[: SURVIVORS * self.per_model]]
                candidates = np.vstack([best, self._scattered(best, own), self._descended(model, best[:2])])
        points = np.tile(centre, (self.per_model, 1))
        for point in points:
            point[free] += candidates[row := int(merits.argmax())] * scale
            merits = np.minimum(merits, _lead(predicted, predicted[[row]]))
            merits[row] = -np.inf
        return points[np.isfinite(points).all(axis=1)]

    def _training_rows(self, record: Record, x: Floats, free: Ints) -> tuple[Ints, float]:
        """The rows nearest to ``x``, in that order, and the distance of the last as a share of the box."""
        first, dim = max(0, len(record) - LATEST_ROWS), len(free)
        usable = (record.values[first:] < np.inf) & np.isfinite(record.constraints[first:]).all(axis=1)
        rows = first + np.flatnonzero(usable)
        squares = np.square((record.points[rows] - x)[:, free] / (self.setup.upper - self.setup.lower)[free]).sum(
            axis=1
        )
        count = min(len(rows), MOST_POINTS, round(POINTS_PER_COEFFICIENT * (dim + 1) * (dim + 2) / 2))
        near = np.argpartition(squares, count - 1)[:count] if count else rows
        near = near[np.lexsort((near, squares[near]))]
        return rows[near], float(np.sqrt(squares[near].max(initial=0.0)))

    def _first_candidates(self, model: ResidualModel, own: Floats, beside: Floats) -> Floats:
        """Points along the front, points a difference of two training points away, and steps downhill."""
        rng, count = self.rng, CANDIDATES // 2
        along = between(rng, np.tile(own, (count, 1)), np.tile(beside, (count, 1)), np.ones(len(own)))
        first, second = model.steps[rng.integers(len(model.steps), size=(2, count))]
        around = own + 10 ** rng.uniform(-1.5, 0, (count, 1)) * (first - second)
        return np.vstack([along, around, self._descended(model, np.array([own, (own + beside) / 2]))])

    def _scattered(self, best: Floats, own: Floats) -> Floats:
        """Points around the best candidates, at a fraction of their distance from the parent."""
        bases = best[self.rng.integers(len(best), size=CANDIDATES)]
        spread = np.linalg.norm(bases - own, axis=1) * 10 ** self.rng.uniform(-1.5, -0.3, CANDIDATES)
        return bases + spread[:, None] * self.rng.standard_normal(bases.shape) / np.sqrt(len(own))

    def _descended(self, model: ResidualModel, starts: Floats) -> Floats:
        """Steps of several lengths against the gradients of random weighted sums."""
        rng, count = self.rng, CANDIDATES // 2
        slopes = np.array([model.at(start)[1][:, : model.count] for start in starts])
        slopes /= np.linalg.norm(slopes, axis=1, keepdims=True).clip(min=1e-300)
        chosen = rng.integers(len(starts), size=count)
        directions = np.einsum("ndk,nk->nd", slopes[chosen], rng.dirichlet(np.ones(model.count), count))
        return starts[chosen] - RADIUS * 10 ** rng.uniform(-2, 0.3, (count, 1)) * directions

    def _merits(self, model: ResidualModel, steps: Floats, rivals: Floats, record: Record) -> tuple[Floats, Floats]:
        """Also returns the predicted objectives. A candidate that is expected to be infeasible comes last."""
        values, limits = model.values_at(steps), record.limits
        predicted, constraints = values[:, : model.count], values[:, model.count :]
        merits = _lead(predicted, rivals) if self.is_feasible else np.zeros(len(steps))
        violations = misses(constraints, limits.lower, limits.upper) @ limits.weights
        return np.where(violations > 0, INFEASIBLE - violations, np.nan_to_num(merits, nan=-np.inf)), predicted


def _lead(points: Floats, rivals: Floats) -> Floats:
    """By how much each point could get worse in every objective before a rival dominates it."""
    lead = rivals[:, 0] - points[:, 0, None]
    for j in range(1, points.shape[1]):
        lead = np.maximum(lead, rivals[:, j] - points[:, j, None])
    found: Floats = lead.min(axis=1)
    return found
