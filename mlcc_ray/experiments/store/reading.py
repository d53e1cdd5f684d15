"""Reading the files of a folder of results, while others may be writing to it."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mlcc_ray._support.warn import warn
from mlcc_ray.experiments.store.folder import Folder, Stamp
from mlcc_ray.experiments.store.format import IDENTITY, SCHEMA, DamagedFile, as_runs, decode

NOTES = "_sweep"  # How the names of notes begin.
_DOWNLOADS = 16  # At a time.
_SAME_RUN = ("seed", "max_evals", "algorithm_settings", "problem_digest")

T = TypeVar("T")


def run_files(folder: Folder, files: Mapping[str, Stamp]) -> list[str]:
    names = [name for name in files if name.endswith(".parquet") and not name.startswith(("_", "."))]
    for name in names:
        if not files[name][0]:
            warn(f"{folder.label_of(name)} is empty, so it counts as no runs. Delete it.")
    return [name for name in names if files[name][0]]


def note_files(files: Mapping[str, Stamp]) -> list[str]:
    """Oldest first: format 1's single ``_sweeps.parquet``, and then one for each start of a sweep."""
    names = (name for name in files if name.startswith(NOTES) and name.endswith(".parquet") and files[name][0])
    return sorted(names, key=lambda name: ("-" in name, name))


def read_table(folder: Folder, name: str) -> pa.Table:
    with contextlib.suppress(DamagedFile):  # On S3, a file that is replaced during the download arrives broken.
        return decode(folder.read(name), folder.label_of(name))
    return decode(folder.read(name), folder.label_of(name))


def read_each(folder: Folder, names: Sequence[str], read: Callable[[str], T]) -> Iterator[tuple[str, T]]:
    """What ``read`` makes of each file, in order. A file that its writer has taken back meanwhile is left out."""

    def attempt(name: str) -> list[tuple[str, T]]:
        try:
            return [(name, read(name))]
        except FileNotFoundError:
            return []

    with ThreadPoolExecutor(_DOWNLOADS if folder.remote else 1) as threads:
        for found in threads.map(attempt, names):
            yield from found


def read_runs(folder: Folder) -> pa.Table:
    """All runs of a folder or a file, sorted, and each once."""
    names = [""] if folder.is_file() else run_files(folder, folder.files())
    tables = read_each(folder, names, lambda name: as_runs(read_table(folder, name), folder.label_of(name)))
    table = pa.concat_tables([SCHEMA.empty_table(), *(table for _, table in tables)]).combine_chunks()
    return _without_copies(table.sort_by([(name, "ascending") for name in IDENTITY]), folder.label)


def _without_copies(table: pa.Table, label: str) -> pa.Table:
    """Drop from a sorted table the rows that repeat the one before, as a file copied by hand brings them."""
    if len(table) < 2:
        return table
    repeats = _like_the_last(table, IDENTITY)
    if not repeats.any():
        return table
    errors = table["error"].to_numpy()
    differing = repeats & ~np.isclose(errors[1:], errors[:-1], 0, 0, equal_nan=True)
    if differing.any():
        # Equal settings give another result on another kind of CPU, or with a noisy objective.
        unrelated = differing & ~_like_the_last(table, _SAME_RUN)
        index = int(np.argmax(unrelated if unrelated.any() else differing))
        which = ", ".join(f"{name}={table[name][index].as_py()!r}" for name in IDENTITY)
        text = f"{label} holds two different results for {which}."
        if unrelated.any():
            raise ValueError(f"{text} Keep each sweep in its own folder.")
        warn(f"{text} Their settings are equal, and the older one counts.")
    return table.filter(np.append(True, ~repeats))


def _like_the_last(table: pa.Table, names: Sequence[str]) -> np.ndarray:
    """For each row but the first, whether these columns equal those of the row before."""
    return np.logical_and.reduce([pc.equal(table[name][1:], table[name][:-1]).fill_null(False) for name in names])
