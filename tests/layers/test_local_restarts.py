"""What the local layer does between descents: moves of the integers, and hops from the best point."""

import numpy as np
import pytest
from asktell import assert_same_result, drive

from mlcc_ray import MLCC, Optimizer
from mlcc_ray.layers import Local

pytestmark = pytest.mark.filterwarnings("error")


def vessel(x):
    shell, head, radius, length = (x * [0.0625, 0.0625, 1, 1]).T
    cost = radius * (0.6224 * shell * length + 1.7781 * head * radius) + shell**2 * (3.1661 * length + 19.84 * radius)
    volume = np.pi * radius**2 * (length + 4 / 3 * radius)
    return np.c_[cost, 0.0193 * radius - shell, 0.00954 * radius - head, 1 - volume / 1_296_000]


def switches(x):
    """Three real flows and four switches, after Yuan and others (1988)."""
    flows, on = x[:, :3], x[:, 3:]
    cost = np.square(flows - [1, 2, 3]).sum(1) + np.square(on[:, :3] - [1, 2, 1]).sum(1) - np.log(on[:, 3] + 1)
    totals = np.c_[flows.sum(1) + on[:, :3].sum(1) - 5, np.square(flows).sum(1) + on[:, 2] - 5.5]
    pairs = flows[:, [0, 1, 2, 0]] + on - [1.2, 1.8, 2.5, 1.2]
    return np.c_[cost, totals, pairs, flows[:, [1, 2, 2]] ** 2 + on[:, [1, 2, 1]] - [1.64, 4.25, 4.64]]


def far(x):
    """Both integers have thousands of values, and each limits a real variable."""
    cost = np.square(x[:, :2] / [700, 3100] - 1).sum(1) - x[:, 2:].sum(1)
    return np.c_[cost, x[:, 2:] - x[:, :2] / [700, 3100]]


DESIGNS = {
    "vessel": (vessel, [(1, 99)] * 2 + [(10, 200)] * 2, [1, 1, 0, 0], 6059.7144),
    "switches": (switches, [(0, 1.2), (0, 1.8), (0, 2.5)] + [(0, 1)] * 4, [0] * 3 + [1] * 4, 4.579582),
    "far": (far, [(0, 10_000)] * 2 + [(0, 20)] * 2, [1, 1, 0, 0], -2.5),
}


def optimizer_for(name, algorithm="auto", **options):
    _, box, integers, _ = DESIGNS[name]
    return Optimizer(box, algorithm, integrality=np.array(integers, bool), **options)


def advance(optimizer, design, **options):
    return drive(optimizer, lambda x: design(x)[:, 0], lambda x: design(x)[:, 1:], **options)


@pytest.mark.parametrize("name", DESIGNS)
def test_designs_with_integers_take_a_few_hundred_evaluations(name):
    design, *_, optimum = DESIGNS[name]
    solved = 0
    for seed in range(5):
        advance(
            optimizer := optimizer_for(name, max_evals=600, seed=seed, target=optimum + 1e-4 * abs(optimum)), design
        )
        solved += optimizer.result().stop == "target"
    assert solved >= 4


def test_a_run_saved_between_moves_of_the_integers_keeps_its_bits(tmp_path):
    whole, stepped = (optimizer_for("switches", max_evals=300, seed=1) for _ in range(2))
    advance(whole, switches)
    while advance(stepped, switches, batches=1):
        stepped.save(tmp_path / "run")
        stepped = Optimizer.load(tmp_path / "run")
    assert_same_result(whole.result(), stepped.result())


def test_moves_of_the_integers_cope_with_failed_points_and_late_results():
    optimizer, rng, out = optimizer_for("far", max_evals=1000, seed=0, workers=4), np.random.default_rng(0), []
    while not optimizer.done and (trial := optimizer.suggest()) is not None:
        out.append(trial)
        if len(out) == 4:
            trial = out.pop(rng.integers(4))
            cost, *limits = far(trial.x[None])[0]
            optimizer.observe(trial, np.nan if rng.random() < 0.03 else cost, limits)
    assert optimizer.result().fun == pytest.approx(-2.5, rel=1e-4)


def test_an_integer_with_one_value_is_left_alone():
    optimizer = Optimizer([(0.5, 1.5), (-2, 2)], integrality=[True, False], max_evals=60, seed=0)
    drive(optimizer, lambda x: x.sum(axis=1), lambda x: x[:, 1:] ** 2 - 1)
    assert optimizer.result().x == pytest.approx([1, -1])


def test_hops_solve_one_variable_after_another_where_fresh_starts_cannot():
    def wells(x):
        return ((x**2 - 1) ** 2 + 0.3 * x).sum(axis=1)

    optimizer = Optimizer([(-2, 2)] * 12, MLCC([Local(restarts=True)], population_size=4), max_evals=20_000, seed=0)
    drive(optimizer, wells, lambda x: x[:, :1] - 5)
    assert (optimizer.result().x < 0).all()
