"""What ``run`` does around its job: callback, progress, checkpoints, Ctrl-C and errors."""

import contextlib
import functools
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, Any

import numpy as np

from mlcc_ray._support.warn import warn
from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.core.result import MESSAGES, Result, name_point
from mlcc_ray.core.rows import About, Evaluations, Rows
from mlcc_ray.core.settings import Settings
from mlcc_ray.programs.program import Program
from mlcc_ray.runtime.desk import Report
from mlcc_ray.runtime.identity import Identity
from mlcc_ray.runtime.job import Job
from mlcc_ray.runtime.mover import Mover
from mlcc_ray.runtime.objective import SLICE
from mlcc_ray.runtime.options import Options
from mlcc_ray.runtime.progress import Display
from mlcc_ray.storage import checkpoint
from mlcc_ray.storage.session import Session, begin_session

if TYPE_CHECKING:
    from mlcc_ray.storage.log_sync import Logbook

SAVE_INTERVAL = 1.0
SAVE_SHARE = 0.03
"""Checkpoints are a second apart, or further if they would take more than this share of the time."""
FIRST_FAILURES = 3
"""If a program fails this often before it has ever worked, the user is told why."""


class Saver:
    """Writes checkpoints from the caller's process, whose disk is the one that the path refers to."""

    def __init__(self, path: Path, settings: Settings, identity: Identity) -> None:
        self.path, self.settings, self.identity = path, settings, identity
        self.due, self.count = 0.0, 0

    def save(self, job: Job, session: Session) -> None:
        if job.changing:
            return
        if session["stop"] != "running" or self.count == 1:  # Reading all data again is too slow for every save.
            self.identity.forget_what_changed()
        start = monotonic()
        state, problem = job.call("get_state"), job.form.added_to(self.identity.stored)
        checkpoint.save_state(self.settings, state, self.path, problem, session)
        self.due = monotonic() + max(SAVE_INTERVAL, (monotonic() - start) / SAVE_SHARE)
        self.count += 1


class MessageWatch:
    """Notices a run whose pace is set by messages to workers. It judges by stretches, as compiling distorts a total."""

    told = False
    """One such advice is enough for a process."""

    def __init__(self) -> None:
        self.since, self.spent, self.stretches = monotonic(), 0.0, 0

    def advise(self, message_seconds: float) -> None:
        now = monotonic()
        if MessageWatch.told or now - self.since < 0.15:
            return
        share = (message_seconds - self.spent) / (now - self.since)
        self.since, self.spent, self.stretches = now, message_seconds, self.stretches + 1 if share > 1 / 3 else 0
        if self.stretches >= 3:
            MessageWatch.told = True
            warn(
                "This run spends much of its time on messages to its workers. So cheap an objective is quicker in "
                'this process: use one worker and no timeout, and under on_error="skip" also backend="inline".'
            )


class Source:
    """Gives a callback's results their evaluations, from the coordinator or, once the run is over, its result."""

    def __init__(self, job: Job) -> None:
        self.read: Callable[[], Evaluations] = functools.partial(job.apply, Coordinator.evaluations)

    def before(self, nfev: int) -> tuple[About, Rows]:
        return self.read().before(nfev)

    def end(self, result: Result) -> None:
        self.read = functools.partial(vars(result).__getitem__, "_evaluations")


class Driver:
    """Takes one job to its end, a slice of time after another."""

    def __init__(
        self, job: Job, mover: Mover, options: Options, saver: Saver | None, display: Display, logbook: "Logbook | None"
    ) -> None:
        self.job, self.options, self.saver, self.display, self.logbook = job, options, saver, display, logbook
        if logbook is not None:
            logbook.open(job.apply, options.max_time)
        self.mover, self.source = mover, Source(job)
        self.history: Any = None
        self.unproven = isinstance(job.evaluator.objective.func, Program)
        self.latest = self._report().result
        """What remains of the run if the coordinator is lost."""
        self.session = begin_session(self.latest.nfev, options.max_time)

    def run(self) -> Result:
        self._save()  # A path that cannot be written fails before any evaluation.
        try:
            with _interrupts_handled_by(self.job):
                result = self._result(self._advance_to_the_end())
        except KeyboardInterrupt:
            result = self._salvage("interrupted")
        except BaseException as error:
            _explain(error, result := self._salvage("error"))
            try:
                self._end(result)
            except Exception as trouble:
                error.add_note(f"The last checkpoint or the log failed too: {trouble}")
            raise
        try:
            self._end(result)
        except Exception as error:
            _explain(error, result)
            raise
        self.display.update(result)
        return result

    def _advance_to_the_end(self) -> str:
        job, callback, watch = self.job, self.options.callback, MessageWatch()
        deadline = monotonic() + self.options.max_time
        while True:
            now, generations = monotonic(), self.latest.nit
            until = min(now + SLICE, deadline) if now < deadline else now + SLICE
            job.work(until, deadline, one_batch=callback is not None or self.mover.due)
            report = self._report()
            result = self.latest = report.result
            if self.logbook is not None:
                self.logbook.write(job.apply)
            self.display.update(result)
            watch.advise(job.evaluator.message_seconds)
            if self.unproven and job.first_error and result.failures == result.nfev >= FIRST_FAILURES:
                self.unproven = False
                warn(f"Every evaluation so far has failed. The run goes on. The first gave {job.first_error}")
            if callback is not None and result.nit > generations and _stops(callback, self._for_callback(result)):
                return "callback"
            if report.over:
                return str(result.stop)
            if monotonic() >= deadline and not job.evaluator.busy:
                return "max_time"
            if self.saver is not None and monotonic() >= self.saver.due:
                self._save()
            self.mover.step(result, deadline)

    def _report(self) -> Report:
        """A report whose rows of history are joined to the earlier ones, at a cost that does not grow with them."""
        report: Report = self.job.call("report")
        new, first = report.result.history, report.first_row
        end = first + len(new)
        if not first or end > len(self.history):
            self.history = np.resize(self.history if first else new, end + end // 2)
        self.history[first:end] = new
        report.result.history = self.history[:end]
        self._complete(report.result)
        return report

    def _result(self, stop: str) -> Result:
        result: Result = self.job.call("result", stop)
        self._complete(result)
        return result

    def _complete(self, result: Result) -> None:
        """Add what the coordinator does not know: the options behind a choice's labels, and where it is."""
        name_point(result, self.job.evaluator.objective.parameters)
        result.update(backend=self.mover.backend, moves=tuple(self.mover.moves))

    def _salvage(self, stop: str) -> Result:
        result = self.latest
        result.update(message=result.message.replace(MESSAGES[result.stop], MESSAGES[stop]), stop=stop)
        with contextlib.suppress(Exception):  # The coordinator may be torn or dead.
            result = self._result(stop)
        return result

    def _for_callback(self, result: Result) -> Result:
        return Result(result).with_evaluations(Evaluations(functools.partial(self.source.before, result.nfev)))

    def _save(self) -> None:
        if self.saver is not None:
            self.saver.save(self.job, self.session)

    def _end(self, result: Result) -> None:
        """The log is completed first, so that it is never behind the checkpoint."""
        self.source.end(result)
        self.session["stop"] = result.stop
        try:
            if self.logbook is not None and not self.job.changing:
                self.logbook.close(self.job.apply, result.stop)
        finally:
            self._save()


def _stops(callback: Callable[[Result], Any], result: Result) -> bool:
    try:
        answer = callback(result)
    except StopIteration:
        return True
    return isinstance(answer, bool | np.bool_) and bool(answer)


def _explain(error: BaseException, result: Result) -> None:
    """Put the best so far within reach of whoever catches the error or reads its traceback."""
    with contextlib.suppress(AttributeError):  # An exception may be frozen.
        point = getattr(error, "point", None)
        if isinstance(point, np.ndarray | dict):
            where = f"x = {_brief(point)}" if getattr(point, "ndim", 1) == 1 else f"a batch of {len(point)} points"
            error.add_note(f"{type(error).__name__} came from evaluating {where}.\nSee the error's `point`.")
        error.partial_result = result  # type: ignore[attr-defined]
        if result.nfev > result.failures:
            best = _brief(result.get("params", result.x))
            error.add_note(
                f"The best of {result.nfev:,} evaluations was {result.fun:.10g} at {best}.\n"
                "See the error's `partial_result`."
            )


def _brief(x: np.ndarray | dict[str, Any]) -> str:
    if isinstance(x, dict):
        return str(x) if len(x) <= 12 else f"{str(dict([*x.items()][:6]))[:-1]}, ...}}"
    return str(x.tolist()) if len(x) <= 12 else f"{str(x[:6].tolist())[:-1]}, ...]"


@contextlib.contextmanager
def _interrupts_handled_by(job: Job) -> Iterator[None]:
    """Keep Ctrl-C out of the middle of a generation's bookkeeping, unless the program handles it itself."""
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not (usual and threading.current_thread() is threading.main_thread()):
        yield
        return
    signal.signal(signal.SIGINT, job.interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
