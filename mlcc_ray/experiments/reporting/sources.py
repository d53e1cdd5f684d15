"""Joining sweep folders, published files and tables into one set of runs."""

import math
import os
from collections.abc import Sequence
from pathlib import Path, PurePath
from typing import Any

import pyarrow as pa

from mlcc_ray.experiments.reporting.formats.collection import read_file, read_folder
from mlcc_ray.experiments.reporting.formats.rows import read_rows
from mlcc_ray.experiments.reporting.formats.source import Hints, ResultSource
from mlcc_ray.experiments.reporting.runs import Runs, counted, spans
from mlcc_ray.experiments.store.folder import Folder, Location, open_folder
from mlcc_ray.experiments.store.format import IDENTITY, as_runs, decode
from mlcc_ray.experiments.store.releases import autos_in, name_with_release, rename_autos
from mlcc_ray.experiments.store.results import Store, load_results
from mlcc_ray.experiments.sweeps.status import SweepNote
from mlcc_ray.tables import Sheet, limits


def join(given: Sequence[Any], hints: Hints) -> tuple[Runs, list[str]]:
    """The runs of all sources, and notes on whatever was passed over or assumed."""
    sources = [source for item in given for source in _open(item, hints)]
    _name_autos_by_release(sources)
    notes = [note for source in sources for note in source.notes]
    seen: dict[tuple[Any, ...], tuple[ResultSource, int, float]] = {}
    tables, order = [], []
    for source in sources:
        kept, blank = [], []
        columns = source.table.select([*IDENTITY, "error"]).to_pydict().values()
        for index, row in enumerate(zip(*columns, strict=True)):
            identity, error = row[:-1], row[-1]
            if error is None:
                blank.append(index)
            elif identity not in seen:
                seen[identity] = source, index, error
                kept.append(index)
            else:
                _check_repeat(identity, seen[identity], (source, index, error))
        if blank:
            where = f" (line {spans(source.lines[index] for index in blank)})" if source.lines else ""
            notes.append(f"{source.label}: {counted(len(blank), 'row')} without an error counted as missing{where}.")
        if repeats := len(source.table) - len(kept) - len(blank):
            notes.append(f"{source.label}: {counted(repeats, 'repeated row')} counted once.")
        tables.append(source.table.take(pa.array(kept, pa.int64())))
        order += [*source.algorithms, *source.table["algorithm"].unique().to_pylist()]
    if not seen:
        raise ValueError(f"There are no finished runs in {', '.join(source.label for source in sources)}.")
    return Runs.of(pa.concat_tables(tables, promote_options="default"), order), list(dict.fromkeys(notes))


def _name_autos_by_release(sources: Sequence[ResultSource]) -> None:
    """Put its release into the name of each ``auto``, unless all are of one release and have one name."""
    autos = [{(name, release) for (name, _), release in autos_in(source.table).items()} for source in sources]
    if len(set().union(*autos)) > 1:
        for source, own in zip(sources, autos, strict=True):
            names = {name: name_with_release(release) for name, release in own}
            source.algorithms = [names.get(name, name) for name in source.algorithms]
            source.table = rename_autos(source.table, lambda _, release: name_with_release(release))


def _check_repeat(identity: tuple[Any, ...], *both: tuple[ResultSource, int, float]) -> None:
    first, second = (error for _, _, error in both)
    if not math.isclose(first, second, rel_tol=1e-14) and not (math.isnan(first) and math.isnan(second)):
        which = ", ".join(f"{name}={value!r}" for name, value in zip(IDENTITY, identity, strict=True))
        found = " and ".join(f"{error!r} in {source.place(index)}" for source, index, error in both)
        raise ValueError(f"There are two errors for {which}: {found}. Rename one algorithm, or renumber its runs.")


def _open(source: Any, hints: Hints) -> list[ResultSource]:
    if hasattr(source, "__arrow_c_stream__"):  # A table of PyArrow, pandas or Polars.
        return [_from_arrow(pa.table(source), "the table", hints)]
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"Cannot report on {type(source).__name__} objects. Give paths, or a table of runs.")
    folder = open_folder(source)
    local = None if "://" in os.fspath(source) else Path(source).expanduser()
    if not folder.exists():
        raise FileNotFoundError(f"{folder.label} does not exist. Give a sweep's folder, or published results.")
    if not folder.is_file():
        try:
            return [_sweep(source, folder)]
        except FileNotFoundError:
            if local is None:
                raise
        return read_folder(local, folder.label, hints)
    is_parquet = folder.label.lower().endswith(".parquet")
    content = limits.read_bytes(local) if local and not is_parquet else folder.read()
    if is_parquet or content.startswith(b"PAR1"):
        return [_from_arrow(decode(content, folder.label), folder.label, hints)]
    return read_file(content, folder.label, local, hints)


def _from_arrow(table: pa.Table, label: str, hints: Hints) -> ResultSource:
    """A table with a sweep's columns keeps all its details. Any other is read like a sheet."""
    if {*IDENTITY, "error"} <= {*table.column_names}:
        return ResultSource(label, as_runs(table, label))
    rows = zip(*(column.to_pylist() for column in table.columns), strict=True)
    lines = [(1, table.column_names)]
    lines += [(number, ["" if cell is None else cell for cell in row]) for number, row in enumerate(rows, 2)]
    return read_rows(Sheet(label, {"": lines.__iter__}), PurePath(label), hints)


def _sweep(path: Location, folder: Folder) -> ResultSource:
    source = ResultSource(folder.label, load_results(path))
    store = Store(folder)
    planned: dict[tuple[str, str, int, int], int] = {}
    for note in store.notes().values():
        source.algorithms += note.get("algorithms", [])
        planned |= {
            cell: max(runs, planned.get(cell, 0)) for cell, runs in SweepNote.from_json(note).runs(store).items()
        }
    if missing := sum(runs - store.count(cell, runs) for cell, runs in planned.items()):
        source.notes.append(f"{folder.label} is unfinished: it lacks {counted(missing, 'planned run')}.")
    return source
