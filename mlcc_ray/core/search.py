"""One population, from its first points to its last generation."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np

from mlcc_ray._support.checks import whole_number
from mlcc_ray._support.state import Stateful, is_built_in, note_start
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core import guards
from mlcc_ray.core.fused import FusedGenerations, fusible_share
from mlcc_ray.core.layer import Feedback, Setup, View
from mlcc_ray.core.parts import fresh
from mlcc_ray.core.plan import Stage, Subspace
from mlcc_ray.core.population import Population, best_rows, rank
from mlcc_ray.core.protocols import FixedSize
from mlcc_ray.core.ranking import DominanceRanking, Ranking
from mlcc_ray.core.record import Record
from mlcc_ray.core.selection import Contest, judge
from mlcc_ray.core.settings import Settings
from mlcc_ray.core.team import InlineTeam, Team
from mlcc_ray.core.trace import Trace
from mlcc_ray.core.trials import FIRST, SPARE, Trials
from mlcc_ray.space.box import Space, uniform_points

Judged = tuple[Trials, Population]
"""Some trials of one generation, and their results row for row."""
_NO_TRIALS = np.empty(0, np.int64), np.empty(0), np.empty(0, bool), np.empty(0)


class Search(Stateful):
    """Deals a population out to the layers, and lets their trials compete with it."""

    _stored = """
        assignment survival sizing ranking population elite budget spent generation is_inherited
        first_points first_values
    """
    rebuilt = (
        "team", "stage", "record", "setup", "first_seed", "trusted", "least", "readers", "shrinks", "wins", "survivors",
        "fused_share", "fused",
    )  # fmt: skip

    def __init__(self, settings: Settings, stage: Stage, number: int, team: Team, record: Record) -> None:
        algorithm, layers = settings.algorithm, stage.layers or settings.algorithm.layers
        self.team, self.stage, self.record = team, stage, record
        self.assignment = fresh(stage.assignment or algorithm.assignment)
        self.survival = fresh(algorithm.survival)
        self.sizing = fresh(stage.sizing or algorithm.sizing)
        self.ranking = DominanceRanking() if settings.several and stage.weights is None else Ranking()
        self.trusted = all(map(is_built_in, (self.assignment, self.survival, self.sizing)))
        self.least = max(layer.min_population for layer in layers)
        self.readers = [layer.reads_record for layer in layers]
        self.shrinks = type(self.sizing).size is not FixedSize.size

        self.setup = _setup(settings, stage, self.sizing.generations(stage.size, stage.budget))
        seed = np.random.SeedSequence(settings.seed, spawn_key=(0, number) if number else ())
        self.first_seed, own_seed, *layer_seeds = seed.spawn(2 + len(layers))
        self.assignment.start(guards.copied(self.setup), len(layers), np.random.default_rng(own_seed))
        self.survival.start()
        for rule in (self.assignment, self.survival, self.sizing):
            note_start(rule)
        team.call("start", [(one, self.setup, own) for one, own in zip(layers, layer_seeds, strict=True)])

        self.fused_share = 0.0
        """The share of the budget below which generations can be fused."""
        if self.trusted and isinstance(team, InlineTeam) and not (settings.trace or settings.several):
            self.fused_share = fusible_share(layers, self.assignment, self.survival, stage.size * len(self.setup.lower))
        self.fused: FusedGenerations | None = None
        """Runs the generations while nothing calls for the general path."""

        self.population = Population(np.empty((0, len(self.setup.lower))), np.empty(0), None)
        self.elite = self.population.subset(np.empty(0, np.int64))
        self.budget, self.generation = stage.budget, 0
        self.spent = 0
        """The evaluations that have been proposed."""
        self.is_inherited = False
        """Whether the population is from another release, or was judged by what no longer holds. The search ends."""
        self.first_points: Floats | None = None
        """The first population, from when it is proposed until enough of it has been evaluated."""
        self.first_values: Floats | None = None
        """The values of the first population, in the order of its points."""
        self.wins = np.zeros(len(layers), np.int64)
        """The places that each layer's trials took in the latest selection."""
        self.survivors: Ints | None = None
        """The rows that stayed, if the population shrank in the latest selection."""

    @property
    def begun(self) -> bool:
        return len(self.population.values) > 0

    @property
    def can_go_on(self) -> bool:
        has_budget = self.spent < self.budget > self.stage.size
        return has_budget and len(self.population.values) >= self.least and not self.is_inherited

    @property
    def tolerance(self) -> float:
        """The violation up to which a member counts as feasible for now."""
        return self.ranking.tolerance

    def whole(self, points: Floats) -> Floats:
        """Points of this search, with the variables that it leaves alone filled in."""
        return points if self.stage.within is None else self.stage.within.whole(points)

    def first_trials(self) -> Trials:
        """The stage's points, then uniform ones that depend on nothing but the seed, the box and their number."""
        count = min(self.setup.population_size, self.budget)
        points = uniform_points(np.random.default_rng(self.first_seed), count, self.setup.lower, self.setup.upper)
        if self.stage.points is not None:
            points[: len(self.stage.points)] = self.stage.points[: len(points)]
        return Trials.unassigned(FIRST, points, len(self.readers))

    def next_trials(self, awaited: Ints | None, pending: Floats | None = None) -> Trials | None:
        """Every layer's trials, or None if no layer has any more. The arguments are as in `View`."""
        progress, is_usual = self.spent / self.budget, awaited is None and self.population.violations is None
        if progress < self.fused_share and is_usual and (fused := self.fused or self._fuse()):
            self.generation += 1
            return fused.propose(self.generation, progress, self.elite if self.survival.loses_members else None)
        self._unfuse()
        view = self._view(awaited)
        view.pending = pending
        while True:
            if self.trusted:
                assigned = self.assignment.assign(view)
            else:
                assigned = self.assignment.assign(guards.copied(view))
                assigned = guards.assigned(self.assignment, assigned, len(self.readers), len(view.order))
            proposals = self.team.propose(view, assigned, self.readers)
            if any(counts := [*map(len, proposals)]):
                self.generation += 1
                return Trials.proposed(self.generation, proposals, assigned, counts)
            declining = [m for m, own in enumerate(assigned) if len(own)]
            if not declining or not self.assignment.declined(declining):
                return None

    def _fuse(self) -> FusedGenerations | None:
        """A layer that has yet to learn a lesson gets it on the general path."""
        seats = cast(InlineTeam, self.team).seats
        if all(seat.lesson is None for seat in seats):
            layers = [seat.layer for seat in seats]
            self.fused = FusedGenerations(layers, self.assignment, self.survival, self.population, self.wins)
        return self.fused

    def _unfuse(self) -> None:
        if self.fused is not None:
            self.fused.update_layers()
            self.fused = None

    def _view(self, awaited: Ints | None) -> View:
        members, elite, best = self.population, None, None
        if self.survival.loses_members:
            elite, (scores, best) = self.elite.points, self.ranking.scores_of_both(members, self.elite)
        else:
            scores = self.ranking.scores(members)
        (order, ranks), progress = rank(scores), self.spent / self.budget
        return View(
            members.points, scores, order, ranks, self.generation + 1, progress, elite, best, self.record, awaited
        )

    def take_unassigned(self, judged: list[Judged]) -> None:
        """Use the results of points that no layer made: to begin with, or else in place of worse members."""
        spares = [results for trials, results in judged if trials.generation == SPARE and self.stage.within is None]
        firsts = [pair for pair in judged if pair[0].generation == FIRST]
        if self.first_points is None:
            unused = spares + [results for _, results in firsts]
        else:
            unused = self._populate(self.first_points, firsts, spares)
        if unused and self.begun:
            self._adopt(functools.reduce(Population.joined, unused))

    def _populate(self, points: Floats, firsts: list[Judged], spares: list[Population]) -> list[Population]:
        """Begin, with spare points or else failures for the members that are missing. Returns the unused spares."""
        pool = functools.reduce(Population.joined, [*(pair[1] for pair in firsts), *spares, Population.failed(points)])
        rows = [np.arange(len(points)) if own.origins is None else own.origins[:, 1] for own, _ in firsts]
        arrived, failures = np.concatenate([np.empty(0, np.int64), *rows]), len(pool.values) - len(points)
        sources, unused = failures + np.arange(len(points)), np.arange(len(arrived), failures)
        sources[arrived] = np.arange(len(arrived))
        if self.stage.budget > self.stage.size:
            missing = np.flatnonzero(sources >= failures)[: len(unused)]
            sources[missing], unused = unused[: len(missing)], unused[len(missing) :]
        self.population = members = pool.subset(sources)
        self.first_points, self.first_values, members.constraints = None, members.values.copy(), None
        self.ranking.begin(members)
        if self.survival.loses_members:
            self.elite, self.population = (self.ranking.leaders(members, len(points)) for _ in range(2))
        return [pool.subset(unused)] if len(unused) else []

    def _adopt(self, latecomers: Population) -> None:
        """Let points replace the worst members, where they are better."""
        old, new = self._scores_beside(latecomers)
        count = min(len(old), len(new))
        rows, picks = rank(old)[0][::-1][:count], rank(new)[0][:count]
        rows, picks = rows[better := new[picks] < old[rows]], picks[better]
        self.population.admit(latecomers, picks, rows)
        if self.survival.loses_members:
            self.elite = self.ranking.leaders(self.elite.joined(latecomers.subset(picks)), len(old))

    def _scores_beside(self, results: Population) -> tuple[Floats, Floats]:
        if results.violations is not None and self.population.violations is None:  # Every point had failed so far.
            for group in (self.population, self.elite):
                group.violations = np.full(len(group.values), np.inf)
        if results.objectives is not None and self.population.objectives is None:
            for group in (self.population, self.elite):
                group.objectives = np.full((len(group.values), results.objectives.shape[1]), np.inf)
        return self.ranking.scores_of_both(self.population, results)

    def compete(self, trials: Trials, results: Population, trace: Trace | None) -> None:
        """Let the layers' trials meet the members. Then teach the assignment, resize, and teach the layers."""
        population, survival, self.survivors = self.population, self.survival, None
        is_last = self.spent >= self.budget or trials.is_cut
        if (fused := self.fused) is not None and fused.trials is trials and results.violations is None and not is_last:
            self._resize(results, fused.select(trials, results.values))
            if self.survivors is not None:
                fused.keep(self.population, self.survivors)
            return
        self._unfuse()
        old, new = self._scores_beside(results)
        contest = judge(old, new, trials.targets, trials.rivals, trials.layers, survival.accept_ties)
        if trace is not None:
            origins = [None if trials.origins is None else trials.origins[own] for own in _slices(trials.counts)]
            trace.note(self.generation, old, new, contest, self.team.call("parameters", [(own,) for own in origins]))
        if self.trusted:
            winners, rows = survival.place(contest)
        else:
            winners, rows = guards.placed(survival, survival.place(guards.copied(contest)), contest)
        replacements = population.renew(results, contest, winners, rows, self.wins)
        self.ranking.update(population, self.spent / self.budget)
        if is_last:  # Nothing follows the last generation.
            return
        self.assignment.update(contest, winners, rows)
        self._resize(results, winners)
        self._teach(trials, results, contest, (*replacements, self.survivors))

    def _resize(self, results: Population, winners: Ints) -> None:
        """Shrink the population if that is due, and bring the elite up to date."""
        if self.shrinks:
            self._shrink()
        if self.survival.loses_members:
            self.elite = self.ranking.merge(self.elite, results, winners, len(self.population.values))

    def _teach(self, trials: Trials, results: Population, contest: Contest, shared: tuple[Any, ...]) -> None:
        targets, values, accepted, gains = trials.targets, contest.values, contest.accepted, contest.gains
        feedbacks, end, idle = [], 0, None
        for count in trials.counts:
            if not count:
                feedbacks.append(idle := idle or Feedback(*_NO_TRIALS, *shared))
                continue
            own = slice(end, end := end + count)
            feedbacks.append(feedback := Feedback(targets[own], values[own], accepted[own], gains[own], *shared))
            if trials.origins is not None:
                feedback.origins = trials.origins[own]
                feedback.moved = trials.moved_rows()[own]
            feedback.points, feedback.objectives = trials.points[own], results.values[own]
            feedback.constraints = None if results.constraints is None else results.constraints[own]
        self.team.learn(feedbacks)

    def _shrink(self) -> None:
        size = self.sizing.size(self.setup.population_size, self.spent / self.budget)
        if size >= len(self.population.values) or len(self.population.values) <= self.least:
            return
        if not self.trusted:
            whole_number(f"{type(self.sizing).__name__}.size", np.ceil(max(size, 0)), 0)
        self.survivors = best_rows(self.ranking.scores(self.population), math.ceil(max(size, self.least)))
        self.population = self.population.subset(self.survivors)
        self.assignment.keep(self.survivors)

    def get_state(self) -> dict[str, Any]:
        """The subspace is stored for readers that lack the plan."""
        if self.fused is not None:
            self.fused.update_layers()
        within = self.stage.within and tuple(self.stage.within)
        return super().get_state() | {"layers": self.team.call("get_state", [()] * len(self.readers)), "within": within}

    def set_state(self, state: dict[str, Any]) -> None:
        """A part or a layer whose state is None stays as it was started."""
        self.fused = None
        own = {name: value for name, value in state.items() if name not in ("layers", "within")}
        started = super().get_state()
        super().set_state({name: started.get(name) if value is None else value for name, value in own.items()})
        self.team.call("set_state", [(layer,) for layer in state["layers"]])


def _slices(counts: list[int]) -> list[slice]:
    return [slice(end - count, end) for count, end in zip(counts, np.cumsum(counts), strict=True)]


def _setup(settings: Settings, stage: Stage, generations: int) -> Setup:
    space, within = settings.space, stage.within
    variables = None if within is None else within.variables
    columns: Any = (*space.search_box(), space.integers, space.discrete)
    lower, upper, integers, discrete = (own if own is None or variables is None else own[variables] for own in columns)
    setup = Setup(lower, upper, stage.size, generations, integers, variables, settings.workers, settings.noisy)
    setup.choices, setup.discrete = tuple(_choices(space, variables)), discrete
    if space.integers is not None or space.parameters is not None:
        setup._canonical = functools.partial(_within, within, space.canonical, exact=settings.skips_repeats)
        setup._active = functools.partial(_within, within, space.active)
    return setup


def _choices(space: Space, variables: Ints | None) -> Iterator[slice]:
    """The columns of the choices that lie whole among ``variables``, counted among those."""
    covered = list(range(len(space.lower))) if variables is None else variables.tolist()
    for own in space.choices:
        columns = list(range(own.start, own.stop))
        if own.start in covered and covered[(start := covered.index(own.start)) :][: len(columns)] == columns:
            yield slice(start, start + len(columns))


def _within(within: Subspace | None, method: Callable[..., Any], points: Floats, **options: Any) -> Any:
    """Apply a method of the space to points that may lack some of its variables."""
    if within is None:
        return method(points, **options)
    return method(within.whole(points), **options)[:, within.variables]
