"""Reading and extending a folder of results, without a lock.

Every write of rows makes a new file under a name of its own, and nobody but its writer touches that file. So a writer
can stall or die anywhere without harm to another's runs.

To store each run once, a writer lists the folder before and after it writes. Of two who write the same run at once, or
conflicting settings, at least one sees the other's file afterwards. That one deletes its own file, and only then looks
again at what is left to store. If both do, the last to delete finds the run missing, so it is never lost.
"""

import contextlib
import json
import time
import uuid
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from mlcc_ray.experiments.store.folder import UNFINISHED, Folder, Location, Stamp, open_folder
from mlcc_ray.experiments.store.format import IDENTITY, SCHEMA, DamagedFile, as_runs, encode, is_narrow
from mlcc_ray.experiments.store.outage import some_of
from mlcc_ray.experiments.store.reading import NOTES, note_files, read_each, read_runs, read_table, run_files
from mlcc_ray.experiments.store.settings import COLUMNS, Conflict, SettingsRegister

# A note is a Parquet file without rows, as some readers refuse a folder that holds a file of any other kind.
_NOTES_KEY = b"mlcc_ray.sweeps"
_NOTES_OF_FORMAT_1 = "_sweeps.parquet"
_ROWS_IN_A_FILE = 10_000
_ABANDONED_SECONDS = 7 * 86_400.0

Cell = tuple[str, str, int, int]  # algorithm, suite, dim, function
Row = dict[str, Any]


def load_results(path: Location) -> pa.Table:
    """Read the runs of a sweep, finished or not, sorted by algorithm, suite, dim, function and run.

    ``path`` is a sweep's folder or one Parquet file, on a disk or at an ``s3://`` URL.

    It returns a ``pyarrow.Table`` with a row per run.
    """
    return read_runs(open_results(path))


def open_results(path: Location) -> Folder:
    """The folder or file at ``path``, which must hold results."""
    folder = open_folder(path)
    if not folder.exists():
        raise FileNotFoundError(f"{folder.label} does not exist. Give a sweep's folder or a Parquet file.")
    if not folder.is_file():
        files = folder.files()
        if not any(name.startswith(NOTES) for name in files) and not run_files(folder, files):
            raise FileNotFoundError(f"{folder.label} holds no results. Give the folder that a sweep wrote.")
    return folder


def cell_of(row: Mapping[str, Any]) -> Cell:
    return row["algorithm"], row["suite"], row["dim"], row["function"]


@dataclass(frozen=True)
class _Contents:
    """Which runs a file holds: a row for each set of settings, with its ``run_list``."""

    groups: pa.Table
    narrow: bool

    @classmethod
    def of(cls, table: pa.Table, narrow: bool) -> "_Contents":
        return cls(table.group_by(COLUMNS, use_threads=False).aggregate([("run", "list")]), narrow)


class Store:
    """One folder's results: which runs it holds, and adding more. Opening it writes nothing."""

    def __init__(self, folder: Folder) -> None:
        if folder.is_file():
            raise NotADirectoryError(f"{folder.label} is a file, but a sweep is kept in a folder.")
        self.folder = folder
        self.settings = SettingsRegister(folder.label)
        self.runs: dict[Cell, set[int]] = defaultdict(set)
        self._files: dict[str, Stamp] = {}
        self._known: dict[str, tuple[Stamp, _Contents]] = {}
        self._unchecked: dict[str, _Contents] = {}  # Own files that may repeat or contradict another writer's.
        self._note = _new_name(NOTES)
        self.refresh()

    def has(self, cell: Cell, run: int) -> bool:
        return run in self.runs.get(cell, ())

    def count(self, cell: Cell, runs: int) -> int:
        """How many of the cell's runs from 1 to ``runs`` are stored."""
        return sum(1 <= run <= runs for run in self.runs.get(cell, ()))

    def refresh(self) -> None:
        """Take in what has been added or removed, and take back an own file that clashes with another."""
        while True:
            self._files = files = self.folder.files()
            names = run_files(self.folder, files)
            self._forget([name for name, (stamp, _) in self._known.items() if files.get(name) != stamp])
            own = next((name for name in names if name in self._unchecked), None)
            new = [name for name in names if name not in self._known and name not in self._unchecked]
            try:
                for name, contents in read_each(self.folder, new, self._contents):
                    self._learn(name, contents)
            except Conflict:
                if own is not None:
                    self.folder.delete(own)
                raise
            if own is None:
                return
            if self._fits(self._unchecked[own]):
                self._learn(own, self._unchecked.pop(own))
                if not self._unchecked.keys() & files.keys():
                    return
            else:
                self.folder.delete(own)
                del self._unchecked[own]
                time.sleep(some_of(2.0 if self.folder.remote else 0.2))

    def append(self, table: pa.Table) -> int:
        """Store those rows that the folder does not hold yet, and return how many they were.

        After an error, call it again with the same rows: a write that seemed to fail may still arrive.
        """
        added = 0
        with self._writing():
            self.refresh()
            for group in _Contents.of(table, False).groups.to_pylist():
                self.settings.add(group, group["run_list"])
            for start in range(0, len(table), _ROWS_IN_A_FILE):
                while len(new := self._lacking(table.slice(start, _ROWS_IN_A_FILE))):
                    name, narrow = _new_name("runs"), self._is_narrow()
                    self._unchecked[name] = _Contents.of(new, narrow)
                    self.folder.write(name, encode(new, narrow))
                    self.refresh()
                    if name in self._unchecked:
                        raise OSError("a file that was just written is not listed there")
                    added += len(new) * (name in self._known)
        return added

    def notes(self) -> dict[str, Any]:
        """What each start of a sweep last said about itself, oldest first, as of the last `refresh`."""
        names = [name for name in note_files(self._files) if name != self._note]
        found = read_each(self.folder, names, self._notes_in)
        return {f"{name} {key}": note for name, notes in found for key, note in notes.items()}

    def put_note(self, key: str, note: Mapping[str, Any]) -> None:
        """Write or replace this writer's own note, which `notes` leaves out."""
        content = encode(SCHEMA.empty_table(), self._is_narrow(), {_NOTES_KEY: json.dumps({key: note})})
        with self._writing():
            self.folder.write(self._note, content)

    def delete_note(self) -> None:
        self.folder.delete(self._note)

    def tidy(self) -> None:
        """Remove what interrupted writes have left: files without any run, over which other tools may trip."""
        for name, (size, changed) in self._files.items():
            abandoned = name.startswith(UNFINISHED) and time.time() - changed / 1e9 > _ABANDONED_SECONDS
            if abandoned or (name == _NOTES_OF_FORMAT_1 and not size):
                with contextlib.suppress(OSError):
                    self.folder.delete(name)

    def _contents(self, name: str) -> _Contents:
        table = read_table(self.folder, name)
        return _Contents.of(as_runs(table, self.folder.label_of(name)), is_narrow(table))

    def _notes_in(self, name: str) -> dict[str, Any]:
        try:
            return dict(json.loads((read_table(self.folder, name).schema.metadata or {}).get(_NOTES_KEY, "{}")))
        except (DamagedFile, json.JSONDecodeError):
            return {}  # No run depends on a note.

    def _learn(self, name: str, contents: _Contents) -> None:
        for group in contents.groups.to_pylist():
            try:
                self.settings.add(group, group["run_list"])
            except Conflict as conflict:
                conflict.add_note(f"The second of these settings is in {self.folder.label_of(name)}.")
                raise
            self.runs[cell_of(group)].update(group["run_list"])
        self._known[name] = self._files[name], contents

    def _forget(self, names: list[str]) -> None:
        if names:
            self._known = {name: entry for name, entry in self._known.items() if name not in names}
            runs = defaultdict(set)
            for _, contents in self._known.values():
                for group in contents.groups.to_pylist():
                    runs[cell_of(group)].update(group["run_list"])
            self.runs = runs  # In one step, as a sweep reads it from another thread.

    def _fits(self, contents: _Contents) -> bool:
        groups = contents.groups.to_pylist()
        return not any(self.has(cell_of(group), run) for group in groups for run in group["run_list"])

    def _lacking(self, table: pa.Table) -> pa.Table:
        rows = enumerate(table.select(IDENTITY).to_pylist())
        new = {(cell_of(row), row["run"]): index for index, row in rows if not self.has(cell_of(row), row["run"])}
        return table.take(pa.array(new.values(), pa.int64()))

    def _is_narrow(self) -> bool:
        has_old_notes = _NOTES_OF_FORMAT_1 in note_files(self._files)
        return has_old_notes or any(contents.narrow for _, contents in self._known.values())

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except DamagedFile:
            raise
        except OSError as error:
            failure = type(error)(
                f"Cannot write to {self.folder.label}: {str(error.strerror or error).rstrip('.')}. "
                "The runs stored so far are intact; remove the cause and start the same sweep again."
            )
            failure.errno = error.errno
            raise failure from error


def _new_name(kind: str) -> str:
    return f"{kind}-{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{uuid.uuid4().hex[:16]}.parquet"
