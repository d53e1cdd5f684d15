"""The kernels and copies that stand in for plain NumPy and Python give what those would."""

import copy

import numpy as np
import pytest

from mlcc_ray._support.copying import copy_into
from mlcc_ray._support.jit import loop
from mlcc_ray.core.parts import fresh
from mlcc_ray.core.population import best_rows
from mlcc_ray.core.trials import Trials
from mlcc_ray.layers import SHADE
from mlcc_ray.rules import HDE


@loop
def copied(target, source):
    copy_into(target, source)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_copy_fills_the_first_rows_whatever_the_layout(order):
    target, source = np.zeros((4, 3)), np.arange(1.0, 7.0).reshape(2, 3).copy(order)
    copied(target, source)
    assert target.tolist() == [[1, 2, 3], [4, 5, 6], [0, 0, 0], [0, 0, 0]]


@pytest.mark.parametrize("counts", [[2, 0, 3], [0, 4, 0]])
def test_a_generation_has_the_layers_trials_in_turn(counts):
    rng = np.random.default_rng(0)
    trials, targets = [rng.random((n, 2)) for n in counts], [rng.integers(9, size=n) for n in counts]
    batch = Trials.proposed(1, trials, targets, counts)
    assert np.array_equal(batch.points, np.concatenate(trials))
    assert np.array_equal(batch.targets, np.concatenate(targets))
    assert np.array_equal(batch.layers, np.repeat([0, 1, 2], counts))
    assert batch.subset(slice(3)).counts == np.bincount(np.repeat([0, 1, 2], counts)[:3], minlength=3).tolist()


def test_the_best_rows_are_those_of_a_stable_sort():
    scores = np.random.default_rng(0).choice([0.0, 1.0, 2.0, np.inf], 20)
    for count in range(1, 21):
        assert best_rows(scores, count).tolist() == sorted(scores.argsort(kind="stable")[:count])


def test_a_fresh_part_is_equal_and_shares_nothing_that_can_change():
    listed = copy.copy(HDE())
    listed.patience = [3, 4]
    for part in (SHADE(memory_size=7), listed):
        assert fresh(part) == part and vars(fresh(part)) is not vars(part)
    assert fresh(listed).patience is not listed.patience
