"""The time that goes to compiling, and telling the user why a first run is slow."""

import contextlib
import sys
import threading
from time import monotonic

from numba.core import event

PATIENCE = 2.0
"""Seconds of compiling after which a run says so."""
NOTICE = "mlcc_ray is compiling its kernels for this machine. Later runs find them in a cache."


class Stopwatch(event.Listener):
    """Adds up the time of Numba's events, which may lie within each other."""

    def __init__(self) -> None:
        self.seconds = self.since = 0.0
        self.depth = 0

    def on_start(self, event: event.Event) -> None:
        self.depth += 1
        if self.depth == 1:
            self.since = monotonic()

    def on_end(self, event: event.Event) -> None:
        if self.depth == 1:
            self.seconds += monotonic() - self.since
        self.depth = max(0, self.depth - 1)  # Another thread may have begun before this one listened.


class _Announcer(Stopwatch):
    """Speaks from a timer, as a single kernel can take seconds."""

    told = False
    timer: threading.Timer | None = None

    def on_start(self, event: event.Event) -> None:
        super().on_start(event)
        if self.depth == 1 and str(event.data["dispatcher"].py_func.__module__).startswith("mlcc_ray."):
            self.timer = threading.Timer(PATIENCE - self.seconds, self._tell)
            self.timer.daemon = True
            self.timer.start()

    def on_end(self, event: event.Event) -> None:
        before = self.seconds
        super().on_end(event)
        if self.timer is None:  # The function was the user's.
            self.seconds = before
        elif not self.depth:
            self.timer.cancel()
            self.timer = None

    def _tell(self) -> None:
        if not _Announcer.told:
            _Announcer.told = True
            print(NOTICE, file=sys.stderr, flush=True)


def announced(wanted: bool) -> contextlib.AbstractContextManager[object]:
    """Within this context, say once in a process if the package's kernels take long to compile."""
    return event.install_listener("numba:compile", _Announcer()) if wanted else contextlib.nullcontext()


def timed() -> contextlib.AbstractContextManager[Stopwatch]:
    """Within this context, measure all compiling and all loading from the cache."""
    return event.install_listener("numba:compiler_lock", Stopwatch())
