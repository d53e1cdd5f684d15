"""Comparisons that involve actors or new processes. The groups have the form of those in speed_inline.py."""

import dataclasses
import functools
import os
import pickle
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from speed_inline import BOX, DIM, beside_the_peers, mean_of, sphere

import mlcc_ray
from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.core.team import InlineTeam
from mlcc_ray.optimizer import make_settings
from mlcc_ray.problems import cec2014
from mlcc_ray.runtime.evaluator import LocalEvaluator
from mlcc_ray.runtime.loop import Loop
from mlcc_ray.runtime.objective import Objective
from mlcc_ray.runtime.ray.session import connect
from mlcc_ray.runtime.service import CoordinatorService

TINY = "mlcc_ray.run(lambda x: x @ x, [(-5, 5)] * 5, max_evals=1000, backend={!r})"
TWO_RUNS = f"""
import time, mlcc_ray
for _ in range(2):
    start = time.perf_counter()
    {TINY.format("ray")}
    print(time.perf_counter() - start)
"""
LOOP = """
import time, mlcc_ray
problems = [mlcc_ray.problems.cec2014(function, dim=30) for function in (1, 9, 17, 24)]
for rounds in (1, 8):
    start = time.perf_counter()
    for problem in problems * rounds:
        mlcc_ray.run(problem, algorithm="mlcc-si", backend="inline")
print(4 * rounds / (time.perf_counter() - start))
"""
PEAK = "print(next(int(line.split()[1]) / 1024 for line in open('/proc/self/status') if 'VmHWM' in line))"
SWEEP = """
import tempfile, time, mlcc_ray
for runs in (20, {}):
    with tempfile.TemporaryDirectory() as out:
        start = time.process_time()
        mlcc_ray.sweep("shade", functions=1, dims=10, runs=runs, max_evals=1000, out=out, progress=False)
print(1e3 * (time.process_time() - start) / runs)
"""


def python(code, **variables):
    """Run code in a new process. Returns its seconds, then the numbers that it printed."""
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | variables, capture_output=True, check=True)
    return [time.perf_counter() - start, *map(float, done.stdout.split())]


def both_from(measure):
    """The two sides of a ratio whose measurements come in pairs."""
    later = []

    def top():
        first, second = measure()
        later.append(second)
        return first

    return top, later.pop


def headline():
    """The default call, the search's own cost and that of actors. Ray starts last, to disturb nothing else."""
    default, inline = (f"import mlcc_ray; {TINY.format(backend)}" for backend in (None, "inline"))
    python(inline)
    yield "A tiny script: defaults / inline", "<= 1.5", "s", lambda: python(default)[0], lambda: python(inline)[0]
    yield from beside_the_peers()
    problem = cec2014(9, dim=DIM)

    def seconds(backend):
        start = time.perf_counter()
        mlcc_ray.run(problem, algorithm="mlcc-si", backend=backend, progress=False)
        return time.perf_counter() - start

    sides = [mean_of(3, functools.partial(seconds, backend)) for backend in ("ray", "inline")]
    for side in sides:
        side()
    yield "A run of mlcc-si on CEC2014 F9: warm actors / inline", "<= 3", "s", *sides


def start_up():
    inline, on_ray = (f"import mlcc_ray; {TINY.format(backend)}" for backend in ("inline", "ray"))
    python(inline)

    def scipy_alone():
        return python("import scipy.optimize")[0]

    def uncompiled(code):
        with tempfile.TemporaryDirectory() as cache:
            return python(code, NUMBA_CACHE_DIR=cache)[0]

    yield "Import and a tiny inline run / import scipy.optimize", "<= 2.5", "s", lambda: python(inline)[0], scipy_alone
    yield "Second small run on actors / first", "<= 0.1", "s", *both_from(lambda: python(TWO_RUNS)[:0:-1])
    for name, code in (("inline", inline), ("on actors", on_ray)):
        sides = functools.partial(uncompiled, code), lambda code=code: python(code)[0]
        yield f"A tiny script {name}: first ever / kernels cached", "", "s", *sides
    search = "mlcc_ray.run(lambda x: (x * x).sum(1), [(-5, 5)] * 30, 'mlcc-si', vectorized=True, backend='inline')"
    sides = (
        lambda code=code: python(f"{code}; {PEAK}")[1]
        for code in (f"import mlcc_ray; {search}", "import scipy.optimize")
    )
    yield "Peak memory: a full inline run / import scipy.optimize", "", "MiB", *sides


class MeasuringTeam(InlineTeam):
    """Notes the bytes that each generation would send to one layer and get back."""

    sent = received = turns = 0

    def propose(self, view, targets, readers):
        trials = super().propose(view, targets, readers)
        self.sent += len(pickle.dumps((dataclasses.replace(view, record=None), targets[0])))
        self.received += trials[0].nbytes
        self.turns += 1
        return trials

    def learn(self, feedbacks):
        self.sent += len(pickle.dumps(feedbacks[0]))
        super().learn(feedbacks)


class Echo:
    def answer(self, message, size):
        return bytes(size)


def actors():
    team = MeasuringTeam(2)
    coordinator = Coordinator(make_settings(BOX, "mlcc-si"), team)
    Loop(CoordinatorService(coordinator), LocalEvaluator(Objective(sphere, vectorized=True))).work()
    message, size = bytes(team.sent // team.turns), team.received // team.turns
    ray = connect()
    echoes = [ray.remote(num_cpus=0)(Echo).remote() for _ in range(2)]

    def bare():
        start = time.perf_counter()
        for _ in range(1000):
            ray.get([echo.answer.remote(message, size) for echo in echoes])
        return time.perf_counter() - start

    def generation(backend="ray"):
        start = time.perf_counter()
        result = mlcc_ray.run(
            lambda x: np.einsum("ij,ij->i", x, x), BOX, "mlcc-si", vectorized=True, backend=backend, progress=False
        )
        return 1e3 * (time.perf_counter() - start) / result.nit

    bare(), generation()
    yield "A generation on layer actors / a bare Ray round trip", "<= 1.3", "ms", generation, bare
    yield "A generation on layer actors / inline", "", "ms", generation, lambda: generation("inline")
    for echo in echoes:
        ray.kill(echo)


def workers():
    def busy(x):
        end = time.process_time() + 0.05
        while time.process_time() < end:
            pass
        return x @ x

    def seconds(count, budget=100):
        start = time.perf_counter()
        mlcc_ray.run(busy, BOX[:5], "mlcc-si", max_evals=budget, population_size=20, workers=count, progress=False)
        return time.perf_counter() - start

    seconds(2, budget=40)
    yield "An objective of 50 ms: one worker / two", ">= 1.7", "s", lambda: seconds(1), lambda: seconds(2)


def sweeps():
    def seconds(runs):
        with tempfile.TemporaryDirectory() as out:
            start = time.perf_counter()
            mlcc_ray.sweep("mlcc-si", functions=[1, 9, 17, 24], runs=runs, out=out, workers=2, progress=False)
            return time.perf_counter() - start

    def swept():
        """A long sweep less a short one, which leaves out the start of its actors."""
        return 4 * 24 / (seconds(25) - seconds(1))

    def looped(processes=1):
        with ThreadPoolExecutor() as threads:
            return sum(rate for _, rate in threads.map(python, [LOOP] * processes))

    seconds(1)
    yield "Sweep on two cores / one inline loop", ">= 1.85", "runs per second", swept, looped
    yield "Two inline loops at once / one: what the machine allows", "", "runs per second", lambda: looped(2), looped


def large_sweeps():
    measured = {runs: [] for runs in (5000, 500)}

    def driver_time(runs):
        _, milliseconds, peak = python(SWEEP.format(runs) + PEAK)
        measured[runs].append(peak)
        return milliseconds

    sides = (functools.partial(driver_time, runs) for runs in measured)
    yield "Driver's CPU time per run: 5,000 runs / 500", "<= 1.2", "ms", *sides
    yield "Driver's peak memory: 5,000 runs / 500", "<= 1.2", "MiB", *(peaks.pop for peaks in measured.values())


GROUPS = {
    "headline": headline, "start": start_up, "actors": actors, "workers": workers, "sweep": sweeps,
    "driver": large_sweeps,
}  # fmt: skip
