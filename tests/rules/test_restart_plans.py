"""When a search ends, and the timetable of ``Campaign``. These rules are our own, and have no paper."""

import numpy as np
import pytest

from mlcc_ray import MLCC, Layer, Optimizer
from mlcc_ray.rules import Campaign, FixedSize, LinearShrink, Reinforce, Restarts

CMA, LATE = Reinforce(1.0), Reinforce(0.4, after=0.75)


@pytest.mark.parametrize(
    ("number", "dim", "left", "size", "spent", "assignment"),
    [
        (0, 10, 4600, 12, 600, CMA),  # The opening search, if a long search can follow.
        (0, 10, 4599, 12, 4599, CMA),
        (0, 50, 10_000, 12, 1500, CMA),  # 30 D beyond 20 variables,
        (0, 100, 10_000, 12, 2500, CMA),  # but at most a quarter.
        (1, 10, 4750, 94, 750, CMA),  # The warm-up, with 8 D generations at its first size.
        (1, 10, 4749, 124, 4749, LATE),  # 18 D sqrt(4749 / 10,000)
        (2, 10, 3999, 500, 3999, CMA),
        (2, 10, 4000, 114, 4000, LATE),
        (2, 10, 14_999, 220, 14_999, LATE),  # A remainder under half a search is added to it.
        (2, 10, 15_000, 180, 10_000, LATE),
        (4, 10, 10**6, 360, 40_000, LATE),
    ],
)
def test_the_campaigns_searches_in_evaluations_per_variable(number, dim, left, size, spent, assignment):
    stage = Campaign().stage(number, dim, 12, left * dim)
    assert (stage.size, stage.budget, stage.assignment) == (size, spent * dim, assignment)
    assert stage.sizing == (LinearShrink(12) if number else FixedSize())


@pytest.mark.parametrize(
    ("turn", "dim", "left", "size", "spent", "assignment"),
    [
        (0, 32, 10**6, 94, 750, CMA),
        (0, 32, 800, 100, 800, CMA),
        (1, 3, 10**6, 625, 5000, CMA),
        (2, 32, 10**6, 622, 5000, LATE),  # 110 D^0.6 sqrt(1 / 2)
        (3, 2, 10**6, 167, 10_000, LATE),
        (4, 32, 10**6, 880, 10_000, LATE),
    ],
)
def test_the_searches_of_a_group_take_turns_and_double_every_second_round(turn, dim, left, size, spent, assignment):
    stage = Campaign().group_stage(turn, dim, 24, left)
    assert (stage.size, stage.budget, stage.assignment) == (size, spent * dim, assignment)
    assert stage.sizing == LinearShrink(max(24, size // 4))


def test_a_campaign_without_a_warm_up_goes_from_the_opening_to_a_long_search():
    stage = Campaign(warm_up=0).stage(1, 10, 12, 10**6)
    assert (stage.size, stage.budget, stage.assignment) == (180, 100_000, LATE)


class Near(Layer):
    """Proposes points that lie ``gap`` apart at most."""

    def __init__(self, gap):
        self.gap = gap

    def propose(self, view, targets):
        return self.gap * (targets[:, None] / 3)


def generations_of_searches(values, gap=1.0, violations=None, sizing=FixedSize):
    """How long the searches of four members last, in a box 10 wide, if the nth is always told ``values[n]``."""
    algorithm = MLCC([Near(gap)], restarts=Restarts(), sizing=sizing())
    optimizer, lengths = Optimizer([(0, 10)], algorithm, population_size=4, max_evals=10_000, seed=0), []
    for _ in range(150):
        first = optimizer.ask()[0, 0] != 0
        if first and len(lengths) == len(values):
            return lengths
        lengths += [-1] * int(first)
        lengths[-1] += 1
        optimizer.tell([np.nan] * 4 if first else values[len(lengths) - 1], violations)
    return [*lengths[:-1], None]


@pytest.mark.parametrize(
    ("values", "options", "lengths"),
    [
        ([[1, 2, 3, 4]], {}, [108]),  # Looks come every 4 generations, and over 100 must pass after the first.
        ([[1, 2, 3, 4]], {"sizing": LinearShrink}, [None]),
        ([[1, 2, 3, 4]], {"gap": 0.9e-12}, [4]),
        ([[1, 2, 3, 4]], {"gap": 1.1e-12}, [108]),
        ([[-10, -10, -10, -10 + 0.9e-12]], {}, [4]),
        ([[-10, -10, -10, -10 + 1.1e-12]], {}, [108]),
        ([[1, 1, 1, 1]], {"violations": [1, 1, 1, 1]}, [4]),
        ([[1, 1, 1, 1]], {"violations": [1, 1, 1, 1.001]}, [108]),
        ([[5] * 4, [15, 15, 15, 15.09]], {}, [4, 4]),
        ([[5] * 4, [15, 15, 15, 15.11]], {}, [4, 108]),
    ],
)
def test_a_search_ends_when_it_has_stalled_collapsed_or_settled_far_above_an_earlier_one(values, options, lengths):
    assert generations_of_searches(values, **options) == lengths
