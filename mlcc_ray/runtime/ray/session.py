"""Finding or starting Ray, and the CPUs that a process may use. Importing this module does not load Ray."""

import atexit
import contextlib
import logging
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import threadpoolctl

from mlcc_ray.runtime.ray import private
from mlcc_ray.runtime.ray.folder import session_folder
from mlcc_ray.runtime.ray.launcher import RayLauncher

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_lock = threading.Lock()
_started: str | None = None  # The node of the Ray that this process started.
_environment_at_start: dict[str, str] = {}
_launcher: RayLauncher | None = None
_forked = False  # Whether this process is a fork of one that was connected to Ray.


def connect() -> Any:
    """Return the ``ray`` module with a Ray running.

    That is the caller's own Ray, else the one that ``RAY_ADDRESS`` names, else a private local one, which
    lasts until this process ends.
    """
    global _started, _environment_at_start
    _refuse_fork()
    ray = import_ray()
    with _lock:
        if not ray.is_initialized():
            with _keeping_sigterm_handler():
                if address := _named_address():
                    _join(ray, address)
                elif _launcher is not None and (address := _awaited(_launcher)):
                    _environment_at_start = _launcher.environment
                    _started = private.join(ray, address)
                else:
                    _environment_at_start = dict(os.environ)
                    _started = private.start(ray, available_cpus())
    return ray


def start_in_background() -> bool:
    """Start Ray without waiting if there is none, and return whether `connect` would now find one running."""
    global _launcher
    _refuse_fork()
    if not _lock.acquire(blocking=False):  # Another thread is connecting.
        return False
    try:
        if _is_connected() or _named_address():
            return True
        if _launcher is None and not getattr(sys, "frozen", False):  # Then `sys.executable` is the program itself.
            _launcher = RayLauncher(available_cpus())
        if _launcher is None or _launcher.has_failed:
            raise RuntimeError("Ray did not start.")
        return _launcher.address() is not None
    finally:
        _lock.release()


def import_ray() -> Any:
    """Import Ray without its advice to notebook users about widgets."""
    widgets = logging.getLogger("ray.widgets.util")
    with _lock:
        before, widgets.disabled = widgets.disabled, True
        try:
            import ray
        finally:
            widgets.disabled = before
    return ray


@contextlib.contextmanager
def keeping_logs_of_failures() -> Iterator[None]:
    """If an error goes back to a failure inside the private Ray, keep its logs and note where they are."""
    try:
        yield
    except Exception as error:
        in_ray = type(error).__name__ == "ActorLostError" or type(error.__cause__).__module__.startswith("ray.")
        if in_ray and _started is not None and not _forked and sys.modules["ray"].is_initialized() and is_private():
            error.add_note(session_folder().keep())
        raise


def is_private() -> bool:
    """Whether the running Ray is the local one that `connect` started, which can never grow."""
    return _started is not None and node_id() == _started


def node_id() -> str | None:
    """The Ray node that this process is on; None through Ray Client."""
    ray = connect()
    return None if ray.util.client.ray.is_connected() else str(ray.get_runtime_context().get_node_id())


def connection_id() -> str:
    """A name that changes when the program shuts Ray down and connects anew."""
    return f"{node_id()} {connect().get_runtime_context().get_job_id()}"


def environment_changes() -> dict[str, str | None]:
    """The variables that were set, or removed (None), since the private Ray started."""
    now, then = dict(os.environ), _environment_at_start
    return {name: now.get(name) for name in now.keys() | then.keys() if now.get(name) != then.get(name)}


def available_cpus(cgroups: Path = Path("/sys/fs/cgroup")) -> int:
    """The CPUs that this process can keep busy, given its affinity and its container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    groups = [cgroups]
    with contextlib.suppress(OSError, IndexError):
        own = Path(Path("/proc/self/cgroup").read_text().split("0::/")[1].strip())
        groups += [cgroups / group for group in (own, *own.parents)]
    version_1 = [cgroups / "cpu/cpu.cfs_quota_us", cgroups / "cpu/cpu.cfs_period_us"]
    for files in [version_1, *([group / "cpu.max"] for group in groups)]:
        with contextlib.suppress(OSError, ValueError):  # No such file, or the quota "max".
            quota, period = (int(word) for file in files for word in file.read_text().split())
            if quota > 0:
                count = min(count, max(1, quota // period))
    return count


def limit_threads(cpus: float) -> None:
    """Give BLAS and OpenMP as many threads as this actor has CPUs, also in libraries loaded later."""
    threads = max(1, int(cpus))
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(threads)))
    threadpoolctl.threadpool_limits(threads)


def _is_connected() -> bool:
    ray = sys.modules.get("ray")
    return ray is not None and hasattr(ray, "shutdown") and bool(ray.is_initialized())


def _named_address() -> str | None:
    address = os.environ.get("RAY_ADDRESS")
    return None if address == "local" else address


def _awaited(launcher: RayLauncher) -> str | None:
    """Wait for the launcher's Ray and return its address, or None if it failed to start."""
    while not launcher.has_failed:
        if address := launcher.address():
            return address
        time.sleep(0.05)
    return None


def _refuse_fork() -> None:
    if _forked:
        raise RuntimeError(
            "Ray cannot be used in this process, which was forked from one that had already connected to Ray. Start "
            "it with multiprocessing.get_context('spawn'), or use backend='inline' and one worker here."
        )


def _join(ray: Any, address: str) -> None:
    # Ray retries a dead address for many minutes, and under `uv run` builds an environment for each worker.
    replacements: dict[str, object] = {} if "RAY_ENABLE_UV_RUN_RUNTIME_ENV" in os.environ else {private.UV_RUN: False}
    try:
        place = urlsplit(address if "://" in address else f"//{address}")
        if place.port is not None:
            socket.create_connection((place.hostname, place.port), timeout=10).close()
        with private.adjusted(ray, replacements):
            private.init_apart(ray, address=address, logging_level=logging.ERROR)
    except (OSError, ValueError) as error:
        raise ConnectionError(
            f"No Ray answers at RAY_ADDRESS={address!r} ({error}). "
            "Start the cluster, or unset RAY_ADDRESS to use this machine."
        ) from error


@contextlib.contextmanager
def _keeping_sigterm_handler() -> Iterator[None]:
    """Ray replaces the program's handler with one that prints a stack trace."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)


def _after_fork() -> None:
    """Ray's threads do not survive a fork, so the child's first call would wait for ever."""
    global _forked, _lock, _launcher
    _lock = threading.Lock()
    session_folder.cache_clear()
    if _launcher is not None:
        _launcher.disown()
        _launcher = None
    if _is_connected():
        _forked = True
        atexit.unregister(sys.modules["ray"].shutdown)  # The child's exit must not stop its parent's Ray.


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
