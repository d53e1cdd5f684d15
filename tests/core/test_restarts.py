"""The queue of winners, restarts, and what `auto` makes of them."""

import numpy as np
import pytest
from asktell import assert_same_result, drive, rastrigin, sphere

from mlcc_ray import MLCC, Layer, Optimizer, sweep
from mlcc_ray.layers import CMAES, SHADE
from mlcc_ray.problems import Problem
from mlcc_ray.rules import Reinforce, Restarts, WinnerQueue


def coupled(x):
    """Rastrigin's function, sheared so that it is no sum over groups of variables."""
    return rastrigin(x + 0.5 * x.sum(axis=1, keepdims=True))


def rotated_ellipsoid(x):
    dim = x.shape[1]
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    return ((x - 1) @ rotation) ** 2 @ np.logspace(0, 6, dim)


def first_populations(result):
    history = result.history
    return history["population_size"][history["trials"].sum(axis=1) == 0].tolist()


class Fixed(Layer):
    def __init__(self, point, log=lambda view: None):
        self.point, self.log = point, log

    def propose(self, view, targets):
        self.log(view)
        return np.tile(self.point, (len(targets), 1))


def test_winners_replace_the_oldest_members_and_the_elite_keeps_the_best():
    views = []
    optimizer = Optimizer(
        [(0, 1)], MLCC([Fixed([0.5], lambda v: views.append(v))], survival=WinnerQueue()), population_size=4
    )
    for values in ([4, 3, 2, 1], [9, 9, 2.5, 3.5], [9, 3.1, 2.6, 3.9], [9] * 4):
        optimizer.ask()
        optimizer.tell(values)
    assert [view.values.tolist() for view in views] == [[1, 2, 3, 4], [2.5, 3.5, 3, 4], [3.9, 3.5, 3.1, 2.6]]
    assert [view.elite_values.tolist() for view in views] == [[1, 2, 3, 4], [1, 2, 2.5, 3], [1, 2, 2.5, 2.6]]
    assert optimizer.result().fun == 1


def test_the_reinforcing_layer_gets_its_share_only_after_its_time():
    algorithm = MLCC([SHADE(), SHADE(), CMAES()], assignment=Reinforce(0.4, after=0.5))
    optimizer = Optimizer([(-1, 1)] * 3, algorithm, population_size=20, max_evals=120, seed=0)
    drive(optimizer)
    assert optimizer.result().history["trials"][1:].tolist() == [[10, 10, 0]] * 2 + [[6, 6, 8]] * 3


@pytest.mark.parametrize(("size", "sizes"), [(None, [20, 40, 80]), (12, [12, 24, 48])])
def test_a_collapsed_population_restarts_with_more_members(size, sizes):
    algorithm = MLCC([SHADE()], restarts=Restarts(growth=2))
    optimizer = Optimizer([(-5, 5)] * 2, algorithm, population_size=size, max_evals=12_000, seed=0)
    values = 1 + sphere(np.concatenate(drive(optimizer, lambda x: 1 + sphere(x))))
    assert first_populations(optimizer.result())[:3] == sizes
    assert optimizer.result().fun == values.min() < 1 + 1e-12


@pytest.mark.parametrize("size", [None, 12])
def test_resuming_across_restarts_and_stages_changes_no_bit(tmp_path, size):
    options = {"max_evals": 9000, "population_size": size, "seed": 0}
    whole, stepped = (Optimizer([(-5, 5)] * 2, "rdex-cma", **options) for _ in range(2))
    drive(whole, coupled)
    while drive(stepped, coupled, batches=7):
        stepped.save(tmp_path / "run")
        stepped = Optimizer.load(tmp_path / "run")
    assert len(first_populations(whole.result())) > 2
    assert whole.result().history["trials"].sum(axis=0).min() > 1000
    assert_same_result(whole.result(), stepped.result())


@pytest.mark.parametrize(("algorithm", "func"), [("auto", rastrigin), ("auto", coupled), ("cma-es", rastrigin)])
def test_the_search_does_not_depend_on_the_units_of_variables_or_values(algorithm, func):
    units = np.array([2.0**-30, 1.0, 2.0**40])
    plain, scaled = (Optimizer(np.outer(u, [-5, 5]), algorithm, max_evals=12_000, seed=0) for u in (np.ones(3), units))
    points = np.concatenate(drive(plain, func))
    np.testing.assert_array_equal(np.concatenate(drive(scaled, lambda x: func(x / units) * 2.0**-50)) / units, points)


@pytest.mark.parametrize("budget", [6000, 10**12])
def test_auto_solves_an_ill_conditioned_problem_quickly_whatever_the_budget(budget):
    optimizer = Optimizer([(-5, 5)] * 10, max_evals=budget, target=1e-8, seed=0)
    drive(optimizer, rotated_ellipsoid, batches=600)
    assert optimizer.result().stop == "target"


@pytest.mark.parametrize("func", [rastrigin, coupled])
def test_auto_leaves_local_optima_under_a_budget_that_only_the_target_ends(func):
    optimizer = Optimizer([(-5, 5)] * 4, max_evals=10**12, target=1e-6, seed=0)
    drive(optimizer, lambda x: func(x - 1), batches=5000)
    assert optimizer.result().stop == "target"


@pytest.mark.parametrize(("algorithm", "early"), [("rdex-cma", 12_000), ("auto", 14_000)])
def test_there_is_an_early_answer_when_the_budget_is_never_spent(algorithm, early):
    optimizer = Optimizer([(-5, 5)] * 10, algorithm, max_evals=10**12, seed=0)
    while optimizer.result().nfev < early:
        drive(optimizer, lambda x: rastrigin(x - 1), batches=20)
    assert optimizer.result().fun < 1e-3


def test_the_opening_search_is_given_time_to_learn_the_covariance_of_many_variables():
    optimizer = Optimizer([(-5, 5)] * 50, "rdex-cma", target=1e-2, seed=0)
    drive(optimizer, rotated_ellipsoid)
    assert 600 * 50 < optimizer.result().nfev <= 1500 * 50


@pytest.mark.parametrize(("dim", "budget", "share_left"), [(1, 300, 1e-10), (1000, 35_000, 0.01)])
def test_auto_works_from_one_variable_to_a_thousand(dim, budget, share_left):
    optimizer = Optimizer([(-5, 5)] * dim, max_evals=budget, seed=0)
    drive(optimizer, lambda x: sphere(x - 2))
    assert optimizer.result().fun < share_left * optimizer.result().history["best"][0]


@pytest.mark.parametrize("algorithm", ["l-srtde", "rdex"])
def test_fixed_variables_do_not_drag_down_the_crossover_rate(algorithm):
    optimizer = Optimizer([(-5, 5)] * 5 + [(0, 0)] * 25, algorithm, population_size=90, max_evals=30_000, seed=0)
    drive(optimizer, lambda x: rotated_ellipsoid(x[:, :5]))
    assert optimizer.result().fun < 1e-3


def test_cma_es_finds_an_optimum_that_lies_partly_on_the_boundary():
    optimizer = Optimizer([(-5, 5)] * 6, "cma-es", max_evals=2000, seed=0)
    drive(optimizer, lambda x: sphere(x - [9, -9, 9, 1, 2, 3]))
    assert optimizer.result().x == pytest.approx([5, -5, 5, 1, 2, 3], abs=1e-4)


@pytest.mark.parametrize("inject", [True, False])
def test_cma_es_follows_another_layers_winners_if_it_injects_them(inject):
    needle = np.array([-4.0, -4.0, -4.0])
    algorithm = MLCC([Fixed(needle), CMAES(inject=inject)], assignment=Reinforce(0.9), survival=WinnerQueue())
    optimizer = Optimizer([(-5, 5)] * 3, algorithm, population_size=8, max_evals=400, seed=0)
    samples = drive(optimizer, lambda x: np.where((x == needle).all(axis=1), -1, sphere(x - 3)))[-1][1:]
    assert (abs(samples.mean(axis=0) - 3).max() > 1) == inject


def test_a_sweep_gives_auto_the_same_stages_as_a_single_run(tmp_path):
    problem = Problem(coupled, [(-5, 5)] * 3, name="coupled", vectorized=True)
    (row,) = sweep("auto", problems=problem, runs=1, out=tmp_path, backend="inline", progress=False).to_pylist()
    optimizer = Optimizer(problem.bounds, seed=row["seed"])
    drive(optimizer, coupled)
    assert optimizer.result().history["trials"].sum(axis=0).tolist() == row["layer_trials"]
    assert max(first_populations(optimizer.result())) > row["population_size"]
