"""Sending a user's objects to actors that may be unable to import the user's modules."""

import contextlib
import functools
import os
import pickle
import site
import sys
import sysconfig
import threading
from types import ModuleType
from typing import Any

_lock = threading.Lock()  # Cloudpickle's list of modules to send by value is global.


def ship(value: object, what: str = "The objective", remedy: str = "") -> bytes:
    """Pickle ``value`` together with the code that it uses from modules that are not installed.

    A module that holds something unpicklable is sent by name instead, and the actor must import it.
    """
    from ray import cloudpickle

    with _lock:
        registered = cloudpickle.list_registry_pickle_by_value()
        modules = [module for name, module in user_modules().items() if name not in registered]
        try:
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
            with contextlib.suppress(Exception):
                return bytes(cloudpickle.dumps(value))
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
        try:
            return bytes(cloudpickle.dumps(value))
        except Exception as error:
            raise TypeError(
                f"{what} cannot be sent to another process ({error}). {remedy}".strip()
            ) from error


def receive(parcel: bytes) -> Any:
    """Rebuild in an actor what `ship` packed."""
    try:
        return pickle.loads(parcel)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"A Ray worker cannot import the module {error.name!r}. Install it on every node, or send it "
            "along with ray.init(runtime_env={'py_modules': [...]}).",
            name=error.name,
        ) from error


def user_modules() -> dict[str, ModuleType]:
    """The loaded pure-Python modules that belong to neither Python, an installed package nor this one."""
    installed = _installed_folders()
    found, native = {}, set()
    for name, module in sys.modules.copy().items():
        if type(module) is not ModuleType:
            continue
        file = vars(module).get("__file__")
        if not isinstance(file, str) or file.startswith(installed) or "site-packages" in file:
            continue
        if not file.endswith(".py"):
            native.add(name.partition(".")[0])
        elif name == module.__name__ != "__main__":
            found[name] = module
    return {name: module for name, module in found.items() if name.partition(".")[0] not in native}


@functools.cache
def _installed_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path(kind) for kind in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), os.path.dirname(os.path.dirname(__file__))]
    return tuple({spell(folder) + os.sep for folder in folders for spell in (str, os.path.realpath)})
