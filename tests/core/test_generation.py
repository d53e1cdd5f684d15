"""IPLS, RAB and selection, against layers that only record what they are given."""

import numpy as np
import pytest
from asktell import drive

from mlcc_ray import MLCC, Layer, Optimizer
from mlcc_ray.core.population import rank
from mlcc_ray.rules import HDE, IPLS, LinearShrink, OneToOne

SIZE = 20


class Scripted(Layer):
    """Proposes the point (own number, target), so that a test can pick each trial's value."""

    def __init__(self, number, log, per_target=1):
        self.number, self.log, self.per_target = number, log, per_target

    def propose(self, view, targets):
        self.log(self.number, "view", view)
        return [[self.number, target] for target in targets.repeat(self.per_target)]

    def learn(self, feedback):
        self.log(self.number, "feedback", feedback)

    def keep(self, survivors):
        self.log(self.number, "survivors", survivors)


class Stage:
    """A run in which member i starts with the value 100 + i."""

    def __init__(self, layers=2, per_target=1, max_evals=100_000, **rules):
        self.seen = {}
        log = lambda number, kind, what: self.seen.update({(number, kind): what})  # noqa: E731
        algorithm = MLCC([Scripted(number, log, per_target) for number in range(layers)], **rules)
        self.optimizer = Optimizer([(0, SIZE)] * 2, algorithm, population_size=SIZE, max_evals=max_evals, seed=3)
        self.start = self.optimizer.ask()
        self.optimizer.tell(100.0 + np.arange(SIZE))

    def generation(self, value=lambda layer, member: 999):
        """Returns, for each member, the layers that made its trials."""
        trials = self.optimizer.ask().astype(int).tolist()
        self.optimizer.tell([value(*trial) for trial in trials])
        return [[layer for layer, member in trials if member == i] for i in range(SIZE)]


def test_rab_serves_the_best_members_with_every_layer_and_the_rest_with_one():
    stage, tops = Stage(3, assignment=IPLS(rab=0.2)), []
    for _ in range(200):
        layers = stage.generation()
        tops.append(sum(len(own) == 3 for own in layers))
        assert layers[: tops[-1]] == [[0, 1, 2]] * tops[-1]
        assert all(len(own) == 1 for own in layers[tops[-1] :])
    assert np.bincount(tops) / 200 == pytest.approx([0, 0.25, 0.25, 0.25, 0.25], abs=0.08)


@pytest.mark.parametrize(
    ("options", "served"), [({"rab": 0}, 0), ({"rab_members": "best"}, 1), ({"rab_members": "all"}, 20)]
)
def test_the_extreme_settings_fix_how_many_members_rab_serves(options, served):
    layers = Stage(assignment=IPLS(**options)).generation()
    assert [len(own) for own in layers] == [2] * served + [1] * (SIZE - served)


def test_rab_without_fitness_bias_reaches_the_worst_member():
    stage = Stage(assignment=IPLS(rab=0.2, rab_members="random"))
    assert any(len(stage.generation()[-1]) == 2 for _ in range(50))


def test_released_rule_leaves_the_last_winner_and_stays_away_until_a_success():
    stage = Stage(assignment=IPLS(rab=0))
    first = stage.generation()
    other = [[1 - layer] for (layer,) in first]
    assert stage.generation(lambda *_: 50) == first  # never improved yet, so nobody moved
    assert stage.generation() == first  # the winner is kept, and now fails
    assert stage.generation() == other
    assert stage.generation(lambda *_: 40) == other
    assert stage.generation() == other
    assert stage.generation() == first


def test_printed_rule_switches_after_every_failure():
    stage = Stage(assignment=IPLS("switch", rab=0))
    first = stage.generation()
    assert stage.generation() == [[1 - layer] for (layer,) in first]
    assert stage.generation(lambda *_: 50) == first
    assert stage.generation() == first


@pytest.mark.parametrize("rule", ["switch", "leave-last-winner"])
def test_a_member_served_by_rab_prefers_the_layer_of_its_best_trial(rule):
    stage = Stage(3, assignment=IPLS(rule, rab_members="best"))
    layers = stage.generation(lambda layer, member: {0: [90, 95, 80][layer], 1: 10}.get(member, 999))
    assert layers[0] == [0, 1, 2]
    assert stage.generation()[:2] == [[2], [0, 1, 2]]


def test_each_layer_learns_from_its_own_trials_even_when_another_layer_wins():
    stage = Stage(assignment=IPLS(rab_members="all"))
    stage.generation(lambda layer, member: {0: [90, 80][layer], 1: 70}.get(member, 999))
    loser, winner = stage.seen[0, "feedback"], stage.seen[1, "feedback"]
    assert loser.gains[:3].tolist() == [10, 31, 0]
    assert winner.gains[:3].tolist() == [20, 31, 0]
    assert loser.accepted[:3].tolist() == [True, True, False]
    assert loser.replaced.tolist() == [0, 1]
    assert loser.improvements.tolist() == [20, 31]
    assert loser.winners.tolist() == [[1, 0], [0, 1]]  # the tie goes to the first layer
    np.testing.assert_array_equal(loser.parents, stage.start[:2])
    history = stage.optimizer.result().history[-1]
    assert (history["trials"].tolist(), history["wins"].tolist(), history["best"]) == ([20, 20], [1, 1], 70)


def test_all_layers_see_the_whole_old_population():
    stage = Stage()
    stage.generation(lambda *_: 1)
    for number in (0, 1):
        np.testing.assert_array_equal(stage.seen[number, "view"].population, stage.start)


@pytest.mark.parametrize(("accept_ties", "replaced"), [(False, 0), (True, SIZE)])
def test_an_equal_trial_wins_only_if_ties_are_accepted(accept_ties, replaced):
    stage = Stage(survival=OneToOne(accept_ties))
    stage.generation(lambda layer, member: 100 + member)
    assert len(stage.seen[0, "feedback"].replaced) == replaced


def test_the_best_of_several_trials_for_one_target_replaces_it():
    stage, values = Stage(1, per_target=3), iter([99, 5, 7] + [999] * 57)
    assert stage.generation(lambda *_: next(values)) == [[0, 0, 0]] * SIZE
    assert stage.optimizer.result().population_energies[:2].tolist() == [5, 101]


def test_shrinking_drops_the_worst_and_tells_the_layers():
    stage = Stage(1, max_evals=160, sizing=LinearShrink())
    stage.generation(lambda layer, member: 1 if member == 19 else 999)
    assert stage.seen[0, "survivors"].tolist() == [*range(15), 19]  # 20 - 16 * 40 / 160 members


def test_batches_of_l_shade_follow_its_linear_schedule():
    sizes = [len(batch) for batch in drive(Optimizer([(-1, 1)] * 5, "l-shade", max_evals=5000, seed=0))]
    assert sizes[:2] == [100, 100]
    assert sizes[2:-1] == [int(100 - 96 * spent / 5000 + 0.5) for spent in np.cumsum(sizes)[1:-2]]


def test_hde_hands_over_after_its_patience_and_progress_renews_the_patience():
    stage = Stage(assignment=HDE(patience=(3, 2)))
    values = [999, 999, 50, 999, 999, 999, 999, 999, 999]
    assert [stage.generation(lambda *_, v=value: v)[0][0] for value in values] == [0] * 6 + [1, 1, 0]


def test_members_beyond_the_scope_stay_with_the_first_layer():
    stage = Stage(assignment=IPLS("switch", scope_per_dim=3))
    stage.generation()
    assert stage.generation() == [[0, 1]] + [[1]] * 5 + [[0]] * 14


def test_ranking_breaks_ties_by_position():
    rng = np.random.default_rng(0)
    for size in (1, 7, 300):
        scores = rng.choice([0.0, 1.0, 2.0, np.inf], size)
        order, ranks = rank(scores)
        assert order.tolist() == scores.argsort(kind="stable").tolist()
        assert ranks.tolist() == order.argsort().tolist()


def test_trace_records_who_found_a_new_best_and_changes_nothing():
    traced, plain = (Optimizer([(-1, 1)] * 4, "mlcc-sbi", max_evals=999, seed=1, trace=on) for on in (True, False))
    values = (np.concatenate(drive(traced)) ** 2).sum(axis=1)
    drive(plain)
    result, trace = traced.result(), traced.result().trace
    assert result.fun == plain.result().fun
    assert "trace" not in plain.result()
    assert len(trace["new_best_ranks"]) == (values[20:] < np.minimum.accumulate(values)[19:-1]).sum()
    assert trace["preferences"].shape == (result.nit, 20)
    assert (trace["preferences"][:-1] == -1).sum() == result.nit - 1  # RAB serves one of 20 members
    alone = trace["successes"][~trace["successes"]["rab"]]
    assert 0 < len(alone) < result.history["wins"].sum() <= len(trace["successes"])
    assert ((alone["F"] > 0) & (alone["F"] <= 1) & (alone["CR"] >= 0) & (alone["CR"] <= 1)).all()


def test_mpede_replaces_a_groups_worst_member_only_with_a_new_best():
    replaced = []
    for value in (100.5, 99):
        optimizer = Optimizer([(0, 1)] * 2, "mpede", population_size=SIZE, seed=0)
        for values in (100.0 + np.arange(SIZE), np.full(SIZE, value)):
            optimizer.ask()
            optimizer.tell(values)
        replaced.append(optimizer.result().history["wins"][-1, 0])
    assert replaced == [SIZE - 4, SIZE]  # Neither the best nor the three groups' worst; then everybody.
