"""Starting the Ray that belongs to one program, and ending it without a trace."""

import atexit
import contextlib
import functools
import logging
import multiprocessing.util
import os
import pkgutil
import random
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from mlcc_ray._support.warn import warn
from mlcc_ray.runtime.ray.folder import session_folder
from mlcc_ray.runtime.streams import show_only_prints

LAST_PRINTS_SECONDS = 0.5
"""How long the program's end waits for what actors have printed, as Ray's own does."""
UV_RUN = "ray_constants:RAY_ENABLE_UV_RUN_RUNTIME_ENV"
_CONSEQUENCES = {
    "ray_constants:ENABLE_RAY_CLUSTER": "may listen on every network interface",
    UV_RUN: "may build an environment for each actor under `uv run`",
    "node:Node.start_api_server": "may ask the cloud metadata addresses where it runs",
    "node:Node.start_monitor": "may start more slowly",
    "utils:get_dashboard_dependency_error": "may start more slowly",
}
"""The names in ``ray._private`` that are replaced during a start, and what Ray does if one is gone."""
_REPLACEMENTS: dict[str, object] = {
    # Ray read these two variables when it was imported, which the caller may have done long ago.
    "ray_constants:ENABLE_RAY_CLUSTER": False,
    UV_RUN: False,
    # Even with the dashboard off, Ray waits for an API server that asks the cloud metadata addresses
    # where it runs. Neither that nor the autoscaler's monitor is of use here, and no option omits them.
    "node:Node.start_api_server": lambda *_, **__: None,
    "node:Node.start_monitor": lambda *_, **__: None,
    # Start the light node agent of a plain `ray`, also where the dashboard's packages are installed.
    "utils:get_dashboard_dependency_error": ImportError,
}
_TOKEN = secrets.token_hex(32)


def variables() -> dict[str, str]:
    """What the environment needs while the private Ray is started or joined."""
    needed = {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # Listen on loopback only.
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",  # An objective sees the GPUs that it would see inline.
    }
    named = {"RAY_AUTH_TOKEN", "RAY_AUTH_TOKEN_PATH"} & os.environ.keys()
    if not named and not os.path.exists(os.path.expanduser("~/.ray/auth_token")):
        # Otherwise Ray writes a token to the home folder, which may be read-only, and announces it.
        needed["RAY_AUTH_TOKEN"] = _TOKEN
    return needed


def start(ray: Any, cpus: int) -> str:
    """Start a Ray on this machine alone, and return its node's id."""
    folder = session_folder()
    try:
        launch(ray, cpus, folder.for_ray)
    except Exception as error:
        error.add_note(f"Ray did not start. {folder.keep()}")
        raise
    return _adopted(ray)


def join(ray: Any, address: str) -> str:
    """Join the Ray that a launcher has launched for this program, and return its node's id."""
    with _environment(variables()), adjusted(ray, _REPLACEMENTS):
        init_apart(ray, address=address, logging_level=logging.ERROR)
    return _adopted(ray)


def launch(ray: Any, cpus: int, folder: Path) -> None:
    init = functools.partial(
        init_apart,
        ray,
        address="local",
        num_cpus=cpus,
        include_dashboard=False,
        logging_level=logging.ERROR,
        _temp_dir=str(folder),
        _system_config={"enable_metrics_collection": False, "task_events_report_interval_ms": 0},
    )
    with _environment(variables()), adjusted(ray, _REPLACEMENTS):
        _in_lasting_thread(init)


def at_exit(end: Callable[[], None]) -> None:
    """Call ``end`` when this process ends, and not when a fork of it does. The last one registered runs first."""
    owner = os.getpid()

    @functools.cache
    def once() -> None:
        if os.getpid() == owner:
            end()

    atexit.register(once)
    if multiprocessing.parent_process() is not None:  # A forked one ends without `atexit`.
        multiprocessing.util.Finalize(None, once, exitpriority=0)


def _adopted(ray: Any) -> str:
    node = str(ray.get_runtime_context().get_node_id())
    at_exit(functools.partial(_end, ray, node))
    with contextlib.suppress(ImportError, AttributeError):  # Without it, Ray only prefixes the actors' prints.
        show_only_prints(pkgutil.resolve_name("ray._private.worker"))
    check_address(ray)
    return node


@contextlib.contextmanager
def adjusted(ray: Any, replacements: dict[str, object]) -> Iterator[None]:
    """Replace private names while Ray starts or joins, and warn of each that this version lacks."""
    with contextlib.ExitStack() as stack:
        for name, value in replacements.items():
            module, _, path = name.partition(":")
            owner_name, _, attribute = path.rpartition(".")
            try:
                owner = pkgutil.resolve_name(f"ray._private.{module}:{owner_name}")
                stack.callback(setattr, owner, attribute, getattr(owner, attribute))
            except (ImportError, AttributeError):
                warn(
                    f"Ray {ray.__version__} has no {path}, which mlcc_ray adjusts, so it {_CONSEQUENCES[name]}. "
                    "Upgrade mlcc_ray, or call ray.init() yourself first."
                )
            else:
                setattr(owner, attribute, value)
        yield


def init_apart(ray: Any, **options: Any) -> None:
    """``ray.init``, with a generator of its own for the ports and ids that it draws from ``random``.

    Restoring the state afterwards instead would make the program's other threads repeat their draws.
    """
    own, starter = random.Random(), threading.get_ident()

    def draw(usual: Callable[..., int], *args: Any, **more: Any) -> int:
        return (getattr(own, usual.__name__) if threading.get_ident() == starter else usual)(*args, **more)

    originals = {name: getattr(random, name) for name in ("getrandbits", "randint", "randrange")}
    vars(random).update({name: functools.partial(draw, usual) for name, usual in originals.items()})
    try:
        ray.init(**options)
    finally:
        vars(random).update(originals)


def check_address(ray: Any) -> None:
    """Warn if Ray listens beyond loopback, as a replaced private name may exist but no longer have an effect."""
    address = ray.nodes()[0]["NodeManagerAddress"]
    if not (address.startswith("127.") or address in ("::1", "localhost")):
        warn(
            f"Ray {ray.__version__} listens on {address}, where other machines may reach it. "
            "Upgrade mlcc_ray, or use backend='inline' and one worker."
        )


def _end(ray: Any, node: str) -> None:
    try:
        if ray.is_initialized() and ray.get_runtime_context().get_node_id() == node:
            time.sleep(LAST_PRINTS_SECONDS)
            ray.shutdown()
    finally:
        session_folder().remove()


def _in_lasting_thread(begin: Callable[[], Any]) -> None:
    """On Linux, Ray's processes are killed when the thread that started them ends."""
    if threading.current_thread() is threading.main_thread():
        begin()
        return
    started: Future[None] = Future()

    def start_and_stay() -> None:
        try:
            begin()
        except BaseException as error:
            return started.set_exception(error)
        started.set_result(None)
        threading.Event().wait()

    threading.Thread(target=start_and_stay, name="mlcc_ray's Ray", daemon=True).start()
    started.result()


@contextlib.contextmanager
def _environment(variables: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            os.environ.pop(name, None)
        os.environ.update(before)
