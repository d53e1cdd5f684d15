"""The one class of actor that runs use. Idle actors are kept for the next run."""

import contextlib
import dataclasses
import importlib
import os
import pickle
import signal
import socket
import sys
import threading
from collections import defaultdict
from collections.abc import Callable, Mapping
from time import monotonic
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from mlcc_ray.runtime.ray import session
from mlcc_ray.runtime.shipping import Failure, pack, receive, user_modules
from mlcc_ray.runtime.streams import stdout_on_stderr

IDLE_SECONDS = 600.0
IDLE_SECONDS_AS_GUEST = 10.0
"""How long an idle actor is kept on the private Ray, and on one that is somebody else's."""
_MODULES = {"coordinator": ["runtime.ray.remote", "presets"], "layer": ["presets"], "worker": []}
"""What each kind of host imports at once, so that the hosts of a run do not import one after another."""


@dataclasses.dataclass(frozen=True)
class Site:
    """The caller's folder, import path and environment, which actors on the same machine adopt for one run."""

    machine: str
    node: str | None
    private: bool
    folder: str
    path: list[str]
    environment: dict[str, str | None]
    """The variables that changed since the private Ray started."""
    stdout_is_stderr: bool

    @classmethod
    def here(cls) -> "Site":
        private = session.is_private()
        return cls(
            machine=socket.gethostname(),
            node=session.node_id(),
            private=private,
            folder=os.getcwd(),
            path=[os.path.abspath(entry) for entry in sys.path],
            environment=session.environment_changes() if private else {},
            stdout_is_stderr=sys.stdout is sys.stderr,
        )


class Host:
    """A process that holds one object at a time: a job, a layer or an objective.

    Messages and replies are single buffers. Ray moves those fastest, and their arrays come out writable,
    so compiled code sees the same types as in the caller's process.
    """

    def __init__(self, role: str) -> None:
        for module in _MODULES[role]:
            importlib.import_module(f"mlcc_ray.{module}")
        # When a node shuts down, Ray would raise SystemExit in the user's function, as if that had failed.
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        self.environment, self.path = dict(os.environ), list(sys.path)
        self.held: Any = None
        self.cleanup = contextlib.ExitStack()

    def enter(self, site: Site, cpus: float) -> bytes:
        """Adopt the caller's `Site`, and answer with this node's id."""
        return reply(self._enter, site, cpus)

    def load(self, parcel: bytes, *args: Any) -> bytes:
        """Call the pickled function in ``parcel``, and hold the object that it returns."""
        return reply(lambda: setattr(self, "held", receive(parcel)(*args)))

    def call(self, message: bytes) -> bytes:
        return reply(self._call, message)

    def leave(self) -> None:
        self.held = None
        self.cleanup.close()

    def _enter(self, site: Site, cpus: float) -> str | None:
        wanted = {name: value for name, value in (self.environment | site.environment).items() if value is not None}
        for name in os.environ.keys() - wanted.keys():
            del os.environ[name]
        os.environ.update(wanted)
        session.limit_threads(cpus)
        if site.machine == socket.gethostname():
            sys.path[:] = dict.fromkeys(site.path + self.path)
            with contextlib.suppress(OSError):
                os.chdir(site.folder)
        if site.stdout_is_stderr:
            self.cleanup.enter_context(stdout_on_stderr())
        for name in user_modules():  # They may have been edited since an earlier run imported them.
            del sys.modules[name]
        importlib.invalidate_caches()
        return session.node_id()

    def _call(self, message: bytes) -> Any:
        method, args = pickle.loads(message)
        return getattr(self.held, method)(*args)


_OPTIONS: dict[str, Any] = {"num_cpus": 0, "max_restarts": 0, "enable_task_events": False}
_HOST: Any = ray.remote(**_OPTIONS)(Host)


def reply(function: Callable[..., Any], *args: Any) -> bytes:
    """Pack what a call returns or raises, for `opened`."""
    start = monotonic()
    try:
        return pack((function(*args), monotonic() - start))
    except BaseException as error:
        return pack((Failure(error), 0.0))


def opened(answer: bytes) -> tuple[Any, float]:
    """A host's answer and the seconds that it worked on it. Raises what it raised."""
    value, seconds = pickle.loads(answer)
    if isinstance(value, Failure):
        raise value.rebuilt()
    return value, seconds


class ActorLostError(RuntimeError):
    """An actor's process ended."""


def lost(who: str, error: Exception, advice: str) -> ActorLostError:
    cause = "ran out of memory" if "OutOfMemory" in type(error).__name__ else "died"
    return ActorLostError(f"The Ray actor that held {who} {cause}. {advice}")


_idle: dict[tuple[str, str], list[tuple[Any, threading.Timer]]] = defaultdict(list)
_lock = threading.Lock()


class Actor:
    """A host that belongs to one run until it is dismissed. It has at most one request open."""

    def __init__(self, role: str, site: Site, resources: Mapping[str, float] | None = None) -> None:
        """Take an idle host or start one, without waiting. One that reserves resources is always new."""
        self.site, self.resources = site, dict(resources or {})
        self.key = (role, session.connection_id())
        self.handle: Any = None
        if not self.resources:
            with _lock:
                if _idle[self.key]:
                    self.handle, timer = _idle[self.key].pop()
                    timer.cancel()
        self.reused = self.handle is not None
        if not self.reused:
            self.handle = _HOST.options(**self._options()).remote(role)
        self.pending = self.handle.enter.remote(site, self.resources.get("CPU", 1))

    def load(self, parcel: Any, *args: Any) -> None:
        self.pending = self.handle.load.remote(parcel, *args)

    def send(self, method: str, *args: Any) -> None:
        self.pending = self.handle.call.remote(pack((method, args)))

    def answers_within(self, seconds: float) -> bool:
        return bool(ray.wait([self.pending], timeout=seconds)[0])

    def receive(self) -> tuple[Any, float]:
        """Wait for the answer to the open request. If the host died, that request stays open."""
        answer = ray.get(self.pending)
        self.pending = None
        return opened(answer)

    def dismiss(self, keep: bool = True) -> None:
        """Leave the host idle for a while, or end it if it is busy or has reserved anything."""
        handle, self.handle = self.handle, None
        if handle is None or not ray.is_initialized():
            return
        if not keep or self.pending is not None or self.resources:
            ray.kill(handle)
            return
        handle.leave.remote()
        timer = threading.Timer(IDLE_SECONDS if self.site.private else IDLE_SECONDS_AS_GUEST, _expire, [self.key])
        timer.daemon = True
        with _lock:
            _idle[self.key].append((handle, timer))
        timer.start()

    def _options(self) -> dict[str, Any]:
        if self.resources:
            others = dict(self.resources)
            named = {"num_cpus": "CPU", "num_gpus": "GPU", "memory": "memory"}
            return {option: others.pop(name) for option, name in named.items() if name in others} | {
                "resources": others
            }
        if self.site.node is None:
            return {}
        # On the caller's node, messages are fast, the user's files are at hand, and no other node's loss matters.
        return {"scheduling_strategy": NodeAffinitySchedulingStrategy(self.site.node, soft=False)}


def _expire(key: tuple[str, str]) -> None:
    """Drop the handle whose timer is calling. Ray then ends the actor."""
    with _lock:
        _idle[key] = [(handle, timer) for handle, timer in _idle[key] if timer is not threading.current_thread()]
