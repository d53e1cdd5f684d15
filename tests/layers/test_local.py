"""The local layer, alone, on the kinds of problem that it is for."""

import zlib

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, rosen

from mlcc_ray import MLCC, Optimizer, run
from mlcc_ray.layers import SHADE, Local

pytestmark = pytest.mark.filterwarnings("error")


def alone(size=4, **options):
    return MLCC([Local(**options)], population_size=size)


def solve(func, box, max_evals, seed=1, algorithm=None, **options):
    algorithm = algorithm or alone(restarts=True)
    return run(func, box, algorithm, max_evals=max_evals, seed=seed, backend="inline", **options)


def ellipsoid(dim, condition=1e6):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    weights = np.geomspace(1, condition, dim)
    return lambda x: float(weights @ np.square(turn @ (x - np.linspace(-2, 3, dim))))


def draw(x):
    """A random number that belongs to the point."""
    return np.random.default_rng(zlib.crc32(x.tobytes()))


def first_search(func, box, algorithm, max_evals, **options):
    """The batches and values up to the moment at which the layer has nothing more, and a new population is drawn."""
    opt, batches = Optimizer(box, algorithm, max_evals=max_evals, seed=1, **options), []
    while not opt.done:
        points = opt.ask()
        if batches and len(points) == algorithm.population_size:
            break
        batches.append(points)
        opt.tell([func(x) for x in points])
    return batches, opt.result()


@pytest.mark.parametrize("dim", [1, 2, 8])
def test_an_ill_conditioned_quadratic_takes_a_few_dozen_gradients(dim):
    assert solve(ellipsoid(dim), [(-5, 5)] * dim, 50 * dim, target=1e-10).fun <= 1e-10


@pytest.mark.parametrize("width", [1e3, 1e15])
def test_accuracy_does_not_depend_on_the_width_of_the_box(width):
    assert solve(lambda x: np.square(x - [1, 2, 3]).sum(), [(-width, width)] * 3, 200, target=1e-16).fun <= 1e-16


@pytest.mark.parametrize("width", [1e3, 1e9, 1e15])
def test_auto_refines_a_start_at_zero_in_a_box_that_is_far_too_wide(width):
    assert solve(rosen, [(-width, width)] * 3, 2000, algorithm="auto", x0=[0] * 3, target=1e-8).fun <= 1e-8


def test_units_and_offsets_do_not_matter():
    unit, offset = np.array([1e-12, 1, 1e9, 1e-3]), np.array([0, 1e4, 0, -7])
    box = np.c_[offset - 2 * unit, offset + 3 * unit]
    for factor in (1e-30, 1e30):
        result = solve(lambda x, factor=factor: factor * rosen((x - offset) / unit), box, 1000, target=factor * 1e-9)
        assert result.fun <= factor * 1e-9


@pytest.mark.parametrize("algorithm", ["auto", alone(1)], ids=["auto", "alone"])
@pytest.mark.parametrize("box", [(-5, 5), (0, 3)])
def test_a_search_from_zero_visits_the_same_points_in_any_units(algorithm, box):
    def visited(units):
        points = []

        def func(x):
            points.append(x / units)
            return rosen(points[-1])

        solve(func, np.outer(units, box), 120, algorithm=algorithm, x0=[0, 0, 0.5 * units[2]])
        return points

    expected = visited(np.ones(3))
    for powers in [(-100, -100, -100), (-20, 0, 20), (7, -3, 1), (60, -60, 0), (100, 100, 100)]:
        np.testing.assert_array_equal(visited(2.0 ** np.array(powers)), expected)


def test_rate_constants_over_many_decades_are_found():
    result = solve(lambda x: np.square(np.log10(x + 1e-300) - [-14, -3, 0]).sum(), [(0, 100)] * 3, 1500, target=1e-9)
    assert result.x == pytest.approx([1e-14, 1e-3, 1], rel=1e-3, abs=0)


def test_a_start_in_a_narrow_basin_is_refined_though_the_model_fails_elsewhere():
    centre = np.linspace(-3, 3, 6)

    def func(x):
        return 100 * np.square(x - centre).sum() if np.abs(x - centre).max() < 0.05 else np.nan

    assert solve(func, [(-5, 5)] * 6, 200, algorithm=alone(), x0=centre + 0.03, target=1e-10).fun <= 1e-10


@pytest.mark.parametrize("start", [0.0, 1e-17])
def test_a_start_at_or_next_to_zero_has_no_size_but_moves(start):
    result = solve(ellipsoid(3, 100), [(-5, 5)] * 3, 100, algorithm=alone(1), x0=[start] * 3, target=1e-9)
    assert result.fun <= 1e-9


def test_an_optimum_on_bounds_is_met_exactly():
    result = solve(lambda x: rosen(x[:2]) + x[2] - np.exp(x[3]), [(-2, 0.5), (-1, 2), (0.1, 3), (-1, 0.7)], 300)
    assert result.x[[0, 2, 3]].tolist() == [0.5, 0.1, 0.7]
    assert result.x[1] == pytest.approx(0.25, abs=1e-6)


def test_integers_and_fixed_variables_are_held():
    box, func = [(-5, 5), (-5, 5), (2, 2), (-5, 5)], lambda x: np.square(x - [0.3, 1, 0, -1.7]).sum()
    batches, result = first_search(func, box, alone(20), 300, integrality=[False, True, False, False])
    assert len(np.unique(np.vstack(batches[1:])[:, 1:3], axis=0)) == 1
    assert result.x[[0, 3]] == pytest.approx([0.3, -1.7], abs=1e-6)


def test_one_point_in_five_may_fail():
    func = ellipsoid(5, 1e3)
    assert solve(lambda x: np.nan if draw(x).random() < 0.2 else func(x), [(-5, 5)] * 5, 500, target=1e-9).fun <= 1e-9


@pytest.mark.parametrize(
    "spoil",
    [
        lambda value, x: value * (1 + 1e-3 * draw(x).normal()) + 1e-5 * draw(x).normal(),
        lambda value, x: float(f"{value + 1:.6g}") - 1,
        lambda value, x: float(np.float32(value + 10)) - 10,
    ],
    ids=["rough", "printed", "single precision"],
)
def test_on_a_rough_function_it_reaches_the_noise_and_stands_down(spoil):
    func = ellipsoid(4, 1e3)
    _, result = first_search(lambda x: spoil(func(x), x), [(-5, 5)] * 4, alone(30), 2000)
    assert func(result.x) < 1e-3
    assert result.nfev < 400


@pytest.mark.parametrize("func", [lambda x: 3.0, lambda x: draw(x).normal()], ids=["flat", "noise"])
def test_it_gives_up_at_once_where_there_is_nothing_to_follow(func):
    assert first_search(func, [(-5, 5)] * 4, alone(30), 2000)[1].nfev < 130


def spring(x):
    wire, coil, turns = x
    stress = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4)) + 1 / (5108 * wire**2)
    return [coil**3 * turns / (71785 * wire**4), 1 / stress, 140.45 * wire / (coil**2 * turns), 1.5 / (wire + coil)]


def vessel(x):
    return [x[0] - 0.0193 * x[2], x[1] - 0.00954 * x[2], np.pi * x[2] ** 2 * (x[3] + 4 / 3 * x[2]) - 1296000]


def vessel_cost(x):
    return 0.6224 * x[0] * x[2] * x[3] + 1.7781 * x[1] * x[2] ** 2 + x[0] ** 2 * (3.1661 * x[3] + 19.84 * x[2])


CONSTRAINED = {
    "spring": (
        lambda x: (x[2] + 2) * x[1] * x[0] ** 2,
        [(0.05, 0.2), (0.25, 1.3), (2, 15)],
        [(spring, 1, np.inf)],
        0.01266523279,
    ),
    "pressure vessel": (vessel_cost, [(0, 99), (0, 99), (10, 200), (10, 200)], [(vessel, 0, np.inf)], 5885.332774),
    "cantilever": (
        lambda x: 0.0624 * x.sum(),
        [(0.01, 100)] * 5,
        [(lambda x: [61, 37, 19, 7, 1] @ x**-3, -np.inf, 1)],
        1.339956361,
    ),
    "Hock-Schittkowski 71": (
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [(1, 5)] * 4,
        [(np.prod, 25, np.inf), (lambda x: x @ x, 40 - 1e-9, 40 + 1e-9)],
        17.01401729,
    ),
    "the edge of a band": (np.sum, [(-3, 2)] * 4, [(lambda x: x @ x, 0.99, 1.01)], -2 * 1.01**0.5),
    "a linear programme": (
        lambda x: -x @ [3, 5],
        [(0, 1e3)] * 2,
        [(lambda x: [[1, 0], [0, 2], [3, 2]] @ x, -np.inf, [4, 12, 18])],
        -36,
    ),
}


@pytest.mark.parametrize("width", [1, 32])
@pytest.mark.parametrize("name", CONSTRAINED)
def test_constrained_optima_are_reached_from_inside_the_limits(name, width):
    func, box, limits, optimum = CONSTRAINED[name]
    constraints, target = [NonlinearConstraint(*each) for each in limits], optimum + 1e-7 * abs(optimum)
    budget = 400 if width == 1 else 1200
    result = solve(func, box, budget, 1, alone(restarts=True, width=width), constraints=constraints, target=target)
    assert result.fun == pytest.approx(optimum, rel=1e-7)
    for function, lower, upper in limits:
        values = np.asarray(function(result.x))
        assert np.all((lower <= values) & (values <= upper))


def test_constraints_that_contradict_each_other_lead_to_a_point_between_them():
    discs = NonlinearConstraint(lambda x: [np.square(x - [2, 1]).sum(), np.square(x - [-2, 1]).sum()], -np.inf, 1)
    result = solve(np.sum, [(-9, 9)] * 2, 200, constraints=discs)
    assert abs(result.x[0]) <= 1.01
    assert result.x[1] == pytest.approx(1, abs=0.1)


def test_a_greater_width_takes_fewer_rounds():
    rounds = [
        len(first_search(rosen, [(-2, 2)] * 5, alone(50, width=width), 5000, target=1e-8)[0]) for width in (1, 32)
    ]
    assert rounds[1] < 0.85 * rounds[0]


def test_it_wakes_when_another_layer_has_found_a_better_basin():
    def func(x):
        return min(np.square(x - 3).sum() + 1, np.square(x + 3).sum())

    mix = MLCC([Local(), SHADE()], population_size=12)
    assert solve(func, [(-5, 5)] * 2, 600, 1, mix, x0=[3.01, 3.02], target=1e-16).fun <= 1e-16


@pytest.mark.parametrize("width", [1, 32])
def test_a_run_saved_at_every_round_keeps_its_bits(tmp_path, width):
    def finish(reload):
        opt = Optimizer([(0.05, 0.2), (0.25, 1.3), (2, 15)], alone(restarts=True, width=width), max_evals=200, seed=2)
        seen = []
        while not opt.done:
            seen.append(opt.ask())
            opt = reload(opt)
            opt.tell([(x[2] + 2) * x[1] * x[0] ** 2 for x in seen[-1]], [1 - np.array(spring(x)) for x in seen[-1]])
            opt = reload(opt)
        return np.vstack(seen)

    def reload(opt):
        opt.save(tmp_path / "run")
        return Optimizer.load(tmp_path / "run")

    np.testing.assert_array_equal(finish(reload), finish(lambda opt: opt))


def test_a_width_below_one_is_refused():
    with pytest.raises(ValueError, match="width"):
        Local(width=0)


@pytest.mark.parametrize("workers", [3, 20])
def test_results_may_come_in_any_order_and_some_never(workers):
    func, rng, out = ellipsoid(4, 1e3), np.random.default_rng(0), []
    opt = Optimizer([(-5, 5)] * 4, alone(restarts=True), max_evals=1500, seed=1, workers=workers, target=1e-9)
    while not opt.done and (ticket := opt.suggest()) is not None:
        out += [ticket] * (rng.random() > 0.03)
        if len(out) == workers:
            ticket = out.pop(rng.integers(workers))
            opt.observe(ticket, func(ticket.x))
    assert opt.result().fun <= 1e-9


def test_a_first_population_that_fails_whole_does_not_hide_the_constraints():
    opt = Optimizer([(-5, 5)] * 2, alone(restarts=True), max_evals=100, seed=1)
    opt.tell(np.full(len(opt.ask()), np.nan))
    while not opt.done:
        points = opt.ask()
        opt.tell(points.sum(axis=1), np.c_[np.square(points).sum(axis=1) - 2, points[:, 0]])
    assert opt.result().fun == pytest.approx(-2)
