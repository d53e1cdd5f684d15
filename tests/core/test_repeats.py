"""Paying for no point twice, and giving a run more budget."""

from dataclasses import replace

import numpy as np
import pytest
from asktell import assert_same_result, drive, sphere
from scipy.optimize import rosen

from mlcc_ray import CheckpointError, Optimizer
from mlcc_ray.core.evaluated import Evaluated
from mlcc_ray.core.point_index import PointIndex
from mlcc_ray.core.population import Population
from mlcc_ray.core.record import Record
from mlcc_ray.presets import PRESETS, resolve
from mlcc_ray.space.box import make_space
from mlcc_ray.space.limits import Limits


def frugal(name):
    return replace(resolve(name), name=None, skip_repeats=True)


def test_the_index_finds_exactly_the_recorded_points_and_twins_while_the_record_is_thinned():
    rng, record = np.random.default_rng(0), Record(2, 64, Limits(), read=True)
    index, arrays = PointIndex(record), []
    for _ in range(100):
        points = rng.integers(12, size=(9, 2)).astype(float)
        found = index.find(points)
        found = np.full(9, -1) if found is None else found
        for row, point in enumerate(points.tolist()):
            if point in record.points.tolist():
                assert record.points[found[row]].tolist() == point
            else:
                twin = points.tolist().index(point)
                assert found[row] == (-1 if twin == row else -2 - twin)
        new = points[found == -1]
        zeros = np.zeros(len(new))
        record.add(Evaluated(zeros, zeros, zeros, points=new, layers=zeros), Population(new, zeros, None), None, False)
        arrays.append(record.arrays)
    assert len(set(map(id, arrays))) > 5


def test_a_finite_space_is_counted_and_listed():
    space = make_space([(-1.5, 1), (2.5, 2.5), (0, 1), (3, 3)], [1, 0, 1, 1])
    assert space.count == 6
    assert sorted(space.listing().tolist()) == [[a, 2.5, b, 3] for a in (-1, 0, 1) for b in (0, 1)]
    assert make_space([(0, 1), (0, 1)], [1, 0]).count == np.inf


@pytest.mark.parametrize("name", ["rdex-cma", "mlcc-si", "l-shade"])
@pytest.mark.parametrize("violations", [None, lambda x: np.column_stack([4 - x[:, 0], x[:, 1] - 5])])
@pytest.mark.parametrize(("budget", "stop"), [(300, "max_evals"), (9000, "exhausted")])
def test_no_point_is_paid_for_twice(name, violations, budget, stop):
    optimizer = Optimizer([(0, 7)] * 3, frugal(name), integrality=True, max_evals=budget, seed=0)
    points = np.concatenate(drive(optimizer, lambda x: sphere(x - 3), violations))
    result = optimizer.result()
    assert len(points) == len(np.unique(points, axis=0)) == result.nfev == min(budget, 512)
    assert (result.stop, result.fun) == (stop, 0 if violations is None else 1)


def test_answers_from_the_record_steer_the_search_as_paid_ones_would():
    paying, saving = (
        Optimizer([(0, 30)] * 3, one, integrality=True, population_size=20, seed=0) for one in ("jde", frugal("jde"))
    )
    paid = np.concatenate(drive(paying, batches=40))
    first_seen = paid[np.sort(np.unique(paid, axis=0, return_index=True)[1])]
    assert len(first_seen) < 0.8 * len(paid)
    np.testing.assert_array_equal(np.concatenate(drive(saving, batches=40))[:150], first_seen[:150])


def test_a_noisy_function_is_asked_again_and_a_box_of_few_floats_gets_its_budget():
    noisy = Optimizer([(0, 1)], frugal("jde"), integrality=True, max_evals=100, noisy=True, seed=0)
    narrow = Optimizer([(1, 1 + 3e-16)], frugal("jde"), max_evals=100, seed=0)
    assert [sum(map(len, drive(one))) for one in (noisy, narrow)] == [100, 100]


def test_resuming_among_repeats_changes_no_bit(tmp_path):
    whole, stepped = (Optimizer([(0, 4)] * 3, frugal("rdex-cma"), integrality=True, seed=1) for _ in range(2))
    drive(whole, violations=lambda x: 1 - x[:, :2])
    while not stepped.done:
        stepped.ask()
        stepped.save(tmp_path / "run")
        stepped = Optimizer.load(tmp_path / "run")
        drive(stepped, violations=lambda x: 1 - x[:, :2], batches=1)
    assert_same_result(whole.result(), stepped.result())


def extended(optimizer, path, max_evals):
    optimizer.save(path)
    return Optimizer.load(path, max_evals=max_evals)


@pytest.mark.parametrize("name", [name for name in PRESETS if not name.startswith(("variant", "setting"))])
def test_every_preset_carries_a_finished_run_on(name, tmp_path):
    optimizer = Optimizer([(-5, 5)] * 5, name, max_evals=403, seed=0)
    drive(optimizer, lambda x: sphere(x - 1) ** 2)
    first, optimizer = optimizer.result(), extended(optimizer, tmp_path / "run", 3000)
    assert not optimizer.done and optimizer.result().fun == first.fun
    assert sum(map(len, drive(optimizer, lambda x: sphere(x - 1) ** 2))) == 3000 - 403
    assert optimizer.result().fun <= first.fun / 10
    np.testing.assert_array_equal(optimizer.result().history[: len(first.history)], first.history)


@pytest.mark.parametrize("name", ["auto", "l-shade", "mlcc-si"])
def test_a_budget_can_grow_at_any_moment_from_any_size(name, tmp_path):
    optimizer, paid = Optimizer([(-5, 5)] * 3, name, max_evals=1, seed=0), 0
    for budget in (2, 7, 30, 31, 200, 600, 1500):
        paid += sum(map(len, drive(optimizer, lambda x: rosen(x.T), batches=5)))
        if not optimizer.done:
            optimizer.ask()
        optimizer = extended(optimizer, tmp_path / "run", budget)
    assert paid + sum(map(len, drive(optimizer, lambda x: rosen(x.T)))) == optimizer.result().nfev == 1500
    with pytest.raises(CheckpointError, match=r"max_evals \(1500 there, 1499 here\)"):
        extended(optimizer, tmp_path / "run", 1499)
