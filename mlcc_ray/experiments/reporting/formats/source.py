"""What every reader is told, and what it returns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any

import pyarrow as pa

Row = dict[str, Any]

_WHOLE, _REAL = pa.int64(), pa.float64()
_COLUMNS = pa.schema(
    dict.fromkeys(["algorithm", "suite"], pa.string())
    | dict.fromkeys(["dim", "function", "run", "instance", "seed", "nfev", "max_evals"], _WHOLE)
    | dict.fromkeys(["error", "violation", "std"], _REAL)
    | dict.fromkeys(["checkpoint_evals", "curve_evals"], pa.list_(_WHOLE))
    | dict.fromkeys(["checkpoint_errors", "curve_errors"], pa.list_(_REAL))
    | {"is_mean": pa.bool_()}
)
"""A stored run's columns, as far as published files have them. A row that ``is_mean`` stands for all its runs."""

SUITE_IN_NAME = re.compile(r"(?<![a-z])(?:cec[ _-]?20\d\d(?!\d)|bbob(?![a-z]))", re.IGNORECASE)


@dataclass(frozen=True)
class Hints:
    """What the user says about files that leave it open. The fields mean what they do in `report`."""

    suite: str | None = None
    dim: int | None = None
    runs_in: str | None = None
    means: bool = False
    encoding: str | None = None
    decimal: str | None = None

    def suite_of(self, label: str, name: PurePath, title: str = "") -> str:
        """The suite of a file that does not state one: from a sheet's, the file's or a folder's name, or as told."""
        for part in (title, *reversed(name.parts)):
            if found := SUITE_IN_NAME.search(part):
                return suite_name(found[0])
        if self.suite is None:
            raise ValueError(f"{label} does not say which suite it is for. Give --suite, such as --suite cec2017.")
        return suite_name(self.suite)


def suite_name(text: str) -> str:
    """Our spelling of "CEC 2014" and "BBOB". Other names stay as they are."""
    return re.sub("[ _-]", "", text).lower() if SUITE_IN_NAME.fullmatch(text) else text


@dataclass
class ResultSource:
    label: str
    table: pa.Table
    lines: Sequence[int] | None = None
    algorithms: list[str] = field(default_factory=list)
    """Their order, where the rows do not give it."""
    notes: list[str] = field(default_factory=list)

    def place(self, index: int) -> str:
        return self.label if self.lines is None else f"{self.label}, line {self.lines[index]}"


def as_table(rows: Sequence[Row], label: str) -> pa.Table:
    try:
        return pa.Table.from_pylist(rows, _COLUMNS)
    except (pa.ArrowException, OverflowError, UnicodeError) as error:
        raise ValueError(f"{label} holds a value that does not fit its place: {error}") from None
