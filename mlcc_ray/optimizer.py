"""The ask/tell interface, for callers who evaluate the points themselves."""

import dataclasses
import math
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mlcc_ray import presets
from mlcc_ray._support.checks import flag, real_number, whole_number
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray._support.warn import warn
from mlcc_ray.algorithm import MLCC
from mlcc_ray.analysis.result import Result, present
from mlcc_ray.core.evaluated import Evaluated
from mlcc_ray.core.external import issue_external, substitute
from mlcc_ray.core.objectives import Objectives
from mlcc_ray.core.residuals import Fit
from mlcc_ray.core.returned import read_returned
from mlcc_ray.core.settings import Settings, check_settings
from mlcc_ray.core.told import read_told
from mlcc_ray.space.measurements import Measurements
from mlcc_ray.storage import checkpoint
from mlcc_ray.storage.claims import Claim
from mlcc_ray.storage.container import CheckpointError, is_checkpoint
from mlcc_ray.storage.run_files import log_path, open_log_and_known
from mlcc_ray.storage.session import begin_session


def make_settings(
    bounds: Any, algorithm: str | MLCC = "auto", least_squares: Any = False, objectives: Any = None, **options: Any
) -> Settings:
    """Check a run's arguments; ``options`` are those of :func:`check_settings`.

    ``fit`` and study files pass their `Measurements` as ``least_squares``.
    """
    measurements = least_squares if isinstance(least_squares, Measurements) else None
    fit = Fit(measurements) if measurements or flag("least_squares", least_squares) else None
    named = None if objectives is None else Objectives.of(objectives)
    resolved = presets.resolve(algorithm, fit is not None, named is not None and len(named.names) > 1)
    return check_settings(bounds, resolved, fit=fit, objectives=named, **options)


def _arguments(saved: checkpoint.Saved, bounds: Any) -> dict[str, Any]:
    """The arguments that give the settings of ``saved``, other than its algorithm."""
    others = ("algorithm", "name", "parameters", "known", "known_digest", "measurements")
    options = {key: value for key, value in saved.settings.items() if key not in others}
    options["least_squares"] = (fit := saved.fit) and (fit.measurements or True)
    if options["objectives"] is not None:
        options |= {"objectives": dict(options["objectives"]), "maximize": False}
    if (parameters := saved.parameters) is not None:
        x0 = None if options["x0"] is None else parameters.from_search(options["x0"])
        options |= {"bounds": parameters.kinds, "integrality": None, "x0": x0}
        if bounds is None and (names := parameters.with_labels()):
            warn(f"{saved.path} knows the options of {', '.join(names)} only as text. For the objects, pass bounds.")
    return options if bounds is None else options | {"bounds": bounds}


@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    """A point from :meth:`Optimizer.suggest`."""

    id: int
    """Counts from 0 in the order of suggestion."""
    x: Floats
    """The point as an array."""
    params: dict[str, Any]
    """The point by the names of its parameters."""
    _origin: bytes = dataclasses.field(repr=False)


class Optimizer:
    """A search that hands out points and takes their values. It needs neither Ray nor a callable.

    >>> opt = Optimizer([(-5, 5)] * 3, algorithm="mlcc-si", max_evals=2000, seed=1)
    >>> while not opt.done:
    ...     opt.tell([sum(x**2) for x in opt.ask()])
    >>> opt.result().nfev
    2000

    The arguments mean what they do in :func:`mlcc_ray.run`, and equal ones give the same result, except that no
    ``known`` point is asked for again. The result's message says if its point is a known row.
    ``max_time`` counts from this object's creation, and is checked whenever values come in.

    For evaluations that take different times, use :meth:`suggest` and :meth:`observe` in place of ``ask`` and
    ``tell``, and say in ``workers`` how many points will be out at once.
    """

    def __init__(
        self,
        bounds: Any,
        algorithm: str | MLCC = "auto",
        *,
        max_evals: int | None = None,
        population_size: int | None = None,
        seed: int | None = None,
        x0: Any = None,
        integrality: ArrayLike | None = None,
        target: float | None = None,
        max_time: float | None = None,
        trace: bool = False,
        equality_tolerance: ArrayLike | None = None,
        noisy: bool = False,
        workers: int = 1,
        maximize: bool = False,
        log: checkpoint.PathLike | None = None,
        known: Any = None,
        least_squares: bool = False,
        objectives: Any = None,
    ) -> None:
        search = {name: value for name, value in locals().items() if name not in ("self", "max_time", "log", "known")}
        self._begin(make_settings(**search), None, max_time, log, known)

    def _begin(
        self, settings: Settings, saved: checkpoint.Saved | None, max_time: float | None, log: Any, known: Any
    ) -> None:
        seconds = math.inf if max_time is None else real_number("max_time", max_time, 0)
        path = None if log is None else log_path(log)
        self._claim = None if path is None else Claim(path)
        try:
            start, self._log = open_log_and_known(settings, saved, path, known)
            self._coordinator = start.coordinator()
            if self._log is not None:
                self._log.open(self._apply, seconds, any_order=False)
        except BaseException:
            self._release()
            raise
        self._problem = None if saved is None else saved.problem
        self._deadline = time.monotonic() + seconds
        self._out_of_time = False
        self._since: dict[int, float] = {}
        """When each trial that is out, or the batch with that first id, was handed out."""
        self._counted: Floats | None = None
        """The values of a ``tell`` that raised after it had counted them. Telling them again is no error."""
        self._session = begin_session(self._coordinator.nfev, seconds)
        self._keep_log()

    def _apply(self, function: Any, *args: Any) -> Any:
        return function(self._coordinator, *args)

    def _release(self) -> None:
        if self._claim is not None:
            self._claim.release()

    def _read(self, ids: Ints, values: Any, violations: Any) -> Evaluated:
        seconds = time.monotonic() - self._since.get(int(ids[0]), math.nan)
        settings = self._coordinator.settings
        return read_told(ids, values, violations, settings.space.size, seconds / len(ids), settings.reader)

    def _resolve(self, evaluated: Evaluated) -> None:
        self._coordinator.resolve(evaluated)
        self._since.pop(int(evaluated.ids[0]), None)
        self._out_of_time = time.monotonic() >= self._deadline
        self._keep_log()

    def _keep_log(self) -> None:
        if self._log is not None and self.done:
            self._log.close(self._apply, self.result().stop)
            if not len(self._coordinator.pending.out):
                self._release()
        elif self._log is not None:
            self._log.write(self._apply)

    @property
    def done(self) -> bool:
        """Whether the budget is spent, the target reached or the time up."""
        return self._out_of_time or self._coordinator.done

    def ask(self) -> Any:
        """Return the next points to evaluate: an array with one a row, or a list of dicts if they have names.

        Their number varies between batches. Until :meth:`tell`, they stay the same.
        """
        run, self._counted = self._coordinator, None
        if len(run.pending.out) and not run.pending.synchronous:
            raise RuntimeError("Points from suggest() are still out. Observe them first, with NaN for a lost one.")
        if not len(ids := run.pending.out if len(run.pending.out) else run.issue()):
            raise RuntimeError("The run is over, so there is nothing to ask. Check `done`; call result().")
        points, parameters = run.points(ids), run.settings.space.parameters
        self._since.setdefault(int(ids[0]), time.monotonic())
        return points if parameters is None else [*map(parameters.named, points)]

    def tell(self, values: Any, violations: ArrayLike | None = None) -> None:
        """Report a value for each point of the last :meth:`ask`, in order; NaN marks a failed evaluation.

        With ``least_squares=True``, each is an array of residuals.
        Each may be a dict with constraints, as an objective returns it. Or pass ``violations`` every time: a
        number for each point, or a row with one per constraint. 0 or less means satisfied. After a refused call
        the same points are still waiting. A masked value counts like NaN.
        """
        pending, counted, self._counted = self._coordinator.pending, self._counted, None
        if counted is not None:
            again = self._read(np.arange(len(counted)), values, violations).values
            if np.array_equal(again, counted, equal_nan=True):
                return
        if not pending.synchronous:
            raise RuntimeError("No points are waiting for values. Call ask() before each tell().")
        evaluated = self._read(pending.out, values, violations)
        try:
            self._resolve(evaluated)
        except BaseException:
            self._counted = None if pending.synchronous else evaluated.values
            raise

    def suggest(self) -> Trial | None:
        """Return one more point, however many are still out. None once the budget is handed out or the run is over.

        >>> opt = Optimizer([(-5, 5)] * 3, max_evals=200, workers=2, seed=1)
        >>> slow, quick = opt.suggest(), opt.suggest()
        >>> opt.observe(quick, quick.x @ quick.x)
        >>> [trial.id for trial in opt.pending]
        [0]
        """
        if self._coordinator.pending.synchronous:
            raise RuntimeError("The points of the last ask() are waiting. Call tell() before suggest().")
        if self._out_of_time or not len(ids := self._coordinator.issue(1)):
            return None
        if self._log is not None:
            self._log.fields["any_order"] = True
        self._since[int(ids[0])] = time.monotonic()
        return self._trials(ids)[0]

    def observe(
        self, trial: Trial | int, value: Any, violations: ArrayLike | None = None, *, params: Any = None
    ) -> None:
        """Report the outcome of a suggested trial, or of the one with that id, in any order. NaN marks a failure.

        ``value`` is whatever an objective may return, and ``violations`` a number or one per constraint, as in
        :meth:`tell`. A refused call changes nothing.

        ``params`` are the settings that were really used, if they differ from the trial's: a dict like
        ``trial.params`` or an array like ``trial.x``, within the bounds. The value then counts for that point alone.
        """
        number = trial.id if isinstance(trial, Trial) else whole_number("trial", trial, 0)
        run, ids = self._coordinator, np.array([number])
        if run.pending.synchronous or not run.pending.is_out(number):
            observed = number < run.ledger.handed_out and not run.pending.is_out(number)
            state = "has been observed already" if observed else "was never suggested"
            raise ValueError(f"Trial {number} {state}. The trials that are out are in `pending`.")
        if isinstance(trial, Trial) and trial._origin != run.points(ids).tobytes():
            raise ValueError(f"Trial {number} comes from another optimizer. The trials that are out are in `pending`.")
        value = value if isinstance(value, Mapping) or run.settings.reader else read_returned(value)[0]
        evaluated = self._read(ids, [value], None if violations is None else [violations])
        if params is not None:
            point = run.settings.space.given_point("params", params)
            if not np.array_equal(run.settings.space.decode(point), run.points(ids)[0], equal_nan=True):
                run.ledger.schema.admit(evaluated)
                substitute(run, number, point)
        self._resolve(evaluated)

    def _note_external(self, params: Any) -> int | None:
        """Count a point that someone else evaluates as out, and return its id. None if the budget has no room."""
        return issue_external(self._coordinator, self._coordinator.settings.space.given_point("params", params))

    @property
    def pending(self) -> list[Trial]:
        """The trials that have been suggested and not observed, also from before a :meth:`load`."""
        pending = self._coordinator.pending
        return [] if pending.synchronous else self._trials(pending.out)

    def _trials(self, ids: Ints) -> list[Trial]:
        space, points = self._coordinator.settings.space, self._coordinator.points(ids)
        return [Trial(number, x, space.params(x), x.tobytes()) for number, x in zip(ids.tolist(), points, strict=True)]

    def result(self) -> Result:
        """Return the best point so far, with counts and history. It can be called at any time."""
        return present(
            self._coordinator.summary("max_time" if self._out_of_time else None), self._coordinator.snapshot()
        )

    def save(self, path: checkpoint.PathLike) -> None:
        """Write a checkpoint, also while points are out. It replaces only a checkpoint."""
        file = Path(path).expanduser()
        if file.is_file() and file.stat().st_size and not is_checkpoint(file):
            raise CheckpointError(f"{file} is not a checkpoint of this release. Save elsewhere, or delete it first.")
        session = self._session | ({"stop": self.result().stop} if self.done else {})
        with Claim(file, CheckpointError):
            checkpoint.save(file, self._coordinator.settings, self._coordinator.get_state(), self._problem, session)

    @classmethod
    def load(
        cls,
        path: checkpoint.PathLike,
        algorithm: MLCC | None = None,
        *,
        max_time: float | None = None,
        max_evals: int | None = None,
        bounds: Any = None,
        log: checkpoint.PathLike | None = None,
    ) -> Self:
        """Continue from a checkpoint, with a new time limit or a larger budget if any.

        A checkpoint holds no code, so an algorithm with parts of your own must be passed again. So must
        ``bounds`` with a choice among other things than text, numbers, and lists or dicts of these.
        Without them it warns, and hands out the options' names. There is no time limit unless you give one.
        Pass the run's ``log`` to go on with it: whatever it got after the checkpoint is not asked for again.
        """
        saved = checkpoint.load(path)
        options = _arguments(saved, bounds) | ({} if max_evals is None else {"max_evals": max_evals})
        settings = saved.continued(make_settings(algorithm=algorithm or saved.algorithm(), **options))
        optimizer = cls.__new__(cls)
        optimizer._begin(settings, saved, max_time, log, None)
        return optimizer
