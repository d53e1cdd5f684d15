"""The view of a run, from its log, its checkpoint or its snapshot."""

from pathlib import Path
from typing import Any

import numpy as np

from mlcc_ray.analysis.covariance import uncertainty_of
from mlcc_ray.analysis.front_view import FrontView
from mlcc_ray.analysis.view import RunView
from mlcc_ray.core.evaluated import Evaluated
from mlcc_ray.core.snapshot import About
from mlcc_ray.storage import checkpoint
from mlcc_ray.storage.log import Log
from mlcc_ray.storage.log_files import KINDS
from mlcc_ray.storage.table import described, to_table


def is_run(given: str) -> bool:
    """Whether a path names one run's log or checkpoint, and not the results of many."""
    path = Path(given).expanduser()
    if not path.is_file():
        return path.suffix == ".ckpt" and not path.exists()
    with open(path, "rb") as file:
        start = file.read(4096)
    if start.startswith(b"mlcc-ray checkpoint") or path.suffix.lower() not in KINDS:
        return start.startswith(b"mlcc-ray checkpoint") or path.suffix == ".ckpt"
    log = Log(path)
    return bool(log.about or log.stored_about()) or b'"value","status","layer","seconds"' in start


def read_run(given: str) -> RunView:
    path = Path(given).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. A run makes its log and its checkpoint when it starts.")
    with open(path, "rb") as file:
        if file.read(8) == b"mlcc-ray" or path.suffix.lower() not in KINDS:
            changed, (snapshot, history) = path.stat().st_mtime, checkpoint.load(path).evaluations()
            return view_of(*snapshot.read(), history, changed)
    if (log := Log(path)).about is None:
        fault = "was saved by another program" if log.stored_about() else f"needs {log.beside.name} beside it"
        raise ValueError(f"{path} {fault}, so its run cannot be told. Name the run's own log or its checkpoint.")
    changed = max(one.stat().st_mtime for one in (path, getattr(log.file, "tail", path)) if one.exists())
    return (FrontView if "objectives" in log.about else RunView)(log.table(), changed=changed)


def view_of(about: About, rows: Evaluated, history: Any, changed: float = 0.0) -> RunView:
    table = described(to_table(about, rows), about)
    if "objectives" not in about:
        return RunView(table, history, changed, lambda: uncertainty_of(about, rows))
    ids = about["front_ids"]
    return FrontView(table, history, changed, None if ids is None else np.isin(rows.ids, ids))
