"""The default backend: a run begins in this process, and moves to its actors if it is long and slow."""

import functools
import os
import signal
import sys
import threading
import time

import pytest
from running import BOX, SMALL, assert_same, finish, is_running, note, notes, sphere, start_script, wait_until

import mlcc_ray
from mlcc_ray.layers import SHADE
from mlcc_ray.runtime import driver, mover
from mlcc_ray.runtime.ray import session
from mlcc_ray.runtime.ray.remote import RemoteService
from mlcc_ray.runtime.service import CoordinatorService

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="uses fork and signals")


def run(func=sphere, **options):
    return mlcc_ray.run(func, BOX, **{**SMALL, **options})


@pytest.fixture
def schedule(local_ray, monkeypatch):
    """Have runs change places at the given generations, whatever their pace."""

    def arrange(*generations):
        def judge(pace, result):
            wants_actors = sum(result.nit >= generation for generation in generations) % 2
            pace.share, pace.seconds_per_point = 0 if wants_actors else 1, 100

        monkeypatch.setattr(mover.Pace, "note", judge)
        monkeypatch.setattr(RemoteService, "has_started", lambda _: True)  # Opening waits for them.
        monkeypatch.setattr(driver, "SLICE", 1e-3)
        return functools.partial(run, callback=lambda _: None)

    return arrange


class Noting(SHADE):
    def __init__(self, log):
        super().__init__()
        self.log = log

    def propose(self, view, targets):
        note(self.log, os.getpid())
        return super().propose(view, targets)


@pytest.mark.parametrize(
    ("options", "moments"),
    [
        ({}, [(0,), (8,), (1, 4, 7)]),
        (
            {"algorithm": "l-shade", "constraints": lambda x: 1 - x[0], "integrality": [0, 1, 0], "trace": True},
            [(3, 6)],
        ),
        ({"algorithm": "auto", "max_evals": 3000, "population_size": None}, [(2,), (11, 23, 37)]),
    ],
)
def test_a_run_gives_the_same_bits_whenever_it_moves_there_and_back(schedule, options, moments):
    inline = run(backend="inline", **options)
    assert (inline.backend, inline.moves) == ("inline", ())
    for generations in moments:
        result = schedule(*generations)(**options)
        assert_same(result, inline)
        assert result.backend == ("ray" if len(generations) % 2 else "inline")
        assert result.moves == generations or options.get("algorithm") == "auto"  # It passes over known points.
        assert len(result.moves) == len(generations)


def test_a_users_layer_goes_on_in_an_actor_from_the_next_generation(schedule, tmp_path):
    schedule(3)(algorithm=mlcc_ray.MLCC([Noting(tmp_path / "log")]))
    assert [int(pid) == os.getpid() for pid in notes(tmp_path / "log")] == [True] * 3 + [False] * 7


def test_an_outage_that_began_before_the_move_is_taken_back_after_it(schedule):
    def failing():
        calls = iter(range(10**6))
        return lambda x: sphere(x) if next(calls) < 70 else 1 / 0

    inline = run(failing(), backend="inline", on_error="skip")
    result = schedule(3)(failing(), on_error="skip")
    assert (result.stop, result.nfev, result.moves) == ("outage", 70, (3,))
    assert_same(result, inline)


@pytest.mark.filterwarnings("ignore:workers=.* share", "ignore:This run spends")
def test_an_asynchronous_run_moves_with_points_out_and_evaluates_each_once(schedule, tmp_path):
    def model(x):
        note(tmp_path / "log", x.tolist())
        return sphere(x)

    result = schedule(2, 4, 6)(model, workers=2, asynchronous=True)
    assert (result.nfev, len(result.moves)) == (203, 3)
    points = [[row[name] for name in ("x0", "x1", "x2")] for row in result.evaluations.to_pylist()]
    assert sorted(notes(tmp_path / "log")) == sorted(map(str, points)) and len(points) == 203


@pytest.mark.parametrize(
    ("owner", "step"),
    [(session, "import_ray"), (CoordinatorService, "hand_over"), (RemoteService, "open"), (RemoteService, "_send")],
)
def test_ctrl_c_during_the_move_leaves_a_result_and_a_checkpoint_that_continues(
    schedule, owner, step, tmp_path, monkeypatch
):
    usual = getattr(owner, step)

    def interrupted(*args):
        monkeypatch.setattr(owner, step, usual)
        signal.raise_signal(signal.SIGINT)
        return usual(*args)

    monkeypatch.setattr(owner, step, interrupted)
    files = {"checkpoint": tmp_path / "run", "log": tmp_path / "log.csv"}
    result = schedule(4)(**files)
    assert (result.stop, result.nit, result.backend) == ("interrupted", 4, "inline")
    resumed = schedule(6)(**files)
    assert resumed.moves == (6,) and len(notes(files["log"])) == 1 + len(resumed.evaluations) == 204
    assert_same(resumed, run(backend="inline"))


class Awkward(SHADE):
    """Scales its trials by a count that it keeps in one way or another."""

    def __init__(self, way):
        super().__init__()
        self.way = way

    def start(self, setup, rng):
        super().start(setup, rng)
        seen = set()
        self.seen = seen if self.way == "set" else []
        self.count = (lambda: seen.add(len(seen)) or len(seen)) if self.way == "closure" else None
        self.counter = (k for k in range(1, 99)) if self.way == "generator" else None

    def propose(self, view, targets):
        if self.way == "set":
            self.seen.add(view.generation)
        count = next(self.counter) if self.counter else self.count() if self.count else len(self.seen) + 1
        return super().propose(view, targets) / count


@pytest.mark.parametrize("way", ["set", "closure", "generator", "unshippable"])
def test_a_layer_that_cannot_be_saved_or_sent_stays_without_a_word(schedule, way, recwarn):
    lock = threading.Lock()

    class Locking(SHADE):
        def learn(self, feedback):
            with lock:
                super().learn(feedback)

    algorithm = mlcc_ray.MLCC([Locking() if way == "unshippable" else Awkward(way)])
    result = schedule(3)(algorithm=algorithm)
    assert (result.backend, result.moves, len(recwarn)) == ("inline", (), 0)
    assert_same(result, run(algorithm=algorithm, backend="inline"))


def test_neither_a_cheap_run_nor_one_near_its_end_asks_for_ray_and_one_without_ray_goes_on(monkeypatch):
    asked = []
    monkeypatch.setattr(session, "start_in_background", lambda: asked.append(1) or 1 / 0)
    monkeypatch.setattr(mover, "STRETCH", 0.2)

    def slow(x):
        time.sleep(0.004)
        return sphere(x)

    monkeypatch.setattr(mover, "LEAST_LEFT", 100)
    run(vectorized=True, max_evals=10**9, callback=lambda so_far: so_far.nit > 2000)
    run(slow, max_evals=120)
    assert not asked
    result = run(slow, max_evals=10**6, callback=lambda so_far: so_far.nit > 10)
    assert (asked, result.stop, result.backend) == ([1], "callback", "inline")


SLOW = """
    import multiprocessing, os, signal, sys, time, psutil, mlcc_ray
    from running import BOX, SMALL, assert_same, note, sphere
    from mlcc_ray.runtime import mover
    from mlcc_ray.runtime.ray.folder import session_folder

    mover.STRETCH = 0.2
    options = SMALL | {"algorithm": "shade", "max_evals": 10**6, "max_time": 90}

    def slow(x):
        time.sleep(0.004)
        return sphere(x)

    def family():
        pids = [child.pid for child in psutil.Process().children(recursive=True)]
        open("pids", "w").write("\\n".join(map(str, pids)))
        return pids
"""


def assert_nothing_is_left(folder, out):
    wait_until(lambda: not any(map(is_running, notes(folder / "pids"))))
    assert out.startswith("/") and not os.path.exists(out.strip())


@posix_only
def test_a_slow_script_moves_to_a_ray_that_started_unnoticed_and_serves_later_runs(tmp_path):
    source = """
    environment, handlers = dict(os.environ), [*map(signal.getsignal, (signal.SIGTERM, signal.SIGCHLD))]

    def watch(so_far):
        assert handlers == [*map(signal.getsignal, (signal.SIGTERM, signal.SIGCHLD))]
        assert "ray" in sys.modules or dict(os.environ) == environment
        if not (child := os.fork()):
            os._exit(0)
        assert os.waitpid(child, 0)[1] == 0
        return so_far.backend == "ray" and so_far.nit > so_far.moves[0] + 2

    result = mlcc_ray.run(slow, BOX, callback=watch, **options)
    assert result.stop == "callback"
    again = {"callback": lambda so_far: so_far.nit == result.nit}
    assert_same(result, mlcc_ray.run(sphere, BOX, backend="inline", **again, **options))
    assert mlcc_ray.run(lambda x: os.getpid(), BOX, max_evals=1, timeout=100).fun in family()
    ours = [psutil.Process(), *psutil.Process().children(recursive=True)]
    listeners = {c.laddr.ip for p in ours for c in p.net_connections() if c.status == "LISTEN"}
    assert listeners and listeners <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}, listeners
    assert sum(p.name() == "raylet" for p in ours) == 1
    print(session_folder().path)
    """
    out, err = finish(start_script(tmp_path, SLOW + source))
    assert not err
    assert_nothing_is_left(tmp_path, out)


@posix_only
@pytest.mark.parametrize("end", ["pass", "os.kill(os.getpid(), signal.SIGKILL)"])
def test_a_program_that_ends_while_ray_is_half_started_leaves_nothing(end, tmp_path):
    source = f"""
    result = mlcc_ray.run(slow, BOX, callback=lambda _: len(family()) > 1, **options)
    assert result.backend == "inline" and "ray" not in sys.modules
    print(session_folder().path, flush=True)
    if not os.fork():  # A child that lives on must not keep its parent's Ray alive.
        os.close(1), os.close(2)
        while not os.path.exists("done"):
            time.sleep(0.05)
        os._exit(0)
    {end}
    """
    with start_script(tmp_path, SLOW + source) as script:
        try:
            out, err = script.communicate(timeout=200)
            assert not err
            assert_nothing_is_left(tmp_path, out)
        finally:
            (tmp_path / "done").touch()
            script.kill()


def test_a_first_run_says_once_that_it_is_compiling_and_a_later_one_does_not(tmp_path):
    source = """
        import sys, mlcc_ray
        from mlcc_ray._support import compiling

        compiling.PATIENCE = 0.01
        mlcc_ray.run(lambda x: x @ x, [(-1, 1)] * 2, "de-rand-1", max_evals=100, population_size=10)
        assert "ray" not in sys.modules
    """
    for notices in (1, 0):
        with start_script(tmp_path, source, NUMBA_CACHE_DIR=str(tmp_path / "cache")) as script:
            assert script.communicate(timeout=200)[1].count("is compiling") == notices
        assert script.returncode == 0
