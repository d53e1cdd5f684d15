"""Finding independent groups of variables, and what `rdex-cma` does with them."""

from dataclasses import replace

import numpy as np
import pytest
from asktell import assert_same_result, drive, rastrigin, sphere

from mlcc_ray import Optimizer
from mlcc_ray.presets import PRESETS, resolve
from mlcc_ray.rules import Campaign, groups
from mlcc_ray.space.box import make_space

UNSPLIT = replace(resolve("rdex-cma"), restarts=Campaign(split=False))


def blockwise(labels, seed=0):
    """Rastrigin's function, rotated within each group."""
    labels, rng = np.asarray(labels), np.random.default_rng(seed)
    rotation = np.zeros((len(labels), len(labels)))
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        rotation[np.ix_(rows, rows)] = np.linalg.qr(rng.normal(size=(len(rows), len(rows))))[0]
    return lambda x: rastrigin((x - 1.3) @ rotation)


def probed(func, bounds, anchor, integrality=None, seed=0):
    """The groups found around ``anchor``, and whether the check upholds them."""
    space, rng, anchor = make_space(bounds, integrality), np.random.default_rng(seed), np.array(anchor, dtype=float)

    def values(points):
        lower, upper = space.search_box()
        assert ((lower <= points) & (points <= upper)).all()
        return func(space.decode(points))

    (at_anchor,) = values(anchor[None])
    labels = groups.find_groups(len(space.free()), at_anchor, values(groups.probe_points(space, anchor, rng)))
    return labels.tolist(), groups.adds_up(at_anchor, values(groups.check_points(space, anchor, labels, rng)))


def moving_variables(batches):
    return {tuple(np.flatnonzero(np.ptp(batch, axis=0)).tolist()) for batch in batches}


@pytest.mark.parametrize("seed", range(30))
def test_random_groups_are_found_whatever_the_scale_offset_and_anchor(seed):
    rng = np.random.default_rng(seed)
    truth = rng.integers(5, size=rng.integers(2, 15))
    func, scale, offset = blockwise(truth, seed), 10.0 ** rng.integers(-100, 100), rng.normal() * 1e4
    anchor = rng.uniform(-7, 7, len(truth)).clip(-5, 5)
    labels, upheld = probed(lambda x: scale * (func(x) + offset), [(-5, 5)] * len(truth), anchor, seed=seed)
    np.testing.assert_array_equal(np.equal.outer(labels, labels), np.equal.outer(truth, truth))
    assert upheld


def test_integers_move_by_whole_steps_and_fixed_variables_join_no_group():
    bounds, integers = [(0, 1), (2, 2), (0, 1), (0.5, 1.5), (0, 3)], [True, False, True, True, True]
    for seed in range(10):
        found = probed(lambda x: x.sum(axis=1) + x[:, 0] * x[:, 2], bounds, [1.5, 2, -0.4, 1, 2.5], integers, seed=seed)
        assert found == ([0, 0, 1], True)


def test_variables_on_a_plateau_stay_together():
    assert probed(lambda x: x[:, 0] + (x[:, 1:].min(axis=1) > 4.9), [(-5, 5)] * 4, [0] * 4)[0] == [0, 1, 1, 1]


@pytest.mark.parametrize("failure", [np.inf, 1.7e308])
def test_a_failed_or_overflowing_point_never_speaks_for_a_split(failure):
    def func(x):
        return np.where((x[:, 0] != 0) & (x[:, 1] != 0), failure, sphere(x) - 1e308 * (failure < np.inf))

    labels, _ = probed(func, [(-5, 5)] * 3, [0] * 3)
    assert labels[0] == labels[1]
    assert not groups.adds_up(0.0, np.full(3 * groups.CHECKS, failure))


def test_groups_that_hold_only_near_the_anchor_are_rejected():
    def two_funnels(x):
        return np.minimum(sphere(x - 2.5), sphere(x + 1))

    assert probed(two_funnels, [(-5, 5)] * 4, [2.5] * 4) == ([0, 1, 2, 3], False)


def test_rdex_cma_searches_one_group_at_a_time_and_so_solves_what_it_otherwise_cannot():
    labels = [0, 1, 2, 3, 4, 0, 1, 2, 3, 4, 0, 5]
    split, whole = (Optimizer([(-5, 5)] * 12, one, max_evals=18_000, seed=0) for one in ("rdex-cma", UNSPLIT))
    batches = drive(split, blockwise(labels))
    drive(whole, blockwise(labels))
    result = split.result()
    assert {(0, 5, 10), (1, 6), (2, 7), (3, 8), (4, 9), (11,)} <= moving_variables(batches)
    assert result.fun < 1e-6 < 0.9 < whole.result().fun
    assert result.nfev == sum(map(len, batches)) == 18_000
    assert blockwise(labels)(result.x[None]) == pytest.approx(result.fun, abs=1e-12)
    assert blockwise(labels)(result.population) == pytest.approx(result.population_energies, abs=1e-12)


@pytest.mark.parametrize(
    ("labels", "noise", "violations"),
    [([0] * 5, 0, None), ([0, 0, 0, 0, 1], 0, None), (range(5), 1e-6, None), (range(5), 0, lambda x: x[:, 0] - 4)],
    ids=["one group", "one dominant group", "noise", "constraints"],
)
def test_auto_keeps_the_variables_together(labels, noise, violations):
    func, rng = blockwise(labels), np.random.default_rng(0)
    optimizer = Optimizer([(-5, 5)] * 5, max_evals=15_000, seed=0)
    batches = drive(optimizer, lambda x: func(x) + noise * rng.random(len(x)), violations)
    assert moving_variables(batch for batch in batches if len(batch) > 15) == {(0, 1, 2, 3, 4)}


def test_resuming_in_the_probe_the_check_and_any_group_changes_no_bit(tmp_path):
    func, bounds = blockwise([0, 1, 0, 2, 0, 3, 4]), [(-5, 5)] * 5 + [(1, 1), (0, 3)]
    whole, stepped = (
        Optimizer(bounds, "rdex-cma", max_evals=6000, integrality=[0] * 6 + [1], seed=0) for _ in range(2)
    )
    assert {(0, 2, 4), (1,), (3,), (6,)} <= moving_variables(drive(whole, func))
    while not stepped.done:
        stepped.ask()
        stepped.save(tmp_path / "run")
        stepped = Optimizer.load(tmp_path / "run")
        stepped.tell(func(stepped.ask()))
        stepped.save(tmp_path / "run")
        stepped = Optimizer.load(tmp_path / "run")
    assert_same_result(whole.result(), stepped.result())


@pytest.mark.parametrize("name", [name for name, preset in PRESETS.items() if len(preset.algorithm.layers) == 1])
def test_any_layer_can_run_a_campaign_over_groups(name):
    optimizer = Optimizer(
        [(-5, 5)] * 2,
        replace(resolve(name), restarts=Campaign(scout=50, long=200)),
        max_evals=2400,
        population_size=20,
        seed=0,
    )
    batches = drive(optimizer, lambda x: sphere(x - 1))
    assert {(0,), (1,)} <= moving_variables(batches)
    assert optimizer.result().nfev == 2400
    assert optimizer.result().fun < 1e-3
