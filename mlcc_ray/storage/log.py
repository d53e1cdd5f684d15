"""A log is a file of rows in the order of their arrival, and beside it ``NAME.json``, which says what run they are of.

The JSON has the format's ``version`` (2), the bounds, the constraints' limits, the ``types`` of the columns, the
``run``'s token, which its checkpoint has too, the ``first_id`` of that run, its ``answer``, and the ``session`` that
wrote last. If a run found that its known rows no longer hold, only those with an id of at least ``valid_from`` count.
With several objectives, ``known_front`` has the positions of the earlier runs' rows that were on the front when this
run began, under its own bounds and constraints. A Parquet file carries a copy. Format 1 had no fits,
fronts or ``valid_from``, and is read as it is.

CSV
    It is UTF-8. A text that starts with ``=``, ``+``, ``-``, ``@`` or ``'`` gets an apostrophe in front, so that a
    spreadsheet does not run it. ``known=``, ``status`` and ``report`` take it off again.
Parquet
    It cannot grow in place, so it is rewritten after each result for as long as that takes under 5% of the time. With
    a cheaper objective, the latest rows wait in ``NAME.tail``, and join the file when the run ends or is resumed.

On resuming, the rows that are ahead of the checkpoint are counted without being evaluated again, and a log that is new
first gets the rows that the checkpoint has. The failures of an outage leave the log, as they are to be repeated.
A file is refused if it is not this run's log, if another process is writing it, or if a spreadsheet has saved it.
A log that is moved or deleted in mid-run is written again. If the run no longer holds every row, it stops instead.
"""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from mlcc_ray.core.snapshot import About
from mlcc_ray.storage.log_files import KINDS, replacing
from mlcc_ray.storage.table import NUMBERS, about_table, conformed, described, parameter_columns, value_columns, widest

VERSION = 2
_TYPES = {"null": pa.null(), "flag": pa.bool_(), "whole": pa.int64(), "real": pa.float64(), "text": pa.string()}
_TYPES["numbers"] = NUMBERS
_NAMES = {kind: name for name, kind in _TYPES.items()}


class Log:
    """``about`` is None if the file is missing, or is no log as this module writes it."""

    def __init__(self, path: Path) -> None:
        self.path, self.beside = path, path.with_name(f"{path.name}.json")
        self.file = KINDS[path.suffix.lower()](path)
        self.about: About | None = None
        self.schema = pa.schema([])
        self.written = ""
        if self.exists:
            self._read_about()

    @property
    def exists(self) -> bool:
        """An empty file, as ``tempfile`` makes one, is there to be filled."""
        return self.path.is_file() and self.path.stat().st_size > 0

    def stored_about(self) -> About | None:
        try:
            about = json.loads(self.beside.read_bytes())
        except (FileNotFoundError, ValueError):
            return None
        return about if isinstance(about, dict) and about.get("format") == "mlcc-ray log" else None

    def _read_about(self) -> None:
        names, about = self.file.names(), self.stored_about()
        if names and about is None and self.path.suffix.lower() == ".parquet":  # It has a copy of its own.
            about = about_table(pa.parquet.read_schema(self.path))
        if not names or about is None or "version" not in about:
            return
        try:
            if about["version"] > VERSION:
                raise ValueError(
                    f"{self.path} has format version {about['version']}, newer than this release's {VERSION}. "
                    "Upgrade mlcc_ray to open it."
                )
            first = ["id", *parameter_columns(about), *value_columns(about)]
            if names[: len(first)] == first and about["types"].keys() >= set(names):
                self.about, self.schema = about, pa.schema({name: _TYPES[about["types"][name]] for name in names})
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(
                f"{self.beside} is damaged ({error!r}). The log still serves as known= without it."
            ) from None

    def blocks(self) -> Iterator[pa.Table]:
        try:
            yield from (conformed(block, self.schema) for block in self.file.blocks(self.schema))
        except pa.ArrowInvalid as error:
            raise ValueError(f"{self.path} is damaged or was edited ({error}). It was left untouched.") from None

    def table(self) -> pa.Table:
        """The rows that count."""
        assert self.about is not None
        table = pa.concat_tables([self.schema.empty_table(), *self.blocks()])
        if (first := self.about.get("valid_from")) is not None:
            table = table.filter(pc.field("id") >= first)
        return described(table, self.about)

    def describe(self, about: About, schema: pa.Schema | None = None) -> About:
        """Store ``about``, unless it is as it was."""
        types = {field.name: _NAMES[field.type] for field in schema or self.schema}
        self.about = {"format": "mlcc-ray log", "version": VERSION, **about, "types": types}
        if (text := json.dumps(self.about, indent=1)) != self.written:
            with replacing(self.beside) as file:
                file.write(f"{text}\n".encode())
            self.written = text
        return self.about

    def rewrite(self, about: About, schema: pa.Schema, blocks: Iterable[pa.Table]) -> None:
        """The JSON comes first, as its new types can read the old rows, and not the other way round."""
        self.file.rewrite(schema, blocks, self.describe(about, schema))
        self.schema = schema

    def add(self, about: About, table: pa.Table) -> None:
        """Add rows. A column that is new, or needs a wider type, has the file rewritten."""
        if (schema := widest(self.schema, table.schema)) != self.schema:
            self.rewrite(about, schema, self.blocks())
        self.file.append(conformed(table, schema), self.describe(about))

    def settle(self) -> None:
        """Make the file itself hold every row, whatever that costs."""
        assert self.about is not None
        self.file.settle(self.schema, self.about)
