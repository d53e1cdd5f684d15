"""How far a sweep has come: the note that it keeps in its folder, and reading it from outside."""

import dataclasses
import hashlib
import json
import os
import platform
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from mlcc_ray.experiments.store.folder import Location
from mlcc_ray.experiments.store.releases import can_be_run
from mlcc_ray.experiments.store.results import Cell, Store, open_results

_SILENT_SECONDS = 200.0  # Without a heartbeat for this long, a sweep counts as stopped.
_LISTED_FAILURES = 20


def _this_host() -> str:
    return hashlib.sha256(platform.node().encode()).hexdigest()[:12]  # Results get shared; host names don't.


@dataclass
class SweepNote:
    """One sweep's plan and state. The counts are of its latest start."""

    plan: list[tuple[str, str, int, int, list[int]]]  # algorithm, suite, dim, runs, functions
    missing: int = 0
    algorithms: list[str] = field(default_factory=list)  # In the order given, which a report follows.
    settings: list[list[Any]] = field(default_factory=list)  # For a sweep that begins before this one has rows.
    done: int = 0
    failed: int = 0
    failures: list[str] = field(default_factory=list)
    workers: int = 0
    seconds_left: float | None = None
    running: bool = True
    seen: float = 0.0
    host: str = field(default_factory=_this_host)
    pid: int = field(default_factory=os.getpid)

    @classmethod
    def of(cls, runs: Mapping[Cell, int], missing: int, settings: list[list[Any]]) -> Self:
        groups: dict[tuple[str, str, int, int], list[int]] = {}
        for (algorithm, suite, dim, function), count in sorted(runs.items()):
            groups.setdefault((algorithm, suite, dim, count), []).append(function)
        plan = [(*group, functions) for group, functions in groups.items()]
        return cls(plan, missing, list(dict.fromkeys(cell[0] for cell in runs)), settings)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        return cls(**{entry.name: stored[entry.name] for entry in dataclasses.fields(cls) if entry.name in stored})

    def as_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @property
    def key(self) -> str:
        """The same for the same plan, so that a resumed sweep's note supersedes its earlier one."""
        return hashlib.sha256(json.dumps(self.plan).encode()).hexdigest()[:16]

    def runs(self, store: Store) -> dict[Cell, int]:
        """The planned runs. Those of another release's ``auto`` count only while that release is computing them."""
        return {
            (algorithm, suite, dim, function): count
            for algorithm, suite, dim, count, functions in self.plan
            if can_be_run(algorithm, store.settings) or self.is_alive()
            for function in functions
        }

    def add_failure(self, text: str) -> None:
        self.failed += 1
        if len(self.failures) < _LISTED_FAILURES:
            self.failures.append(text)

    def is_alive(self) -> bool:
        if not self.running or time.time() - self.seen > _SILENT_SECONDS:
            return False
        if self.host == _this_host() and os.name == "posix":
            try:
                os.kill(self.pid, 0)  # Sends no signal; only asks whether the process exists.
            except OSError as error:
                return isinstance(error, PermissionError)
        return True


@dataclass(frozen=True)
class Status:
    """Runs by (algorithm, suite, dim), and the sweeps that still have some to do."""

    stored: Counter[tuple[str, str, int]]
    missing: Counter[tuple[str, str, int]]
    unfinished: list[SweepNote]


def read_status(path: Location) -> Status:
    store = Store(open_results(path))
    planned: dict[Cell, int] = {}
    unfinished = []
    notes = sorted(map(SweepNote.from_json, store.notes().values()), key=lambda note: (note.is_alive(), note.seen))
    for note in {note.key: note for note in notes}.values():
        runs = note.runs(store)
        planned |= {cell: max(count, planned.get(cell, 0)) for cell, count in runs.items()}
        if any(store.count(cell, count) < count for cell, count in runs.items()):
            unfinished.append(note)
    status = Status(Counter(), Counter(), unfinished)
    for cell in sorted(planned.keys() | store.runs.keys()):
        count = planned.get(cell, 0)
        status.stored[cell[:3]] += len(store.runs.get(cell, ()))
        status.missing[cell[:3]] += count - store.count(cell, count)
    return status
