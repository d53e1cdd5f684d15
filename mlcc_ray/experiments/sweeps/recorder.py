"""Storing a sweep's rows and its sign of life from a thread, so that slow or absent storage holds up no run."""

import contextlib
import functools
import shlex
import sys
import tempfile
import threading
import time
import uuid
from pathlib import Path
from types import TracebackType
from typing import Self

import pyarrow as pa

from mlcc_ray.experiments.store.folder import open_folder
from mlcc_ray.experiments.store.format import SCHEMA
from mlcc_ray.experiments.store.outage import patiently
from mlcc_ray.experiments.store.results import Row, Store
from mlcc_ray.experiments.store.settings import Conflict
from mlcc_ray.experiments.sweeps.status import SweepNote

# Each write makes a file, so writes thin out as the sweep ages. A kill then costs a small share of its work.
_FLUSH_SECONDS = 2.0
_REMOTE_FLUSH_SECONDS = 15.0
_LONGEST_FLUSH_SECONDS = 60.0
_SHARE_OF_AGE = 0.05
_FLUSHES_IN_A_HEARTBEAT = 5
_LAST_TRY_SECONDS = 20.0  # How long an interrupted sweep waits for its storage.
_MOST_BYTES = 256 * 2**20  # Of unsaved rows. Beyond that the sweep waits.
_LOOSE_ROWS = 200  # As dicts, rows take several times the memory.


class Recorder:
    """While open, stores the rows added now and then. On closing it stores the rest, if need be in a local folder."""

    def __init__(self, store: Store, note: SweepNote) -> None:
        self._store = store
        self._note = note
        self._lock = threading.Lock()  # For the next three.
        self._loose: list[Row] = []
        self._packed: list[pa.Table] = []
        self._bytes = 0
        self._closing = threading.Event()
        self._hurry = threading.Event()
        self._ended = threading.Event()  # Thread.join is unreliable once Ctrl-C has interrupted it.
        self._error: Exception | None = None

    def __enter__(self) -> Self:
        patiently(self._announce, self._store.folder.label)
        threading.Thread(target=self._keep_saving, name="mlcc-ray-store", daemon=True).start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._closing.set()
        interrupted = True
        try:
            if not isinstance(error, KeyboardInterrupt):
                self._ended.wait()
                interrupted = False
        finally:
            self._hurry.set()
            try:
                self._ended.wait(_LAST_TRY_SECONDS)
            finally:
                if advice := self._rescue():
                    if self._error is not None and not interrupted and error in (None, self._error):
                        self._error.add_note(advice)
                    else:
                        print(advice, file=sys.stderr, flush=True)
        if error is None:
            self.check()

    def add(self, row: Row) -> None:
        with self._lock:
            self._loose.append(row)
        if len(self._loose) >= _LOOSE_ROWS:
            self._unsaved()
        while self._bytes > _MOST_BYTES and not self._ended.is_set():
            time.sleep(0.1)

    def check(self) -> None:
        """Raise the error that ended the storing, if any."""
        if self._error is not None:
            raise self._error

    def _announce(self) -> None:
        """Write the note and then read the others, so that of two sweeps begun at once, one sees the other."""
        self._save_note()  # Fails before any run if the folder cannot be written.
        try:
            self._store.refresh()
            for other in map(SweepNote.from_json, self._store.notes().values()):
                if other.is_alive():
                    self._refuse_conflict(other)
        except ValueError:
            self._store.delete_note()
            raise
        self._store.tidy()

    def _refuse_conflict(self, other: SweepNote) -> None:
        try:
            self._store.settings.check(other.settings)
        except Conflict as conflict:
            conflict.add_note("The other settings are those of a sweep that is running there.")
            raise

    def _keep_saving(self) -> None:
        folder, start = self._store.folder, time.monotonic()
        shortest = _REMOTE_FLUSH_SECONDS if folder.remote else _FLUSH_SECONDS
        save = functools.partial(patiently, label=folder.label, hurry=self._hurry, meanwhile="The sweep goes on.")
        try:
            closing = False
            while not closing:
                pause = min(max(shortest, _SHARE_OF_AGE * (time.monotonic() - start)), _LONGEST_FLUSH_SECONDS)
                closing = self._closing.wait(pause)
                save(self._save_rows)
                heartbeat = min(_FLUSHES_IN_A_HEARTBEAT * pause, _LONGEST_FLUSH_SECONDS)
                if closing or time.time() - self._note.seen >= heartbeat:
                    self._note.running = not closing
                    save(self._save_note)
        except Conflict as conflict:
            self._error, self._note.running = conflict, False
            with contextlib.suppress(OSError):
                self._save_note()
        except Exception as error:
            self._error = error
        finally:
            self._ended.set()

    def _unsaved(self) -> list[pa.Table]:
        with self._lock:
            if self._loose:
                self._packed.append(pa.Table.from_pylist(self._loose, SCHEMA))
                self._loose = []
                self._bytes += self._packed[-1].nbytes
            return list(self._packed)

    def _save_rows(self) -> None:
        if tables := self._unsaved():
            self._store.append(pa.concat_tables(tables))
            with self._lock:
                del self._packed[: len(tables)]
                self._bytes -= sum(table.nbytes for table in tables)

    def _save_note(self) -> None:
        self._note.seen = time.time()
        self._store.put_note(self._note.key, self._note.as_json())

    def _rescue(self) -> str:
        """Save the rows that the storage has not taken, if any, and say how to add them later."""
        if not (tables := self._unsaved()):
            return ""
        table, name = pa.concat_tables(tables), f"unsaved-runs-{uuid.uuid4().hex[:8]}"
        text = f"{len(table):,} finished runs could not be stored"
        for place in (Path.cwd, Path.home, tempfile.gettempdir):
            with contextlib.suppress(OSError, RuntimeError):
                path = str(Path(place(), name))
                Store(open_folder(path)).append(table)
                if isinstance(self._error, Conflict):
                    return f"{text}, and are in {path}."
                command = shlex.join(["mlcc-ray", "merge", path, self._store.folder.label])
                return f"{text}, and are in {path}. Add them with: {command}"
        return f"{text}, nor saved on this machine."
