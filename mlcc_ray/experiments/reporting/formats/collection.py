"""Published results come as a file, a folder or a zip file, in which each file is handed to its reader.

A folder is searched at every depth, and a note lists the tables and text files in it that held no runs. What a file
does not state comes from its name, or its sheet's or folder's: the suite from "CEC2017" or "bbob", the dimension from
"D30", "30D" or "cec2017_30", and the algorithm from what is left, such as "de" in ``results_de_D30.csv``. Otherwise
give ``--suite``, and ``--dims`` with one number. CEC2006 and CEC2011 bring their own dimensions.

A file other than Parquet may have 256 MiB, and so may all that a workbook or a zip file unpacks to. A workbook may have
20 million cells, counting the empty ones before the last of each row.
"""

import functools
import posixpath
import zipfile
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path, PurePath, PurePosixPath

from mlcc_ray.experiments.reporting.formats.export import DETAILS, read_details, with_details
from mlcc_ray.experiments.reporting.formats.iohprofiler import INDEX_NAME, logged_runs
from mlcc_ray.experiments.reporting.formats.matrices import FILE_NAME, Matrix, matrix_runs
from mlcc_ray.experiments.reporting.formats.rows import OnlyMeans, read_rows
from mlcc_ray.experiments.reporting.formats.source import Hints, ResultSource, Row, as_table
from mlcc_ray.experiments.reporting.runs import counted
from mlcc_ray.tables import NoHeader, limits, read_sheets
from mlcc_ray.tables.sheets import decode_text, is_workbook

Files = Mapping[str, Callable[[], bytes]]
"""By their paths below the source, with slashes. A file can name only these, so nothing outside is ever opened."""

_TABLES = (".csv", ".tsv", ".xlsx")
_OTHER_BOOKS = (".xls", ".xlsb", ".ods", ".numbers")


def read_folder(path: Path, label: str, hints: Hints) -> list[ResultSource]:
    return _Collection(_files_in(path, "**/*"), label, path.resolve().name, hints).read_all()


def read_file(content: bytes, label: str, local: Path | None, hints: Hints) -> list[ResultSource]:
    """``local`` is its path if it is on this machine, where a log's data files lie beside it."""
    name = local.absolute() if local else PurePosixPath(label)
    if (
        content.startswith(limits.ZIP_START)
        and name.suffix.lower() not in _OTHER_BOOKS
        and not is_workbook(content, label)
    ):
        archive = limits.open_zip(content, label)
        members = {
            member.filename.replace("\\", "/"): functools.partial(_unpack, archive, member, label)
            for member in archive.infolist()
            if not member.is_dir()
        }
        return _Collection(members, label, name.stem, hints).read_all()
    beside = _files_in(local.parent, "*/*.dat") if local and INDEX_NAME.fullmatch(name.name) else {}
    collection = _Collection({**beside, name.name: lambda: content}, label, name.parent.name, hints, alone=name.name)
    collection.read(name.name)
    return collection.sources()


def _files_in(folder: Path, pattern: str) -> Files:
    paths = (path for path in folder.glob(pattern) if path.is_file())
    return {path.relative_to(folder).as_posix(): functools.partial(limits.read_bytes, path) for path in paths}


def _unpack(archive: zipfile.ZipFile, member: zipfile.ZipInfo, label: str) -> bytes:
    try:
        with archive.open(member) as file:
            return file.read(member.file_size + 1)
    except Exception as error:  # Each method of compression has errors of its own.
        raise ValueError(f"{label} cannot be unpacked ({error}). Unpack it yourself, and give the folder.") from None


class _Collection:
    def __init__(self, files: Files, label: str, folder_name: str, hints: Hints, alone: str | None = None) -> None:
        self._files, self._label, self._folder_name, self._hints, self._alone = files, label, folder_name, hints, alone
        self._tables: list[ResultSource] = []
        self._matrices: list[Matrix] = []
        self._logs: dict[str, list[Row]] = {}
        self._notes: list[str] = []
        self._passed_over: list[str] = []
        self._order: list[str] = []
        self._details: dict[tuple[str, int], Row] = {}

    def read_all(self) -> list[ResultSource]:
        refusals = []
        for path in sorted(self._files, key=lambda path: (not path.endswith(DETAILS), path)):
            name = PurePosixPath(path)
            if any(part.startswith((".", "~$", "__MACOSX")) for part in name.parts):
                continue
            if name.name == DETAILS:
                order, details = read_details(self._text(path), self._label_of(path))
                self._order += order
                self._details |= {((name.parent / file).as_posix(), dim): one for (file, dim), one in details.items()}
            elif INDEX_NAME.fullmatch(name.name) or FILE_NAME.fullmatch(name.name) or name.suffix.lower() in _TABLES:
                try:
                    self.read(path)
                except (NoHeader, OnlyMeans) as refusal:
                    refusals.append(refusal)
                    self._passed_over.append(path)
            elif name.suffix.lower() in (".txt", ".mat", ".zip", ".parquet", *_OTHER_BOOKS):
                self._passed_over.append(path)
        if not (self._tables or self._matrices or self._logs):
            raise (
                refusals[0]
                if refusals
                else FileNotFoundError(
                    f"{self._label} holds no results. Give the folder that a sweep wrote, or one with "
                    "NAME_FUNCTION_DIM.txt files, IOHprofiler's logs, CSV files or workbooks."
                )
            )
        return self.sources()

    def read(self, path: str) -> None:
        label, name = self._label_of(path), PurePath(self._folder_name, path)
        if INDEX_NAME.fullmatch(name.name):
            beside = functools.partial(self._beside, path)
            self._logs[path] = logged_runs(self._text(path), label, name, beside, self._hints, self._notes)
            return
        sheets = read_sheets(label, content=self._files[path](), encoding=self._hints.encoding)
        refusals: dict[str, ValueError] = {}
        for sheet in sheets:
            try:
                self._tables.append(read_rows(sheet, name, self._hints))
            except (NoHeader, OnlyMeans) as refusal:
                refusals[sheet.label] = refusal
        if len(refusals) < len(sheets):
            self._passed_over += refusals
        elif means := [refusal for refusal in refusals.values() if isinstance(refusal, OnlyMeans)]:
            raise means[0]
        elif (parts := FILE_NAME.fullmatch(name.name)) and len(sheets) == 1:
            known = self._details.get((path, int(parts[3])))
            self._matrices.append(Matrix.read(sheets[0], name, self._hints, known))
        else:
            raise refusals[sheets[0].label]

    def sources(self) -> list[ResultSource]:
        found = [*self._tables, *self._matrix_sources(), *self._log_sources()]
        if others := self._passed_over:
            named = ", ".join(others[:3]) + f" and {len(others) - 3} more" * (len(others) > 3)
            self._notes.append(f"{self._label}: passed over {named}, where no runs were found.")
        found[0].algorithms += self._order
        found[0].notes += self._notes
        return found

    def _matrix_sources(self) -> Iterator[ResultSource]:
        for matrix in self._matrices:
            rows = matrix_runs(matrix, self._matrices, self._hints.runs_in, self._notes)
            rows = with_details(rows, matrix.known, matrix.label) if matrix.known else rows
            yield ResultSource(matrix.label, as_table(rows, matrix.label))

    def _log_sources(self) -> Iterator[ResultSource]:
        """Runs are numbered on through the logs, as an experiment in several processes writes a folder for each."""
        counts: Counter[tuple[str, str, int, int]] = Counter()
        logs = defaultdict(set)
        for path, rows in self._logs.items():
            label = self._label_of(path)
            for row in rows:
                cell = row["algorithm"], row["suite"], row["dim"], row["function"]
                counts[cell] += 1
                row["run"] = counts[cell]
                logs[cell].add(path)
            for dim in {row["dim"] for row in rows}:
                if known := self._details.get((path, dim)):
                    with_details([row for row in rows if row["dim"] == dim], known, label)
            yield ResultSource(label, as_table(rows, label))
        for algorithm, count in {cell[0]: len(paths) for cell, paths in logs.items() if len(paths) > 1}.items():
            self._notes.append(f"{self._label}: {counted(count, 'log')} of one problem are joined as {algorithm}.")

    def _label_of(self, path: str) -> str:
        return self._label if path == self._alone else f"{self._label.rstrip('/')}/{path}"

    def _text(self, path: str) -> str:
        return decode_text(self._files[path](), self._hints.encoding, self._label_of(path))

    def _beside(self, index: str, named: str) -> str | None:
        path = posixpath.normpath(posixpath.join(posixpath.dirname(index), named))
        return self._text(path) if path in self._files else None
