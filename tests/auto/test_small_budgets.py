"""What the model layer makes of a few dozen evaluations, and how it meets the other features."""

from dataclasses import replace

import numpy as np
import pytest
from asktell import assert_same_result, drive, sphere
from scipy.spatial.distance import pdist

import mlcc_ray
from mlcc_ray import MLCC, Choice, Integer, Optimizer, Real
from mlcc_ray.layers import SHADE, ModelSearch
from mlcc_ray.presets import resolve

BOX = [(0.0, 1.0)] * 3
AUTO = resolve("auto")
WITHOUT = replace(AUTO, restarts=replace(AUTO.restarts, opening=False))
MIXED = {
    "kind": Choice(["a", "b", "c", "d"]),
    "flag": Choice([False, True]),
    "count": Integer(1, 1000, log=True),
    "rate": Real(1e-4, 1.0, log=True),
    "gap": Real(0, 1, step=0.25),
    "depth": Real(0, 1, when={"kind": "c"}),
    "fixed": Real(2, 2),
}


def hill(points):
    return -np.exp(-8 * sphere(np.atleast_2d(points) - [0.2, 0.7, 0.8]))


def mixed(p):
    own = (p["depth"] - 0.3) ** 2 if p["kind"] == "c" else 2.0
    return own + p["flag"] + np.log10(p["count"] / 50) ** 2 + np.log10(p["rate"] / 0.1) ** 2 + (p["gap"] - 0.75) ** 2


def run(func, bounds=BOX, algorithm="auto", **options):
    return mlcc_ray.run(func, bounds, algorithm, **{"max_evals": 25, "seed": 0, "backend": "inline"} | options)


def test_a_hill_is_climbed_far_sooner_than_without_the_layer():
    result, plain = (run(lambda x: hill(x)[0], algorithm=one) for one in (AUTO, WITHOUT))
    assert 1 + result.fun < min(0.005, (1 + plain.fun) / 10)
    assert result.history["trials"].sum(axis=0).tolist() == [0, 0, 0, 20]


def test_neither_the_sign_nor_a_unit_changes_the_points():
    plain = run(lambda x: hill(x)[0], max_evals=14)
    scaled = run(lambda x: -1024 * hill(x / 64)[0], [(0, 64)] * 3, maximize=True, max_evals=14)
    assert scaled.x / 64 == pytest.approx(plain.x, rel=1e-9)


def test_every_kind_of_parameter_is_tuned_and_no_setting_is_repeated():
    seen = []
    result = run(lambda p: seen.append(tuple(p.items())) or mixed(p), MIXED, max_evals=60)
    assert result.fun < 0.1
    assert len(set(seen)) == 60


def test_a_small_finite_space_is_used_up():
    result = run(lambda p: p["n"] + (p["c"] != "b"), {"n": Integer(0, 3), "c": Choice(["a", "b", "c"])})
    assert (result.nfev, result.fun) == (12, 0)


def test_it_learns_where_points_fail():
    result = run(lambda x: np.nan if x[0] > 0.45 else hill(x)[0], max_evals=35)
    assert result.fun < -0.95
    assert result.evaluations.to_pandas()["x0"][15:].gt(0.45).mean() < 0.25


@pytest.mark.parametrize("value", [np.nan, 1.0])
def test_an_objective_without_any_slope_still_gets_its_budget(value):
    optimizer = Optimizer(BOX, max_evals=12, seed=0)
    assert len(np.unique(np.vstack(drive(optimizer, lambda x: np.full(len(x), value))), axis=0)) == 12


@pytest.mark.parametrize("ripple", [0.0, 1e-3])
def test_the_trust_region_follows_a_curved_and_rough_constraint(ripple):
    optimizer = Optimizer([(-2, 2)] * 3, max_evals=50, seed=0)
    drive(
        optimizer, lambda x: x.sum(axis=1), lambda x: ((sphere(x) - 1) * (1 + ripple * np.sin(1e9 * x[:, 0])))[:, None]
    )
    assert optimizer.result().success
    assert optimizer.result().fun == pytest.approx(-(3**0.5), rel=1e-3)


def test_constraints_and_choices_are_modelled_together():
    space = {"kind": Choice(["a", "b", "c"]), "x": Real(0, 4), "y": Real(0, 4)}
    strength = {"a": 1.0, "b": 4.0, "c": 2.0}
    result = run(
        lambda p: p["x"] + p["y"], space, constraints=lambda p: 4 - strength[p["kind"]] * p["x"] * p["y"], max_evals=40
    )
    assert result.success
    assert result.fun == pytest.approx(2, rel=0.01)


def test_points_that_are_out_keep_the_next_ones_away():
    optimizer = Optimizer(BOX, max_evals=40, seed=0)
    drive(optimizer, hill, batches=4)
    out = [optimizer.suggest() for _ in range(5)]
    assert pdist([trial.x for trial in out]).min() > 0.03
    while out:
        trial = out.pop(len(out) // 2)
        optimizer.observe(trial, hill(trial.x)[0])
        out += [following] if (following := optimizer.suggest()) else []
    assert optimizer.result().fun < -0.99


def test_a_batch_is_as_wide_as_the_caller_wants():
    optimizer = Optimizer(BOX, max_evals=40, population_size=10, seed=0)
    batches = drive(optimizer, hill)
    assert [*map(len, batches)] == [10] * 4
    assert pdist(batches[1]).min() > 0.01


@pytest.mark.parametrize(
    ("options", "violations"),
    [({}, None), ({}, lambda x: 0.4 - x[:, :1]), ({"noisy": True}, None), ({"integrality": [1, 0, 0]}, None)],
)
@pytest.mark.parametrize("waiting", [0, 3])
def test_resuming_changes_no_bit(tmp_path, options, violations, waiting):
    def result(resumes):
        optimizer, out = Optimizer(BOX, max_evals=18, seed=0, **options), []
        while not optimizer.done:
            if waiting:
                while len(out) < waiting and (trial := optimizer.suggest()):
                    out.append(trial)
                trial = out.pop(0)
                optimizer.observe(trial, hill(trial.x)[0], violations and violations(trial.x[None])[0])
            else:
                drive(optimizer, hill, violations, batches=1)
            if resumes:
                optimizer.save(tmp_path / "run")
                optimizer = Optimizer.load(tmp_path / "run")
        return optimizer.result()

    assert_same_result(result(False), result(True))


def test_known_evaluations_from_a_log_train_the_model(tmp_path):
    run(lambda x: hill(x)[0], algorithm="shade", population_size=25, log=tmp_path / "log.csv")
    known, alone = (run(lambda x: hill(x)[0], max_evals=9, known=one) for one in (tmp_path / "log.csv", None))
    assert known.fun < -0.98 < alone.fun


def test_a_noisy_run_repeats_only_the_models_choice():
    rng = np.random.default_rng(0)
    optimizer = Optimizer(BOX, max_evals=30, noisy=True, seed=0)
    points = np.vstack(drive(optimizer, lambda x: hill(x) + rng.normal(0, 0.03, len(x))))
    result = optimizer.result()
    assert len(np.unique(points, axis=0)) == 26
    assert (points[-4:] == result.x).all()
    assert hill(result.x) < -0.9
    assert result.fun == pytest.approx(hill(result.x)[0], abs=0.05)


def test_the_layer_works_beside_any_other():
    result = run(lambda x: hill(x)[0], algorithm=MLCC([SHADE(), ModelSearch()]), population_size=6, max_evals=80)
    assert result.history["wins"].sum(axis=0).all()
    assert result.fun < -0.99
