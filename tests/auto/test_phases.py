"""Which phase of `auto` follows which, and when a search is over. Searches and the ledger are stand-ins."""

import itertools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import mlcc_ray
from mlcc_ray.auto import phases
from mlcc_ray.auto.portfolio import Portfolio
from mlcc_ray.auto.race import Race
from mlcc_ray.auto.tuning import TUNING
from mlcc_ray.core.population import Population
from mlcc_ray.core.settings import check_settings
from mlcc_ray.layers import CMAES, RDEx
from mlcc_ray.presets import resolve
from mlcc_ray.rules.campaign import GROUPS, PROBE
from mlcc_ray.rules.restarts import CHECK_EVERY

DIM = 4
X0, BEST, MEMBER = np.full(DIM, 2.0), np.full(DIM, 1.0), np.full(DIM, 3.0)
SMALL = TUNING.campaign_per_dim * DIM // 2
MEDIUM = TUNING.long_per_dim * DIM // 2
LONG = TUNING.long_per_dim * DIM * 20


class Record:
    points = np.tile(MEMBER, (20, 1))

    def __len__(self):
        return len(self.points)


class Run:
    """A plan, with a ledger and a current search that the test fills in."""

    def __init__(self, budget, constrained=False, plan=None, **options):
        self.plan, self.constrained = plan or Portfolio(), constrained
        self.plan.start(check_settings([(-5, 5)] * DIM, resolve("auto"), max_evals=budget, seed=0, **options))
        self.ledger = SimpleNamespace(
            x=BEST, fun=100.0, violation=0.0, constrained=constrained, handed_out=0, record=Record()
        )
        self.begin()

    def begin(self):
        self.stage = stage = self.plan.current()
        assert 0 < stage.budget <= self.plan.left
        self.race = stage.assignment
        if isinstance(self.race, Race):
            self.race.start(SimpleNamespace(lower=np.zeros(DIM), workers=1), 3, None)
        members = SimpleNamespace(points=MEMBER[None], violations=np.zeros(1) if self.constrained else None)
        self.search = SimpleNamespace(
            stage=stage,
            budget=stage.budget,
            spent=min(stage.size, stage.budget),
            generation=int(stage.budget > stage.size),
            assignment=stage.assignment,
            population=members,
            first_values=np.ones(stage.size),
            is_inherited=False,
        )

    def end(self, gain=0.0, **search):
        """End the search, by default soon after it began. Returns the phase that follows."""
        vars(self.search).update(search)
        self.ledger.handed_out += self.search.spent
        self.ledger.fun -= gain
        self.plan.advance(self.search, self.ledger)
        self.begin()
        return phases.PHASES[self.plan.phase]

    def is_over(self, spent, **race):
        vars(self.race).update(race)
        self.search.spent = spent
        return self.plan.is_over(self.search)

    def starts_at(self, point):
        return self.stage.points is not None and (self.stage.points == point).all()


def test_every_phase_can_be_found_by_its_stored_name():
    kinds = {kind for kind in vars(phases).values() if isinstance(kind, type) and "name" in vars(kind)}
    assert kinds == set(phases.PHASES.values())


def test_a_start_is_searched_around_and_then_the_whole_box_is():
    run = Run(MEDIUM, x0=X0)
    assert run.stage.budget == run.stage.size
    assert run.end() is phases.NearStart
    assert run.starts_at(X0)
    assert run.end() is phases.GlobalRace
    assert run.stage.points is None


def test_a_start_that_a_random_point_has_beaten_gets_less():
    beaten, leading = Run(SMALL, x0=X0), Run(SMALL, x0=BEST)
    assert beaten.end() is leading.end()
    assert beaten.stage.budget < leading.stage.budget


@pytest.mark.parametrize(
    ("options", "following"),
    [
        ({}, phases.GlobalRace),
        ({"constrained": True}, phases.FirstDescents),
        ({"constrained": True, "noisy": True}, phases.GlobalRace),
        ({"constrained": True, "integrality": [True] * DIM}, phases.LongSearch),
    ],
)
def test_a_start_that_failed_is_passed_over(options, following):
    assert Run(MEDIUM, x0=X0, **options).end(first_values=np.array([np.inf, 1.0])) is following


def test_constraints_end_the_first_race_at_once_for_one_round_of_descents():
    run = Run(MEDIUM, constrained=True)
    assert run.is_over(run.stage.size)
    assert run.end(generation=0) is phases.FirstDescents
    assert run.starts_at(BEST)
    assert run.end(gain=1) is phases.LongSearch
    assert not Run(MEDIUM, constrained=True, plan=Portfolio(descents=False)).is_over(10)


def test_under_constraints_descents_take_most_of_a_small_budget_and_a_later_race_is_not_cut_short():
    run = Run(SMALL, constrained=True, x0=X0)
    assert [run.end(), run.end()] == [phases.NearStart, phases.FirstDescents]
    assert run.stage.budget > SMALL / 2
    assert run.end() is phases.GlobalRace
    assert not run.is_over(10)
    assert run.end() is phases.Descents


@pytest.mark.parametrize(
    ("budget", "options", "following"),
    [
        (MEDIUM, {}, phases.Descents),
        (LONG, {}, phases.LongSearch),
        (MEDIUM, {"plan": Portfolio(descents=False)}, phases.LongSearch),
        (MEDIUM, {"plan": Portfolio(local=False)}, phases.LongSearch),
        (MEDIUM, {"integrality": [True] * DIM}, phases.LongSearch),
        (MEDIUM, {"integrality": [True] * (DIM - 1) + [False]}, phases.Descents),
        (SMALL, {"plan": Portfolio(local=False)}, phases.GlobalRace),
        (LONG, {"noisy": True}, phases.GlobalRace),
    ],
)
def test_what_follows_the_race(budget, options, following):
    assert Run(budget, **options).end() is following


@pytest.mark.parametrize(("budget", "following"), [(SMALL, phases.GlobalRace), (MEDIUM, phases.LongSearch)])
def test_descents_that_gain_nothing_clear_give_way_to_a_search_of_the_whole_box(budget, following):
    run = Run(budget)
    run.end()
    assert run.end(gain=run.ledger.fun * TUNING.value_gain / 2) is following


def test_descents_that_gain_are_repeated_in_shorter_rounds_but_not_for_ever():
    run, budgets = Run(MEDIUM), []
    while run.end(gain=1) is phases.Descents and len(budgets) < 20:
        budgets.append(run.stage.budget)
    assert 1 < len(budgets) < 20
    assert budgets[1] < 0.9 * budgets[0]


def test_a_later_race_has_a_larger_population_and_a_model_that_is_not_led_back_to_the_old_basin():
    run = Run(SMALL, plan=Portfolio(local=False))
    first = run.stage.layers[run.plan.roles.cmaes]
    run.end()
    later = run.stage.layers[run.plan.roles.cmaes]
    assert later.size > first.size
    assert first.recall and not later.recall


def test_a_race_takes_the_whole_budget_unless_a_campaign_could_follow():
    scale = Run(MEDIUM).plan.scale
    tight = scale.learning_evals + scale.campaign_evals - 1
    assert Run(tight).stage.budget == tight
    assert scale.learning_evals <= Run(MEDIUM).stage.budget <= MEDIUM - scale.campaign_evals


@pytest.mark.parametrize(
    ("noisy", "per_dim"), [(False, TUNING.model_max_per_dim), (True, TUNING.noisy_model_max_per_dim)]
)
def test_the_model_is_used_only_up_to_its_budget(noisy, per_dim):
    within, beyond = (Run(per_dim * DIM + more, noisy=noisy) for more in (0, 1))
    assert [run.stage.layers[run.plan.roles.cmaes].model for run in (within, beyond)] == [True, False]


@pytest.mark.parametrize("workers", [1, 8])
def test_cma_es_joins_the_descents_only_to_fill_idle_workers(workers):
    run = Run(MEDIUM, workers=workers)
    assert run.end() is phases.Descents
    assert isinstance(run.stage.assignment, Race) == (workers > 1)


def test_in_a_long_search_the_de_leads_and_cma_es_joins():
    run = Run(LONG, plan=Portfolio(split=False))
    run.end()
    layers, rule = resolve("auto").layers, run.stage.assignment
    assert isinstance(layers[rule.leading], RDEx) and isinstance(layers[rule.joining], CMAES)


@pytest.mark.parametrize(("centre", "over"), [(1.0, True), (1e-12, False)])
def test_a_long_search_ends_when_its_members_agree_in_their_own_digits(centre, over):
    run = Run(LONG, plan=Portfolio(split=False))
    run.end()
    members = Population(centre + 1e-15 * np.eye(DIM), np.arange(DIM, dtype=float), None)
    box = SimpleNamespace(lower=np.full(DIM, -5.0), upper=np.full(DIM, 5.0))
    vars(run.search).update(population=members, setup=box, tolerance=0.0, generation=CHECK_EVERY)
    assert run.plan.is_over(run.search) == over


def test_a_race_ends_when_cma_es_has_long_stopped_gaining_but_only_if_a_campaign_can_follow():
    run = Run(MEDIUM)
    learnt = run.plan.scale.learning_evals + 1
    assert not run.is_over(learnt, since_cmaes_gain=0)
    assert run.is_over(learnt, since_cmaes_gain=learnt)
    assert not run.is_over(learnt - 2)
    assert not run.is_over(MEDIUM - run.plan.scale.campaign_evals + 1)


@pytest.mark.parametrize("budget", [MEDIUM, LONG])
def test_only_on_a_long_budget_does_a_race_end_as_soon_as_it_has_converged(budget):
    run = Run(budget)
    assert not run.is_over(300, since_gain=200, last_gain=1.0, largest_gain=1.0)
    assert not run.is_over(300, since_gain=0, last_gain=1e-300)
    assert run.is_over(300, since_gain=200) == (budget == LONG)


def test_a_race_that_is_stuck_near_the_end_of_a_small_budget_gives_way_to_the_finish():
    run, late = Run(SMALL), SMALL - 2 * TUNING.finish_min_per_dim * DIM
    assert not run.is_over(late, since_gain=0)
    assert not run.is_over(SMALL // 2, since_gain=100)
    assert not run.is_over(SMALL - 1)
    assert not run.is_over(late, last_gain=1e-300, largest_gain=1.0)
    assert run.is_over(late, last_gain=1.0)
    assert run.end() is phases.Finish
    assert run.starts_at(BEST)
    assert run.stage.budget == SMALL - late
    assert run.end() is phases.GlobalRace
    assert not Run(SMALL, plan=Portfolio(model=False)).is_over(late, since_gain=100)


def test_the_campaigns_new_best_points_are_polished_and_nothing_else_is():
    run = Run(LONG, plan=Portfolio(split=False))
    assert [run.end(), run.end(), run.end(gain=1, generation=0)] == [phases.LongSearch] * 3
    assert run.end(gain=1, stage=replace(run.stage, within=object())) is phases.LongSearch
    assert run.end(gain=1) is phases.Polish
    assert run.starts_at(BEST)
    assert not run.stage.layers[run.plan.roles.local].restarts
    assert run.end(gain=1) is phases.LongSearch


def test_a_smaller_violation_is_a_gain():
    run = Run(LONG, constrained=True)
    run.ledger.violation = 2.0
    assert [run.end(), run.end()] == [phases.LongSearch] * 2
    run.ledger.violation = 1.0
    assert run.end(gain=-5) is phases.Polish


@pytest.mark.parametrize("local", [True, False])
def test_the_last_search_of_the_campaign_leaves_something_for_a_polish_and_no_race_follows_it(local):
    run = Run(MEDIUM, plan=Portfolio(local=local, descents=False, split=False))
    run.end()
    assert (run.stage.budget < run.plan.left) == local
    assert run.end(gain=1, spent=run.plan.left - 50) is (phases.Polish if local else phases.LongSearch)
    assert run.end() is phases.LongSearch


@pytest.mark.parametrize("split", [True, False])
def test_the_campaign_begins_by_looking_for_groups(split):
    run = Run(LONG, plan=Portfolio(split=split))
    run.end()
    assert (run.plan.campaign.phase == PROBE) == split


def test_a_round_over_single_variables_that_gains_nothing_is_followed_by_one_with_more_members():
    def size_after(gain):
        run = Run(100 * LONG)
        while run.plan.campaign.phase != GROUPS:
            run.plan.campaign.labels, run.plan.campaign.promising = np.arange(DIM), True
            run.end(first_values=None)
        for _ in range(DIM):
            run.end(gain=gain)
        return run.stage.size

    assert size_after(gain=0) > size_after(gain=1)


@pytest.mark.parametrize("x0", [None, X0])
def test_a_noisy_run_whose_budget_has_grown_goes_on_from_the_measured_point(x0):
    run = Run(MEDIUM, noisy=True, x0=x0)
    run.end()
    assert run.end(generation=0) is phases.NearAnswer
    assert run.starts_at(MEMBER)
    assert run.end() is phases.GlobalRace


@pytest.mark.parametrize("left", [1, SMALL, LONG])
@pytest.mark.parametrize(("noisy", "constrained"), list(itertools.product([False, True], repeat=2)))
def test_a_run_of_another_release_goes_on_from_its_results_and_not_from_its_start(left, noisy, constrained):
    for x0, values in itertools.product([None, X0], [None, np.ones(8)]):
        run = Run(5000 + left, constrained, noisy=noisy, x0=x0)
        run.ledger.handed_out = 5000
        following = run.end(generation=0, spent=0, is_inherited=True, first_values=values)
        if noisy:
            assert following is phases.NearAnswer and run.starts_at(MEMBER)
        elif constrained or left < LONG:
            assert issubclass(following, phases.Descents) and run.starts_at(BEST)
        else:
            assert following is phases.LongSearch


def test_the_description_names_the_release():
    described = {"type": "Portfolio", "options": {"split": False}, "release": mlcc_ray.__version__}
    assert Portfolio(split=False).describe() == described


@pytest.mark.parametrize(("integrality", "expected"), [(False, [True, False]), (np.arange(10) < 2, [True, True])])
def test_in_many_real_variables_the_model_has_a_lower_limit(integrality, expected):
    def uses_model(budget):
        plan = Portfolio()
        plan.start(check_settings([(-5, 5)] * 10, resolve("auto"), max_evals=budget, seed=0, integrality=integrality))
        return plan.uses_model

    assert [uses_model(10 * TUNING.smooth_model_max_per_dim + more) for more in (0, 1)] == expected


@pytest.mark.parametrize(
    ("options", "most"),
    [({}, TUNING.opening_per_dim * DIM), ({"integrality": True}, TUNING.discrete_opening_max_evals)],
)
def test_the_model_layer_opens_only_a_small_budget(options, most):
    assert [Run(most + more, **options).plan.phase for more in (0, 1)] == ["modelling", "race"]
