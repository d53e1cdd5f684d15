"""Keeping a log in step with its run, also across a kill."""

import errno
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from mlcc_ray._support.types import Bools, Ints
from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.core.evaluated import Evaluated, joined
from mlcc_ray.core.replay import replay
from mlcc_ray.core.settings import Settings
from mlcc_ray.core.snapshot import COUNTS, About
from mlcc_ray.storage.checkpoint import Saved
from mlcc_ray.storage.log import Log
from mlcc_ray.storage.session import begin_session
from mlcc_ray.storage.table import entries_of, from_table, objectives_of, to_table

Apply = Callable[..., Any]
"""``apply(function, *args)`` calls ``function(coordinator, *args)``, wherever the coordinator is."""


class LogWriter:
    """Refuses a file that is not this run's log. ``is_known`` says that the same file was passed as ``known``."""

    def __init__(self, path: Path, settings: Settings, saved: Saved | None, is_known: bool) -> None:
        self.log = Log(path)
        self.goes_on = False
        """Whether a new run adds to the log of earlier ones."""
        self.fields: dict[str, Any] = {}
        """What the log's description has beyond the run's."""
        self.size: int | None = None
        """The file's size after the latest write, or None if that broke off at some point or other."""
        self._check(self.log, settings, saved, is_known)

    def _check(self, log: Log, settings: Settings, saved: Saved | None, is_known: bool) -> None:
        advice = "It was left untouched. Name another file as the log"
        if log.beside.exists() and log.stored_about() is None:
            raise ValueError(f"{log.beside} is in the way of a file that belongs to the log. {advice}.")
        if not log.exists:
            return
        if log.about is None:
            raise ValueError(
                f"{log.path} is not a log as a run wrote it, or {log.beside.name} is missing. {advice}; this one "
                "can still be passed as known=."
            )
        if saved is not None and saved.state["ledger"]["token"] == log.about["run"]:
            return
        if saved is None and not any(block["id"].null_count < len(block) for block in log.blocks()):
            log.about = None  # Its run ended before the first evaluation.
        elif saved is None and is_known:
            aims = settings.several and list(settings.several.describe().items()), settings.maximize
            names = [[fields["name"] for fields in own] for own in (log.about["parameters"], settings.space.describe())]
            if (
                names[0] != names[1]
                or (list(log.about.get("objectives", {}).items()) or None, log.about["maximize"]) != aims
            ):
                raise ValueError(
                    f"{log.path} is the log of other parameters or objectives, or of the opposite aim. {advice}."
                )
            self.goes_on = True
        else:
            how = "resume with its checkpoint, or pass it as known= too" if saved is None else "use its own checkpoint"
            raise ValueError(f"{log.path} is the log of another run. {advice}; or, to go on with it, {how}.")

    def open(self, apply: Apply, max_time: float, any_order: bool) -> None:
        """Give the coordinator what only the log has, and the log what only the coordinator has."""
        log, stored = self.log, self.log.about
        first_id, logged = 0, np.empty(0, np.int64)
        if stored is not None and self.goes_on:
            first_id = int(self._scan(0)[0].max()) + 1
        elif stored is not None:
            first_id, was_any_order = stored["first_id"], stored.get("any_order", False)
            logged, ahead = self._scan(first_id, apply(_progress)[2])
            if len(ahead):
                apply(replay, from_table(stored, ahead), was_any_order)
            any_order |= was_any_order
        token, nfev, _ = apply(_progress)
        self.fields = {"run": token, "first_id": first_id, "any_order": any_order}
        self.fields |= {key: stored[key] for key in ("valid_from", "known_front") if stored and key in stored}
        self.fields["session"] = begin_session(nfev, max_time)
        about, rows = apply(_everything)
        if stored is not None and self.goes_on and "objectives" in about:
            front = to_table(about, rows[np.isin(rows.ids, about["front_ids"])])
            self.fields["known_front"] = _positions(about, front, log.table())
        if stored is None:
            self._write_whole(about, rows)
        else:
            about = (
                stored
                | self._described(about)
                | ({} if about["constraints"] else {"constraints": stored["constraints"]})
            )
            log.describe(about)
            if len(rows := rows[(rows.ids >= 0) & ~np.isin(rows.ids, logged)]):
                log.add(about, to_table(about, rows, log.schema.names))
            log.settle()
        apply(_forget, None)
        self.size = log.path.stat().st_size

    def write(self, apply: Apply) -> None:
        """Add the results that have come in. The coordinator keeps them until then, so an interruption loses none."""
        if not self.fields:
            return
        try:
            if not self.log.exists:
                self._replace(apply)
            elif self.size not in (None, self.log.path.stat().st_size):
                raise OSError(errno.EBUSY, "Another program has changed it. Move that file away")
            elif (news := apply(_unlogged)) is not None:
                self._add(*news[:2])
                apply(_forget, news[2])
            else:
                return
        except OSError as error:
            advice = "With a checkpoint the same call resumes, and the log catches up."
            raise OSError(error.errno, f"Cannot write the log {self.log.path}: {error.strerror}. {advice}") from error
        self.size = self.log.path.stat().st_size

    def close(self, apply: Apply, stop: str) -> None:
        """Complete the file, and say why the run ended. The calls that an outage cost leave the log again."""
        if not self.fields:
            return
        self.fields["session"] = self.fields["session"] | {"stop": stop}
        try:
            self.write(apply)
        finally:
            if (log := self.log).about is not None and log.exists and self.size == log.path.stat().st_size:
                log.describe(
                    log.about | self._described(apply(Coordinator.describe)) | {"constraints": log.about["constraints"]}
                )
                log.settle()
                self.size = log.path.stat().st_size
        if stop == "outage" and log.about is not None:
            unresolved, first_id = apply(_progress)[2], self.fields["first_id"]
            kept = (block.filter(~_among(_ids(block, first_id), unresolved)) for block in log.blocks())
            log.rewrite(log.about, log.schema, kept)

    def _described(self, about: About) -> About:
        if about["known_refuted"]:
            self.fields["valid_from"] = self.fields["first_id"]
        return {key: about[key] for key in about if key not in (*COUNTS, "front_ids")} | self.fields

    def _write_whole(self, about: About, rows: Evaluated) -> None:
        table = to_table(about := self._described(about), rows)
        self.log.rewrite(about, table.schema, [table])

    def _replace(self, apply: Apply) -> None:
        """Write a log again that was moved or deleted, if the run still has all of its rows."""
        about, rows = apply(_everything)
        if about["left_out"] or about["texts_left_out"]:
            raise OSError(errno.ENOENT, "It was moved or deleted, and the run no longer has all its rows. Put it back")
        self.log, self.size = Log(self.log.path), None
        self._write_whole(about, rows)
        apply(_forget, None)

    def _add(self, about: About, rows: Evaluated) -> None:
        if self.size is None:  # The file may have some of these rows already.
            self.log = Log(self.log.path)
            rows = rows[~np.isin(rows.ids, self._scan(self.fields["first_id"])[0])]
            self.log.settle()
        about, self.size = self._described(about), None
        if len(rows):
            self.log.add(about, to_table(about, rows, self.log.schema.names))

    def _scan(self, first_id: int, unresolved: tuple[int, Ints] | None = None) -> tuple[Ints, pa.Table]:
        """The run's ids in the log, and the rows of those that are ``unresolved``. Drops a row that was cut short."""
        ids, ahead = [np.empty(0, np.int64)], [self.log.schema.empty_table()]
        for block in self.log.blocks():
            ids.append(_ids(block, first_id))
            if unresolved is not None:
                ahead.append(block.filter(_among(ids[-1], unresolved)))
        self.log.file.mend()
        return np.concatenate(ids), pa.concat_tables(ahead)


def is_same_file(path: Path, other: Any) -> bool:
    return isinstance(other, str | os.PathLike) and os.path.realpath(path) == os.path.realpath(
        os.path.expanduser(other)
    )


def _ids(table: pa.Table, first_id: int) -> Ints:
    """As the run counts them: negative for a known row, and for one of an earlier run."""
    return table["id"].fill_null(-1).to_numpy() - first_id


def _positions(about: About, rows: pa.Table, table: pa.Table) -> list[int]:
    """Where these rows stand in ``table``. Points are compared in single precision, as a log scale rounds them."""
    wanted, present = (
        map(bytes, np.hstack([objectives_of(about, own), entries_of(about, own).astype(np.float32)]) + 0.0)
        for own in (rows, table)
    )
    places = {key: place for place, key in enumerate(present)}
    return [places[key] for key in wanted if key in places]


def _among(ids: Ints, unresolved: tuple[int, Ints]) -> Bools:
    return (ids >= unresolved[0]) | np.isin(ids, unresolved[1])


# These functions run in the coordinator's process.


def _progress(run: Coordinator) -> tuple[str, int, tuple[int, Ints]]:
    """The run's token, its count, and the ids without a result: all from the next one on, and those that are out."""
    return run.ledger.token, run.nfev, (run.ledger.handed_out, run.pending.out)


def _everything(run: Coordinator) -> tuple[About, Evaluated]:
    """All results that the run still holds. Those that a log has failed to take may have left the record."""
    about, rows = run.snapshot().read()
    return about, joined([*run.unlogged, rows])


def _unlogged(run: Coordinator) -> tuple[About, Evaluated, int] | None:
    """The run's description, the results that the log lacks, and the argument with which to `_forget` them."""
    return (run.describe(), joined(run.unlogged), len(run.unlogged)) if run.unlogged else None


def _forget(run: Coordinator, count: int | None) -> None:
    del run.unlogged[:count]
