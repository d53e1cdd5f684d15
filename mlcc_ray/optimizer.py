"""The ask/tell interface, for callers who evaluate the points themselves."""

import copy
import dataclasses
import math
import time
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from numpy.typing import ArrayLike

from mlcc_ray import presets
from mlcc_ray._support.checks import real_number, whole_number
from mlcc_ray._support.types import Floats
from mlcc_ray._support.warn import warn
from mlcc_ray.algorithm import MLCC
from mlcc_ray.core.batch import told_returns
from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.core.details import Note
from mlcc_ray.core.flow import Ticket
from mlcc_ray.core.result import Result
from mlcc_ray.core.settings import Settings, check_settings
from mlcc_ray.space.returned import Form, holds_dicts, read_many, read_returned
from mlcc_ray.storage import checkpoint
from mlcc_ray.storage.container import CheckpointError, is_checkpoint
from mlcc_ray.storage.session import begin_session

if TYPE_CHECKING:
    from mlcc_ray.storage.log_sync import Logbook


def make_settings(bounds: Any, algorithm: str | MLCC = "auto", **options: Any) -> Settings:
    """Check a run's arguments; ``options`` are those of :func:`check_settings`."""
    return check_settings(bounds, presets.resolve(algorithm), **options)


def continued(saved: checkpoint.Saved, settings: Settings, problem: dict[str, Any] | None = None) -> Settings:
    """The settings under which ``saved`` goes on. A run keeps the meaning that ``auto`` had when it began."""
    stored = saved.settings["algorithm"]
    current = presets.resolve("auto").describe()
    if saved.settings["name"] == settings.algorithm.name == "auto" and stored != current:
        if settings.description == current:
            settings = dataclasses.replace(settings, algorithm=_rebuilt(saved), description=stored)
        settings = saved.check(settings, problem)
        warn(f"{saved.path} was begun with an earlier 'auto', and goes on with it. Use a new checkpoint for today's.")
        return settings
    return saved.check(settings, problem)


def open_logbook(
    settings: Settings, saved: checkpoint.Saved | None, log: Any, known: Any, constraints: Any = None
) -> tuple[Settings, "Logbook | None"]:
    """The settings and the logbook for ``log`` and ``known``. Without either, PyArrow is not loaded."""
    if log is None and known is None:
        return settings, None
    from mlcc_ray.storage.log_sync import Logbook

    logbook = Logbook(settings, saved, log, known, constraints)
    return logbook.settings, logbook


def _rebuilt(saved: checkpoint.Saved) -> MLCC:
    try:
        return presets.rebuild(saved.settings["algorithm"], saved.settings["name"])
    except LookupError as error:
        raise CheckpointError(
            f"{saved.path} uses {error.args[0]}, which is not part of this release. If it is your own, pass "
            "its algorithm: Optimizer.load(path, MLCC(layers=[...])). Otherwise upgrade mlcc_ray."
        ) from None


def _arguments(saved: checkpoint.Saved, bounds: Any) -> dict[str, Any]:
    """The arguments that give the settings of ``saved``, other than its algorithm."""
    others = ("algorithm", "name", "parameters", "known", "known_digest")
    options = {key: value for key, value in saved.settings.items() if key not in others}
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

    The arguments mean what they do in :func:`mlcc_ray.run`, and equal ones give the same result.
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
    ) -> None:
        search = {name: value for name, value in locals().items() if name not in ("self", "max_time", "log", "known")}
        self._begin(make_settings(**search), None, max_time, log, known)

    def _begin(
        self, settings: Settings, saved: checkpoint.Saved | None, max_time: float | None, log: Any, known: Any
    ) -> None:
        seconds = math.inf if max_time is None else real_number("max_time", max_time, 0)
        settings, self._logbook = open_logbook(settings, saved, log, known)
        self._coordinator = Coordinator(settings) if saved is None else saved.resume(settings)
        self._problem = None if saved is None else saved.problem
        self._form = Form.stored_in(self._problem)
        self._deadline = time.monotonic() + seconds
        self._out_of_time = False
        self._since: dict[int | None, float] = {}
        """When each trial that is out, or under None the batch, was handed out."""
        if self._logbook is not None:
            self._logbook.open(self._apply, seconds)
        self._session = begin_session(self._coordinator.nfev, seconds)
        self._keep_log()

    def _apply(self, function: Any, *args: Any) -> Any:
        return function(self._coordinator, *args)

    def _note(self, key: int | None, count: int, returned: Any) -> Note:
        return Note([(time.monotonic() - self._since.get(key, math.nan)) / count] * count, None, returned)

    def _took(self, key: int | None) -> None:
        self._since.pop(key, None)
        self._out_of_time = time.monotonic() >= self._deadline
        self._keep_log()

    def _keep_log(self) -> None:
        if self._logbook is not None and self.done:
            self._logbook.close(self._apply, self.result().stop)
        elif self._logbook is not None:
            self._logbook.write(self._apply)

    @property
    def done(self) -> bool:
        """Whether the budget is spent, the target reached or the time up."""
        return self._out_of_time or self._coordinator.done

    def ask(self) -> Any:
        """Return the next points to evaluate: an array with one a row, or a list of dicts if they have names.

        Their number varies between batches. Until :meth:`tell`, they stay the same.
        """
        points, parameters = self._coordinator.ask(), self._coordinator.settings.space.parameters
        self._since.setdefault(None, time.monotonic())
        return points if parameters is None else [*map(parameters.named, points)]

    def tell(self, values: Any, violations: ArrayLike | None = None) -> None:
        """Report a value for each point of the last :meth:`ask`, in order; NaN marks a failed evaluation.

        Each may be a dict with constraints, as an objective returns it. Or pass ``violations`` every time: a
        number for each point, or a row with one per constraint. 0 or less means satisfied. After a refused call
        the same points are still waiting. A masked value counts like NaN.
        """
        form, returned = self._form, None
        if isinstance(values, Mapping):
            returned = read_many(values, self._coordinator.ask().shape)[1]
        elif form.labels or (isinstance(values, list | tuple) and holds_dicts(values)):
            returned = [*map(read_returned, values)]
        if returned is not None:
            values, violations = told_returns(returned, violations, form := copy.copy(form))
        batch = self._coordinator.batch
        self._coordinator.tell(values, violations, None if batch is None else self._note(None, batch.size, returned))
        self._form = form
        self._took(None)

    def suggest(self) -> Trial | None:
        """Return one more point, however many are still out. None once the budget is handed out or the run is over.

        >>> opt = Optimizer([(-5, 5)] * 3, max_evals=200, workers=2, seed=1)
        >>> slow, quick = opt.suggest(), opt.suggest()
        >>> opt.observe(quick, quick.x @ quick.x)
        >>> [trial.id for trial in opt.pending]
        [0]
        """
        ticket = None if self._out_of_time else self._coordinator.suggest()
        if ticket is None:
            return None
        self._since[ticket.id] = time.monotonic()
        return self._trial(ticket)

    def observe(self, trial: Trial | int, value: Any, violations: ArrayLike | None = None) -> None:
        """Report the outcome of a suggested trial, or of the one with that id, in any order. NaN marks a failure.

        ``value`` is whatever an objective may return, and ``violations`` a number or one per constraint, as in
        :meth:`tell`. A refused call changes nothing.
        """
        number = trial.id if isinstance(trial, Trial) else whole_number("trial", trial, 0)
        out = self._coordinator.flow.out.get(number)
        if isinstance(trial, Trial) and out is not None and trial._origin != out.x.tobytes():
            raise ValueError(f"Trial {number} comes from another optimizer. The trials that are out are in `pending`.")
        form, returned = copy.copy(self._form), [read_returned(value)]
        values, readings = told_returns(returned, None if violations is None else [violations], form)
        self._coordinator.observe(number, values[0], readings and readings[0], self._note(number, 1, returned))
        self._form = form
        self._took(number)

    @property
    def pending(self) -> list[Trial]:
        """The trials that have been suggested and not observed, also from before a :meth:`load`."""
        return [*map(self._trial, self._coordinator.flow.out.values())]

    def _trial(self, ticket: Ticket) -> Trial:
        space = self._coordinator.settings.space
        return Trial(ticket.id, x := space.decode(ticket.x), space.params(x), ticket.x.tobytes())

    def result(self) -> Result:
        """Return the best point so far, with counts and history. It can be called at any time."""
        return self._coordinator.result("max_time" if self._out_of_time else None)

    def save(self, path: checkpoint.PathLike) -> None:
        """Write a checkpoint, also while points are out. It replaces only a checkpoint."""
        file = Path(path).expanduser()
        if file.is_file() and file.stat().st_size and not is_checkpoint(file):
            raise CheckpointError(f"{file} is not a checkpoint of this release. Save elsewhere, or delete it first.")
        session = self._session | ({"stop": self.result().stop} if self.done else {})
        checkpoint.save(self._coordinator, file, self._form.added_to(self._problem), session)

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
        settings = continued(saved, make_settings(algorithm=algorithm or _rebuilt(saved), **options))
        optimizer = cls.__new__(cls)
        optimizer._begin(settings, saved, max_time, log, None)
        return optimizer
