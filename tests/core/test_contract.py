"""What every preset promises, and every mix of layers."""

import itertools

import numpy as np
import pytest
from asktell import assert_same_result, drive, rastrigin, sphere
from hypothesis import given, settings
from hypothesis import strategies as st

from mlcc_ray import MLCC, Layer, Optimizer, layers, rules, run
from mlcc_ray.core import fused, lockstep
from mlcc_ray.presets import PRESETS

LAYERS = [kind for kind in map(vars(layers).get, layers.__all__) if issubclass(kind, Layer) and kind is not Layer]
LAYERS.remove(layers.Local)  # It takes a few points a batch, which would make a random mix slow.
LAYERS.remove(layers.ModelSearch)  # So does this one.
LAYERS.remove(layers.GaussNewton)  # It needs residuals.


def random_mix(seed):
    rng = np.random.default_rng(seed)
    return MLCC(
        [LAYERS[index]() for index in rng.integers(len(LAYERS), size=rng.integers(2, 5))],
        assignment=[rules.IPLS(), rules.IPLS("switch", rab=0), rules.HDE(patience=(2,))][rng.integers(3)],
        survival=[rules.OneToOne(), rules.OneToOne(accept_ties=True), rules.WinnerQueue()][rng.integers(3)],
        restarts=[None, rules.Restarts(growth=1.5)][rng.integers(2)],
        sizing=[rules.FixedSize(), rules.LinearShrink()][rng.integers(2)],
    )


ALGORITHMS = {name: name for name in PRESETS} | {f"mix-{seed}": random_mix(seed) for seed in range(20)}
ALGORITHMS["local+shade"] = MLCC([layers.Local(restarts=True), layers.SHADE()])
BOUNDS = np.array([(-5, 5), (1, 2), (3, 3), (-1e-3, 1e3)])


@pytest.fixture(params=ALGORITHMS)
def algorithm(request):
    return ALGORITHMS[request.param]


def numbers_in(state):
    if isinstance(state, dict) and "descent" in state:  # The local layer marks what it lacks with NaN and infinity.
        return
    if isinstance(state, dict) and "manager" in state:  # So does the surrogate, outside what it has learned.
        state = state["gaussian"], state["manager"]
    if isinstance(state, dict | list | tuple):
        for item in state.values() if isinstance(state, dict) else state:
            yield from numbers_in(item)
    elif isinstance(state, np.ndarray | float):
        yield state


def test_budget_is_exact_and_points_stay_in_the_box_with_the_optimum_in_a_corner(algorithm):
    optimizer = Optimizer(BOUNDS, algorithm, max_evals=1003, population_size=50, seed=0)
    batches = drive(optimizer, lambda x: x.sum(axis=1))
    points, result = np.concatenate(batches), optimizer.result()
    assert len(batches[0]) == 50
    assert len(points) == result.nfev == 1003
    history = result.history
    if optimizer._coordinator.settings.algorithm.skip_repeats:  # A batch of known points is never asked for.
        history = history[np.diff(history["nfev"], prepend=0) > 0]
    assert history["nfev"].tolist() == np.cumsum(list(map(len, batches))).tolist()
    for batch, trials in zip(batches, history["trials"].sum(axis=1), strict=True):
        assert trials in (len(batch), 0)  # A first population has no trials.
    assert ((BOUNDS[:, 0] <= points) & (points <= BOUNDS[:, 1])).all()
    assert result.fun == points.sum(axis=1).min() == result.x.sum()
    assert (result.success, result.stop) == (True, "max_evals")


def test_a_seed_repeats_and_numpys_global_generator_is_untouched(algorithm):
    before = repr(np.random.get_state())  # noqa: NPY002
    runs = [np.concatenate(drive(Optimizer(BOUNDS, algorithm, max_evals=400, seed=seed))) for seed in (0, 0, 1)]
    np.testing.assert_array_equal(runs[0], runs[1])
    assert not np.array_equal(runs[0], runs[2])
    assert repr(np.random.get_state()) == before  # noqa: NPY002


def test_a_shifted_sphere_is_solved(algorithm):
    optimizer = Optimizer([(-5, 5)] * 4, algorithm, max_evals=20_000, target=1e-5, seed=0)
    drive(optimizer, lambda x: sphere(x - 1))
    assert optimizer.result().stop == "target"


@pytest.mark.parametrize("failure", [np.nan, np.inf, -np.inf])
def test_failures_on_half_the_box_reach_neither_the_best_nor_a_layers_memory(algorithm, failure):
    optimizer = Optimizer([(-5, 5)] * 3, algorithm, max_evals=600, seed=0)
    points = np.concatenate(drive(optimizer, lambda x: np.where(x[:, 0] < 0, failure, sphere(x) * 1e306)))
    result = optimizer.result()
    assert result.x[0] >= 0
    assert np.isfinite(result.history["best"]).all()
    assert result.failures == (points[:, 0] < 0).sum() > 0
    for numbers in numbers_in(optimizer._coordinator.get_state()["search"]["layers"]):
        assert np.isfinite(numbers).all()


@pytest.mark.parametrize("value", [np.nan, 1.0])
def test_a_function_without_any_slope_ends_on_budget(algorithm, value):
    optimizer = Optimizer([(-1e300, 1e300)], algorithm, max_evals=300, seed=0)
    assert (abs(np.concatenate(drive(optimizer, lambda x: np.full(len(x), value)))) <= 1e300).all()
    result = optimizer.result()
    assert (result.nfev, result.success) == (300, value == 1)
    assert ("No evaluation gave a finite value" in result.message) == (value != 1)


def test_reloading_at_every_step_changes_no_bit(algorithm, tmp_path):
    whole, stepped = (Optimizer(BOUNDS, algorithm, max_evals=250, population_size=16, seed=5) for _ in range(2))
    drive(whole)
    while not stepped.done:
        points = stepped.ask()
        stepped.save(tmp_path / "run")
        stepped = Optimizer.load(tmp_path / "run")
        stepped.tell(sphere(points))
    assert_same_result(whole.result(), stepped.result())


def take_the_general_path(patch):
    patch.setattr(fused, "MOST_COORDINATES", 0)
    patch.setattr(lockstep.Lockstep, "issue", lambda self: None)


def rough(points):
    """It has failures and ties."""
    return np.where(points[:, 0] > 4, np.nan, rastrigin(points).round(2))


def plain(state):
    """A state as nested lists, with its numbers' types and bits, and without what differs between any two runs."""
    if isinstance(state, dict):
        return [(name, plain(value)) for name, value in state.items() if name not in ("token", "seconds")]
    if isinstance(state, list | tuple):
        return [*map(plain, state)]
    if isinstance(state, np.ndarray):
        return state.dtype, state.shape, state.tobytes()
    return state.bit_generator.state if isinstance(state, np.random.Generator) else repr(state)


@pytest.mark.parametrize(
    ("name", "size"),  # Above 160 members, the ranking leaves the compiled call.
    [*((name, 20) for name in ALGORITHMS), *((name, 170) for name in ("mlcc-si", "variant-iv", "mlcc-l-si", "rdex"))],
)
def test_the_fused_and_the_general_path_give_the_same_bits_and_the_same_state(name, size, monkeypatch, tmp_path):
    def states():
        path = tmp_path / f"{next(numbers)}.ckpt"
        options = {"max_evals": 12 * size + 7, "population_size": size, "seed": 3, "checkpoint": path}
        result = run(rough, [(-5, 5)] * 3, algorithm, vectorized=True, backend="inline", progress=False, **options)
        return plain(dict(result, moves=None)), plain(Optimizer.load(path)._coordinator.get_state())

    algorithm, numbers = ALGORITHMS[name], itertools.count()
    quick = states()
    take_the_general_path(monkeypatch)
    assert states() == quick


def test_a_checkpoint_passes_between_the_fused_and_the_general_path(algorithm, monkeypatch, tmp_path):
    whole, stepped = (Optimizer(BOUNDS, algorithm, max_evals=400, population_size=16, seed=5) for _ in range(2))
    for turn in itertools.takewhile(lambda _: not whole.done, itertools.count()):
        drive(whole, rough, batches=3)
        with monkeypatch.context() as patch:
            if turn % 2:
                take_the_general_path(patch)
            stepped.save(tmp_path / "run")
            drive(stepped := Optimizer.load(tmp_path / "run"), rough, batches=3)
    assert_same_result(whole.result(), stepped.result())
    assert plain(whole._coordinator.search.get_state()) == plain(stepped._coordinator.search.get_state())


def test_equal_sizes_start_from_the_same_population(algorithm):
    first = (Optimizer(BOUNDS, one, population_size=30, seed=2).ask() for one in (algorithm, "shade"))
    np.testing.assert_array_equal(*first)


@settings(max_examples=250, derandomize=True, deadline=None, database=None)
@given(
    name=st.sampled_from(list(ALGORITHMS)),
    variables=st.lists(
        st.tuples(st.floats(-1e6, 1e6), st.sampled_from([0, 1e-9, 1, 3.5, 1e5]), st.booleans()), min_size=1, max_size=6
    ),
    budget=st.integers(1, 600),
    limit=st.none() | st.floats(-0.2, 1),
    broken=st.floats(0, 1.1),
    pause=st.integers(0, 12),
    asked=st.booleans(),
    seed=st.integers(0, 2**64),
)
def test_all_promises_hold_together(tmp_path_factory, name, variables, budget, limit, broken, pause, asked, seed):
    lower, width = np.array([variable[:2] for variable in variables]).T
    integers = np.array([whole and size >= 1 for _, size, whole in variables])

    def unit(x):
        return (x - lower) / np.maximum(width, 1e-9)

    def func(x):
        return np.where(unit(x)[:, 0] > broken, np.nan, sphere(unit(x) - 0.7))

    violations = None if limit is None else lambda x: unit(x).mean(axis=1) - limit
    bounds = np.column_stack([lower, lower + width])
    whole, paused = (
        Optimizer(bounds, ALGORITHMS[name], max_evals=budget, integrality=integers, seed=seed) for _ in range(2)
    )
    points, result = np.concatenate(drive(whole, func, violations)), whole.result()

    assert len(points) == result.nfev
    if result.stop == "exhausted":
        sizes = np.where(integers, np.floor(bounds[:, 1]) - np.ceil(bounds[:, 0]) + 1, np.where(width, np.inf, 1))
        assert len(np.unique(points, axis=0)) == len(points) == sizes.prod() <= budget
    else:
        assert len(points) == budget
    assert ((bounds[:, 0] <= points) & (points <= bounds[:, 1])).all()
    assert (points[:, integers] % 1 == 0).all()
    valid = points[np.isfinite(func(points))]
    excess = np.zeros(len(valid)) if violations is None else np.maximum(violations(valid), 0)
    assert (result.violation, result.fun) == min(zip(excess, func(valid), strict=True), default=(np.inf, np.inf))
    assert result.success == (excess == 0).any()
    assert not len(valid) or func(result.x[None]) == result.fun

    drive(paused, func, violations, batches=pause)
    if asked and not paused.done:
        paused.ask()
    path = tmp_path_factory.getbasetemp() / "promises.ckpt"
    paused.save(path)
    resumed = Optimizer.load(path)
    drive(resumed, func, violations)
    assert_same_result(result, resumed.result())
