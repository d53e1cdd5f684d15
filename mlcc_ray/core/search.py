"""One population, from its first points to its last generation."""

import math
from typing import Any

import numpy as np

from mlcc_ray._support.checks import whole_number
from mlcc_ray._support.state import Stateful, is_built_in, note_start
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core import guards
from mlcc_ray.core.batch import Batch, stacked
from mlcc_ray.core.feasibility import starting_tolerance, tolerance_at
from mlcc_ray.core.layer import Feedback, Proposal, Setup, View
from mlcc_ray.core.parts import fresh
from mlcc_ray.core.plan import Stage
from mlcc_ray.core.population import Population, best_rows, rank
from mlcc_ray.core.protocols import FixedSize
from mlcc_ray.core.record import Record
from mlcc_ray.core.selection import Contest, judge
from mlcc_ray.core.settings import Settings
from mlcc_ray.core.team import Team
from mlcc_ray.core.trace import Trace
from mlcc_ray.space.box import uniform_points

_COUNTS = ("budget", "generation", "spent", "first_tolerance", "tolerance", "first_values")


class Search:
    """Deals a population out to the layers, and lets their trials compete with it."""

    def __init__(self, settings: Settings, stage: Stage, number: int, team: Team, record: Record) -> None:
        algorithm, space = settings.algorithm, settings.space
        self.team, self.stage, self.record = team, stage, record
        self.budget = stage.budget
        self.assignment = fresh(stage.assignment or algorithm.assignment)
        self.survival = fresh(algorithm.survival)
        self.sizing = fresh(stage.sizing or algorithm.sizing)
        self.trusted = all(map(is_built_in, (self.assignment, self.survival, self.sizing)))
        layers = stage.layers or algorithm.layers
        self.least = max(layer.min_population for layer in layers)
        self.readers = [layer.reads_record for layer in layers]
        self.lean = [layer._lean and is_built_in(layer) for layer in layers]
        self.wins = np.zeros(len(layers), np.int64)
        """The places that each layer's trials took in the latest generation."""
        self.shrinks = type(self.sizing).size is not FixedSize.size
        self.no_trials = np.empty(0, np.int64), np.empty(0), np.empty(0, bool), np.empty(0)
        self.nothing: list[tuple[Any, ...]] = [()] * len(layers)

        variables = None if stage.within is None else stage.within.variables
        lower, upper, integers = (
            row if row is None or variables is None else row[variables] for row in (*space.search_box(), space.integers)
        )
        generations = self.sizing.generations(stage.size, stage.budget)
        self.setup = Setup(lower, upper, stage.size, generations, integers, variables, settings.workers, settings.noisy)  # type: ignore[arg-type]
        if stage.within is None:
            self.setup._canonical = space.rounded
        seed = np.random.SeedSequence(settings.seed, spawn_key=(0, number) if number else ())
        self.first_seed, own_seed, *layer_seeds = seed.spawn(2 + len(layers))
        self.assignment.start(guards.copied(self.setup), len(layers), np.random.default_rng(own_seed))
        self.survival.start()
        for rule in (self.assignment, self.survival, self.sizing):
            note_start(rule)
        team.call("start", [(one, self.setup, own) for one, own in zip(layers, layer_seeds, strict=True)])

        self.population = Population(np.empty((0, len(self.setup.lower))), np.empty(0), None)
        self.elite = self.population.subset(np.empty(0, np.int64))
        self.first_values: Floats | None = None
        """The values of the first population, in the order of its points."""
        self.generation = 0
        self.spent = 0
        """The evaluations that have been proposed."""
        self.survivors = np.empty(0, np.int64)
        """The rows that stayed when the population last shrank."""
        self.first_tolerance = 0.0
        self.tolerance = 0.0

    @property
    def begun(self) -> bool:
        return len(self.population.values) > 0

    @property
    def can_go_on(self) -> bool:
        return self.spent < self.budget > self.stage.size and len(self.population.values) >= self.least

    def whole(self, points: Floats) -> Floats:
        """Points of this search, with the variables that it leaves alone filled in."""
        return points if self.stage.within is None else self.stage.within.whole(points)

    def first_batch(self) -> Batch:
        """The stage's points, then uniform ones that depend on nothing but the seed, the box and their number."""
        count = min(self.setup.population_size, self.budget)
        points = uniform_points(np.random.default_rng(self.first_seed), count, self.setup.lower, self.setup.upper)
        if self.stage.points is not None:
            points[: len(self.stage.points)] = self.stage.points[: len(points)]
        return Batch(points, np.empty(0, np.int64), [0] * len(self.readers))

    def next_batch(self, awaited: Ints | None) -> Batch | None:
        """Every layer's trials, or None if no layer has any more."""
        view = self._view(awaited)
        while True:
            if self.trusted:
                assigned = self.assignment.assign(view)
            else:
                assigned = self.assignment.assign(guards.copied(view))
                assigned = guards.assigned(self.assignment, assigned, len(self.readers), len(view.order))
            proposals = self.team.propose(view, assigned, self.readers)
            counts = [*map(len, proposals)]
            if any(counts):
                break
            declining = [m for m, own in enumerate(assigned) if len(own)]
            if not declining or not self.assignment.declined(declining):
                return None
        self.generation += 1
        if counts == [*map(len, assigned)] and Proposal not in map(type, proposals):  # One trial for each target.
            return stacked(proposals, assigned, counts)
        points: list[Any] = []
        targets, rivals, challenged = [], [], False
        for m, count in enumerate(counts):
            if not count:
                continue
            proposal, own = proposals[m], assigned[m]
            if type(proposal) is Proposal:
                own = np.full(count, -1) if proposal.targets is None else proposal.targets
                points.append(proposal.points)
                rivals.append(own if proposal.rivals is None else proposal.rivals)
                challenged |= proposal.rivals is not None
            else:
                points.append(proposal)
                rivals.append(own := own if len(own) == count else own.repeat(count // len(own)))
            targets.append(own)
        if len(points) == 1:
            return Batch(points[0], targets[0], counts, rivals[0])
        return Batch(
            np.concatenate(points), np.concatenate(targets), counts, np.concatenate(rivals) if challenged else None
        )

    def _view(self, awaited: Ints | None = None) -> View:
        members, elite, best = self.population, None, None
        if self.survival.loses_members:
            elite, (scores, best) = self.elite.points, members.scores_beside(self.elite, self.tolerance)
        else:
            scores = members.values if members.violations is None else members.scores(self.tolerance)
        (order, ranks), progress = rank(scores), self.spent / self.budget
        return View(
            members.points, scores, order, ranks, self.generation + 1, progress, elite, best, self.record, awaited
        )

    def populate(self, members: Population) -> None:
        """Begin with an evaluated first population."""
        self.first_values = members.values.copy()
        self.population, members.constraints = members, None
        if members.violations is not None:
            self.tolerance = self.first_tolerance = starting_tolerance(members.violations)
        if self.survival.loses_members:
            self.elite = members.leaders(len(members.values), self.tolerance)
            self.population = members.leaders(len(members.values), self.tolerance)

    def adopt(self, latecomers: Population) -> None:
        """Let points that no layer made replace the worst members, where they are better."""
        old, new = self._scores_beside(latecomers)
        count = min(len(old), len(new))
        rows, picks = rank(old)[0][::-1][:count], rank(new)[0][:count]
        rows, picks = rows[better := new[picks] < old[rows]], picks[better]
        self.population.admit(latecomers, picks, rows)
        if self.survival.loses_members:
            self.elite = self.elite.joined(latecomers.subset(picks)).leaders(len(old), self.tolerance)

    def _scores_beside(self, trials: Population) -> tuple[Floats, Floats]:
        if trials.violations is not None and self.population.violations is None:  # Every point had failed so far.
            for group in (self.population, self.elite):
                group.violations = np.full(len(group.values), np.inf)
        return self.population.scores_beside(trials, self.tolerance)

    def compete(self, batch: Batch, layers: Ints, trials: Population, trace: Trace | None) -> None:
        """Let the trials of ``layers`` meet the members. Then teach the assignment, resize, and teach the layers."""
        population, survival = self.population, self.survival
        old, new = (population.values, trials.values) if trials.violations is None else self._scores_beside(trials)
        contest = judge(old, new, batch.targets, batch.rivals, layers, survival.accept_ties)
        if trace is not None:
            origins = np.split(batch.origins, np.cumsum(batch.counts)[:-1]) if batch.origins is not None else None
            parameters = self.team.call("parameters", self.nothing if origins is None else [(own,) for own in origins])
            trace.note(self.generation, old, new, contest, parameters)
        if self.trusted:
            winners, rows = survival.place(contest)
        else:
            winners, rows = guards.placed(survival, survival.place(guards.copied(contest)), contest)
        replacements = population.renew(trials, contest, winners, rows, self.wins)
        if self.first_tolerance and population.violations is not None:
            self.tolerance = tolerance_at(self.first_tolerance, self.spent / self.budget, population.violations)
        if self.spent >= self.budget or batch.is_cut:  # Nothing follows the last generation.
            return
        self.assignment.update(contest, winners, rows)
        survivors = self._shrink() if self.shrinks else None
        if survival.loses_members:
            self.elite = self.elite.with_leaders_of(trials, winners, len(self.population.values), self.tolerance)
        self._teach(batch, trials, contest, (*replacements, survivors))

    def _teach(self, batch: Batch, trials: Population, contest: Contest, shared: tuple[Any, ...]) -> None:
        targets, values, accepted, gains = batch.targets, contest.values, contest.accepted, contest.gains
        feedbacks, end, idle = [], 0, None
        for m, count in enumerate(batch.counts):
            if not count:
                feedbacks.append(idle := idle or Feedback(*self.no_trials, *shared))
                continue
            own = slice(end, end := end + count)
            feedbacks.append(feedback := Feedback(targets[own], values[own], accepted[own], gains[own], *shared))
            if batch.origins is not None:
                feedback.origins = batch.origins[own]
            if not self.lean[m]:
                feedback.points, feedback.objectives = batch.points[own], trials.values[own]
                feedback.constraints = None if trials.constraints is None else trials.constraints[own]
        self.team.learn(feedbacks)

    def _shrink(self) -> Ints | None:
        size = self.sizing.size(self.setup.population_size, self.spent / self.budget)
        if size >= len(self.population.values) or len(self.population.values) <= self.least:
            return None
        if not self.trusted:
            whole_number(f"{type(self.sizing).__name__}.size", np.ceil(max(size, 0)), 0)
        self.survivors = survivors = best_rows(self.population.scores(self.tolerance), math.ceil(max(size, self.least)))
        self.population = self.population.subset(survivors)
        self.assignment.keep(survivors)
        return survivors

    def get_state(self) -> dict[str, Any]:
        state = {name: part.get_state() for name, part in self._parts().items()}
        counts = {name: getattr(self, name) for name in _COUNTS}
        return state | {"counts": counts, "layers": self.team.call("get_state", self.nothing)}

    def set_state(self, state: dict[str, Any]) -> None:
        for name, part in self._parts().items():
            part.set_state(state[name])
        vars(self).update(state["counts"])
        self.team.call("set_state", [(layer,) for layer in state["layers"]])

    def _parts(self) -> dict[str, Stateful]:
        return {name: getattr(self, name) for name in ("population", "elite", "assignment", "survival", "sizing")}
