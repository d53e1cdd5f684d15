"""Suggest and observe: any number of points out, results in any order, and some never."""

import heapq
from dataclasses import replace

import numpy as np
import pytest
from asktell import assert_same_result, drive, sphere

from mlcc_ray import MLCC, Choice, Integer, Layer, Optimizer, Real
from mlcc_ray.layers import SHADE
from mlcc_ray.presets import PRESETS, resolve

BOX = [(-5, 5)] * 4


def value_of(x):
    return np.nan if x[0] > 4.5 else float((x - 1) @ (x - 1))


def on_a_clock(optimizer, workers, func=value_of, violations=None, lost=lambda number: False, between=None):
    """Simulate workers whose times vary widely. Returns the last optimizer and the points in order of suggestion."""
    rng, running, points, now = np.random.default_rng(0), [], [], 0.0
    while True:
        while len(running) < workers and (trial := optimizer.suggest()) is not None:
            assert trial.id == len(points)
            points.append(trial.x)
            if not lost(trial.id):
                heapq.heappush(running, (now + rng.lognormal(0, 1.5), trial.id))
        if not running:
            return optimizer, np.array(points)
        now, number = heapq.heappop(running)
        optimizer.observe(number, func(points[number]), None if violations is None else violations(points[number]))
        optimizer = optimizer if between is None else between(optimizer)


@pytest.mark.parametrize("name", PRESETS)
def test_every_preset_spends_its_budget_and_makes_progress_with_stragglers(name):
    optimizer, points = on_a_clock(Optimizer(BOX, name, max_evals=1000, seed=1, workers=24, trace=True), 24)
    result, values = optimizer.result(), np.array([value_of(x) for x in points])
    assert (result.nfev, len(points), result.stop, optimizer.pending) == (1000, 1000, "max_evals", [])
    assert (result.fun, result.failures) == (np.nanmin(values), np.isnan(values).sum())
    assert abs(points).max() <= 5
    if name == "auto":  # It has converged long before the end, and may be exploring again by then.
        assert result.fun < 1e-12
    else:
        assert np.nanmedian(values[-100:]) < np.nanmedian(values[:100]) / 2
    assert result.history["nfev"][-1] == 1000


@pytest.mark.parametrize("name", ["mlcc-si", "l-shade", "mpede", "code", "rdex-cma"])
def test_one_point_at_a_time_is_the_synchronous_run(name):
    whole, stepped = (Optimizer(BOX, name, max_evals=700, seed=2) for _ in range(2))
    asked = np.concatenate(drive(whole, lambda points: [value_of(x) for x in points]))
    np.testing.assert_array_equal(on_a_clock(stepped, 1)[1], asked)
    assert_same_result(whole.result(), stepped.result())


@pytest.mark.parametrize("name", ["auto", "rdex-cma", "l-shade", "epsde"])
def test_saving_and_looking_at_any_moment_change_no_bit(name, tmp_path):
    def reloaded(optimizer):
        if optimizer.result().nfev % 13:
            return optimizer
        optimizer.save(tmp_path / "run")
        loaded = Optimizer.load(tmp_path / "run")
        assert [(t.id, t.x.tolist()) for t in loaded.pending] == [(t.id, t.x.tolist()) for t in optimizer.pending]
        return loaded

    options = {"max_evals": 300, "seed": 3, "workers": 8, "integrality": [1, 0, 0, 0]}
    (one, points), (other, again) = (
        on_a_clock(Optimizer(BOX, name, **options), 8, violations=lambda x: [2 - x[1], x[2]], between=between)
        for between in (None, reloaded)
    )
    np.testing.assert_array_equal(points, again)
    assert_same_result(one.result(), other.result())
    assert one.result().success and one.result().x[1] >= 2


@pytest.mark.parametrize("name", ["auto", "mlcc-si", "rdex-cma"])
def test_points_that_never_return_hold_nothing_up(name):
    optimizer, points = on_a_clock(
        Optimizer(BOX, name, max_evals=2000, seed=1, workers=8), 8, lost=lambda n: n % 10 == 0
    )
    assert len(points) == 2000 and len(optimizer.pending) == 200 and not optimizer.done
    assert optimizer.result().nfev == 1800
    assert optimizer.result().fun < 1e-3
    for trial in optimizer.pending:
        optimizer.observe(trial, -1.0 if trial.id == 10 else np.nan)
    assert optimizer.done
    np.testing.assert_array_equal(optimizer.result().x, points[10])


def test_a_late_result_teaches_its_layer_with_what_the_layer_noted_for_it():
    lessons = []

    class Marker(Layer):
        def propose(self, view, targets):
            self.made = view.population[targets] * 0.9
            self.names = [float(x[0]) for x in self.made]
            self.now = view.generation
            return self.made

        def learn(self, feedback):
            assert self.made.tolist() == feedback.points.tolist()
            assert self.names == feedback.points[:, 0].tolist()
            lessons.extend(self.now - feedback.origins[:, 0])

    on_a_clock(Optimizer(BOX, MLCC([SHADE(), Marker()]), max_evals=1000, population_size=10, seed=0), 20)
    assert min(lessons) == 0 and max(lessons) > 5


def test_the_whole_budget_can_be_out_at_once():
    optimizer = Optimizer(BOX, max_evals=150, seed=0)
    trials = list(iter(optimizer.suggest, None))
    assert len({trial.x.tobytes() for trial in trials}) == 150
    for trial in reversed(trials):
        optimizer.observe(trial, sphere(trial.x[None])[0])
    assert optimizer.done and optimizer.result().fun == min(sphere(np.array([trial.x for trial in trials])))


def test_a_reached_target_ends_the_run_at_once_and_stragglers_are_still_taken():
    optimizer = Optimizer(BOX, max_evals=500, target=0, seed=0, workers=4)
    first, second, third = (optimizer.suggest() for _ in range(3))
    optimizer.observe(first, -5, 1.0)
    assert not optimizer.done
    optimizer.observe(second, -1, 0.0)
    assert optimizer.done and optimizer.suggest() is None
    optimizer.observe(third, -2, 0.0)
    assert (optimizer.result().stop, optimizer.result().nfev, optimizer.result().fun) == ("target", 3, -2)


def test_a_refused_call_names_its_cause_and_changes_nothing():
    calm, disturbed = (Optimizer(BOX, "jade", max_evals=300, seed=0) for _ in range(2))
    for optimizer in (calm, disturbed):
        first, second = optimizer.suggest(), optimizer.suggest()
        optimizer.observe(first, 1.0)
    stranger = Optimizer(BOX, seed=5)
    for arguments, words in [
        ((first, 0.0), "Trial 0 has been observed already"),
        ((7, 0.0), "Trial 7 was never suggested"),
        (("1", 0.0), "whole number"),
        (([stranger.suggest(), stranger.suggest()][1], 0.0), "another optimizer"),
        ((second, None), "one real number"),
        ((second, [1.0, 2.0]), "one real number"),
        ((second, 1.0, 0.0), "every"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            disturbed.observe(*arguments)
    with pytest.raises(RuntimeError, match="still out"):
        disturbed.ask()
    for optimizer in (calm, disturbed):
        optimizer.observe(1, 2.0)
        drive(optimizer)
    assert_same_result(calm.result(), disturbed.result())
    assert calm.result().nfev == 300


@pytest.mark.parametrize("name", ["rdex-cma", "l-shade"])
def test_no_point_is_out_twice_and_a_finite_space_ends(name):
    algorithm = replace(resolve(name), skip_repeats=True)
    optimizer = Optimizer([(0, 5)] * 3, algorithm, integrality=True, max_evals=1000, seed=0, workers=6)
    _, points = on_a_clock(optimizer, 6)
    assert len(points) == len(np.unique(points, axis=0)) == 216
    assert (optimizer.done, optimizer.result().stop, optimizer.result().fun) == (True, "exhausted", 0)


def meddle(optimizer, steps, seed=0, between=lambda optimizer: optimizer):
    """Mix own, moved and external points, several at a time. Returns the optimizer and the point used for each id."""
    rng, used = np.random.default_rng(seed), {}
    for _ in range(steps):
        if (action := rng.random()) < 0.15:
            optimizer._note_external(rng.uniform(-5, 5, 4).round())
        elif action < 0.5:
            optimizer.suggest()
        elif out := optimizer.pending:
            trial = out[rng.integers(len(out))]
            used[trial.id] = x = trial.x.round(1) if rng.random() < 0.5 else trial.x
            optimizer.observe(trial, value_of(x), params=x)
            optimizer = between(optimizer)
    return optimizer, used


@pytest.mark.parametrize("name", PRESETS)
def test_every_value_is_kept_with_the_point_that_was_used(name):
    optimizer, used = meddle(Optimizer(BOX, name, max_evals=150, seed=1, workers=4, trace=True), 600)
    result, members = optimizer.result(), optimizer._coordinator.search.population
    rows = result.evaluations.to_pylist()
    assert optimizer.done and sorted(used) == sorted(row["id"] for row in rows) == list(range(150))
    assert all([row[f"x{j}"] for j in range(4)] == used[row["id"]].tolist() for row in rows)
    assert result.fun == value_of(result.x)
    valued = np.isfinite(members.values)
    assert [*map(value_of, members.points[valued])] == members.values[valued].tolist()


@pytest.mark.parametrize("asks", [False, True])
def test_a_layer_hears_of_a_moved_point_only_if_it_asks_to(asks):
    heard = []

    class Listener(Layer):
        learns_from_moved = asks

        def propose(self, view, targets):
            self.proposed = self.rng.uniform(-4, 4, (len(targets), 4))
            return self.proposed

        def learn(self, feedback):
            assert feedback.objectives.tolist() == [*map(value_of, feedback.points)]
            assert ((feedback.points != self.proposed).any(axis=1) == feedback.moved).all()
            heard.extend(feedback.moved)

    meddle(Optimizer(BOX, MLCC([Listener()]), max_evals=150, seed=1), 600)
    assert any(heard) == asks and not all(heard)


def test_the_search_converges_although_no_point_is_used_as_proposed():
    optimizer, rng = Optimizer(BOX, max_evals=200, seed=1), np.random.default_rng(0)
    while trial := optimizer.suggest():
        x = (trial.x + rng.normal(0, 0.02, 4)).clip(-5, 5)
        optimizer.observe(trial, value_of(x), params=x)
    assert optimizer.result().fun < 2e-3


@pytest.mark.parametrize("noisy", [False, True])
def test_moved_and_external_points_keep_their_bits_through_checkpoints(tmp_path, noisy):
    def reloaded(optimizer):
        optimizer.save(tmp_path / "run.ckpt")
        return Optimizer.load(tmp_path / "run.ckpt")

    plain, _ = meddle(Optimizer(BOX, max_evals=50, seed=1, noisy=noisy), 200)
    resumed, _ = meddle(Optimizer(BOX, max_evals=50, seed=1, noisy=noisy), 200, between=reloaded)
    assert plain.done
    assert_same_result(plain.result(), resumed.result())


NAMED = {"heat": Real(20, 120, step=5), "kind": Choice(["a", "b", "c"]), "n": Integer(1, 9, when={"kind": "a"})}


def test_the_log_has_the_used_settings_and_gives_them_to_an_older_checkpoint(tmp_path):
    log, used = tmp_path / "run.csv", [{"heat": 25.0, "kind": "a", "n": 3}, {"heat": 115.0, "kind": "c"}]
    optimizer = Optimizer(NAMED, max_evals=20, seed=1, log=log, maximize=True)
    first = optimizer.suggest()
    optimizer.save(tmp_path / "run.ckpt")
    optimizer.observe(first, {"value": 2.0, "constraints": [-1]}, params=used[0])
    optimizer.observe(optimizer.suggest(), {"value": 1.0, "constraints": [-1]}, params=used[1])
    optimizer._release()
    assert [line.split(",")[1] for line in log.read_text().splitlines()] == ['"heat"', "25", "115"]
    result = Optimizer.load(tmp_path / "run.ckpt", log=log).result()
    assert (result.params, result.fun, result.evaluations["heat"].to_pylist()) == (used[0], 2, [25, 115])


@pytest.mark.parametrize(
    ("params", "value", "complaint"),
    [
        ({"heat": 22, "kind": "b"}, 1, "nearest value is 20"),
        ({"heat": 20, "kind": "d"}, 1, "not an option"),
        ({"heat": 20, "kind": "a"}, 1, "params lacks n"),
        ({"heat": 20, "kind": "a", "n": 10}, 1, "from 1 to 9"),
        ({"haet": 20, "kind": "b"}, 1, "Did you mean 'heat'"),
        ([20], 1, "not a point"),
        ({"heat": 20, "kind": "b"}, {"value": 1, "constraints": [0]}, "constraints"),
    ],
)
def test_a_refused_observation_leaves_the_trial_as_it_was_proposed(params, value, complaint):
    optimizer = Optimizer(NAMED, max_evals=20, seed=1)
    optimizer.observe(optimizer.suggest(), 1.0)
    trial = optimizer.suggest()
    with pytest.raises(ValueError, match=complaint):
        optimizer.observe(trial, value, params=params)
    assert [one.params for one in optimizer.pending] == [trial.params]


def test_a_used_or_external_point_is_not_suggested_again():
    optimizer, seen = Optimizer({"n": Integer(0, 11)}, max_evals=100, population_size=10, seed=1), []
    first = optimizer.suggest()
    seen += [(first.params["n"] + step) % 12 for step in (1, 2, 3)]
    optimizer.observe(first, 0.0, params={"n": seen[0]})
    for n in seen[1:]:
        optimizer._note_external({"n": n})
    for _ in range(9):
        seen.append((trial := optimizer.suggest()).params["n"])
        optimizer.observe(trial, seen[-1])
    assert sorted(seen) == list(range(12)) and optimizer.suggest() is None
