"""The layer that chooses each point by models of all that has been evaluated."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mlcc_ray._support.checks import real_number, whole_number
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.layer import Layer, Proposal, Setup, View
from mlcc_ray.core.record import Record
from mlcc_ray.layers.local.starts import perturbed_start
from mlcc_ray.layers.model.acquisition import Acquisition, Requirement, maximise
from mlcc_ray.layers.model.encoding import Encoding
from mlcc_ray.layers.model.global_model import GlobalModel, modelled_rows, warps
from mlcc_ray.layers.model.trust_region import TrustRegion
from mlcc_ray.layers.shared.blas import one_thread
from mlcc_ray.layers.shared.gaussian_process import GaussianProcess

FEWEST_POINTS = 3
"""The layer draws random points until so many have a value."""
MOST_VARIABLES = 200
"""With more free columns than this, it proposes nothing."""
REFIT_GROWTH = 1.1
"""The length scales are fitted again when the record has grown by this factor."""
LEADERS = 5
"""Candidates are drawn around so many of the best points."""
BRANCH_SHARE, BRANCHES_UNTIL = 0.7, 0.65
"""Conditions split a space into branches with different active parameters. This share of the points, up to that share
of the budget, improve a branch other than the leading one, which may only have been luckier."""
BRANCH_DECAY = 0.35
"""The rank of that branch is geometric, with this probability of stopping at each."""
CONSTRAINT_TREND = 3.0
"""The variance of a constraint's linear term, as a multiple of its Matérn term's."""
MOST_REQUIREMENTS = 12
"""The expected improvement heeds at most so many constraints: those that are missed most often."""


@dataclass
class ModelSearch(Layer):
    """Bayesian optimisation: it fits Gaussian processes to the record, and proposes the point that promises most.

    It models the objective, each constraint and where points fail, and knows integers, choices, conditions and noise.
    Later it also descends from the best point in a trust region, and does so from the start under constraints on
    real variables. Points that are still out count as evaluated, so a batch spreads out.

    It takes some milliseconds for each point, and is meant for budgets of up to a few hundred evaluations.
    """

    _stored = "region parameters fitted_at out step is_start local_turn"
    rebuilt = (*Layer.rebuilt, "encoding", "objective_model", "constraint_model")
    label = "model"
    min_population = 1
    reads_record = True
    per_trial = ()

    width: int = 1
    """The points in a batch of a synchronous run. An asynchronous one gets them one by one."""
    local_from: float = 0.6
    """After this share of the budget the trust region has every other turn, and keeps it while it gains. With 1 it
    works only under constraints. Under noise it never does."""
    warp: bool = True
    """Model a transformation of the values, if that is likelier than the values themselves."""

    def __post_init__(self, *_: object) -> None:
        super().__post_init__()
        whole_number("width", self.width, 1)
        real_number("local_from", self.local_from, 0, 1)

    def start(self, setup: Setup, rng: np.random.Generator) -> None:
        super().start(setup, rng)
        self.encoding = Encoding(setup)
        groups = self.encoding.groups if len(self.encoding.free) else np.zeros(1, np.int64)
        self.objective_model = GlobalModel(groups, self.encoding.dim, setup.noisy)
        self.constraint_model = GlobalModel(groups, self.encoding.dim, setup.noisy, CONSTRAINT_TREND)
        self.region = TrustRegion(self.encoding)
        self.parameters, self.fitted_at = np.empty((0, len(self.objective_model.usual))), np.empty(0, np.int64)
        """A row for the objective, for failure and for each constraint, and the record's length at each one's fit."""
        self.out = np.empty((0, len(setup.lower)))
        """The points that have no result yet, whoever proposed them."""
        self.step, self.is_start = self.out, False
        """The trust region's point, as one row or none, and whether that is the start of a new descent."""
        self.local_turn = False

    def propose(self, view: View, targets: Ints) -> Proposal:
        record = view.record
        if record is None or not 0 < len(self.encoding.free) <= MOST_VARIABLES or self.setup.variables is not None:
            return Proposal(self.out[:0])
        seen = {point.tobytes(): row for row, point in enumerate(record.points)}
        self.out = self.out[:0] if view.pending is None else view.pending
        first = len(self.out)
        with one_thread(), np.errstate(all="ignore"):
            self._close_step(record, seen)
            for _ in range(self.width if view.awaited is None else 1):
                self.out = np.vstack([self.out, self._next_point(record, seen, view.progress)])
        points = self.out[first:].copy()
        return Proposal(points, np.full(len(points), view.order[0]))

    def _close_step(self, record: Record, seen: dict[bytes, int]) -> None:
        """Give the trust region its point's result, if that has come."""
        if not len(self.step) or (self.out == self.step).all(axis=1).any():
            return
        row, self.step = seen.get(self.step.tobytes()), self.step[:0]
        if row is None:
            self.region.radius /= 2
        elif not self.is_start:
            self.region.learn(record, row)
            self.local_turn = bool(record.improved[row])
        elif record.values[row] < np.inf:
            self.region.begin(record, row)

    def _next_point(self, record: Record, seen: dict[bytes, int], progress: float) -> Floats:
        """One row, or none if no new point can be found."""
        taken = {point.tobytes() for point in self.out}

        def is_new(point: Floats) -> bool:
            return (key := point.tobytes()) not in taken and (self.setup.noisy or key not in seen)

        order = np.lexsort((record.values, record.violations))
        if np.count_nonzero(record.values < np.inf) >= FEWEST_POINTS:
            try:
                if len(step := self._local_point(record, int(order[0]), progress)) and is_new(step[0]):
                    return step
                return self._global_point(record, order, progress, is_new)
            except np.linalg.LinAlgError:
                self.parameters, self.region.radius = self.parameters[:0], 0.0
        return next((point[None] for point in self.encoding.uniform(self.rng, 100) if is_new(point)), self.out[:0])

    def _global_point(self, record: Record, order: Ints, progress: float, is_new: Callable[[Floats], bool]) -> Floats:
        """The point of the greatest expected improvement: on the best point, or on the best of another branch."""
        patterns = self.setup.active(record.points[order])
        firsts = np.sort(np.unique(np.packbits(patterns, axis=1), axis=0, return_index=True)[1])
        branch = None
        if len(firsts) > 1 and progress < BRANCHES_UNTIL and self.rng.random() < BRANCH_SHARE:
            branch = patterns[firsts[min(self.rng.geometric(BRANCH_DECAY), len(firsts) - 1)]]
            order = order[(patterns == branch).all(axis=1)]
        acquisition = self._acquisition(record, order)

        def score(points: Floats) -> Floats:
            scores = acquisition(self.encoding.encode(points))
            return scores if branch is None else np.where((self.setup.active(points) == branch).all(1), scores, -np.inf)

        return maximise(score, self.encoding, record.points[order[:LEADERS]], is_new, self.rng)

    def _local_point(self, record: Record, best: int, progress: float) -> Floats:
        """The trust region's next point, or no row if it is not its turn."""
        encoding, region, nothing = self.encoding, self.region, self.out[:0]
        if self.setup.noisy or not encoding.is_real.any():
            return nothing
        is_constrained = record.constraints.shape[1] > 0
        leads = is_constrained and encoding.is_real[encoding.free].all()
        if len(self.step):  # Points beside the step improve the next models.
            beside = leads and region.radius
            return encoding.neighbours(self.rng, self.step, np.array(region.radius / 2)) if beside else nothing
        if not leads and not (self.local_turn and (is_constrained or progress >= self.local_from)):
            self.local_turn = True
            return nothing
        is_elsewhere = len(region.centre) == 0 or (not leads and (region.centre != record.points[best]).any())
        if is_elsewhere and record.values[best] < np.inf:
            region.begin(record, best)
        point = region.propose(record) if region.radius else None
        self.is_start = point is None
        if point is not None:
            self.step = self.setup.canonical(point[None])
        elif leads and record.violations[best] == 0 and self.rng.random() < 0.5:
            box = self.setup.lower, self.setup.upper
            self.step = self.setup.canonical(perturbed_start(self.rng, box, record.points[best]))
        elif leads:
            self.step = encoding.uniform(self.rng, 1)
        return self.step

    def _acquisition(self, record: Record, rivals: Ints) -> Acquisition:
        """The objective is modelled on the rows ``rivals``, and the best feasible one of them is to be beaten."""
        if len(self.parameters) != 2 + record.constraints.shape[1]:
            self.parameters = np.tile(self.objective_model.usual, (2 + record.constraints.shape[1], 1))
            self.fitted_at = np.zeros(len(self.parameters), np.int64)
        rows = modelled_rows(record)
        has_value, requirements = record.values[rows] < np.inf, []
        if not has_value.all():
            requirements.append(Requirement(self._process(record, 1, rows, np.where(has_value, -1.0, 1.0)), -np.inf, 0))
        rows = rows[has_value]
        requirements += self._constraints(record, rows)
        if is_branch := len(rivals) < len(record):
            rows = rows[np.isin(rows, rivals)]
        is_feasible = record.violations[rows] == 0
        if not is_feasible.any():
            return Acquisition(None, 0.0, requirements)
        targets, slopes = warps(record.values[rows])
        if is_branch:  # Its length scales start afresh, and so do those of the next model of all branches.
            self.parameters[0], self.fitted_at[0] = self.objective_model.usual, 0
        process = self._process(record, 0, rows, *((targets, slopes) if self.warp else (targets[0],)))
        if is_branch:
            self.fitted_at[0] = 0
        means = process.predict(process.kernels.points)
        best = means[np.append(is_feasible, np.full(len(self.out), not (requirements or is_branch)))].min()
        return Acquisition(process, best, requirements)

    def _constraints(self, record: Record, rows: Ints) -> list[Requirement]:
        """Each constraint is modelled on a scale that is linear near its limit, and logarithmic far from it."""
        values, lower, upper = record.constraints[rows], record.limits.lower, record.limits.upper
        missed, requirements = ((values < lower) | (values > upper)).sum(axis=0), []
        for j in np.argsort(-missed, kind="stable")[: min(np.count_nonzero(missed), MOST_REQUIREMENTS)]:
            own, limit = rows[np.isfinite(values[:, j])], upper[j] if upper[j] < np.inf else lower[j]
            offsets = record.constraints[own, j] - limit
            unit = 3 * float(np.median(abs(offsets))) or float(abs(offsets).max())
            process = self._process(record, 2 + j, own, np.arcsinh(offsets / unit))
            requirements.append(Requirement(process, *np.arcsinh((np.array([lower[j], upper[j]]) - limit) / unit)))
        return requirements

    def _process(
        self, record: Record, place: int, rows: Ints, targets: Floats, slopes: Floats | None = None
    ) -> GaussianProcess:
        """The process of one quantity. At the points that are out, it is given its own predictions as values."""
        model = self.objective_model if place < 2 else self.constraint_model
        points = self.encoding.encode(record.points[rows])
        if len(record) >= REFIT_GROWTH * self.fitted_at[place]:
            self.parameters[place] = model.fitted(points, targets, self.parameters[place], slopes)
            self.fitted_at[place] = len(record)
        process = model.process(points, targets, self.parameters[place], slopes)
        if not len(self.out):
            return process
        out = self.encoding.encode(self.out)
        targets = np.append(process.targets, process.predict(out))
        believer = model.process(np.vstack([points, out]), targets, self.parameters[place])
        believer.scale = process.scale
        return believer
