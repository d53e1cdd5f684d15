"""What the default algorithm does with few evaluations, a start, a wide box, constraints and many workers."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from asktell import assert_same_result, drive, rastrigin, sphere

from mlcc_ray import Optimizer
from mlcc_ray.presets import resolve

LOCAL, DE, CMA = range(3)


def without(*parts):
    auto = resolve("auto")
    return replace(auto, restarts=replace(auto.restarts, **dict.fromkeys(parts, False)))


def ellipsoid(points):
    dim = points.shape[1]
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    return sphere((points - 1) @ rotation * np.logspace(0, 2, dim))


def rough(points):
    return ellipsoid(points) * (1 + 1e-3 * np.sin(1e9 * points.sum(axis=1)))


def solve(func, bounds, algorithm="auto", violations=None, **options):
    optimizer = Optimizer(bounds, algorithm, **{"seed": 0} | options)
    drive(optimizer, func, violations)
    return optimizer.result()


def test_the_model_saves_evaluations_where_finite_differences_see_only_roughness():
    modelled, plain = (solve(rough, [(-5, 5)] * 5, one, max_evals=125).fun for one in ("auto", without("model")))
    assert modelled < 1e-6
    assert plain > 1e-2


def test_a_start_in_a_narrow_basin_is_refined_even_without_slopes():
    def needle(x):
        return np.minimum(100 * sphere(np.round(x - 3, 3)), 10 + 0.1 * sphere(x + 3))

    assert solve(needle, [(-5, 5)] * 6, without("local"), x0=np.full(6, 3.05), max_evals=600).fun < 0.01


def test_a_model_that_runs_only_near_the_start_is_solved():
    def fragile(x):
        return np.where(abs(x - 1).max(axis=1) < 0.05, abs(x - 1.01).sum(axis=1), np.nan)

    assert solve(fragile, [(-50, 50)] * 4, x0=np.full(4, 0.97), max_evals=600).fun < 1e-4


def test_the_best_of_several_starts_is_refined_first():
    def needle(x):
        return np.minimum(1e4 * sphere(x - 1), 10 + (x[:, 0] + 3) ** 2)

    starts = [[-4, 2, 0], [-2.5, -3, 4], [1.01, 1.01, 0.99], [0, 0, -4], [-3.5, 4, 4]]
    assert solve(needle, [(-5, 5)] * 3, x0=starts, max_evals=100).fun < 1e-6


def test_a_start_that_fails_is_not_searched_around():
    result = solve(lambda x: np.where(x[:, 0] > 3, np.nan, sphere(x)), [(-5, 5)] * 3, x0=[4.9, 0, 0], max_evals=100)
    assert result.failures < 10


def test_a_poor_start_is_left_behind():
    def two_basins(x):
        return np.minimum(1 + 100 * sphere(x - 4.5), sphere(x + 1))

    assert solve(two_basins, [(-5, 5)] * 3, x0=np.full(3, 4.4), max_evals=900, target=1e-8).stop == "target"


@pytest.mark.parametrize("algorithm", ["auto", without("local")], ids=["auto", "no-local"])
def test_accuracy_does_not_depend_on_the_width_of_the_box(algorithm):
    assert solve(lambda x: sphere(x - [1, 2, 3]), [(-1e15, 1e15)] * 3, algorithm, target=1e-20).nfev < 3000


def test_the_local_layer_wins_the_evaluations_on_a_smooth_valley_and_loses_them_on_steps():
    def shares(func):
        trials = solve(func, [(-5, 5)] * 30, without("model"), max_evals=3000).history["trials"].sum(axis=0)
        return trials / trials.sum()

    assert shares(ellipsoid)[LOCAL] > 0.5
    assert shares(lambda x: sphere(np.round(x - 1, 1)) + rastrigin(x * 1e9) * 1e-6)[CMA] > 0.75


def test_under_constraints_descents_come_first():
    def ring(x):
        return np.column_stack([sphere(x) - 4, 1 - x[:, 0]])

    result = solve(lambda x: x.sum(axis=1), [(-5, 5)] * 5, violations=ring, max_evals=250)
    assert result.violation == 0
    assert result.fun == pytest.approx(1 - 2 * 3**0.5, abs=1e-6)


def coupled(x):
    return rastrigin(x @ [[1, 0.5], [-0.5, 1]] - 1) + 1


def sheared(x):
    return rastrigin(x + 0.5 * x.sum(axis=1, keepdims=True) - 1)


def rugged(x):
    return rastrigin(3 * x) * (1 + 1e-3 * np.sin(1e9 * x.sum(axis=1)))


@pytest.mark.parametrize(
    ("func", "dim", "options", "violations", "expected"),
    [
        (coupled, 2, {"max_evals": 1500, "x0": [2.0, 2.0]}, None, {"sample", "near start", "race", "descents"}),
        (coupled, 2, {"max_evals": 3000}, None, {"race", "descents", "campaign"}),
        (coupled, 2, {"max_evals": 3000}, lambda x: 1.5 - x[:, :1], {"first descents", "campaign"}),
        (sheared, 5, {"max_evals": 12_000}, None, {"campaign", "polish"}),
        (rugged, 6, {"max_evals": 600}, None, {"race", "finish"}),
    ],
)
def test_resuming_in_any_phase_changes_no_bit(tmp_path, func, dim, options, violations, expected):
    whole, stepped = (Optimizer([(-5, 5)] * dim, seed=0, **options) for _ in range(2))
    drive(whole, func, violations)
    batches_in = Counter()
    while not stepped.done:
        phase = stepped._coordinator.plan.phase
        if batches_in[phase] % 23 in (0, 2):
            stepped.save(tmp_path / "run")
            stepped = Optimizer.load(tmp_path / "run")
        batches_in[phase] += 1
        drive(stepped, func, violations, batches=1)
    assert batches_in.keys() >= expected
    assert_same_result(whole.result(), stepped.result())


def test_layers_do_their_jobs_in_any_order():
    auto = resolve("auto")
    local, de, cmaes, _ = auto.layers
    optimizer = Optimizer([(-5, 5)] * 2, replace(auto, layers=[cmaes, local, de]), max_evals=12_000, seed=0)
    drive(optimizer, coupled)
    trials = optimizer.result().history["trials"]
    assert trials[1].nonzero()[0].tolist() == [0]  # CMA-ES has the head start.
    assert trials.any(axis=0).all()
    assert not trials[trials[:, 2] > 0, 1].any()  # The local layer rests while the DE works.
    assert optimizer.result().fun == pytest.approx(1)


def test_a_mix_that_lacks_a_role_is_refused():
    auto = resolve("auto")
    with pytest.raises(ValueError, match="exactly one Local layer"):
        Optimizer([(-5, 5)] * 2, replace(auto, layers=auto.layers[1:]))


def test_results_that_come_late_and_out_of_order_still_teach():
    optimizer, rng = Optimizer([(-5, 5)] * 6, max_evals=800, workers=16, seed=0), np.random.default_rng(0)
    out = [optimizer.suggest() for _ in range(16)]
    while out:
        trial = out.pop(rng.integers(len(out)))
        optimizer.observe(trial, rough(trial.x[None])[0])
        out += [following] if (following := optimizer.suggest()) else []
    assert optimizer.result().fun < 1e-8


def test_a_rough_basin_that_is_used_up_is_left():
    optimizer = Optimizer([(-5, 5)] * 3, without("local"), max_evals=200, seed=0)
    points = np.vstack(drive(optimizer, lambda x: (1 + sphere(x)) * (1 + 1e-3 * np.sin(1e9 * x.sum(axis=1)))))
    assert optimizer.result().fun < 1
    assert (sphere(points[60:]) > 4).any()


def test_a_long_budget_on_separate_variables_takes_few_generations():
    result = solve(lambda x: rastrigin(x - 1), [(-5, 5)] * 10, max_evals=100_000)
    assert result.fun < 1e-10
    assert result.nit < 0.75 * solve(lambda x: rastrigin(x - 1), [(-5, 5)] * 10, "rdex-cma", max_evals=100_000).nit


def test_the_end_of_a_small_budget_goes_to_the_best_basin_among_many():
    optimizer = Optimizer([(-5, 5)] * 6, max_evals=600, seed=0)
    points = np.vstack(drive(optimizer, rugged))
    distances = abs(points - optimizer.result().x).max(axis=1)
    assert np.median(distances[-40:]) < 0.1 < np.median(distances[300:400])
