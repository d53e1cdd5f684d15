"""Keeping a log in step with a run, also across a kill, and bringing ``known=`` into it."""

import dataclasses
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from mlcc_ray._support.types import Ints
from mlcc_ray._support.warn import warn
from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.core.rows import About, parameters_of, subset
from mlcc_ray.core.settings import Settings
from mlcc_ray.space.limits import reading
from mlcc_ray.space.names import Parameters
from mlcc_ray.space.returned import Returned
from mlcc_ray.storage import intake
from mlcc_ray.storage.checkpoint import Saved
from mlcc_ray.storage.intake import Paid, Seen
from mlcc_ray.storage.known import read_known, starting_from
from mlcc_ray.storage.log import Log, log_path
from mlcc_ray.storage.session import begin_session, is_alive
from mlcc_ray.storage.table import (
    constraints_of,
    entries_of,
    limits_of,
    numbers,
    outputs_of,
    parameter_columns,
    to_table,
)

Apply = Callable[..., Any]
"""``apply(function, *args)`` calls ``function(coordinator, *args)``, wherever the coordinator is."""
_OF_THE_MOMENT = ("nfev", "failures", "left_out", "texts_left_out")


class Logbook:
    """Checks ``log`` and ``known`` before anything runs. The run must then use ``settings``.

    ``constraints`` maps a point to the reading of ``run``'s argument of that name; ask and tell have none.
    """

    def __init__(self, settings: Settings, saved: Saved | None, log: Any, known: Any, constraints: Any = None) -> None:
        self.log = None if log is None else Log(log_path(log))
        self.known: list[Paid] = []
        same = self.log is not None and isinstance(known, str | os.PathLike) and _is_same(self.log.path, known)
        self.goes_on = False
        """Whether a new run adds to the log of earlier ones."""
        if self.log is not None:
            self._check(self.log, settings, saved, same)
        if known is not None and (not same or self.goes_on):
            self.known, digest = read_known(known, settings, constraints)
            if saved is None:
                settings = starting_from(settings, self.known, digest)
            elif digest != settings.known_digest:
                warn(f"{saved.path} goes on with what it knew at its start. For this known=, use a new checkpoint.")
        self.known = self.known if saved is None else []
        self.settings = dataclasses.replace(settings, logged=self.log is not None)
        self.seen, self.fields = Seen(), dict[str, Any]()
        self.unsure = False
        """Whether the last write broke off, at some point or other."""

    def _check(self, log: Log, settings: Settings, saved: Saved | None, same: bool) -> None:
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
        if is_alive(session := log.about["session"]) and session["pid"] != os.getpid():
            raise ValueError(f"Process {session['pid']} is writing {log.path}. {advice}, or let that run end.")
        if saved is not None and saved.state["ledger"].get("token") == log.about["run"]:
            return
        if saved is None and not any(block["id"].null_count < len(block) for block in log.blocks()):
            log.about = None  # Its run ended before the first evaluation.
        elif saved is None and same:
            names = parameter_columns({"parameters": parameters_of(settings.space)})
            if parameter_columns(log.about) != names or log.about["maximize"] != settings.maximize:
                raise ValueError(f"{log.path} is the log of other parameters, or of the opposite aim. {advice}.")
            self.goes_on = True
        else:
            how = "resume with its checkpoint, or pass it as known= too" if saved is None else "use its own checkpoint"
            raise ValueError(f"{log.path} is the log of another run. {advice}; or, to go on with it, {how}.")

    def open(self, apply: Apply, max_time: float) -> None:
        """Give the coordinator what is known and what only the log has, and the log what only the coordinator has."""
        if self.known:
            apply(intake.enter_known, self.known)
            self.known = []
        if (log := self.log) is None:
            return
        token, _, answered = apply(intake.standing)
        stored, first_id, logged = log.about, 0, np.empty(0, np.int64)
        if stored is not None:
            first_id = 0 if self.goes_on else stored["first_id"]
            logged, ahead = _scanned(log, first_id, Seen(2**62) if self.goes_on else answered)
            if self.goes_on:
                first_id, logged = int(logged.max()) + 1, logged[:0]
            elif len(ahead):
                apply(intake.replay, self._paid(stored, ahead, first_id), stored.get("any_order", False))
        _, nfev, answered = apply(intake.standing)
        self.fields = {"run": token, "first_id": first_id, "session": begin_session(nfev, max_time)}
        about, rows = apply(Coordinator.evaluations).plain()
        about = {key: about[key] for key in about if key not in _OF_THE_MOMENT} | self.fields
        if stored is None:
            table = to_table(about, rows)
            log.rewrite(about, table.schema, [table])
        else:
            about = stored | about | ({} if about["constraints"] else {"constraints": stored["constraints"]})
            log.describe(about)
            if len((rows := subset(rows, (rows["ids"] >= 0) & ~np.isin(rows["ids"], logged)))["ids"]):
                log.add(about, to_table(about, rows, log.schema.names))
            log.settle()
        self.seen = answered.after(logged)

    def _paid(self, about: About, table: pa.Table, first_id: int) -> dict[int, Paid]:
        points = Parameters.from_description(parameters_of(self.settings.space)).to_search(entries_of(about, table))
        labels = tuple(one["name"] for one in about["constraints"] if one["name"].endswith("]"))
        limits, values, seconds = limits_of(about, "stated"), numbers(table, "value"), numbers(table, "seconds")
        errors, outputs, paid = table["error"].to_pylist(), outputs_of(about, table), {}
        for row, (number, own) in enumerate(zip(_ids(table, first_id), constraints_of(about, table), strict=True)):
            read = None if np.isnan(own).all() else reading(own, *limits)
            returned = Returned(values[row], read, () if read is None else labels, outputs[row])
            paid[int(number)] = Paid(points[row], returned, float(seconds[row]), errors[row])
        return paid

    def write(self, apply: Apply) -> None:
        """Add the evaluations that have come in."""
        if self.log is None or not self.fields:
            return
        if self.unsure:
            self.log = Log(self.log.path)
            self.seen = self.seen.after(_scanned(self.log, self.fields["first_id"], Seen(2**62))[0])
            self.log.settle()
        if (news := apply(intake.unlogged, self.seen)) is not None:
            about, rows = news[0] | self.fields, news[1]
            table, self.unsure = to_table(about, rows, self.log.schema.names), True
            try:
                self.log.add(about, table)
            except OSError as error:
                advice = "With a checkpoint the same call resumes, and the log catches up."
                raise OSError(
                    error.errno, f"Cannot write the log {self.log.path}: {error.strerror}. {advice}"
                ) from error
            self.seen = self.seen.after(rows["ids"])
        self.unsure = False

    def close(self, apply: Apply, stop: str) -> None:
        """Complete the file, and say why the run ended. The calls that an outage cost leave the log again."""
        if self.log is None or not self.fields:
            return
        self.fields["session"] = self.fields["session"] | {"stop": stop}
        try:
            self.write(apply)
        finally:
            if (log := self.log).about is not None and not self.unsure:
                log.describe(log.about | self.fields)
                log.settle()
        if stop == "outage" and log.about is not None:
            self.seen, first_id = apply(intake.standing)[2], self.fields["first_id"]
            kept = (block.filter(~self.seen.lacks(_ids(block, first_id))) for block in log.blocks())
            log.rewrite(log.about, log.schema, kept)


def _ids(table: pa.Table, first_id: int) -> Ints:
    """As the run counts them: negative for a known row, and for one of an earlier run."""
    return table["id"].fill_null(-1).to_numpy() - first_id


def _scanned(log: Log, first_id: int, answered: Seen) -> tuple[Ints, pa.Table]:
    """The run's ids in the log, and the rows of those that are not ``answered``. Drops a row that was cut short."""
    ids, ahead = [np.empty(0, np.int64)], [log.schema.empty_table()]
    for block in log.blocks():
        ids.append(_ids(block, first_id))
        ahead.append(block.filter(answered.lacks(ids[-1])))
    log.file.mend()
    return np.concatenate(ids), pa.concat_tables(ahead)


def _is_same(path: Path, other: Any) -> bool:
    return os.path.realpath(path) == os.path.realpath(os.path.expanduser(other))
