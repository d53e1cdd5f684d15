"""MLCCSampler in real Optuna studies."""

import contextlib
import copy
import math
import os
import pickle
import sqlite3
import subprocess
import sys
import time

import optuna
import pytest

from mlcc_ray.integrations.optuna import MLCCSampler, search

optuna.logging.set_verbosity(optuna.logging.ERROR)


def bowl(trial):
    return sum((trial.suggest_float(name, -5, 5) - 1) ** 2 for name in "abc")


def study_of(objective, n_trials, direction="minimize", sampler=None, **options):
    study = optuna.create_study(sampler=sampler or MLCCSampler(n_trials, seed=1), direction=direction)
    study.optimize(objective, n_trials, **options)
    return study


def distinct(study):
    return len({tuple(trial.params.items()) for trial in study.trials})


def sqlite(folder):
    """A database that does not wait for the disk."""

    def connect():
        connection = sqlite3.connect(f"{folder}/study.db", timeout=60, check_same_thread=False)
        connection.execute("PRAGMA synchronous = OFF")
        return connection

    return optuna.storages.RDBStorage(f"sqlite:///{folder}/study.db", engine_kwargs={"creator": connect})


@pytest.fixture
def starts(monkeypatch):
    """Gets an entry for each optimizer that a sampler builds."""
    built, build = [], search.Optimizer
    monkeypatch.setattr(search, "Optimizer", lambda *args, **options: built.append(1) or build(*args, **options))
    return built


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_every_kind_of_parameter_is_searched_in_either_direction(direction, sign):
    def objective(trial):
        misses = [
            trial.suggest_float("value", -5, 5) - 1,
            math.log10(trial.suggest_float("rate", 1e-9, 1, log=True)) + 6,
            trial.suggest_float("share", 0.1, 0.9, step=0.1) - 0.7,
            (trial.suggest_int("width", 3, 33, step=5) - 13) / 5,
            math.log2(trial.suggest_int("batch", 1, 4096, log=True) / 32),
            trial.suggest_categorical("kind", [None, "b", 2.5]) != "b",
            trial.suggest_int("fixed", 4, 4) - 4,
        ]
        return sign * sum(miss**2 for miss in misses)

    best = study_of(objective, 300, direction).best_trial
    assert abs(best.value) < 0.05
    assert (best.params["width"], best.params["kind"]) == (13, "b")


def test_a_seed_repeats_a_study_and_more_trials_than_planned_go_on():
    one, other = (study_of(bowl, 70, sampler=MLCCSampler(20, seed=3)) for _ in range(2))
    assert [trial.params for trial in one.trials] == [trial.params for trial in other.trials]
    assert len({tuple(trial.params.values()) for trial in one.trials}) == 70 and one.best_value < 1e-2


def test_failed_and_pruned_trials_are_avoided_and_constraints_are_met():
    def objective(trial):
        value = bowl(trial)
        if trial.params["a"] < -2:
            raise ArithmeticError
        if trial.params["b"] < -2:
            raise optuna.TrialPruned
        trial.set_constraint("c", 2 - trial.params["c"])
        return value

    study = study_of(objective, 150, catch=ArithmeticError)
    assert study.best_value == pytest.approx(1, abs=1e-2) and study.best_params["c"] >= 2


def test_threads_get_different_points():
    study = study_of(lambda trial: time.sleep(0.002) or bowl(trial), 160, sampler=MLCCSampler(160, workers=4), n_jobs=4)
    assert distinct(study) == 160 and study.best_value < 0.05


def test_an_enqueued_trial_is_kept_as_it_is_and_leads_the_search():
    def well(trial):
        return min(1e4 * bowl(trial), 10 + (trial.params["a"] + 3) ** 2)

    study = study_of(well, 20, sampler=MLCCSampler(120, seed=1))
    study.enqueue_trial({"a": 4.0})
    study.enqueue_trial({"a": 1.01, "b": 1.01, "c": 0.99})
    study.optimize(well, 100)
    assert study.trials[20].params["a"] == 4 and study.trials[21].value == pytest.approx(3)
    assert study.best_value < 0.1


def test_a_reloaded_study_and_a_copied_sampler_go_on_from_the_stored_trials(tmp_path):
    place = {"study_name": "s", "storage": sqlite(tmp_path)}
    first = optuna.create_study(sampler=MLCCSampler(60, seed=1), **place)
    first.optimize(bowl, 12)
    before = first.best_value
    study = optuna.load_study(sampler=copy.deepcopy(first.sampler), **place)
    study.optimize(bowl, 48)
    assert distinct(study) == 60
    assert study.best_value <= before / 100


def pipeline(trial):
    if trial.suggest_categorical("model", ["linear", "tree", "net"]) != "net":
        return 1 + (trial.suggest_float("penalty", 0, 1) - 0.5) ** 2
    widths = [trial.suggest_float(f"width{j}", 0, 1) for j in range(trial.suggest_int("layers", 1, 3))]
    return sum((width - 0.3) ** 2 for width in widths) + abs(len(widths) - 2) / 4


def test_conditions_are_inferred_and_conditional_parameters_are_searched():
    study = study_of(pipeline, 120, sampler=MLCCSampler(120, seed=0))
    conditions = {name: one.when for name, one in study.sampler._space.parameters.items()}
    assert conditions["penalty"] == {"model": {0, 1}} and conditions["layers"] == {"model": {2}}
    assert conditions["width1"] == {"layers": {2, 3}} and conditions["model"] == {}
    assert study.best_value < 1e-3


def test_a_conditional_grid_is_used_up_before_any_trial_is_repeated():
    def objective(trial):
        kind = trial.suggest_categorical("kind", ["a", "b", "c"])
        return 0 if kind == "c" else trial.suggest_int(kind, 1, 12, log=kind == "a")

    assert distinct(study_of(objective, 25)) == 25


def test_a_parameter_that_depends_on_a_real_one_is_searched_without_new_starts(starts):
    def objective(trial):
        low = trial.suggest_float("low", 0, 1)
        extra = trial.suggest_float("extra", 0, 1) if low < 0.6 else 0
        return (low - 0.3) ** 2 + (trial.suggest_float("high", low, 2) - 0.8) ** 2 + (extra - 0.5) ** 2

    assert study_of(objective, 200).best_value < 1e-3 and len(starts) < 15


@pytest.mark.parametrize(("before", "after", "best"), [((-5, 0), (-5, 5), 0), ((-5, 5), (2, 4), 2)])
def test_the_search_goes_on_in_a_changed_range(before, after, best):
    def within(low, high):
        return lambda trial: sum((trial.suggest_float(name, low, high) - 1) ** 2 for name in "ab")

    study = study_of(within(*before), 30, sampler=MLCCSampler(90, seed=1))
    study.optimize(within(*after), 60)
    assert min(trial.value for trial in study.trials[30:]) == pytest.approx(best, abs=1e-2)


def test_a_parameter_can_be_added_and_another_left_out():
    study = study_of(bowl, 30, sampler=MLCCSampler(100, seed=1))
    study.optimize(lambda trial: 1 + sum((trial.suggest_float(name, -5, 5) + 2) ** 2 for name in "ad"), 70)
    assert min(trial.value for trial in study.trials[30:]) < 1.01
    assert list(study.sampler._space.searched()) == ["a", "d"]


def test_a_sampler_serves_a_second_study_of_the_same_name_like_a_new_one():
    used, points = MLCCSampler(40, seed=1), []
    optuna.create_study(sampler=used, study_name="s").optimize(lambda trial: -bowl(trial), 15)
    for sampler in (used, MLCCSampler(40, seed=1)):
        (study := optuna.create_study(sampler=sampler, study_name="s")).optimize(bowl, 15)
        points.append([trial.params for trial in study.trials])
    assert points[0] == points[1]


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_pruned_trials_guide_the_search(direction, sign):
    def objective(trial):
        for step in (1, 3, 9):
            trial.report(sign * (bowl(trial) + 10 / step), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return sign * bowl(trial)

    pruner = optuna.pruners.HyperbandPruner(1, 9)
    study = optuna.create_study(sampler=MLCCSampler(70, seed=1), pruner=pruner, direction=direction, study_name="s")
    study.optimize(objective, 70)
    assert len(study.get_trials(states=[optuna.trial.TrialState.PRUNED])) > 10 and abs(study.best_value) < 1e-2


def at_least_two(trial):
    return [2 - trial.params["c"]]


def test_a_constraints_func_is_obeyed_and_survives_pickling():
    sampler = pickle.loads(pickle.dumps(MLCCSampler(80, seed=1, constraints_func=at_least_two)))
    study = study_of(bowl, 80, sampler=sampler)
    assert study.best_value == pytest.approx(1, abs=1e-2) and study.best_params["c"] >= 2
    with pytest.raises(ValueError, match="in place of NaN"):
        study_of(bowl, 1, sampler=MLCCSampler(5, constraints_func=lambda trial: [math.nan]))
    with pytest.raises(TypeError, match="not callable"):
        MLCCSampler(5, constraints_func=[0])


@pytest.mark.parametrize("log", [False, True])
def test_integers_that_a_float_cannot_count_are_searched(log):
    study = study_of(lambda trial: (math.log2(trial.suggest_int("n", 1, 2**63 - 1, log=log)) - 61) ** 2, 40)
    assert study.best_value < 1e-2


@pytest.mark.filterwarnings("ignore:Fixed parameter", "ignore:.*experimental")
def test_values_that_are_fixed_even_out_of_range_do_not_stop_the_search():
    study = study_of(bowl, 10, sampler=MLCCSampler(70, seed=1))
    study.enqueue_trial({"a": 9.0})
    study.optimize(bowl, 1)
    study.sampler = optuna.samplers.PartialFixedSampler({"b": 1.0}, study.sampler)
    study.optimize(bowl, 59)
    assert study.trials[10].params["a"] == 9 and study.best_params["b"] == 1 and study.best_value < 1e-2


def test_samplers_that_share_a_study_pool_their_results_and_each_starts_once(starts):
    place = {"storage": optuna.storages.InMemoryStorage(), "study_name": "s", "load_if_exists": True}
    studies = [optuna.create_study(sampler=MLCCSampler(120, seed=1), **place) for _ in range(12)]
    for _ in range(10):
        trials = [study.ask() for study in studies]
        for study, trial, value in zip(studies, trials, [*map(bowl, trials)], strict=True):
            study.tell(trial, value)
    assert distinct(studies[0]) == 120 and studies[0].best_value < 0.02 and len(starts) == 12


def rival_of_next_trial(study, monkeypatch):
    """A running trial that announces the same point at the same moment."""
    rival, announce = study.ask(), search.announce

    def for_both(study, trial, point):
        monkeypatch.setattr(search, "announce", announce)
        for one in (trial, rival):
            announce(study, one, point)

    monkeypatch.setattr(search, "announce", for_both)
    return rival


def test_a_point_that_another_process_announces_at_the_same_moment_is_left_to_it(monkeypatch):
    study = study_of(bowl, 10, sampler=MLCCSampler(40, seed=1))
    rival_of_next_trial(study, monkeypatch)
    study.optimize(bowl, 1)
    assert study.trials[11].params != study.trials[10].system_attrs["mlcc_ray:params"]


def test_a_point_that_both_processes_gave_up_counts_when_a_later_trial_has_it(monkeypatch):
    study = study_of(grid, 10, sampler=(sampler := MLCCSampler(40, seed=1)))
    rival = rival_of_next_trial(study, monkeypatch)
    study.optimize(grid, 1)
    given_up = {name: int(value) for name, value in study.trials[10].system_attrs["mlcc_ray:params"].items()}
    search.announce(study, rival, dict.fromkeys("abc", 0))
    study.tell(rival, state=optuna.trial.TrialState.FAIL)
    study.enqueue_trial(given_up)
    study.optimize(grid, 2)
    assert sampler._search.optimizer.result().nfev == 13 and study.trials[13].params != given_up


def grid(trial):
    return sum((trial.suggest_int(name, 0, 5) - 4) ** 2 for name in "abc")


def storages(folder):
    journal = optuna.storages.journal.JournalFileBackend(f"{folder}/journal.log")
    return [sqlite(folder), optuna.storages.JournalStorage(journal)]


def work(folder):
    """Join each study when told to, so that all processes sample at the same time."""
    os.fsync = lambda file: None
    study_of(grid, 30)
    for storage in storages(folder):
        study = optuna.load_study(study_name="s", storage=storage, sampler=MLCCSampler(45, seed=1))
        print(flush=True)
        input()
        study.optimize(grid, 15)


def test_processes_with_one_seed_repeat_no_trial_on_sqlite_or_a_journal(tmp_path):
    studies = [optuna.create_study(study_name="s", storage=one) for one in storages(tmp_path)]
    command, pipes = [sys.executable, __file__, tmp_path], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with contextlib.ExitStack() as stack:
        workers = [stack.enter_context(subprocess.Popen(command, **pipes)) for _ in range(3)]
        for _ in studies:
            assert all(worker.stdout.readline() for worker in workers)
            for worker in workers:
                worker.stdin.write(b"\n")
                worker.stdin.flush()
        assert [worker.wait() for worker in workers] == [0] * 3
    for study in studies:
        assert distinct(study) == 45 and study.best_value <= 1


def test_a_used_up_space_goes_on():
    study = study_of(lambda trial: trial.suggest_int("n", 0, 5), 10)
    assert sorted(trial.value for trial in study.trials[:6]) == [0, 1, 2, 3, 4, 5] and len(study.trials) == 10


def test_several_directions_give_a_front_under_constraints_and_pruning():
    def objective(trial):
        x, y = (trial.suggest_float(name, -5, 5) for name in "xy")
        if y < -4:
            raise optuna.TrialPruned
        trial.set_constraint("x", x - 1.5)
        return x**2 + y**2, -((x - 2) ** 2) - y**2

    study = optuna.create_study(directions=["minimize", "maximize"], sampler=MLCCSampler(120, seed=1))
    study.optimize(objective, 120)
    near = [trial.params["x"] for trial in study.best_trials if abs(trial.params["y"]) < 0.1]
    assert len(near) > 15 and min(near) < 0.2 and 1.3 < max(near) <= 1.5 and distinct(study) == 120


@pytest.mark.parametrize(("count", "noisy", "complaint"), [(6, False, "6 objectives"), (2, True, "Leave out noisy")])
def test_objectives_that_cannot_be_served_are_refused_before_any_evaluation(count, noisy, complaint):
    study = optuna.create_study(directions=["minimize"] * count, sampler=MLCCSampler(5, noisy=noisy))
    with pytest.raises(ValueError, match=complaint):
        study.ask().suggest_float("x", 0, 1)


if __name__ == "__main__":
    work(sys.argv[1])
