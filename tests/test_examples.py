"""Each example runs as a script and finds what it says."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import mlcc_ray

EXAMPLES = Path(__file__).parent.parent / "examples"
VESSEL_OPTIMUM = 6059.714


def run_example(name):
    """The script's globals after it has run."""
    return runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")


def test_every_example_has_a_test():
    tests = [name for name in globals() if name.startswith("test_")]
    for path in EXAMPLES.glob("*.py"):
        assert any(name.startswith(f"test_{path.stem}_") for name in tests), path.name


def test_quickstart_reaches_the_global_minimum(capsys):
    result = run_example("quickstart")["result"]
    assert result.stop == "target"
    assert result.x == pytest.approx(np.zeros(5), abs=1e-4)
    assert f"{result.nfev:,} evaluations" in capsys.readouterr().out


def test_pattern_search_sharpens_what_shade_finds(capsys):
    run_example("pattern_search")
    alone, together = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines())
    assert together < 1e-8 < alone


def test_custom_layer_wins_its_share_and_survives_a_checkpoint(tmp_path):
    example = run_example("custom_layer")
    result = example["result"]
    assert result.fun < 1e-6
    assert result.layers == ["shade", "echo"]
    assert example["wins"].min() > 0.1 * example["wins"].sum()

    optimizer = mlcc_ray.Optimizer([(-100, 100)] * 10, example["algorithm"], max_evals=10_000, seed=1)
    while not optimizer.done:
        optimizer.tell([example["valley"](x) for x in optimizer.ask()])
        if optimizer.result().nit == 20:
            optimizer.save(tmp_path / "run.ckpt")
            optimizer = mlcc_ray.Optimizer.load(tmp_path / "run.ckpt", example["algorithm"])
    assert optimizer.result().fun == result.fun


def test_fit_ode_recovers_the_rates():
    example = run_example("fit_ode")
    result, truth = example["result"], example["TRUE_RATES"]
    assert result.params == pytest.approx(truth, rel=0.02) and not result.uncertainty.warnings
    assert result.fun <= np.sum((example["infected"](truth) - example["observed"]) ** 2)


def test_pressure_vessel_is_within_a_thousandth_of_the_optimum_in_nine_of_ten_seeds():
    example = run_example("pressure_vessel")
    results = [example["result"], *map(example["design"], range(2, 11))]
    for result in results:
        assert result.success
        assert max(example["shortfalls"](result.x)) <= 0
        assert not (result.x[:2] % 1).any()
    assert sum(result.fun == pytest.approx(VESSEL_OPTIMUM, rel=1e-3) for result in results) >= 9


def test_external_program_comes_near_the_best_heat_sink():
    result = run_example("external_program")["result"]
    assert result.success and result.params["metal"] == "aluminium"
    assert 0.9 * 20 < result.fun <= 20  # 20 fins, 0.5 thick.
