"""Running many independent runs into one folder, on one machine or a cluster."""

import contextlib
import time
from collections import deque
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from mlcc_ray._support.checks import one_of, whole_number
from mlcc_ray.experiments.store.folder import Location, label_of, open_folder
from mlcc_ray.experiments.store.format import IDENTITY
from mlcc_ray.experiments.store.outage import patiently
from mlcc_ray.experiments.store.results import Store, load_results
from mlcc_ray.experiments.sweeps.grid import Algorithm, Grid
from mlcc_ray.experiments.sweeps.plan import SweepPlan
from mlcc_ray.experiments.sweeps.progress import SweepProgress
from mlcc_ray.experiments.sweeps.recorder import Recorder
from mlcc_ray.experiments.sweeps.run import Runner
from mlcc_ray.experiments.sweeps.status import SweepNote
from mlcc_ray.problems import Problem
from mlcc_ray.runtime.pool_tasks import ATTEMPTS, InlinePool, Pool
from mlcc_ray.runtime.ray.session import import_ray

_LOOKS_FOR_GONE_RUNS = 10


def sweep(
    algorithms: Algorithm | Iterable[Algorithm],
    suite: str | None = None,
    functions: int | Iterable[int] | None = None,
    dims: int | Iterable[int] | None = None,
    runs: int | None = None,
    seed: int = 0,
    max_evals: int | None = None,
    out: Location = "results",
    *,
    problems: Problem | Iterable[Problem] | None = None,
    instances: int | Iterable[int] | None = None,
    population_size: int | None = None,
    backend: str = "ray",
    workers: int | None = None,
    layer_actors: bool = False,
    progress: bool | None = None,
) -> pa.Table:
    """Run each algorithm on each problem ``runs`` times, and keep every finished run in ``out``.

    Only the runs that ``out`` lacks are computed, so the same call resumes an interrupted sweep.

    >>> sweep(["shade", "jade"], functions=[1], dims=[10], runs=3, max_evals=1000, out="runs", progress=False).num_rows
    6

    Within a folder a name keeps its meaning, and a sweep that would change one is refused before it starts. An
    algorithm has one set of layers and options and one ``seed``, and for each suite and dim one ``max_evals`` and
    population size. A problem has one box, optimum and number of constraints, and one instance for each run. Code is
    not compared.

    Each release has its own "auto". In a folder that holds another release's, those rows stay as they are. All the runs
    asked for are then made with today's, and are stored and returned under a name such as "auto-0.3.0", with a warning.
    Only a folder with the "auto" of 0.1, which is the preset "rdex-cma", goes on with that one, and says so.

    Parameters
    ----------
    algorithms
        Names of presets and of other libraries' methods, `MLCC` mixes and `Solver` objects. A mix without a name is
        named after its layers.
    suite, functions, dims
        The benchmark problems. By default all functions of "cec2014". Each suite has its own default dimensions.
    runs, seed
        Runs are numbered from 1. A run's seed follows from ``seed``, the problem and that number alone.
        By default as many as the suite's competition asks for, or one for each of ``instances``, or 51.
    max_evals, population_size
        As in `run`, for every run, but by default with the suite's budget. A `Solver` chooses its own population.
    out
        A folder or an ``s3://`` URL of a bucket that exists. Finished runs are written every 2 seconds, on S3 every 15,
        thinning out to once a minute over the first 20 minutes. A write to S3 takes five requests, and each row is
        uploaded once. While the folder is away, the sweep goes on and tries again for 20 minutes; it pauses if
        256 MB of rows are waiting. Several sweeps can share a folder: a run that two ask for may be computed twice, but
        is stored once. If their settings conflict, the later one is refused, or both if they begin together.
    problems
        Your own `Problem` objects. With these, a suite is run only if ``suite`` names one.
    instances
        The instances of "bbob" that the runs take in turn. By default run r takes instance r.
    backend
        "ray" keeps one actor busy per CPU of this machine or of the cluster; "inline" stays in this process.
    workers
        The most runs at a time. By default, or with -1, as many as there are CPUs.
    layer_actors
        Give each layer its own actor. The results are equal; it pays only if a layer itself is costly.
    progress
        False shows nothing. Otherwise a bar on a terminal, and elsewhere a line now and then.

    Returns
    -------
    pyarrow.Table
        A row for each run asked for, sorted by algorithm, suite, dim, function and run.

    Raises
    ------
    RuntimeError
        If some runs failed all three attempts. All others are finished and stored first.
    """
    grid = Grid(algorithms, suite, functions, dims, runs, seed, max_evals, population_size, problems, instances)
    plan = SweepPlan([grid])
    while True:
        run_plan(plan, out, backend=backend, workers=workers, layer_actors=layer_actors, progress=progress)
        table = patiently(lambda: planned_rows(plan, out), label_of(out))
        if len(table) >= plan.total:  # Otherwise another sweep has just taken back a file, to write it anew.
            return table


def count_missing(plan: SweepPlan, out: Location) -> list[int]:
    """How many runs of each of ``plan.series`` are still to compute. Writes nothing."""
    return plan.count_missing(Store(open_folder(out)))


def planned_rows(plan: SweepPlan, out: Location) -> pa.Table:
    """The stored rows that the plan asks for, sorted."""
    table = load_results(out)
    wanted = {series.cell: series.runs for series in plan.series}
    groups = table.group_by(IDENTITY[:-1], use_threads=False).aggregate([("run", "count")])
    *cells, counts = groups.select([*IDENTITY[:-1], "run_count"]).to_pydict().values()
    # The table is sorted, so each cell's rows lie together, and the cells come in sorted order.
    sizes = sorted(zip(zip(*cells, strict=True), counts, strict=True))
    last_runs = np.repeat([wanted.get(cell, 0) for cell, _ in sizes], [size for _, size in sizes])
    return table.filter(table["run"].to_numpy() <= last_runs)


def run_plan(
    plan: SweepPlan,
    out: Location,
    *,
    backend: str = "ray",
    workers: int | None = None,
    layer_actors: bool = False,
    progress: bool | None = None,
) -> int:
    """Compute the planned runs that ``out`` lacks, and return how many that were. See `sweep`."""
    limit = None if workers is None or workers == -1 else whole_number("workers", workers, 1)
    inline = one_of("backend", backend, ("ray", "inline")) == "inline"
    if inline and (layer_actors or (limit or 1) > 1):
        option = "layer_actors" if layer_actors else f"workers={workers}"
        raise ValueError(f"{option} needs actors, which backend='inline' does not have. Use backend='ray'.")
    store = patiently(lambda: Store(open_folder(out)), label_of(out))
    missing = sum(plan.count_missing(store))  # This also settles the name that "auto" has in this folder.
    runs = {series.cell: series.runs for series in plan.series}
    note = SweepNote.of(runs, missing, plan.settings().entries())
    if not note.missing:
        store.tidy()
        return 0

    runner = Runner(plan.series, layer_actors)
    pool: Pool = InlinePool(runner)
    if not inline:
        import_ray()
        from mlcc_ray.runtime.ray.pool import ActorPool

        pool = ActorPool(runner, limit)
    pace, first_traceback = _Pace(), ""
    with (
        Recorder(store, note) as recorder,
        contextlib.closing(pool),
        SweepProgress(note, plan.total, progress is None or progress) as display,
    ):
        for outcomes in pool.outcomes(plan.missing(store)):
            for outcome in outcomes:
                if outcome.failure is None:
                    recorder.add(outcome.value)
                    note.done += 1
                else:
                    index, run = outcome.task
                    note.add_failure(f"{plan.series[index].label(run)}: {outcome.failure}")
                    first_traceback = first_traceback or outcome.traceback
            note.workers = pool.workers
            note.seconds_left = pace.seconds_left(note.done + note.failed, note.missing)
            recorder.check()
            display.update()
    if note.failed:
        error = RuntimeError(
            f"{note.failed:,} of {plan.total:,} runs failed {ATTEMPTS} times each; the first is {note.failures[0]}"
        )
        error.add_note(
            f"The other runs are stored in {store.folder.label}. `mlcc-ray status` lists the failures, and "
            f"the same sweep tries them again.\n{first_traceback}"
        )
        raise error
    if gone := patiently(lambda: _count_gone(plan, store), store.folder.label):
        raise OSError(
            f"Files with {gone:,} of the runs were removed from {store.folder.label} during the sweep. "
            "Start it again to compute those."
        )
    return note.done


def _count_gone(plan: SweepPlan, store: Store) -> int:
    """The runs that a finished sweep lacks, once any other sweep has had time to replace a file that it took back."""
    for _ in range(_LOOKS_FOR_GONE_RUNS):
        if not sum(plan.count_missing(store)):
            break
        others = any(SweepNote.from_json(note).is_alive() for note in store.notes().values())
        time.sleep(2.0 if others else 0.0)
        store.refresh()
    return sum(plan.count_missing(store))


class _Pace:
    """The time left, from the last ten minutes, since the cluster's size changes."""

    def __init__(self) -> None:
        self._samples: deque[tuple[float, int]] = deque(maxlen=600)

    def seconds_left(self, done: int, total: int) -> float | None:
        if not done:
            return None  # Starting up says nothing about the pace.
        now = time.monotonic()
        if not self._samples or (done > self._samples[-1][1] and now - self._samples[-1][0] >= 1):
            self._samples.append((now, done))
        then, done_then = self._samples[0]
        return (total - done) * (now - then) / (done - done_then) if done > done_then else None
