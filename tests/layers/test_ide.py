"""IDE and M_IDE, as printed and as released: ``v = x_o + F (x_g - x_o) + F (x_r2 - d)``."""

from itertools import permutations

import numpy as np
import pytest
from layer_support import (
    assert_drawn_from,
    assert_mutation,
    assert_share,
    outcome,
    scattered,
    started,
    trials_for,
    within_unit,
)
from numba import njit

from mlcc_ray.layers import IDE, MIDE, ide

cast_drawn, trials_made = njit(ide.draw_cast.py_func), njit(ide.make_trials.py_func)  # For calls from Python.


class Steady(IDE):
    """IDE with one F and CR = 1, which also shows whose rank would have set F."""

    factor = 0.3719

    def proposal_kernel(self):
        return steady_trials, (self.stream, self.stage_arrays(), self.operator == "printed", self.factor, self)


def steady_trials(view, trials, stream, stage, printed, factor, layer):
    superior = cast_drawn(view, trials, stream, stage, printed)
    layer.origins, trials.F[:], trials.CR[:] = trials.donors[ide.ORIGIN].copy(), factor, 1
    trials_made(view, trials, stream, superior)


@pytest.mark.parametrize("rank", [1, 2, 3])
@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("operator", ["released", "printed"])
def test_superior_members_follow_a_random_guide_and_the_others_a_superior_one(operator, late, rank):
    layer, view = started(Steady(operator), 6), scattered(6, generation=90)
    layer.late = late
    superior = 6 * (0.1 + 0.9 * 10**-0.5)  # 2.31 members; the third best guides with the weight 0.31.
    x, i = view.population[:, 0], view.order[rank - 1]
    casts, weights = [], []
    for r1, r2, r3, r4 in permutations(set(range(6)) - {i}, 4):
        origin = i if not late else r4 if operator == "printed" else r1
        judged = origin if operator == "printed" else i
        guides = {r1: superior} if view.ranks[judged] < 2 else dict(zip(view.order, [1, 1, superior - 2], strict=False))
        casts += [x[[origin, guide, r2, r3]] for guide in guides]
        weights += guides.values()
    trials = trials_for(layer, view, i)
    plain = abs(trials) < 100
    formula = lambda F, origin, guide, a, d: origin + F * (guide - origin) + F * (a - d)  # noqa: E731
    assert_mutation(trials[plain], layer.F[plain], formula, casts, weights)
    layer.factor = 0.0
    assert (trials_for(layer, view, i) == x[layer.origins]).all()


@pytest.mark.parametrize(("generation", "share"), [(1, 0.10001), (80, 0.19), (100, 1), (150, 1)])
def test_the_last_donors_coordinates_are_drawn_anew_with_a_tenth_of_the_superior_share(generation, share):
    layer, view = started(Steady(), 6, dim=100), scattered(6, dim=100, generation=generation)
    assert_share(abs(layer.propose(view, np.zeros(5000, int))) > 100, 0.1 * share)


@pytest.mark.parametrize("out_of_range", ["released", "printed"])
def test_F_lies_around_the_origins_rank_and_CR_around_the_targets(out_of_range):
    layer, view = started(IDE(out_of_range=out_of_range), 10), scattered(10)
    layer.propose(view, np.full(20_000, view.order[8]))
    for_ninth = layer.CR
    layer.propose(view, np.full(20_000, view.order[0]))
    for drawn, centre in [(layer.F, 0.1), (for_ninth, 0.9)]:
        if out_of_range == "released":
            assert_share(drawn == centre, 0.158655)  # One deviation from the limit.
            drawn = drawn[drawn != centre]
        assert_drawn_from(drawn, within_unit(centre, 0.1))


def test_in_the_late_stage_F_follows_a_random_origin_and_CR_still_the_target():
    layer, view = started(IDE(), 10), scattered(10)
    layer.late = True
    layer.propose(view, np.full(20_000, view.order[0]))
    assert np.median(layer.F) == pytest.approx(0.6, abs=0.02)  # The other members have the ranks 2 to 10.
    assert np.median(layer.CR) == pytest.approx(0.1, abs=0.02)


def first_late_generation(layer, improvements, size=20):
    """Of 50 generations, so that T = 5 and the allowance of a tenth of the members begins at 25."""
    started(layer, size, generations=50)
    stages = []
    for generation in range(1, 50):
        stages.append(layer.late)
        layer.propose(scattered(size, generation=generation), np.arange(1))
        layer.learn(outcome([0], improvements=improvements(generation)))
    assert stages == sorted(stages)
    return stages.index(True) + 1 if any(stages) else None


@pytest.mark.parametrize(
    ("successes", "improvements", "generation"),
    [
        ("released", lambda g: [], 6),
        ("released", lambda g: [1] * 9 if g == 5 or g > 10 else [], 11),
        ("released", lambda g: [1], 30),
        ("released", lambda g: [1, 1], 30),
        ("released", lambda g: [1, 1, 1.05e-8], None),
        ("released", lambda g: [1e-8] * 3, 6),
        ("printed", lambda g: [0] * 3, None),
    ],
)
def test_the_stage_turns_late_for_good_after_T_poor_generations_in_a_row(successes, improvements, generation):
    assert first_late_generation(IDE(successes=successes), improvements) == generation


def test_m_ide_with_a_scope_takes_donors_and_successes_from_the_first_rows_only():
    view = scattered(20, dim=2)
    view.population[6:] += 1000
    view.population[5] += 50
    for target, reach in [(5, 200), (6, 4000)]:
        trials = abs(trials_for(started(MIDE(scope_per_dim=3), 20, dim=2), view, target))
        assert reach / 10 < trials[trials < 1e5].max() < reach
    assert first_late_generation(MIDE(scope_per_dim=6), lambda g: [0] * 6 + [1] * 14) == 6
    assert first_late_generation(MIDE(scope_per_dim=6), lambda g: [0] * 5 + [1] * 15) is None
