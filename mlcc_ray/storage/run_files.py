"""The files that a run names, opened in the one order that `run` and `Optimizer` share."""

import dataclasses
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mlcc_ray._support.warn import warn
from mlcc_ray.core.coordinator import Coordinator
from mlcc_ray.core.evaluated import Evaluated
from mlcc_ray.core.settings import Settings
from mlcc_ray.core.team import Team
from mlcc_ray.storage.checkpoint import Saved

if TYPE_CHECKING:
    from mlcc_ray.storage.log_writer import LogWriter


@dataclasses.dataclass(frozen=True)
class Start:
    """All that a coordinator begins from. It can be sent to an actor."""

    settings: Settings
    saved: Saved | None = None
    known: Evaluated | None = None

    def coordinator(self, team: Team | None = None) -> Coordinator:
        if self.saved is not None:
            return self.saved.resume(self.settings, team)
        return Coordinator(self.settings, team, self.known)


def log_path(given: Any) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise TypeError(f"log={given!r} is not a path. Name a file, such as 'run.csv' or 'run.parquet'.")
    path = Path(given).expanduser().absolute()
    if "://" in str(given) or path.suffix.lower() not in (".csv", ".parquet") or path.is_dir():
        raise ValueError(f"log={os.fspath(given)!r} is not allowed. Name a .csv or .parquet file on this machine.")
    return path


def open_log_and_known(
    settings: Settings, saved: Saved | None, log: Path | None, known: Any, constraints: Any = None
) -> tuple[Start, "LogWriter | None"]:
    """Check the log and read the known rows, before anything runs. Without either, PyArrow is not loaded.

    ``constraints`` is the `Constraints` of ``run``'s argument of that name; ask and tell have none.
    """
    writer, rows = None, None
    if log is not None:
        from mlcc_ray.storage.log_writer import LogWriter, is_same_file

        writer = LogWriter(log, settings, saved, is_known := is_same_file(log, known))
        known = None if is_known and not writer.goes_on else known
    if known is not None:
        from mlcc_ray.storage.known import read_known, starting_from

        rows, digest = read_known(known, settings, constraints)
        if saved is not None and digest != settings.known_digest:
            warn(f"{saved.path} goes on with what it knew at its start. For this known=, use a new checkpoint.")
        elif saved is None and rows is not None:
            settings = starting_from(settings, rows, digest)
    return Start(dataclasses.replace(settings, logged=log is not None), saved, None if saved else rows), writer
