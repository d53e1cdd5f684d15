"""Ask and tell: arguments, stopping, and what is refused."""

import re
from fractions import Fraction

import numpy as np
import pytest
from asktell import assert_same_result, drive, sphere
from scipy.optimize import Bounds, OptimizeResult

from mlcc_ray import MLCC, Layer, Optimizer
from mlcc_ray.layers import IDE, SHADE
from mlcc_ray.rules import IPLS

BOX = [(-5, 5)] * 3


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"bounds": [(0, 1), (0, np.inf)]}, "bounds[1]=(0.0, inf) is not finite"),
        ({"bounds": [(0, 1), (0, 1), (np.nan, 1)]}, "bounds[2]=(nan, 1.0) is not finite"),
        ({"bounds": [(0, 1), (None, 1)]}, "bounds[1]"),
        ({"bounds": Bounds([0, 2], [1, 1])}, "bounds[1]=(2.0, 1.0) is reversed"),
        ({"bounds": [(-1e308, 1e308)]}, "Rescale"),
        ({"bounds": (0, 1)}, "one (lower, upper) pair per variable"),
        ({"bounds": []}, "one (lower, upper) pair per variable"),
        ({"bounds": [(0, 1), (0,)]}, "not an array of numbers"),
        ({"bounds": np.broadcast_to([0.0, 1.0], (10**10, 2))}, "the limit is 100,000"),
        ({"bounds": [(0, 1)] * 6000, "algorithm": "cobide"}, "at most 5,000"),
        (
            {"population_size": 4, "algorithm": "mlcc-si"},
            "population_size=4 is too small for layer 'ide'. Use at least 5",
        ),
        ({"population_size": 10**12}, "beyond the limit"),
        ({"population_size": 10.5}, "population_size=10.5"),
        ({"max_evals": 0}, "max_evals=0"),
        ({"max_evals": np.inf}, "max_evals=inf"),
        ({"max_evals": "100"}, "max_evals='100'"),
        ({"algorithm": "mlcc_si"}, "Did you mean 'mlcc-si'?"),
        ({"algorithm": SHADE()}, "MLCC(layers=[...])"),
        ({"seed": -1}, "seed=-1"),
        ({"target": np.nan}, "target=nan"),
        ({"max_time": -1}, "max_time=-1"),
        ({"x0": [0, 9, 0]}, "x0[1]=9.0 lies outside bounds[1]"),
        ({"x0": [[0, 0, 0], [0, 0, np.nan]]}, "x0[1, 2]=nan"),
        ({"x0": [0, 0]}, "x0 has shape (2,)"),
        ({"x0": np.zeros((30, 3)), "population_size": 20}, "x0 has 30 points, more than population_size=20"),
        ({"integrality": [True, False]}, "each of the 3 variables"),
        ({"integrality": [0, 1, 2]}, "True or False"),
        ({"bounds": [(0, 1), (0.2, 0.8)], "integrality": True}, "bounds[1]=(0.2, 0.8) holds no whole number"),
    ],
)
def test_a_bad_argument_is_refused_by_name(arguments, words):
    with pytest.raises((ValueError, TypeError), match=re.escape(words)):
        Optimizer(**{"bounds": BOX} | arguments)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: MLCC([]), "at least one layer"),
        (lambda: MLCC([SHADE(), "ide"]), "layers[1]='ide' is not an instance"),
        (lambda: MLCC([Layer()]), "needs propose"),
        (lambda: MLCC([IDE()], assignment="ipls"), "mlcc_ray.rules.Assignment"),
        (lambda: SHADE(archive="parent"), "Did you mean 'parents'?"),
        (lambda: IPLS(rab=2), "rab=2"),
    ],
)
def test_a_bad_part_is_refused_where_it_is_made(build, words):
    with pytest.raises((ValueError, TypeError), match=re.escape(words)):
        build()


@pytest.mark.parametrize(
    ("values", "violations", "words"),
    [
        (np.zeros(19), None, "19 values for the 20 points"),
        (np.zeros((20, 2)), None, "shape (20, 2)"),
        ([None] * 20, None, "NaN for an evaluation that failed"),
        (["1.5"] * 20, None, "real numbers"),
        (np.zeros(20, complex), None, "complex"),
        (np.zeros(20), np.zeros(3), "violations of shape (3,)"),
        (np.zeros(20), np.zeros(20), "every tell of a run, or to none"),
    ],
)
def test_a_refused_tell_loses_nothing(values, violations, words):
    plain, disturbed = (Optimizer(BOX, "shade", max_evals=200, seed=1) for _ in range(2))
    drive(plain)
    drive(disturbed, batches=2)
    disturbed.ask()[:] = 0
    with pytest.raises((ValueError, TypeError), match=re.escape(words)):
        disturbed.tell(values, violations)
    drive(disturbed)
    assert_same_result(plain.result(), disturbed.result())


def test_tell_needs_an_ask_and_ask_needs_a_budget():
    optimizer = Optimizer(BOX, max_evals=1)
    with pytest.raises(RuntimeError, match="ask"):
        optimizer.tell([1])
    assert not optimizer.result().success
    optimizer.tell([Fraction(1, 2) for _ in optimizer.ask()])
    assert optimizer.result().fun == 0.5
    with pytest.raises(RuntimeError, match="over"):
        optimizer.ask()


def test_tell_leaves_the_callers_array_alone():
    optimizer = Optimizer(BOX, population_size=20)
    optimizer.ask()
    values = np.full(20, np.nan)
    optimizer.tell(values)
    assert np.isnan(values).all()


@pytest.mark.parametrize(
    ("dim", "arguments", "first"),
    [
        (25, {"population_size": 40}, 40),
        (30, {"algorithm": "MLCC-SI"}, 150),
        (30, {"algorithm": "mlccde"}, 100),
        (50, {"algorithm": "mlccde"}, 150),
        (1, {"algorithm": "mlcc-si"}, 20),
        (100, {"algorithm": "l-shade", "max_evals": 200}, 20),
        (2, {"algorithm": "shade", "x0": np.zeros((33, 2))}, 33),
    ],
)
def test_the_first_batch_is_the_population(dim, arguments, first):
    assert Optimizer([(-1, 1)] * dim, **arguments).ask().shape == (first, dim)


def test_an_unseeded_run_reports_a_seed_that_replays_it():
    first = Optimizer(BOX, max_evals=300)
    drive(first)
    second = Optimizer(BOX, max_evals=300, seed=first.result().seed)
    drive(second)
    assert isinstance(first.result(), OptimizeResult)
    assert_same_result(first.result(), second.result())


def test_target_stops_at_the_first_generation_that_reaches_it():
    optimizer = Optimizer(BOX, target=1e-3, seed=1)
    drive(optimizer)
    best = optimizer.result().history["best"]
    assert best[-1] <= 1e-3 < best[-2]
    assert optimizer.result().stop == "target"


def test_a_time_limit_leaves_a_state_that_continues(tmp_path):
    whole, timed = (Optimizer(BOX, max_evals=500, seed=1, max_time=limit) for limit in (None, 0))
    drive(whole)
    assert len(drive(timed)) == 1
    assert "max_time" in timed.result().message
    timed.save(tmp_path / "run")
    timed = Optimizer.load(tmp_path / "run")
    drive(timed)
    assert_same_result(whole.result(), timed.result())


def test_x0_comes_first_and_the_result_is_never_worse():
    x0 = [[1, 2, 3], [0, 0, 0]]
    optimizer = Optimizer(BOX, x0=x0, max_evals=100, seed=1)
    assert drive(optimizer)[0][:2].tolist() == x0
    assert optimizer.result().fun == 0


def test_every_whole_value_is_equally_likely_at_the_start():
    points = Optimizer([(-0.7, 2.2), (0, 1)], integrality=[True, False], population_size=3000, seed=1).ask()
    values, counts = np.unique(points[:, 0], return_counts=True)
    assert values.tolist() == [0, 1, 2]
    assert counts == pytest.approx([1000] * 3, abs=80)
    assert (points[:, 1] % 1 != 0).all()


class Unruly(Layer):
    def __init__(self, answer):
        self.answer = answer

    def propose(self, view, targets):
        view.population[:] = view.values[:] = 77
        return self.answer(len(targets))


def test_a_custom_layer_can_neither_leave_the_box_nor_change_the_population():
    optimizer = Optimizer(BOX, MLCC([Unruly(lambda n: np.full((n, 3), np.inf))]), max_evals=200, seed=1)
    first, *later = drive(optimizer)
    assert (np.concatenate(later) == 5).all()
    np.testing.assert_array_equal(optimizer.result().population_energies, sphere(first))


@pytest.mark.parametrize("answer", [lambda n: None, lambda n: np.zeros((n + 1, 3)), lambda n: np.full((n, 3), np.nan)])
def test_a_custom_layer_that_returns_nonsense_is_named(answer):
    with pytest.raises((ValueError, TypeError), match="Layer 'unruly'"):
        drive(Optimizer(BOX, MLCC([Unruly(answer)])))


def test_a_result_plots_its_convergence_and_layer_shares(tmp_path):
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    optimizer = Optimizer(BOX, MLCC([SHADE(), IDE(), SHADE()]), max_evals=900, seed=1)
    drive(optimizer)
    figure = optimizer.result().plot()
    figure.savefig(tmp_path / "run.png")
    assert figure.axes[0].lines[0].get_ydata()[-1] == optimizer.result().fun
    assert [text.get_text() for text in figure.axes[1].get_legend().get_texts()] == ["shade", "ide", "shade-2"]
    plt.close(figure)
