"""Sending a user's objects to actors that may be unable to import the user's modules."""

import contextlib
import copyreg
import functools
import io
import os
import pickle
import site
import sys
import sysconfig
import threading
import traceback
from types import ModuleType
from typing import Any

import numpy as np

from mlcc_ray._support.warn import warn

_lock = threading.Lock()  # Cloudpickle's list of modules to send by value is global.


def ship(value: object, what: str = "The objective", remedy: str = "", *, shared: bool = True) -> bytes:
    """Pickle ``value`` together with the code that it uses from modules that are not installed.

    A module that holds something unpicklable is sent by name instead, and the actor must import it.
    ``shared`` says that several processes will get a copy, which is wrong for a random generator.
    """
    from ray import cloudpickle

    from mlcc_ray.runtime.ray.packer import Packer

    with _lock:
        registered = cloudpickle.list_registry_pickle_by_value()
        modules = [module for name, module in user_modules().items() if name not in registered]
        packer, parcel = Packer(), None
        try:
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
            with contextlib.suppress(Exception):
                parcel = packer.packed(value)
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
        if parcel is None:
            packer = Packer()
            try:
                parcel = packer.packed(value)
            except Exception as error:
                raise TypeError(
                    f"{what} cannot be sent to another process because of {packer.latest()}: {error}. {remedy}".strip()
                ) from error
    if shared and (generator := packer.generator()):
        warn(
            f"{what} holds a random generator, {generator}. Every worker gets a copy, so they all draw the same "
            "numbers. Make the generator inside the function, or with factory=True once in each worker, and give "
            "it no fixed seed."
        )
    return parcel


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


def pack(value: object) -> bytes:
    """Pickle a message between actors, quickly if it holds no code. Its arrays come out writable."""
    buffer = io.BytesIO()
    try:
        _MessagePickler(buffer, protocol=5).dump(value)
    except (pickle.PicklingError, AttributeError):
        from ray import cloudpickle

        return bytes(cloudpickle.dumps(value))
    return buffer.getvalue()


def _reduce_array(array: np.ndarray) -> Any:
    """Several times as fast as NumPy's own way, which pickles a dtype object with each array."""
    if array.flags.carray and array.dtype.isbuiltin == 1 and array.dtype.kind in "fiub":
        return np.ndarray, (array.shape, array.dtype.char, pickle.PickleBuffer(array.data))
    return array.__reduce__()


class _MessagePickler(pickle.Pickler):
    dispatch_table = copyreg.dispatch_table | {np.ndarray: _reduce_array}


class RemoteTraceback(Exception):
    """The cause of an exception that was raised in an actor. Its text is the traceback there."""


class Failure:
    """An exception on its way to another process, where it has the same type, message and attributes."""

    def __init__(self, error: BaseException) -> None:
        if isinstance(error.__cause__, RemoteTraceback):  # It is only passing through.
            self.text = str(error.__cause__)
        else:
            self.text = "in a Ray actor\n\n" + "".join(traceback.format_exception(error)).rstrip()
        self.headline = f"{type(error).__name__}: {error}"
        self.kind = _packed_or_none(type(error))
        self.whole = _packed_or_none(error)
        self.args = _packed_or_none(error.args) or pack((str(error),))
        self.attributes = {name: _packed_or_none(value) for name, value in vars(error).items()}

    def rebuilt(self) -> BaseException:
        error: BaseException = RuntimeError(self.headline)
        with contextlib.suppress(Exception):  # Without __init__, whose arguments need not be the args.
            kind = pickle.loads(self.kind)
            error = kind.__new__(kind)
            error.args = pickle.loads(self.args)
        with contextlib.suppress(Exception):
            whole = pickle.loads(self.whole)
            if f"{type(whole).__name__}: {whole}" == self.headline:
                error = whole
        for name, value in self.attributes.items():
            with contextlib.suppress(Exception):
                vars(error)[name] = pickle.loads(value)
        BaseException.__setattr__(error, "__cause__", RemoteTraceback(self.text))
        return error


def _packed_or_none(value: object) -> Any:
    with contextlib.suppress(Exception):
        return pack(value)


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
