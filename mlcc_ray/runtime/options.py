"""The options of ``run`` that say how it is carried out. Those that decide the search are its `Settings`."""

import dataclasses
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mlcc_ray._support.checks import flag, one_of, real_number, whole_number


@dataclasses.dataclass
class Options:
    """Made from the arguments of the same names, which it checks. A missing limit becomes infinity."""

    backend: str | None
    workers: int
    asynchronous: bool
    worker_resources: dict[str, float]
    on_error: str
    timeout: float
    max_time: float
    callback: Callable[[Any], Any] | None
    checkpoint: Path | None
    progress: bool | None

    def __post_init__(self) -> None:
        self.backend = None if self.backend is None else one_of("backend", self.backend, ["ray", "inline"])
        self.workers = checked_workers(self.workers)
        self.worker_resources = _resources(self.worker_resources)
        self.on_error = one_of("on_error", self.on_error, ["raise", "skip"])
        self.timeout = math.inf if self.timeout is None else real_number("timeout", self.timeout, 0.001)
        self.max_time = math.inf if self.max_time is None else real_number("max_time", self.max_time, 0)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback={self.callback!r} is not callable. Pass a function of the result so far.")
        self.checkpoint = None if self.checkpoint is None else _file(self.checkpoint)
        self.asynchronous = flag("asynchronous", self.asynchronous) and self.workers != 1
        flag("progress", self.progress)

    def uses_workers(self, may_crash: bool) -> bool:
        """Only a worker can be ended or replaced, so even a single one is sometimes an actor."""
        guarded = self.timeout < math.inf or (may_crash and self.backend != "inline" and self.on_error == "skip")
        return self.workers != 1 or bool(self.worker_resources) or guarded


def checked_workers(workers: Any, or_else: str = "") -> int:
    try:
        return -1 if workers == -1 else whole_number("workers", workers, 1)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{error} Or use -1 for one per available CPU{or_else}.") from None


def _resources(resources: Any) -> dict[str, float]:
    if resources is None:
        return {}
    if not isinstance(resources, Mapping) or not all(isinstance(name, str) for name in resources):
        raise TypeError(f"worker_resources={resources!r} is not allowed. Use a dict such as {{'GPU': 1}}.")
    return {name: real_number(f"worker_resources[{name!r}]", n, 0) for name, n in resources.items()}


def _file(checkpoint: Any) -> Path:
    if not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint={checkpoint!r} is not a path. Name a file, such as 'run.ckpt'.")
    if "://" in str(checkpoint):
        raise ValueError(f"checkpoint={checkpoint!r} is a URL. Name a file on this machine.")
    return Path(checkpoint).expanduser().absolute()  # The objective may change the working folder.
