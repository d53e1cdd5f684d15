"""Who gets the turns of a race, and the assignments that leave layers idle."""

from types import SimpleNamespace

import numpy as np
import pytest

from mlcc_ray.auto.assignments import Only, ReinforcePair
from mlcc_ray.auto.race import Race
from mlcc_ray.auto.tuning import TUNING

CMAES, LOCAL, DE = range(3)  # Not the preset's order, on which nothing may depend.
DIM = 4
FAR_MORE = 2 / TUNING.defeat_discount
"""A lead that outweighs the defeat that a layer suffers when the other gets its first turn."""


def started(rule, workers=1):
    rule.start(SimpleNamespace(lower=np.zeros(DIM), workers=workers), 3, np.random.default_rng(0))
    return rule


def view(constraints=0, progress=0.0):
    record = SimpleNamespace(constraints=np.empty((1, constraints)))
    return SimpleNamespace(order=np.arange(10)[::-1], record=record, progress=progress)


def asked(rule, **options):
    return [layer for layer, targets in enumerate(rule.assign(view(**options))) if len(targets)]


def tell(race, layers, gains):
    gains = np.array(gains, dtype=float)
    race.update(SimpleNamespace(layers=np.array(layers), values=-gains, gains=gains), None, None)


def play(race, gain, batches=2000, sizes=None):
    """The layer that gets each batch, if a layer's batch number n gains ``gain(layer, n)``."""
    order = []
    for number in range(batches):
        (layer,) = asked(race)
        size = (sizes or {}).get(layer, 1)
        tell(race, [layer] * size, [gain(layer, number)] + [0] * (size - 1))
        order.append(layer)
    return np.array(order)


@pytest.mark.parametrize("head_start", [0, 30])
@pytest.mark.parametrize("better", [LOCAL, CMAES])
def test_the_layer_that_gains_far_more_gets_most_turns(better, head_start):
    order = play(started(Race(LOCAL, CMAES, head_start)), lambda layer, _: FAR_MORE if layer == better else 1)
    assert (order == better).mean() > 0.7


def test_gains_count_per_evaluation_and_not_per_batch():
    order = play(started(Race(LOCAL, CMAES)), lambda layer, _: 2 if layer == LOCAL else 1, sizes={LOCAL: 6})
    assert (order == CMAES).mean() > 0.8


def test_the_lead_changes_when_the_leader_stops_gaining():
    order = play(started(Race(LOCAL, CMAES)), lambda layer, n: 1 if layer == CMAES else FAR_MORE * (n < 1000))
    assert (order[:1000] == LOCAL).mean() > 0.7 < (order[1000:] == CMAES).mean()


def test_gains_that_shrink_for_both_layers_do_not_make_them_swap_at_every_turn():
    race = started(Race(LOCAL, CMAES))
    order = play(race, lambda _, n: 0.9 ** (n / race.turn))
    assert np.count_nonzero(np.diff(order)) < race.turns.sum() / 3


@pytest.mark.parametrize("layers", [[LOCAL, LOCAL, CMAES, CMAES], [CMAES, CMAES, LOCAL, LOCAL]])
@pytest.mark.parametrize("best", range(4))
def test_in_a_shared_batch_the_layer_with_the_best_trial_gets_the_credit(layers, best):
    race = started(Race(LOCAL, CMAES), workers=2 * DIM)
    assert asked(race) == [CMAES, LOCAL]
    tell(race, layers, np.where(np.arange(4) == best, 3, 1))
    assert race.gains.tolist() == [3 * (layer == layers[best]) for layer in range(3)]
    assert race.since_gain == 0
    assert race.since_cmaes_gain == (0 if layers[best] == CMAES else 4)


def test_batches_without_a_gain_add_to_both_waits():
    race = started(Race(LOCAL, CMAES))
    tell(race, [CMAES] * 2, [0, 0])
    tell(race, [LOCAL] * 3, [0, 0, 0])
    assert race.since_gain == race.since_cmaes_gain == 5


@pytest.mark.parametrize(("loser", "share"), [(CMAES, 0.3), (LOCAL, TUNING.local_min_share)])
def test_a_layer_that_never_gains_keeps_its_least_share_of_the_turns(loser, share):
    race = started(Race(LOCAL, CMAES, cmaes_share=0.3))
    play(race, lambda layer, _: layer != loser, batches=5000)
    assert race.turns[loser] / race.turns.sum() == pytest.approx(share, abs=0.02)


def test_cma_es_works_alone_for_its_head_start_and_then_the_local_layer_is_tried():
    order = play(started(Race(LOCAL, CMAES, head_start=50)), lambda *_: 1, batches=51)
    assert order.tolist() == [CMAES] * 50 + [LOCAL]


def test_if_one_layer_declines_the_other_is_asked_once_and_if_both_do_the_search_ends():
    race = started(Race(LOCAL, CMAES))
    assert race.declined(asked(race))
    assert asked(race) == [CMAES, LOCAL]
    assert asked(race) == [LOCAL]
    assert not race.declined([CMAES, LOCAL])


def test_under_constraints_the_local_layer_has_the_turn_from_the_start():
    assert asked(started(Race(LOCAL, CMAES, head_start=50)), constraints=1) == [LOCAL]


def test_a_race_has_converged_when_its_gains_dwindle_but_not_when_they_just_stop():
    race = started(Race(LOCAL, CMAES))
    for gain in (0, 1, 0.5, 0):
        tell(race, [LOCAL], [gain])
        assert not race.has_converged()
    tell(race, [LOCAL], [TUNING.converged_gain / 2])
    assert race.has_converged()


def test_a_layer_that_works_alone_gets_the_best_member():
    assert [targets.tolist() for targets in started(Only(LOCAL)).assign(view())] == [[], [9], []]


def test_the_joining_layer_takes_its_share_from_the_leading_one_and_the_third_stays_idle():
    pair = started(ReinforcePair(0.3, 0.5, leading=DE, joining=CMAES))
    assert [*map(len, pair.assign(view(progress=0.4)))] == [0, 0, 10]
    assert [*map(len, pair.assign(view(progress=0.6)))] == [3, 0, 7]


def test_a_layer_that_works_in_place_of_an_idle_one_earns_the_next_turn():
    race = started(Race(LOCAL, CMAES, head_start=5))
    play(race, lambda *_: 0, batches=5)
    assert asked(race) == [LOCAL]
    tell(race, [CMAES] * race.turn_left, [1] * race.turn_left)
    assert asked(race) == [CMAES]


def test_a_layer_that_keeps_the_turn_is_forgiven_its_defeats():
    race = started(Race(LOCAL, CMAES))
    while race.turns[CMAES] == 0:
        play(race, lambda layer, _: layer == LOCAL, batches=1)
    assert race.defeats[LOCAL] == 1
    play(race, lambda layer, _: layer == LOCAL, batches=3 * race.turn)
    assert race.defeats[LOCAL] == 0
