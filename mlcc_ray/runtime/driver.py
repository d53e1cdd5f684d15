"""What ``run`` does around its loop: callback, progress, checkpoints, Ctrl-C and errors."""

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
from mlcc_ray.core.settings import Settings
from mlcc_ray.core.snapshot import Snapshot
from mlcc_ray.core.summary import KNOWN_REFUTED, MESSAGES, Summary, name_point
from mlcc_ray.programs.program import Program, check_curves_are_reached
from mlcc_ray.runtime.identity import Identity
from mlcc_ray.runtime.loop import Loop
from mlcc_ray.runtime.mover import Mover
from mlcc_ray.runtime.objective import SLICE
from mlcc_ray.runtime.options import Options
from mlcc_ray.runtime.progress import Display
from mlcc_ray.runtime.service import Progress
from mlcc_ray.storage import checkpoint
from mlcc_ray.storage.session import Session, begin_session

if TYPE_CHECKING:
    from mlcc_ray.storage.log_writer import LogWriter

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

    def save(self, loop: Loop, session: Session) -> None:
        if loop.changing:
            return
        if session["stop"] != "running" or self.count == 1:  # Reading all data again is too slow for every save.
            self.identity.forget_what_changed()
        start = monotonic()
        state, problem = loop.apply(Coordinator.get_state), self.identity.stored
        checkpoint.save(self.path, self.settings, state, problem, session)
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


class Driver:
    """Takes one loop to its end, a slice of time after another. ``present`` makes the results that the user gets."""

    def __init__(
        self,
        loop: Loop,
        mover: Mover,
        options: Options,
        saver: Saver | None,
        log: "LogWriter | None",
        display: Display,
        present: Callable[[Summary, Snapshot | None], Summary],
    ) -> None:
        self.loop, self.mover, self.options, self.saver, self.log = loop, mover, options, saver, log
        self.display, self.present = display, present
        if log is not None:
            log.open(loop.apply, options.max_time, options.asynchronous)
        self.history: Any = None
        self.unproven = isinstance(loop.evaluator.objective.func, Program)
        self.latest = self._progress().summary
        """What remains of the run if the coordinator is lost."""
        self.session = begin_session(self.latest.nfev, options.max_time)
        self.snapshots: list[Callable[[], Snapshot]] = [functools.partial(loop.apply, Coordinator.snapshot)]
        """The last of these gives a callback's results their evaluations. They may ask after the run has ended."""

    def run(self) -> Summary:
        self._save()  # A path that cannot be written fails before any evaluation.
        try:
            with _interrupts_handled_by(self.loop):
                result = self._result(self._advance_to_the_end())
        except KeyboardInterrupt:
            result = self._salvage("interrupted")
        except BaseException as error:
            _explain(error, result := self._salvage("error"))
            try:
                self._end(result.stop)
            except Exception as trouble:
                error.add_note(f"The last checkpoint or the log failed too: {trouble}")
            raise
        try:
            self._end(result.stop)
        except Exception as error:
            _explain(error, result)
            raise
        self.display.update(result)
        return result

    def _advance_to_the_end(self) -> str:
        loop, callback, watch = self.loop, self.options.callback, MessageWatch()
        deadline = monotonic() + self.options.max_time
        while True:
            now, generations = monotonic(), self.latest.nit
            until = min(now + SLICE, deadline) if now < deadline else now + SLICE
            loop.work(until, deadline, one_batch=callback is not None or self.mover.due)
            summary, _, over = self._progress()
            if KNOWN_REFUTED in summary.message and KNOWN_REFUTED not in self.latest.message:
                warn(KNOWN_REFUTED)
            self.latest = summary
            if self.log is not None:
                self.log.write(loop.apply)
            self.display.update(summary)
            watch.advise(loop.evaluator.message_seconds)
            if loop.first_error and summary.failures == summary.nfev:
                check_curves_are_reached(loop.first_error, summary.nfev)
            if self.unproven and loop.first_error and summary.failures == summary.nfev >= FIRST_FAILURES:
                self.unproven = False
                warn(f"Every evaluation so far has failed. The run goes on. The first gave {loop.first_error}")
            if callback is not None and summary.nit > generations and _stops(callback, self._for_callback(summary)):
                return "callback"
            if over:
                return str(summary.stop)
            if monotonic() >= deadline and not loop.evaluator.busy:
                return "max_time"
            if self.saver is not None and monotonic() >= self.saver.due:
                self._save()
            self.mover.step(summary, deadline)

    def _progress(self) -> Progress:
        """A report whose rows of history are joined to the earlier ones, at a cost that does not grow with them."""
        progress: Progress = self.loop.call("progress")
        new, first = progress.summary.history, progress.first_row
        end = first + len(new)
        if not first or end > len(self.history):
            self.history = np.resize(self.history if first else new, end + end // 2)
        self.history[first:end] = new
        progress.summary.history = self.history[:end]
        self._complete(progress.summary)
        return progress

    def _result(self, stop: str) -> Summary:
        summary, snapshot = self.loop.call("result", stop)
        self.snapshots[:] = [lambda: snapshot]
        self._complete(summary)
        return self.present(summary, snapshot)

    def _complete(self, summary: Summary) -> None:
        """Add what the coordinator does not know: the options behind a choice's labels, and where it is."""
        name_point(summary, self.loop.evaluator.objective.parameters)
        summary.update(backend=self.mover.backend, moves=tuple(self.mover.moves))

    def _salvage(self, stop: str) -> Summary:
        with contextlib.suppress(Exception):  # The coordinator may be torn or dead.
            return self._result(stop)
        message = self.latest.message.replace(MESSAGES[self.latest.stop], MESSAGES[stop])
        return self.present(Summary(self.latest, message=message, stop=stop), None)

    def _for_callback(self, summary: Summary) -> Summary:
        snapshots, nfev = self.snapshots, summary.nfev
        return self.present(summary, Snapshot(lambda: snapshots[-1]().before(nfev)))

    def _save(self) -> None:
        if self.saver is not None:
            self.saver.save(self.loop, self.session)

    def _end(self, stop: str) -> None:
        """The log is completed first, so that it is never behind the checkpoint."""
        self.session["stop"] = stop
        try:
            if self.log is not None and not self.loop.changing:
                self.log.close(self.loop.apply, stop)
        finally:
            self._save()


def _stops(callback: Callable[[Summary], Any], result: Summary) -> bool:
    try:
        answer = callback(result)
    except StopIteration:
        return True
    return isinstance(answer, bool | np.bool_) and bool(answer)


def _explain(error: BaseException, result: Summary) -> None:
    """Put the best so far within reach of whoever catches the error or reads its traceback."""
    with contextlib.suppress(AttributeError):  # An exception may be frozen.
        point = getattr(error, "point", None)
        if isinstance(point, np.ndarray | dict):
            where = f"x = {_brief(point)}" if getattr(point, "ndim", 1) == 1 else f"a batch of {len(point)} points"
            error.add_note(f"{type(error).__name__} came from evaluating {where}.\nSee the error's `point`.")
        error.partial_result = result  # type: ignore[attr-defined]
        if result.nfev > result.failures:
            best = _brief(result.get("params", result.x))
            value = _brief(result.fun) if np.ndim(result.fun) else f"{result.fun:.10g}"
            error.add_note(
                f"The best of {result.nfev:,} evaluations was {value} at {best}.\nSee the error's `partial_result`."
            )


def _brief(x: np.ndarray | dict[str, Any]) -> str:
    if isinstance(x, dict):
        return str(x) if len(x) <= 12 else f"{str(dict([*x.items()][:6]))[:-1]}, ...}}"
    return str(x.tolist()) if len(x) <= 12 else f"{str(x[:6].tolist())[:-1]}, ...]"


@contextlib.contextmanager
def _interrupts_handled_by(loop: Loop) -> Iterator[None]:
    """Keep Ctrl-C out of the middle of a generation's bookkeeping, unless the program handles it itself."""
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not (usual and threading.current_thread() is threading.main_thread()):
        yield
        return
    signal.signal(signal.SIGINT, loop.interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
