"""``noisy=True``: the point that is probably best, with an honest estimate."""

import numpy as np
import pytest
from asktell import assert_same_result, drive, sphere

from mlcc_ray import MLCC, Optimizer
from mlcc_ray.core.plan import Stage
from mlcc_ray.layers import SHADE
from mlcc_ray.rules import Restarts

BOX = [(-5, 5)] * 3


def noisy_sphere(seed):
    rng = np.random.default_rng(seed)
    return lambda x: sphere(x - 1) + rng.standard_normal(len(x))


def solve(algorithm="auto", seed=0, violations=None, batches=None, **options):
    optimizer = Optimizer(BOX, algorithm, seed=seed, **{"noisy": True, "max_evals": 2000} | options)
    drive(optimizer, noisy_sphere(seed), violations, batches)
    return optimizer.result()


def true_value(result):
    return sphere(result.x[None] - 1)[0]


@pytest.mark.parametrize("algorithm", ["auto", "l-shade"])
def test_the_estimate_is_unbiased_and_its_standard_error_is_true(algorithm):
    results = [solve(algorithm, seed) for seed in range(20)]
    scores = np.array([(result.fun - true_value(result)) / result.standard_error for result in results])
    assert abs(scores.mean()) < 0.6
    assert 0.6 < scores.std() < 1.5
    assert {result.nfev for result in results} == {2000}


def test_averaging_finds_a_point_far_below_the_noise_and_the_luckiest_draw_does_not():
    told, untold = (
        [true_value(solve(seed=seed, noisy=noisy, max_evals=7000)) for seed in range(3)] for noisy in (True, False)
    )
    assert np.median(told) < 0.01
    assert np.median(untold) > 3 * np.median(told)


def test_the_recommended_point_is_feasible():
    result = solve(violations=lambda x: 4 - sphere(x - 1))
    assert result.violation == 0
    assert 4 <= true_value(result) < 5


def test_an_unfinished_run_reports_no_lucky_draw_and_no_standard_error():
    result = solve(batches=25, max_evals=20_000)
    assert np.isnan(result.standard_error)
    assert result.fun > result.history["best"].min()
    assert true_value(result) < 0.5


@pytest.mark.parametrize("budget", [1, 2, 3, 7, 30, 100])
@pytest.mark.parametrize("x0", [None, [0, 0, 0]])
def test_a_tiny_budget_is_kept(budget, x0):
    result = solve(max_evals=budget, x0=x0)
    assert result.nfev == budget
    assert np.isfinite(result.fun)


def test_a_function_that_always_fails_ends_on_budget():
    optimizer = Optimizer(BOX, max_evals=100, noisy=True, seed=0)
    drive(optimizer, lambda x: np.full(len(x), np.nan))
    assert (optimizer.result().nfev, optimizer.result().success) == (100, False)


def test_reloading_at_every_step_changes_no_bit(tmp_path):
    whole, stepped = (Optimizer(BOX, max_evals=200, noisy=True, seed=0) for _ in range(2))
    drive(whole, noisy_sphere(0))
    func = noisy_sphere(0)
    while drive(stepped, func, batches=1):
        stepped.save(tmp_path / "run")
        stepped = Optimizer.load(tmp_path / "run")
    assert_same_result(whole.result(), stepped.result())


def test_results_in_any_order_end_in_a_measurement():
    optimizer, func = Optimizer(BOX, max_evals=1500, noisy=True, workers=8, seed=0), noisy_sphere(0)
    out, rng = [optimizer.suggest() for _ in range(8)], np.random.default_rng(0)
    while out:
        trial = out.pop(rng.integers(len(out)))
        optimizer.observe(trial, func(trial.x[None])[0])
        out += [following] if (following := optimizer.suggest()) else []
    assert optimizer.result().standard_error < 0.35
    assert true_value(optimizer.result()) < 0.2


@pytest.mark.parametrize("algorithm", ["auto", "l-shade", "rdex-cma"])
@pytest.mark.parametrize(("budget", "workers"), [(30, 2), (100, 30), (400, 8)])
def test_no_order_of_results_takes_the_measurement_away(algorithm, budget, workers):
    for seed in range(4):
        optimizer = Optimizer(BOX, algorithm, max_evals=budget, noisy=True, workers=workers, seed=seed)
        func, rng = noisy_sphere(seed), np.random.default_rng(seed)
        while not optimizer.done:
            while len(optimizer.pending) < workers and optimizer.suggest():
                pass
            trial = optimizer.pending[rng.integers(len(optimizer.pending))]
            optimizer.observe(trial, func(trial.x[None])[0])
        result = optimizer.result()
        assert abs(result.fun - true_value(result)) < 5 * result.standard_error < 5


def test_the_finalists_come_from_the_best_searches_and_the_best_of_them_is_measured():
    class Tour(Restarts):
        """Each search only evaluates points around one of these places."""

        def current(self):
            place = np.full(3, [4.0, -3.0, 1.0, 5.0, 0.0, -4.0][self.number])
            return Stage(95, 95, points=place + np.random.default_rng(0).uniform(-0.1, 0, (95, 3)))

    optimizer = Optimizer(BOX, MLCC([SHADE()], restarts=Tour()), max_evals=600, noisy=True, seed=0)
    *_, compared, measured = drive(optimizer, noisy_sphere(0))
    assert set(compared[:, 0].round()) == {0, 1}
    assert set(measured[:, 0].round()) == {1} and true_value(optimizer.result()) < 0.05


def test_a_run_too_long_for_its_record_still_ends_in_a_measurement(monkeypatch):
    monkeypatch.setattr("mlcc_ray.core.record.MOST_BYTES", 500 * 60)
    assert solve("jade").standard_error < 0.2


@pytest.mark.parametrize("batches", [5, None])
def test_the_misses_are_those_of_the_answer_and_not_of_the_luckiest_draw(batches):
    rng, optimizer = np.random.default_rng(0), Optimizer(BOX, max_evals=300, noisy=True, equality_tolerance=2, seed=0)
    while not optimizer.done and (batches is None or (batches := batches - 1) >= 0):
        optimizer.tell([{"value": x @ x + rng.normal(), "equalities": [x[0] - 1]} for x in optimizer.ask()])
    result = optimizer.result()
    assert result.constraint_misses == pytest.approx([abs(result.x[0] - 1)])
