"""Selection, survival and the order under constraints, on numbers worked from their definitions."""

import numpy as np
import pytest

from mlcc_ray.core.ranking import scores, starting_tolerance, tolerance_at
from mlcc_ray.core.selection import judge, mark_failures
from mlcc_ray.rules import OneToOne, WinnerQueue

INF = np.inf


def contest(members, trials, targets, ties=False, rivals=None):
    targets, members, trials = np.array(targets), np.array(members, float), np.array(trials, float)
    return judge(members, trials, targets, targets if rivals is None else np.array(rivals), 0 * targets, ties)


@pytest.mark.parametrize("ties", [False, True])
def test_a_trial_is_accepted_if_it_is_better_and_gains_the_difference(ties):
    """Eq. 7 of the MLCC paper accepts ties; its authors' program does not."""
    result = contest([5, -2, 7, INF], [3, -2, 8, INF, -2.5], [0, 1, 2, 3, 1], ties)
    assert result.accepted.tolist() == [True, ties, False, False, True]
    assert result.gains.tolist() == [2, 0, 0, 0, 0.5]


@pytest.mark.parametrize(("other", "gains"), [(4.75, [0.25, 0.25]), (6, [0, 1])])
def test_replacing_a_failed_member_counts_as_the_largest_gain_that_can_be_measured(other, gains):
    assert contest([5, INF], [other, 99], [0, 1]).gains.tolist() == gains


def test_a_value_that_is_not_finite_is_a_failure_and_a_gain_is_always_finite():
    values = np.array([np.nan, -INF, 1e308, INF, -1e308])
    assert mark_failures(values) == (3, 4)
    assert values.tolist() == [INF, INF, 1e308, INF, -1e308]
    assert contest([1e308], [-1e308], [0]).gains.tolist() == [1e300]


def test_a_members_best_trial_replaces_it_and_the_first_wins_a_tie():
    """Lines 11 to 17 of the MLCC paper's Algorithm 3."""
    result = contest([5, 5, 5, 5], [4, 9, 3, 8, 3, 1], [3, 0, 3, 0, 3, 1])
    assert result.best_trial.tolist() == [3, 5, -1, 2]
    assert np.array(OneToOne().place(result)).tolist() == [[5, 2], [1, 3]]


def test_a_trial_that_lost_to_a_stronger_rival_gives_way_to_an_accepted_one():
    for values, rivals, winner in [([2, 4], [0, 1], 1), ([4, 2], [1, 0], 0)]:
        assert OneToOne().place(contest([1, 5], values, [1, 1], rivals=rivals))[0].tolist() == [winner]


def test_winners_are_written_round_the_population_and_only_the_latest_fit():
    queue = WinnerQueue()
    queue.start()
    rounds = [[9, 1, 1], [1, 9, 1], [1, 1, 1, 1], [9, 9, 1]]
    placed = [np.array(queue.place(contest([5, 5, 5], values, [0] * len(values)))).tolist() for values in rounds]
    assert placed == [[[1, 2], [0, 1]], [[0, 2], [2, 0]], [[1, 2, 3], [1, 2, 0]], [[2], [1]]]


def test_the_first_tolerance_is_the_violation_a_fifth_of_the_way_down_the_population():
    violations = np.random.default_rng(0).permutation(np.arange(1.0, 101))
    assert starting_tolerance(violations) == starting_tolerance(np.append(violations, [INF] * 50)) == 21
    assert starting_tolerance(violations - 1) == starting_tolerance(np.array([INF])) == 0


def test_the_tolerance_falls_as_a_fifth_power_to_zero_at_half_time_and_stays_below_a_fifth_of_the_members():
    violations = np.arange(100.0)[::-1]
    assert [tolerance_at(32, t, violations) for t in (0, 0.25, 0.375, 0.5, 0.9)] == [32, 1, 1 / 32, 0, 0]
    assert tolerance_at(1000, 0, violations) == 80


@pytest.mark.parametrize(
    ("values", "violations", "expected"),
    [
        ([2, 7, -9, -8, 0], [0, 1, 30, 2, 2], [2, 7, 9, 8, 8]),  # Steps of the feasible values' spread over NP.
        ([5, 6], [3, 2], [1, 0.5]),
        ([-1e6, 0], [0, 2], [-1e6, -1e6 + 0.5]),
        ([0, 0, INF, 1], [0, 2, INF, 3], [0, 0.25, INF, 0.5]),
    ],
)
def test_points_beyond_the_tolerance_stand_above_the_others_in_even_steps(values, violations, expected):
    assert scores(np.array(values, float), np.array(violations, float), 1.0).tolist() == pytest.approx(expected, 1e-12)


def test_scores_order_any_two_points_as_debs_rules_do():
    rng = np.random.default_rng(0)
    values, violations = rng.integers(-5, 5, 60) * 1e5, rng.integers(0, 4, 60) * 1e-9
    keys = [(violation, 0 if violation else value) for value, violation in zip(values, violations, strict=True)]
    result = scores(values, violations, 0.0)
    assert (result[:, None] < result).tolist() == [[one < other for other in keys] for one in keys]
