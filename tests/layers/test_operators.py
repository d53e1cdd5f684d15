"""The shared operators, against numbers worked by hand and against their distributions."""

import numpy as np
import pytest
from scipy import stats

from mlcc_ray.core.stream import new_stream
from mlcc_ray.layers.shared import operators
from mlcc_ray.layers.shared.archive import Archive
from mlcc_ray.layers.shared.donors import distinct_donors, pbest_donors
from mlcc_ray.layers.shared.parameters import TERMINAL, RunningMeans, SuccessHistory, draw_from_slots, remember_means

X = np.array([[0.0, 0.0], [1.0, 2.0], [4.0, 8.0], [-2.0, 6.0]])
LOWER, UPPER = np.array([-10.0, -10.0]), np.array([10.0, 10.0])


@pytest.fixture
def stream():
    return new_stream(np.random.default_rng(0))


def one(number):
    return np.array([number])


def test_one_difference_adds_the_scaled_gap_to_the_base():
    v = np.empty((1, 2))
    operators.one_difference(v, X, one(1), one(0.5), one(2), one(3))
    assert v.tolist() == [[4.0, 3.0]]


def test_two_differences_pulls_toward_the_guide_and_adds_a_gap():
    v = X[[3]]
    operators.two_differences(v, X, one(1), one(0.5), one(2), one(0.25), one(0))
    assert v.tolist() == [[1 + 1.5 + 0.5, 2 + 3 - 1.5]]


def test_each_trial_follows_its_own_recipe():
    v, cast = np.empty((2, 2)), np.arange(4).repeat(2).reshape(4, 2)
    recipes = np.array([[1, 0, 0, 2, 3, 0, 0], [0, 1, 0, 2, 1, 3, 0]])
    operators.by_recipe(v, X, cast, recipes, np.array([0, 1]), np.array([9.0, 2.0]), np.array([0.5, 0.5]))
    assert v.tolist() == [[4.0, 3.0], [2 + 0.5, 4 + 6]]


def test_midpoint_goes_halfway_from_the_target_to_the_crossed_bound():
    v = np.array([[12.0, 3.0], [10.0, -11.0]])
    operators.midpoint(v, X, np.array([2, 3]), LOWER, UPPER)
    assert v.tolist() == [[7.0, 3.0], [10.0, -2.0]]


def test_reflect_mirrors_and_stops_at_the_far_bound():
    v = np.array([[12.0, -13.0], [45.0, 1.0]])
    operators.reflect(v, LOWER, UPPER)
    assert v.tolist() == [[8.0, -7.0], [-10.0, 1.0]]


def test_redraw_is_uniform_and_touches_only_violating_coordinates(stream):
    v = np.tile([11.0, 3.0], (5000, 1))
    operators.redraw(stream, v, LOWER, UPPER)
    assert (v[:, 1] == 3).all()
    assert stats.kstest(v[:, 0], stats.uniform(-10, 20).cdf).pvalue > 0.001


def test_scatter_hits_each_coordinate_with_its_probability(stream):
    v = np.full((50_000, 2), 99.0)
    operators.scatter(stream, v, 0.1, LOWER, UPPER)
    assert (v != 99).mean(axis=0) == pytest.approx([0.1, 0.1], abs=0.005)


@pytest.mark.parametrize(
    ("rate", "always_force", "mean", "least"),
    [(0.0, True, 1, 1), (0.0, False, 1, 1), (1.0, True, 7, 7), (0.5, True, 4, 1), (0.5, False, 3.5 + 0.5**7, 1)],
)
def test_crossover_takes_its_share_of_the_mutant_and_never_nothing(stream, rate, always_force, mean, least):
    v = np.ones((20_000, 7))
    operators.binomial(stream, v, np.zeros((1, 7)), np.zeros(len(v), int), np.full(len(v), rate), always_force)
    assert v.sum(axis=1).min() == least
    assert v.mean(axis=0) == pytest.approx([mean / 7] * 7, abs=0.015)


def test_exclusive_donors_are_the_other_members_and_loose_ones_may_be_the_target(stream):
    targets = np.full(200, 2)
    assert (np.sort(distinct_donors(stream, targets, 4, 3, True), axis=0).T == [0, 1, 3]).all()
    assert (np.sort(distinct_donors(stream, targets, 4, 4, False), axis=0).T == [0, 1, 2, 3]).all()


def test_pbest_comes_from_the_best_and_the_last_donor_also_from_the_archive(stream):
    x, archive = np.arange(10.0)[:, None], np.array([[10.0], [11.0]])
    (pbest, r1), y = np.empty((2, 5000), int), np.empty((5000, 1))
    pbest_donors(stream, x, archive, np.arange(10)[::-1].copy(), np.full(5000, 4), 0.25, 0.25, pbest, r1, y)
    assert set(pbest) == {9, 8, 7}  # 2.5 members round up
    assert set(r1) == set(range(10)) - {4}
    assert set(y[:, 0]) == set(range(12)) - {4}
    assert (y[:, 0] != r1).all()


@pytest.mark.parametrize(("pooled", "chance"), [(False, 1.0), (True, 0.8)])
def test_a_full_archive_always_takes_a_point_unless_it_is_pooled(stream, pooled, chance):
    taken = []
    for _ in range(1000):
        archive = Archive(1.0, 4, 1)
        archive.add(stream, np.arange(5.0)[:, None], pooled)
        taken.append(4.0 in archive.points)
    assert archive.size == 4
    assert np.mean(taken) == pytest.approx(chance, abs=0.04)


F, CR, GAINS = np.array([0.5, 1.0, 0.9]), np.array([0.2, 0.6, 0.9]), np.array([1.0, 3.0, 0.0])


def drawn(stream, memory, count):
    draw_from_slots(stream, memory.slots, *(both := np.empty((2, count))))
    return both


@pytest.mark.parametrize("unit", [1e-300, 1, 1e300])
def test_history_stores_weighted_means_and_advances_only_on_success(unit):
    memory = SuccessHistory(2, 0.7, 0.5)
    remember_means(memory.arrays(), F, CR, np.zeros(3), False)
    remember_means(memory.arrays(), F, CR, GAINS * unit, False)
    assert memory.slots.ravel() == pytest.approx([3.25 / 3.5, 0.5, 0.7, 0.5])
    assert memory.next == 1


def test_a_terminal_slot_gives_zero_for_good(stream):
    memory = SuccessHistory(1, 0.7, 0.5)
    remember_means(memory.arrays(), F, CR, GAINS, True)
    assert memory.slots[0, 1] == pytest.approx(1.12 / 2.0)
    remember_means(memory.arrays(), F, 0 * CR, GAINS, True)
    remember_means(memory.arrays(), F, CR, GAINS, True)
    assert memory.slots[0, 1] == TERMINAL
    assert not drawn(stream, memory, 50)[1].any()


def test_running_means_move_a_tenth_of_the_way_and_ignore_the_size_of_gains():
    memory = RunningMeans(0.5, 0.5)
    memory.learn(F, CR, GAINS)
    assert memory.slots[0] == pytest.approx([0.45 + 0.125 / 1.5, 0.45 + 0.04])


def test_F_is_cauchy_and_CR_is_normal_around_their_centres(stream):
    F, CR = drawn(stream, SuccessHistory(1, 0.6, 0.5), 20_000)
    cauchy = stats.cauchy(0.6, 0.1)
    assert F.min() > 0
    assert (F == 1).mean() == pytest.approx(cauchy.sf(1) / cauchy.sf(0), abs=0.01)
    share = cauchy.cdf(1) - cauchy.cdf(0)
    assert stats.kstest(F[F < 1], lambda f: (cauchy.cdf(f) - cauchy.cdf(0)) / share).pvalue > 0.001
    assert stats.kstest(CR, stats.norm(0.5, 0.1).cdf).pvalue > 0.001
