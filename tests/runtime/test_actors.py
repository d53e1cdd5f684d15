"""The coordinator and the layers in actors, on a real local Ray."""

import contextlib
import importlib
import multiprocessing
import os
import signal
import sys
import threading
import time
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from running import BOX, SMALL, assert_same, note, notes, sphere, wait_until

import mlcc_ray
from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.layers import SHADE
from mlcc_ray.optimizer import make_settings
from mlcc_ray.presets import PRESETS
from mlcc_ray.problems import cec2014
from mlcc_ray.rules import FixedSize
from mlcc_ray.runtime.driver import MessageWatch
from mlcc_ray.runtime.evaluator import LocalEvaluator
from mlcc_ray.runtime.loop import Loop
from mlcc_ray.runtime.objective import Objective
from mlcc_ray.runtime.ray import lines
from mlcc_ray.runtime.ray.actor_team import ActorTeam, RemoteSeat
from mlcc_ray.runtime.ray.folder import SessionFolder
from mlcc_ray.runtime.ray.hosts import Actor, Site
from mlcc_ray.runtime.ray.lines import CallLine
from mlcc_ray.runtime.service import CoordinatorService
from mlcc_ray.runtime.shipping import pack

pytestmark = [pytest.mark.usefixtures("local_ray"), pytest.mark.filterwarnings("ignore:This run spends")]


def run(func=sphere, **options):
    return mlcc_ray.run(func, BOX, **{**SMALL, "backend": "ray", **options})


class Reporting(SHADE):
    """Notes its process, and does what ``trouble`` says in the third generation."""

    def __init__(self, log, trouble=None):
        super().__init__()
        self.log, self.trouble = str(log), trouble

    def propose(self, view, targets):
        note(self.log, os.getpid())
        if view.generation == 3 and self.trouble == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        if view.generation == 3 and self.trouble == "raise":
            raise FloatingPointError("in a layer")
        return super().propose(view, targets)


class Noting(FixedSize):
    """A rule, and so in the coordinator's process, which it notes."""

    def __init__(self, log):
        self.log = str(log)

    def size(self, *args):
        note(self.log, os.getpid())
        return super().size(*args)


class SolverError(Exception):
    """Like many a real one, it does not survive plain pickling."""

    def __init__(self, step, reason):
        super().__init__(f"step {step}: {reason}")
        self.step, self.lock = step, threading.Lock()


def test_every_preset_gives_the_same_bits_on_actors_as_inline():
    for name in PRESETS:
        options = {"algorithm": name, "max_evals": 1003, "population_size": 50}
        assert_same(run(**options), run(backend="inline", **options))


def test_auto_searches_groups_of_variables_to_the_same_bits_on_actors_and_workers():
    options = {"algorithm": "auto", "max_evals": 3000, "population_size": None, "trace": True}
    inline = run(backend="inline", **options)
    assert np.count_nonzero(np.ptp(inline.population, axis=0)) <= 1 < len(inline.x)
    assert_same(run(**options), inline)
    assert_same(run(workers=2, **options), inline)


def test_constraints_integers_traces_and_callbacks_are_the_same_on_actors():
    options = {"constraints": lambda x: 1 - x[0], "integrality": [0, 1, 0], "trace": True}
    seen = []
    result = run(callback=lambda so_far: seen.append(so_far.nit), **options)
    inline = run(backend="inline", **options)
    assert_same(result, inline)
    np.testing.assert_equal(result.trace, inline.trace)
    assert seen == list(range(1, result.nit + 1))
    assert result.x.flags.writeable


def test_a_layer_may_make_more_trials_than_the_shared_memory_has_room_for():
    class Prolific(mlcc_ray.Layer):
        count = 1

        def propose(self, view, targets):
            rows = view.population[targets].repeat(self.count, axis=0)
            return rows + self.rng.normal(size=rows.shape)

        def learn(self, feedback):
            self.count = 5 if self.count == 1 else 1 + feedback.accepted.sum() % 2

    options = {"algorithm": mlcc_ray.MLCC([Prolific()]), "max_evals": 500}
    result = run(**options)
    assert result.history["trials"].max() == 5 * SMALL["population_size"]
    assert_same(result, run(backend="inline", **options))


def test_layers_that_no_socket_reaches_are_served_by_ray_calls(tmp_path, monkeypatch):
    site, too_long = Site.here(), tmp_path / ("x" * 120)
    with contextlib.ExitStack() as stack:
        actors = [Actor("layer", site) for _ in range(2)]
        for actor in actors:
            stack.callback(actor.dismiss)
            actor.receive()
            actor.load(pack(RemoteSeat))
            actor.receive()
        monkeypatch.setattr(lines, "short_folder", lambda _: too_long.mkdir() or str(too_long))
        team = ActorTeam([actor.handle for actor in actors], ["shade", "ide"])
        assert all(isinstance(line, CallLine) for line in team.lines)
        coordinator = Coordinator(make_settings(BOX, **SMALL), team)
        Loop(CoordinatorService(coordinator), LocalEvaluator(Objective(sphere, vectorized=True))).work()
    assert_same(coordinator.summary(), run(backend="inline"))


def test_coordinator_and_layers_are_separate_processes_that_are_reused_and_replaced(tmp_path, local_ray):
    def processes(name):
        log = tmp_path / name
        run(algorithm=mlcc_ray.MLCC([Reporting(log), Reporting(log)], sizing=Noting(log)))
        return set(map(int, notes(log)))

    first = processes("first")
    assert len(first) == 3 and os.getpid() not in first
    assert processes("second") == first
    wait_until(lambda: local_ray.available_resources().get("CPU") == local_ray.cluster_resources()["CPU"])
    victim = first.pop()
    os.kill(victim, signal.SIGKILL)
    assert victim not in processes("third")


def test_with_one_worker_the_objective_runs_here_and_may_hold_anything():
    lock, calls = threading.Lock(), []

    def model(x):
        with lock:
            calls.append(os.getpid())
        if len(calls) == 1:
            with multiprocessing.get_context("fork" if sys.platform == "linux" else None).Pool(1) as pool:
                assert pool.map(abs, [-1]) == [1]
        return sphere(x) + np.random.random()  # noqa: NPY002

    results = []
    for backend in ("ray", "inline"):
        np.random.seed(1)  # noqa: NPY002
        results.append(run(model, backend=backend))
    assert_same(*results)
    assert calls == [os.getpid()] * 2 * 203


def test_a_benchmark_is_evaluated_beside_the_coordinator_to_the_same_bits(monkeypatch):
    problem, seen = cec2014(9, dim=10), []
    inline = mlcc_ray.run(problem, backend="inline", **SMALL)
    monkeypatch.setattr(type(problem), "__call__", pytest.fail)
    assert_same(mlcc_ray.run(problem, backend="ray", callback=lambda so_far: seen.append(so_far.nit), **SMALL), inline)
    assert seen == list(range(1, inline.nit + 1))


def test_an_error_arrives_with_its_type_attributes_traceback_point_and_best_so_far():
    def simulate(x):
        if abs(x).max() < 0.8:
            raise SolverError(7, "diverged")
        return sphere(x)

    caught = {}
    for backend, timeout in (("inline", None), ("ray", 100)):  # A timeout takes a worker.
        with pytest.raises(SolverError, match=r"^step 7: diverged") as info:
            run(simulate, backend=backend, timeout=timeout, max_evals=2000)
        caught[backend] = info.value
    assert caught["ray"].step == 7
    assert "in simulate" in "".join(traceback.format_exception(caught["ray"]))
    assert caught["ray"].point.tolist() == caught["inline"].point.tolist()
    assert_same(caught["ray"].partial_result, caught["inline"].partial_result)


@pytest.mark.parametrize(
    ("trouble", "kind", "message"),
    [("raise", FloatingPointError, "in a layer"), ("die", RuntimeError, "a layer .* died")],
)
def test_a_layer_that_raises_or_dies_gives_a_clear_error_and_leaves_no_actor(trouble, kind, message, tmp_path):
    log = tmp_path / "log"
    with pytest.raises(kind, match=message) as caught:
        run(algorithm=mlcc_ray.MLCC([Reporting(log), Reporting(log, trouble)]))
    assert caught.value.partial_result.nit == 2
    wait_until(lambda: not any(psutil.pid_exists(int(pid)) for pid in set(notes(log))))


def test_a_dead_coordinator_gives_a_clear_error_with_the_best_so_far_and_rays_logs(tmp_path, monkeypatch):
    def kill(so_far):
        os.kill(int(notes(tmp_path / "log")[0]), signal.SIGKILL)

    monkeypatch.setattr(SessionFolder, "keep", lambda _: "The logs are kept.")
    with pytest.raises(RuntimeError, match=r"(?s)coordinator died.*checkpoint.*logs are kept") as caught:
        run(algorithm=mlcc_ray.MLCC([SHADE()], sizing=Noting(tmp_path / "log")), callback=kill)
    assert (caught.value.partial_result.nit, caught.value.partial_result.stop) == (1, "error")


def test_ctrl_c_does_not_wait_for_a_long_evaluation_and_the_checkpoint_continues(tmp_path):
    caller, log = os.getpid(), tmp_path / "log"

    def model(x):
        note(log, os.getpid())
        time.sleep(0.03 * (len(notes(log)) <= 30))  # So that each point is a call of its own.
        if len(notes(log)) == 31:
            os.kill(caller, signal.SIGINT)
            time.sleep(200)
        return sphere(x)

    result = run(model, checkpoint=tmp_path / "run", on_error="skip")
    assert (result.stop, result.nfev) == ("interrupted", 30)
    wait_until(lambda: not psutil.pid_exists(int(notes(log)[0])))
    assert_same(run(model, checkpoint=tmp_path / "run", backend="inline"), run(backend="inline"))


def test_warm_actors_see_the_callers_present_modules_folder_and_environment(tmp_path, monkeypatch):
    def model(x):
        import lazily_imported

        with open("number") as file:
            return lazily_imported.VALUE + float(file.read()) + float(os.environ.get("MODEL_OFFSET", 0))

    for step in (1, 2):
        folder = tmp_path / str(step)
        folder.mkdir()
        (folder / "lazily_imported.py").write_text(f"VALUE = {step}00")
        (folder / "number").write_text(f"{step}0")
        with monkeypatch.context() as patch:
            patch.chdir(folder)
            patch.syspath_prepend(folder)
            if step == 1:
                patch.setenv("MODEL_OFFSET", "1")
            assert run(model, timeout=100).fun == {1: 111, 2: 220}[step]


def test_a_module_that_only_the_caller_can_import_travels_with_its_function(tmp_path, monkeypatch):
    sources = {"travels": "", "stays": "import threading; LOCK = threading.Lock()"}
    modules = {}
    for name, head in sources.items():
        (tmp_path / f"{name}.py").write_text(f"{head}\ndef value(x): return 42.0")
        with monkeypatch.context() as patch:
            patch.syspath_prepend(tmp_path)
            modules[name] = importlib.import_module(name)
        monkeypatch.setitem(sys.modules, name, sys.modules.pop(name))
    travels, stays = modules.values()
    assert run(lambda x: travels.value(x), timeout=100).fun == 42
    with pytest.raises(ModuleNotFoundError, match=r"'stays'.*Install it on every node"):
        run(lambda x: stays.value(x), timeout=100)


def test_runs_in_threads_do_not_disturb_each_other():
    def search(seed, backend="ray"):
        return run(seed=seed, algorithm="shade", max_evals=2000, backend=backend)

    with ThreadPoolExecutor(2) as threads:
        for seed, result in enumerate(threads.map(search, range(4))):
            assert_same(result, search(seed, "inline"))


def test_only_a_cheap_objective_on_workers_gives_a_warning_about_messages_and_only_once(monkeypatch):
    monkeypatch.setattr(MessageWatch, "told", False)
    cheap = {"vectorized": True, "max_evals": 10**9, "max_time": 1.2}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(lambda x: time.sleep(0.01) or 0.0, max_time=1, timeout=100)
        run(**cheap)
        assert not caught
        for _ in range(2):
            run(timeout=100, backend=None, **cheap)
    (warning,) = caught
    assert "one worker and no timeout" in str(warning.message) and warning.filename == __file__
