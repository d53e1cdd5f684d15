import itertools
import json

import numpy as np
import pytest

from mlcc_ray import Choice, Integer, Real, fit, run
from mlcc_ray.cli import main

BOX = [(-5, 5)] * 2
OPTIONS = {"max_evals": 4000, "seed": 1, "backend": "inline", "patience": 150}


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


@pytest.mark.parametrize("algorithm", ["auto", "shade"])
def test_a_converged_run_stops_with_the_points_of_one_that_goes_on(algorithm):
    options = OPTIONS | {"algorithm": algorithm, "population_size": 12, "max_evals": 9000, "patience": 600}
    result, whole = run(himmelblau, BOX, **options), run(himmelblau, BOX, **options | {"patience": None})
    assert (result.stop, result.success, "patience" in result.message) == ("stalled", True, True)
    assert result.fun < 1e-8 and result.nfev < 6000
    assert result.evaluations["value"] == whole.evaluations["value"][: result.nfev]


@pytest.mark.parametrize(("unit", "zero"), [(1e-12, 0), (1e12, 0), (1, 1e4), (-1, 0)])
def test_neither_the_unit_nor_the_zero_nor_the_direction_ends_a_run_early(unit, zero):
    result = run(lambda x: zero + unit * himmelblau(x), BOX, maximize=unit < 0, **OPTIONS)
    assert result.stop == "stalled" and himmelblau(result.x) < 1e-8 and result.nfev < 500


def test_huge_values_at_the_start_do_not_hide_later_gains():
    result = run(lambda x: himmelblau(x) if x[0] > 2.5 < x[1] + 1 else 1e20, BOX, x0=[0, 0], **OPTIONS)
    assert result.stop == "stalled" and result.fun < 1e-6


def test_a_run_that_keeps_gaining_spends_its_budget_and_a_flat_one_only_its_patience():
    calls = itertools.count()
    assert run(lambda x: -next(calls), BOX, **OPTIONS | {"max_evals": 400}).stop == "max_evals"
    assert 150 <= run(lambda x: 1.0, BOX, **OPTIONS).nfev < 200
    failed = run(lambda x: np.nan, BOX, **OPTIONS)
    assert (failed.stop, failed.success) == ("stalled", False)


def test_nearing_feasibility_is_a_gain():
    calls = itertools.count()
    result = run(lambda x: {"value": 1.0, "constraints": [500 - next(calls)]}, BOX, "shade", **OPTIONS)
    assert (result.stop, result.success) == ("stalled", True) and 650 <= result.nfev < 1000


def test_named_parameters_and_fits_stall_too():
    bounds = {"a": Real(0.01, 10, log=True), "n": Integer(0, 9), "c": Choice([0, 1])}
    result = run(lambda p: (p["a"] - 1) ** 2 + (p["n"] - 3) ** 2 + p["c"], bounds, **OPTIONS)
    assert result.stop == "stalled" and result.fun < 1e-8
    t, y = np.arange(6), [5.1, 3.0, 1.8, 1.2, 0.7, 0.4]
    result = fit(lambda x: x[0] * np.exp(-x[1] * t), y, [(0, 100), (0, 10)], **OPTIONS | {"patience": 40})
    assert result.stop == "stalled" and list(result.uncertainty.stderr.values()) == pytest.approx([0.057, 0.011], 0.05)


@pytest.mark.parametrize("pause", [30, 140])
def test_a_resumed_run_stalls_at_the_same_point_and_goes_on_with_more_patience(pause, tmp_path):
    files, whole = {"checkpoint": tmp_path / "run.ckpt", "log": tmp_path / "run.csv"}, run(himmelblau, BOX, **OPTIONS)
    assert run(himmelblau, BOX, callback=lambda result: result.nfev > pause, **OPTIONS | files).stop == "callback"
    for _ in range(2):
        result = run(himmelblau, BOX, **OPTIONS | files)
        assert (result.stop, result.nfev, result.fun) == ("stalled", whole.nfev, whole.fun)
    assert run(himmelblau, BOX, **OPTIONS | files | {"patience": 300}).nfev > whole.nfev + 100


def test_a_run_does_not_stall_on_a_known_row_that_it_has_not_checked():
    with pytest.warns(UserWarning, match="gave another result"):
        result = run(himmelblau, BOX, known=[{"x0": 0, "x1": 0, "value": -1}], **OPTIONS | {"patience": 20})
    assert result.stop == "stalled" and result.fun == himmelblau(result.x)


def test_an_asynchronous_run_waits_for_the_points_that_are_out(tmp_path):
    def counted(x):
        with open(tmp_path / "calls", "a") as file:
            file.write(".")
        return float(np.round(x @ x))

    result = run(counted, BOX, workers=2, asynchronous=True, **OPTIONS | {"patience": 40})
    assert (result.stop, result.nfev) == ("stalled", (tmp_path / "calls").stat().st_size)


@pytest.mark.parametrize("options", [{"noisy": True}, {"objectives": ["a", "b"]}, {"patience": 0}])
def test_what_has_no_meaning_is_refused(options):
    with pytest.raises(ValueError, match="patience"):
        run(himmelblau, BOX, **OPTIONS | options)


def test_the_command_has_the_flag(capfd):
    with pytest.raises(SystemExit):
        main(["run", "cec2014:1", "--dim", "10", "--patience", "300", "--seed", "1", "--backend", "inline", "--json"])
    assert json.loads(capfd.readouterr().out)["stop"] == "stalled"
