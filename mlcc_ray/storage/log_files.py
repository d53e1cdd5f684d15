"""The two kinds of file that a log can be. Either is whole at every moment, whenever its writer is killed."""

import codecs
import contextlib
import io
import json
import os
import struct
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from time import monotonic
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from mlcc_ray.core.snapshot import About
from mlcc_ray.storage.table import NUMBERS, conformed, described

BLOCK_BYTES = 2**22
GROUP_ROWS = 2**16
REWRITE_SHARE = 0.05
"""The share of the time that may go to rewriting a Parquet file."""
REWRITE_CREDIT = 2.0
"""The seconds that it can save up, so that the file of a costly objective is rewritten for every row."""
_FORMULA = r"^('|[\s]*[=+\-@]|[\t\r])"
_BLOCK_HEAD = struct.Struct("<qq")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of ``path`` in one step, once it is complete."""
    path = Path(os.path.realpath(path))
    draft = path.with_name(f".{path.name}.tmp")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with open(draft, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _append(path: Path, content: bytes) -> None:
    """Add all of ``content``, or on a full disk none of it."""
    with open(path, "r+b", buffering=0) as file:  # A file that has gone must not come back without its start.
        size, rest = file.seek(0, os.SEEK_END), memoryview(content)
        try:
            while rest:
                rest = rest[file.write(rest) :]
        except BaseException:
            file.truncate(size)
            raise


def unescaped(text: str) -> str:
    return text.removeprefix("'")


class CsvFile:
    """UTF-8 with every text in quotes. An apostrophe comes before a text that a spreadsheet would take for a formula,
    and before one that starts with an apostrophe itself.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.whole_bytes = 0
        """Where the last whole row ended, when `blocks` was through."""

    def names(self) -> list[str] | None:
        """The columns, or None if the first line is not as this class writes it."""
        start = next(self._whole_rows(), b"").removeprefix(codecs.BOM_UTF8)
        if not start.startswith(b'"id","'):
            return None
        line = start[: _row_ends(start)[0]]
        names = [unescaped(name) for name in pyarrow.csv.read_csv(io.BytesIO(line)).column_names]
        return names if _header(names) == line else None

    def blocks(self, schema: pa.Schema) -> Iterator[pa.Table]:
        """The rows, a few MB at a time. ``schema`` has the types. A last row that was cut short is passed over."""
        names = self.names() or []
        types = {name: schema.field(name).type if name in schema.names else pa.string() for name in names}
        cells = {name: pa.string() if kind in (NUMBERS, pa.null()) else kind for name, kind in types.items()}
        options = {
            "read_options": pyarrow.csv.ReadOptions(column_names=names, block_size=2**30, use_threads=False),
            "parse_options": pyarrow.csv.ParseOptions(newlines_in_values=True),
            "convert_options": pyarrow.csv.ConvertOptions(
                column_types=cells, null_values=[""], strings_can_be_null=True, quoted_strings_can_be_null=False
            ),
        }
        self.whole_bytes = 0
        for content in self._whole_rows():
            start = 0 if self.whole_bytes else _row_ends(content)[0]
            self.whole_bytes += len(content)
            if content[start:].strip():
                table = pyarrow.csv.read_csv(io.BytesIO(content[start:]), **options)
                yield pa.table({name: _from_cells(table[name], kind) for name, kind in types.items()})

    def _whole_rows(self) -> Iterator[bytes]:
        with open(self.path, "rb") as file:
            rest = b""
            while more := file.read(BLOCK_BYTES):
                if len(ends := _row_ends(rest := rest + more)):
                    yield rest[: ends[-1]]
                    rest = rest[ends[-1] :]

    def mend(self) -> None:
        """Drop what `blocks` passed over, so that rows can follow."""
        if self.path.stat().st_size > self.whole_bytes:
            os.truncate(self.path, self.whole_bytes)

    def append(self, table: pa.Table, about: About) -> None:
        _append(self.path, _lines(table))

    def rewrite(self, schema: pa.Schema, blocks: Iterable[pa.Table], about: About) -> None:
        header = _header(schema.names)
        plain = header.isascii() and json.dumps(about["parameters"], ensure_ascii=False).isascii()
        with replacing(self.path) as file:
            file.write(header if plain else codecs.BOM_UTF8 + header)  # Excel needs the mark for anything but ASCII.
            file.writelines(_lines(conformed(block, schema)) for block in blocks)

    def settle(self, schema: pa.Schema, about: About) -> None:
        pass


def _row_ends(content: bytes) -> np.ndarray:
    """The places after each line break that is outside quotes."""
    letters = np.frombuffer(content, np.uint8)
    breaks, quotes = np.flatnonzero(letters == ord("\n")), np.flatnonzero(letters == ord('"'))
    return breaks[quotes.searchsorted(breaks) % 2 == 0] + 1


def _header(names: list[str]) -> bytes:
    return _lines(pa.table([[name] for name in names], names=names))


def _lines(table: pa.Table) -> bytes:
    as_text = pa.schema([field.with_type(pa.string()) if field.type == NUMBERS else field for field in table.schema])
    columns = [
        pc.replace_substring_regex(column, _FORMULA, r"'\1") if column.type == pa.string() else column
        for column in conformed(table, as_text).columns
    ]
    buffer = io.BytesIO()
    pyarrow.csv.write_csv(
        pa.table(columns, names=table.column_names), buffer, pyarrow.csv.WriteOptions(include_header=False)
    )
    return buffer.getvalue()


def _from_cells(column: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
    if kind == NUMBERS:
        return pa.array([cell and json.loads(cell) for cell in column.to_pylist()], NUMBERS)
    return pc.replace_substring_regex(column, "^'", "", max_replacements=1) if column.type == pa.string() else column


class ParquetFile:
    """Parquet cannot grow in place. So rows go to a tail beside the file, which is rewritten with them at once,
    or later if that would take too much of the time.

    Each block of the tail is the number of its first row, its length in bytes, and an Arrow stream.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.tail = path, path.with_name(f"{path.name}.tail")
        self.count = 0
        self.credit, self.cost, self.since = REWRITE_CREDIT, 0.0, monotonic()

    def names(self) -> list[str] | None:
        try:
            return pq.read_schema(self.path).names
        except pa.ArrowInvalid:
            return None

    def blocks(self, schema: pa.Schema) -> Iterator[pa.Table]:
        with contextlib.ExitStack() as stack:
            try:  # First, as a writer removes it once its rows are in the file.
                tail: IO[bytes] = stack.enter_context(open(self.tail, "rb"))
            except FileNotFoundError:
                tail = io.BytesIO()
            file = stack.enter_context(pq.ParquetFile(self.path))
            yield from map(file.read_row_group, range(file.num_row_groups))
            count = file.metadata.num_rows
            while len(head := tail.read(_BLOCK_HEAD.size)) == _BLOCK_HEAD.size:
                first, size = _BLOCK_HEAD.unpack(head)
                if not 0 < size <= os.fstat(tail.fileno()).st_size - tail.tell():
                    break
                content = tail.read(size)
                if first == count:
                    block = pa.ipc.open_stream(content).read_all()
                    block.validate(full=True)
                    count += len(block)
                    yield block
        self.count = count

    def mend(self) -> None:
        pass

    def append(self, table: pa.Table, about: About) -> None:
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        content = sink.getvalue().to_pybytes()
        self.tail.touch()
        _append(self.tail, _BLOCK_HEAD.pack(self.count, len(content)) + content)
        self.count += len(table)
        if self.credit + REWRITE_SHARE * (monotonic() - self.since) >= self.cost:
            with contextlib.suppress(PermissionError):  # On Windows, a reader holds the file. The tail has the rows.
                self.settle(table.schema, about)

    def rewrite(self, schema: pa.Schema, blocks: Iterable[pa.Table], about: About) -> None:
        start, count = monotonic(), 0
        with replacing(self.path) as file, pq.ParquetWriter(file, described(schema, about)) as writer:
            for group in _grouped(conformed(block, schema) for block in blocks):
                writer.write_table(group)
                count += len(group)
        self.tail.unlink(missing_ok=True)
        saved = min(self.credit + REWRITE_SHARE * (start - self.since), max(REWRITE_CREDIT, self.cost))
        self.count, self.since = count, monotonic()
        self.cost, self.credit = self.since - start, saved - (self.since - start)

    def settle(self, schema: pa.Schema, about: About) -> None:
        """Bring the tail into the file."""
        if self.tail.exists():
            self.rewrite(schema, self.blocks(schema), about)


def _grouped(blocks: Iterable[pa.Table]) -> Iterator[pa.Table]:
    group, rows, size = [], 0, 0
    for block in blocks:
        group.append(block)
        rows, size = rows + len(block), size + block.nbytes
        if rows >= GROUP_ROWS or size >= 4 * BLOCK_BYTES:
            yield pa.concat_tables(group)
            group, rows, size = [], 0, 0
    if rows:
        yield pa.concat_tables(group)


KINDS: dict[str, Callable[[Path], CsvFile | ParquetFile]] = {".csv": CsvFile, ".parquet": ParquetFile}
