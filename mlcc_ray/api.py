"""``run`` and ``fit``: one search, from the checks of its arguments to its result."""

import contextlib
import dataclasses
import functools
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, cast

from numpy.typing import ArrayLike

from mlcc_ray._support import compiling
from mlcc_ray._support.checks import flag
from mlcc_ray._support.warn import warn
from mlcc_ray.algorithm import MLCC
from mlcc_ray.analysis.result import Result, present
from mlcc_ray.core.settings import FEWEST_GENERATIONS, Settings
from mlcc_ray.optimizer import make_settings
from mlcc_ray.programs.program import Program
from mlcc_ray.runtime.driver import Driver, Saver
from mlcc_ray.runtime.evaluator import open_evaluator
from mlcc_ray.runtime.identity import Identity
from mlcc_ray.runtime.loop import AsynchronousLoop, Loop
from mlcc_ray.runtime.mover import Mover
from mlcc_ray.runtime.objective import Objective
from mlcc_ray.runtime.options import Options
from mlcc_ray.runtime.progress import open_display
from mlcc_ray.runtime.ray.session import import_ray, keeping_logs_of_failures
from mlcc_ray.runtime.repair import Repair
from mlcc_ray.runtime.service import CoordinatorService
from mlcc_ray.space.constraints import Constraints
from mlcc_ray.space.measurements import Measurements
from mlcc_ray.storage.checkpoint import PathLike, Saved, load
from mlcc_ray.storage.claims import Claim
from mlcc_ray.storage.container import CheckpointError
from mlcc_ray.storage.run_files import Start, log_path, open_log_and_known


def run(
    func: Callable[..., Any],
    bounds: Any = None,
    algorithm: str | MLCC = "auto",
    *,
    max_evals: int | None = None,
    population_size: int | None = None,
    seed: int | None = None,
    vectorized: bool = False,
    args: tuple[Any, ...] = (),
    x0: Any = None,
    target: float | None = None,
    max_time: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    constraints: Any = (),
    integrality: ArrayLike | None = None,
    backend: str | None = None,
    workers: int = 1,
    on_error: str = "raise",
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    timeout: float | None = None,
    factory: bool = False,
    worker_resources: Mapping[str, float] | None = None,
    trace: bool = False,
    equality_tolerance: ArrayLike | None = None,
    noisy: bool = False,
    asynchronous: bool = False,
    maximize: bool = False,
    log: PathLike | None = None,
    known: Any = None,
    least_squares: bool = False,
    objectives: Any = None,
    patience: int | None = None,
) -> Result:
    """Minimise, or maximise, ``func`` within ``bounds``.

    >>> result = run(lambda x: x @ x, [(-5, 5)] * 3, max_evals=3000, seed=1)
    >>> result.nfev, result.fun < 1e-6
    (3000, True)

    Parameters
    ----------
    func
        The objective, ``func(x, *args) -> float``, a :class:`Program`, or a problem that brings its own bounds
        and constraints. A value that is not finite counts as a failed evaluation. It may return a dict instead,
        with the ``"value"``, and optionally ``"constraints"`` (each at most 0 when met), ``"equalities"`` (each 0)
        and side outputs under any other keys, which are only recorded. Constraints are one number, a list, or a dict
        that names them, and every evaluation must return the same ones in the same order. A failed point needs only
        its NaN. A side output that is not a number, text, or a list or dict of these becomes text.
    bounds
        A (lower, upper) pair per variable, a (D, 2) array or SciPy's ``Bounds``. Or a dict from each name to
        a pair, a :class:`Real`, an :class:`Integer` or a :class:`Choice`; then ``func`` and ``constraints`` get a
        dict of values, ``x0`` is one, and so is ``result.params``. Equal bounds fix a parameter, which ``x0`` may
        then leave out. There can be 100,000 variables (5,000 for "cobide"), with bounds up to 1e300 in size.
    algorithm
        A preset's name in any letter case, or an :class:`MLCC`.
    max_evals
        The number of points to evaluate, exactly: by default 10000 * D for D variables, or 500 * D in a fit, and at
        most 1e15.
    population_size
        A count, not a multiplier. By default the algorithm's own, cut to a tenth of a small budget and raised to hold
        all of ``x0``. Restarts may use more, but never fewer; only "auto"'s search from a given point and the probe
        for groups of variables can be smaller. At most 1,000,000 members, with 50,000,000 numbers in all.
    seed
        One seed gives one result, on any backend and any number of workers. ``result.seed`` replays an
        unseeded run. The bits are equal on one type of machine with the same versions of this package, NumPy and Numba,
        if ``func`` gives the same value in every process. A large matrix product may not, as its last bits depend on
        the number of BLAS threads.
    vectorized
        If true, ``func`` takes an (n, D) array, one point a row, and returns n values. With names it takes
        a dict of arrays, and a dict that it returns has a row per point under each key. If a call hangs, kills its
        worker, or raises under "skip", its points are tried one by one, and the budget counts them once.
    args
        Further arguments for ``func``.
    x0
        One point or several for the first population.
    target
        Stop at the end of the generation that finds a feasible value this good. With ``noisy=True``, stop when the mean
        of fresh evaluations at the chosen point is this good.
    max_time
        Seconds after which no evaluation is started; running ones finish. A wait for Ray before the first one does
        not count.
    callback
        Called in this process after each generation with the result so far. Return True to stop.
    constraints
        SciPy's ``LinearConstraint``, ``NonlinearConstraint`` or ``Bounds``, a function with ``g(x) <= 0``,
        or a list of these. They get one point at a time, and not ``args``. A ``LinearConstraint`` applies to the
        array that ``result.x`` is. ``func`` is called at infeasible points too, unless a constraint has
        ``keep_feasible=True``. That one is first called in this process, many times, so it must be cheap. A point that
        breaks it is moved to a feasible one nearby, which is what ``func``, the result and the log get.
    integrality
        True for each variable that takes only whole values.
    backend
        Where the coordinator and the layers are. By default they begin in this process, and move to Ray actors
        if the run is long and so slow that their messages go unnoticed. ``"ray"`` has actors from the start,
        and ``"inline"`` never.
    workers
        How many evaluations run at once, on any backend; -1 for one per available CPU. One worker means
        this process, and more are Ray actors. The CPUs follow affinity and container quotas. More workers than CPUs
        share them, with a warning, and over 16 per CPU are refused. No more start than there are members, unless the
        run is asynchronous; then -1 stands for at most a tenth of ``max_evals``.
    on_error
        ``"raise"`` ends the run with the objective's own exception, which gains the attributes ``point``
        and ``partial_result``. ``"skip"`` counts the point in ``result.failures`` and goes on, unless
        the objective has ceased to work at all. A function then runs in a Ray actor, which may crash,
        unless ``backend="inline"``. A point that kills its worker is tried once more; if it does so again, it fails
        under "skip" and raises ``RuntimeError`` otherwise. A return of the wrong type or shape always ends the run.
    checkpoint
        A file that is kept up to date, and resumed if it exists. It is saved at the start, at any end, and about once
        a second, or less often if that would take over 3% of the time. It keeps an unfinished generation's values.
        While a run lasts, another process that names the same checkpoint or log is refused.

        To resume, these must be the same: ``bounds``, ``algorithm``, ``population_size``, ``x0``, ``maximize``,
        ``integrality``, ``trace``, ``noisy``, ``equality_tolerance``, ``args``, ``constraints``, the name of ``func``,
        and ``seed`` if you give one. ``max_evals`` may grow, and the code of a named function may change. A lambda is
        known by its code. An object in ``args`` is compared by what pickling would keep, except for the parts that the
        run itself changes, such as caches; a warning names what cannot be compared. A change in the attributes or the
        closure of ``func`` only warns. Global variables and files, other than a :class:`Program`'s, are not compared.
    progress
        Whether to show progress. By default it shows in a terminal or a notebook. Elsewhere, True prints a line every
        ten seconds. False also silences the notice that a first run is compiling.
    timeout
        Seconds after which one call of ``func`` is ended. Its point has then failed under ``on_error="skip"``, and
        otherwise the run raises ``TimeoutError``. A function runs in a Ray actor for this. Leave room for what a new
        worker's first call imports or compiles.
    factory
        If true, ``func()`` builds and returns the objective, once in each process that evaluates.
    worker_resources
        What each worker reserves, in Ray's terms: ``{"CPU": 4, "GPU": 1}``, "memory" or a custom resource. It gets a
        BLAS thread for each of those CPUs. What the cluster can never provide is an error. If other work holds it, the
        run starts with the workers that fit; with none after 25 s it fails, unless the cluster autoscales.
    trace
        Keep details of every trial in ``result.trace``.
    equality_tolerance
        By how much an equality may be missed, in its own unit: one number, or one for each. The default comes from
        the first population. For a limit other than 0, it is 1e-4 of the limit, or of the values' greatest distance
        from it if that is smaller. For a limit of 0, it is 1e-5 of how far the values reach on the shorter side, or
        1e-8 of their median size if all lie on one side. The default shrinks whenever the best point misses the
        equality by over 3e-4 of the size that its terms have there. ``result.constraint_misses`` has the real misses.
    noisy
        Say True if the same point gives different values. The result is then an estimate of the mean at ``x``,
        with a ``standard_error``.
    asynchronous
        Give each worker a new point as soon as it is free, in place of waiting for a whole generation. The result
        then depends on the order in which evaluations finish, and no longer on the seed alone.
    maximize
        Seek the largest value. ``target``, the result and its history have the sign that ``func`` returns.
    log
        A ``.csv`` or ``.parquet`` file that gets every evaluation while the run goes on. A resumed run goes on with it.
    known
        Evaluations that are already paid for. They start the search, and are not counted. Pass a result, a ``.csv``,
        ``.xlsx`` or ``.parquet`` file, an Arrow table, a pandas or Polars frame, a dict of columns or a list of dicts.
        Only the best of them is ever evaluated again: if it still leads after a quarter of the budget, or after 100
        evaluations. If its result has changed, you get a warning and the run goes on without the known rows.
    least_squares
        Say True if ``func`` returns an array of residuals, or a dict with ``"residuals"`` in place of ``"value"``. The
        run minimises their sum of squares, and its result has ``residuals`` and ``uncertainty``. A residual that is NaN
        at every point is a missing measurement, and is left out; any other NaN fails its point. See also :func:`fit`.
    objectives
        The keys of up to five objectives in the dict that ``func`` returns, each with its direction:
        ``{"mass": "min", "range": "max"}``. A list of names minimises them all. The result then has the ``front`` of
        the best trade-offs. It cannot be combined with ``noisy`` or ``target``. With one name the run is an ordinary
        one on that key, which also names the column of values in ``known``.
    patience
        Stop after this many evaluations without a real gain; ``stop`` is then "stalled". A gain is real if it exceeds a
        millionth of what the later half of the real gains have brought together. Until a point is feasible, the
        violation counts. Running evaluations finish, and a checkpoint goes on with more patience or none. It cannot be
        combined with ``noisy`` or several ``objectives``.

    Returns
    -------
    Result
        A SciPy ``OptimizeResult``. After Ctrl-C it holds the best so far, and ``stop`` is "interrupted"; evaluations
        that were running are dropped.
    """
    arguments = {name: value for name, value in locals().items() if name not in ("log", "known")}
    options = Options(**{field.name: arguments.pop(field.name) for field in dataclasses.fields(Options)})
    if not callable(func):
        raise TypeError(
            f"func={func!r} is not callable. Pass a function of a point, or a problem such as cec2014(9, dim=30)."
        )
    vectorized = flag("vectorized", vectorized)
    if hasattr(func, "bounds"):
        arguments["bounds"] = func.bounds if bounds is None else bounds
        vectorized = vectorized or bool(getattr(func, "vectorized", False))
    if arguments["bounds"] is None:
        raise TypeError("bounds is missing. Pass one (lower, upper) pair per variable, such as [(-5, 5)] * 3.")
    search = {name: value for name, value in arguments.items() if name not in _OF_THE_OBJECTIVE}
    if isinstance(func, Program) and func._measurements:
        search["least_squares"] = func._measurements
    settings = make_settings(**search)
    space = settings.space
    if isinstance(func, Program):
        if vectorized or factory or args not in ((), []):
            raise ValueError("A Program takes one point and nothing else. Leave out vectorized, factory and args.")
        func = func._prepared(space, options.timeout, settings.fit, settings.objectives)
        options.timeout = math.inf  # It ends itself.
    limits = Constraints(constraints, space.size, space.parameters)
    if any(map(_is_ours, type(func).__mro__)):  # A `Problem` brings its own.
        limits.intervals += Constraints(getattr(func, "constraints", None), space.size, space.parameters).intervals
    limits.check_kept()
    for x in () if settings.x0 is None else space.decode(settings.x0):
        if broken := limits.broken(x):
            warn(f"At x0, {broken}. As it has keep_feasible=True, a feasible point nearby takes that point's place.")
    objective = Objective(
        func=func,
        args=tuple(args) if isinstance(args, tuple | list) else (args,),
        constraints=limits or None,
        vectorized=vectorized,
        skip=options.on_error == "skip",
        factory=flag("factory", factory),
        parameters=space.parameters,
        reader=settings.reader,
    )
    if isinstance(log, str | os.PathLike) and Path(log).expanduser().absolute() == options.checkpoint:
        raise ValueError(f"log and checkpoint are both {options.checkpoint}. Give each a file of its own.")
    log_file = None if log is None else log_path(log)
    with keeping_logs_of_failures(), contextlib.ExitStack() as stack:
        for path, refusal in ((options.checkpoint, CheckpointError), (log_file, ValueError)):
            if path is not None:
                stack.enter_context(Claim(path, refusal))
        if options.asynchronous:
            settings = make_settings(**search, workers=_width(settings, options))
        saved = identity = None
        if options.checkpoint is not None:
            identity = Identity(objective)
            if saved := _stored(options.checkpoint):
                settings = saved.continued(settings, identity.names_for(saved))
                identity.take_over(saved)
        start, writer = open_log_and_known(settings, saved, log_file, known, limits)
        saver = (
            None
            if options.checkpoint is None or identity is None
            else Saver(options.checkpoint, start.settings, identity)
        )
        stack.enter_context(compiling.announced(progress is not False))
        display = stack.enter_context(contextlib.closing(open_display(progress, start.settings.max_evals)))
        settings = dataclasses.replace(_without_objects(start.settings), checks_known=True)
        repair = Repair(limits, start.settings, objective.skip) if limits.kept else None
        start = dataclasses.replace(start, settings=settings if repair is None else repair.counted(settings))
        loop = _open_loop(stack, objective, start, options)
        if repair is not None:
            repair.guard(loop)
        mover = stack.enter_context(contextlib.closing(Mover(loop, start.settings, options)))
        return Driver(loop, mover, options, saver, writer, display, present).run()


def fit(
    model: Callable[..., Any], measured: ArrayLike, bounds: Any, sigma: Any = None, x: Any = None, **options: Any
) -> Result:
    """Find the parameters with which ``model`` matches ``measured`` best, and say how well they are determined.

    >>> import numpy as np
    >>> t, y = np.arange(6), [5.1, 3.0, 1.8, 1.2, 0.7, 0.4]
    >>> decay = lambda p: p["start"] * np.exp(-p["rate"] * t)
    >>> print(fit(decay, y, {"start": (0, 100), "rate": (0, 10)}, max_evals=100, seed=1).uncertainty)
    parameter   value ± standard error   95% interval
    start       5.070 ± 0.057            4.911 to 5.228
    rate        0.505 ± 0.011            0.476 to 0.535

    Parameters
    ----------
    model
        It gets a point as ``func`` does in :func:`run`, and returns an array shaped like ``measured``. For constraints
        or side outputs it may return a dict, with that array as ``"value"``.
    measured
        The data. NaN marks a missing measurement, which is left out.
    bounds
        As in :func:`run`. No starting guess is needed, but ``x0`` is used if you give one.
    sigma
        The standard deviation of the measurements: one number, or one for each. Without it, all weigh the same, and the
        noise is estimated from what the fit leaves.
    x
        Where the measurements were taken. It is used only for plots.
    **options
        Any other arguments of :func:`run`.

    Returns
    -------
    Result
        Its ``residuals`` are ``(model - measured) / sigma``, ``fun`` is their sum of squares, and ``uncertainty`` has
        the standard errors.
    """
    if not flag("least_squares", options.pop("least_squares", True)):
        raise ValueError("fit always minimises a sum of squares. For any other measure, use run.")
    measurements: Any = Measurements.of(measured, sigma, x)
    return run(model, bounds, least_squares=measurements, **options)


_OF_THE_OBJECTIVE = ("func", "args", "constraints", "vectorized", "factory")


def _open_loop(stack: contextlib.ExitStack, objective: Objective, start: Start, options: Options) -> Loop:
    """Put the evaluator and the coordinator where the options say. ``stack`` dismisses their actors."""
    settings = start.settings
    sizes = settings.population_size, settings.largest_population
    if options.asynchronous:
        sizes = (_most_out(settings, options),) * 2
    apart = options.uses_workers(may_crash=not isinstance(objective.func, Program))
    workers = (options.workers, options.timeout, options.worker_resources, *sizes) if apart else ()
    evaluator = stack.enter_context(contextlib.closing(open_evaluator(objective, *workers)))
    loop: Any = functools.partial(AsynchronousLoop, most=sizes[0]) if options.asynchronous else Loop
    if options.backend != "ray":
        return loop(CoordinatorService(start.coordinator()), evaluator)
    import_ray()
    from mlcc_ray.runtime.ray.remote import DistantLoop, RemoteService, packed

    parcel = packed(start.coordinator, settings.algorithm.labels, announce=options.progress is not False)
    service = stack.enter_context(contextlib.closing(RemoteService(settings.algorithm.labels)))
    service.open(parcel)
    return (DistantLoop if not workers and _is_benchmark(objective) else loop)(
        cast(CoordinatorService, service), evaluator
    )


def _most_out(settings: Settings, options: Options) -> int:
    """Workers that follow the cluster take no more than a tenth of the budget at once, so that the search can learn."""
    return options.workers if options.workers > 0 else max(2, settings.max_evals // FEWEST_GENERATIONS)


def _width(settings: Settings, options: Options) -> int:
    """How many points an asynchronous search should expect to have out."""
    if options.workers > 0:
        return options.workers
    import_ray()
    from mlcc_ray.runtime.ray.placement import expected_workers

    return min(expected_workers(options.worker_resources), _most_out(settings, options))


def _without_objects(settings: Settings) -> Settings:
    """The settings with labels for a choice's options, so that the search need not be able to pickle them."""
    if (parameters := settings.space.parameters) is None:
        return settings
    space = dataclasses.replace(settings.space, parameters=parameters.from_description(parameters.describe()))
    return dataclasses.replace(settings, space=space)


def _is_benchmark(objective: Objective) -> bool:
    """Whether evaluating calls none of the user's code."""
    kinds = type(objective.func), type(getattr(objective.func, "func", None))
    return objective.constraints is None and all(map(_is_ours, kinds))


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("mlcc_ray.problems")


def _stored(path: Path) -> Saved | None:
    """The checkpoint to resume. An empty file, as ``tempfile`` makes one, is there to be filled."""
    fresh = not path.exists() or (path.is_file() and not path.stat().st_size)
    return None if fresh else load(path)
