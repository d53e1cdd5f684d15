"""Finding the object that ``file.py:name`` or ``module:name`` refers to."""

import difflib
import importlib
import importlib.util
import os
import sys
from pathlib import Path
from types import ModuleType
from typing import Any


def load_object(reference: str) -> Any:
    """Run the file or import the module, and return its attribute, whose name may have dots."""
    source, _, name = reference.rpartition(":")
    if not source or not name:
        raise ValueError(f"{reference!r} names no object. Use file.py:name or module:name.")
    found: Any = _run_file(Path(source).expanduser()) if source.endswith(".py") else _import(source)
    for part in name.split("."):
        if not hasattr(found, part):
            nearest = difflib.get_close_matches(part, dir(found), n=1)
            raise ValueError(f"{source} has no {name!r}." + (f" Did you mean {nearest[0]!r}?" if nearest else ""))
        found = getattr(found, part)
    return found


def _import(name: str) -> ModuleType:
    _make_importable(os.getcwd())
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        raise ValueError(
            f"There is no module {name!r}, installed or in this folder. For a file, use file.py:name."
        ) from None


def _run_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Give its path from {os.getcwd()}.")
    path = path.resolve()
    name = path.stem.replace(".", "_")
    while name in sys.modules or name in sys.stdlib_module_names:
        if getattr(sys.modules.get(name), "__file__", None) == str(path):
            return sys.modules[name]
        name += "_"  # Another module has the file's name.
    _make_importable(str(path.parent))
    spec: Any = importlib.util.spec_from_file_location(name, path)
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException as error:
        del sys.modules[name]
        error.add_note(f"It came from running {path}.")
        raise
    return module


def _make_importable(folder: str) -> None:
    if folder not in sys.path:
        sys.path.insert(0, folder)
