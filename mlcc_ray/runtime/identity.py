"""What a checkpoint remembers of its problem, so that it can refuse another.

A named function is known by its name, so its author can mend it and resume, and a lambda by its code. Data are
known by their content, except for the parts that change while the run goes on, such as counters and caches.
"""

import dataclasses
import functools
import hashlib
import numbers
import os
from collections.abc import Mapping
from types import CodeType
from typing import TYPE_CHECKING, Any

import numpy as np

from mlcc_ray._support.content import Digest, digest
from mlcc_ray._support.warn import warn
from mlcc_ray.programs.program import Program
from mlcc_ray.storage.checkpoint import Saved
from mlcc_ray.storage.container import CheckpointError

if TYPE_CHECKING:
    from mlcc_ray.runtime.objective import Objective

_DEPTH = 8


class Identity:
    """``stored`` has the objective's name, and two tables with a digest for each part, by its path.

    ``data`` covers the arguments and the constraints. ``held`` covers the functions' attributes and closures.
    These may as well be switches or timers, so a change there only gives a warning.
    """

    def __init__(self, objective: "Objective") -> None:
        self.objective = objective
        self.intervals = [] if objective.constraints is None else objective.constraints.intervals
        data, held = self._read()
        self.first = {"data": _parts(data), "held": _parts(held)}
        self.stored: dict[str, Any] = {"objective": _split(objective.func)[0], **self.first}
        if unread := [path for one in data for path in one.unread]:
            warn(f"The checkpoint cannot compare {_some(unread)}, so a change there would go unnoticed on resuming.")

    def names_for(self, saved: Saved) -> dict[str, str]:
        """What `Saved.check` can compare. The first release stored one digest for each argument."""
        if saved.problem is None or "data" in saved.problem:
            return {"objective": self.stored["objective"]}
        return {
            "objective": _name(self.objective.func),
            "args": _digest(self.objective.args),
            "constraints": _digest([(one.function, *_limits(one), one.args) for one in self.intervals]),
        }

    def take_over(self, saved: Saved) -> None:
        """Refuse a checkpoint with other data, and go on leaving out the parts that it does."""
        if saved.problem is None or "data" not in saved.problem:
            return
        data, held = (_changed(saved.problem[table], self.stored[table]) for table in ("data", "held"))
        if data:
            raise CheckpointError(
                f"{saved.path} belongs to another run: it differs in {_some(data)}. It was left untouched; use the "
                "same data to resume it, or another path to start afresh. An object's __getstate__ can leave out "
                "what does not matter."
            )
        if held:
            warn(
                f"Since {saved.path} was written, there is a change in {_some(held)}. If that changes the values, "
                "the result mixes two problems: start afresh with another path."
            )
        self.stored |= {"data": saved.problem["data"], "held": saved.problem["held"]}

    def forget_what_changed(self) -> None:
        for table, now in zip(("data", "held"), self._read(), strict=True):
            changed = set(_changed(self.first[table], _parts(now)))
            self.stored[table] = {path: text for path, text in self.stored[table].items() if path not in changed}

    def _read(self) -> tuple[list[Digest], list[Digest]]:
        objective = self.objective
        _, bound, func = _split(objective.func)
        constraints, functions = [], []
        for one in self.intervals:
            name, own, function = _split(one.function)
            constraints.append((name, own, one.lower, one.upper, one.args))
            functions.append(function)
        data = [digest(objective.args, "args"), digest(bound, "objective.args"), digest(constraints, "constraints")]
        if isinstance(func, Program):  # Its command and files are data, and nothing else of it changes a value.
            data, func = [*data, digest(func._content, "program")], None
        return data, [digest(getattr(func, "__self__", func), "objective"), digest(functions, "constraints")]


def _split(func: Any) -> tuple[str, tuple[Any, ...], Any]:
    """A function's name, what ``functools.partial`` has bound to it, and the function without that."""
    if not isinstance(func, functools.partial):
        return _name(func), (), func
    name, bound, bare = _split(func.func)
    return name, (*bound, *func.args, func.keywords), bare


def _parts(digests: list[Digest]) -> dict[str, str]:
    return {path: text for one in digests for path, text in one.parts.items()}


def _changed(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """A part that has come or gone shows in the digest of what holds it."""
    return [path for path, text in before.items() if now.get(path, text) != text]


def _some(paths: list[str]) -> str:
    return ", ".join(paths[:3]) + (f" and {len(paths) - 3} more" if len(paths) > 3 else "")


def _limits(interval: Any) -> tuple[Any, Any]:
    """The limits as the first release's digests have them, with 1e-4 around an equality."""
    slack = np.where(interval.lower == interval.upper, 1e-4, 0.0)
    return interval.lower - slack, interval.upper + slack


def _name(func: Any) -> str:
    if isinstance(func, functools.partial):
        return f"{_name(func.func)} with {_digest((func.args, func.keywords))}"
    if getattr(func, "__name__", None) == "<lambda>" and hasattr(func, "__code__"):
        return f"lambda {_digest((func.__code__, func.__defaults__))}"
    names = (getattr(func, attribute, None) for attribute in ("name", "__qualname__", "__name__"))
    return next((name for name in names if isinstance(name, str)), type(func).__qualname__)


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(_content(value, _DEPTH)).encode()).hexdigest()[:12]


def _content(value: Any, depth: int) -> Any:
    """Plain values whose ``repr`` is the same in every process."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, numbers.Number | str | bytes | range):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if callable(value):
        return _name(value)
    if depth:
        if isinstance(value, CodeType):
            return _content((value.co_code, value.co_consts, value.co_names, value.co_freevars), depth - 1)
        if isinstance(value, list | tuple):
            return [_content(item, depth - 1) for item in value]
        if isinstance(value, Mapping | set | frozenset):
            items = value.items() if isinstance(value, Mapping) else value
            return sorted(repr(_content(item, depth - 1)) for item in items)
        if dataclasses.is_dataclass(value):
            fields = dataclasses.fields(value)
            return _content({field.name: getattr(value, field.name, None) for field in fields}, depth - 1)
        if isinstance(value, np.ndarray) or hasattr(value, "to_numpy"):
            array = np.asarray(value)
            if array.dtype.hasobject:
                return _content(array.tolist(), depth - 1)
            return array.shape, array.dtype.str, hashlib.sha256(array.tobytes()).hexdigest()
    return type(value).__qualname__
