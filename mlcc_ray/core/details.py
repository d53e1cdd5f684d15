"""What is kept of an evaluation although no search may read it: its time, its error and its side outputs."""

import json
from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.record import MOST_BYTES, Record

Told = list[tuple[Ints | None, Any, dict[int, str]]]
"""For each call that brought values: their ids, or None for a whole batch; their seconds; and texts by position."""
_OVERHEAD = 120
"""The bytes that a text costs beyond its letters."""


class Note(NamedTuple):
    """What comes with some values, point for point."""

    seconds: list[float] | None = None
    """A number for each, or None."""
    errors: dict[int, str] | None = None
    returned: Sequence[Any] | None = None
    """A `Returned` for each point whose objective gave a dict."""

    @property
    def labels(self) -> tuple[str, ...]:
        """The names of the constraints that the objective returned."""
        return next((one.labels for one in self.returned or () if one is not None and one.labels), ())


class Details(Stateful):
    """The details of the record's rows, by id. A row's *text* is the JSON of its error and its side outputs.

    The arrays and ``texts`` only grow or are replaced, so a result can hold on to them without a copy.
    """

    _stored = "told ids seconds texts bytes labels edition cut"

    def __init__(self) -> None:
        self.told: Told = []
        """Of the evaluations that enter the ledger next."""
        self.ids, self.seconds = array("q"), array("d")
        self.texts: dict[int, str] = {}
        self.bytes = 0
        self.labels: tuple[str, ...] = ()
        """The names of the last few constraints: those that the objective returns."""
        self.edition = 0
        """The record's, when the rows that it had dropped were last dropped here."""
        self.cut = False
        """Whether texts were dropped for their size."""

    def tell(self, ids: Ints | None, note: Note | None) -> None:
        if note is None:
            return
        texts: dict[int, str] = {}
        if note.errors or note.returned:
            errors, self.labels = note.errors or {}, self.labels or note.labels
            outputs = {row: one.outputs for row, one in enumerate(note.returned or ()) if one and one.outputs}
            texts = {row: json.dumps([errors.get(row), outputs.get(row)]) for row in {*errors, *outputs}}
        self.told.append((ids, note.seconds, texts))

    def keep(self, ids: Ints, told: Told, record: Record) -> None:
        """Add the details of rows that ``record`` has just taken, and follow it in what it has dropped."""
        self.ids.frombytes(ids.astype(np.int64, copy=False).tobytes())
        if len(told) == 1 and told[0][0] is None and type(told[0][1]) is list and not told[0][2]:  # The usual case.
            self.seconds += _packed(told[0][1])
        else:
            seconds, texts = gathered(told, ids)
            self.seconds.frombytes(seconds.tobytes())
            self.texts.update(texts)
            self.bytes += _size(texts)
        if self.edition != record.edition:
            self.edition, mine = record.edition, np.array(self.ids)
            held = np.isin(mine, record.ids, assume_unique=True, kind="table" if np.ptp(mine) < 2**20 else None)
            self.ids, self.seconds = (
                array("q", mine[held].tobytes()),
                array("d", np.array(self.seconds)[held].tobytes()),
            )
            self._keep_texts(mine[held].tolist() if self.texts else [])
        while self.bytes > MOST_BYTES:
            self._keep_texts(list(self.texts)[(len(self.texts) + 1) // 2 :])
            self.cut = True

    def _keep_texts(self, ids: list[int]) -> None:
        self.texts = {number: self.texts[number] for number in ids if number in self.texts}
        self.bytes = _size(self.texts)

    def get_state(self) -> dict[str, Any]:
        arrays = {"ids": np.array(self.ids), "seconds": np.array(self.seconds), "told": list(self.told)}
        lines = "\n".join(f"{number} {text}" for number, text in self.texts.items())  # Far quicker to save than a dict.
        return super().get_state() | arrays | {"texts": lines}

    def set_state(self, state: dict[str, Any]) -> None:
        super().set_state(state)
        self.ids, self.seconds = array("q", state["ids"].tobytes()), array("d", state["seconds"].tobytes())
        pairs = (line.split(" ", 1) for line in state["texts"].splitlines())
        self.texts, self.told = {int(number): text for number, text in pairs}, list(state["told"])


def gathered(told: Told, ids: Ints) -> tuple[Floats, dict[int, str]]:
    """The seconds of the evaluations with these ids, which rise, and their texts by id."""
    seconds, texts = np.full(len(ids), np.nan), {}
    for own, times, words in told:
        seconds[slice(None) if own is None else ids.searchsorted(own)] = np.nan if times is None else times
        for row, text in words.items():
            texts[int((ids if own is None else own)[row])] = text
    return seconds, texts


def _packed(seconds: list[float]) -> "array[float]":
    """The points of a vectorised call share one number, which is far quicker to repeat than to convert again."""
    if seconds and seconds[0] is seconds[-1] and seconds.count(seconds[0]) == len(seconds):
        return array("d", seconds[:1]) * len(seconds)
    return array("d", seconds)


def _size(texts: dict[int, str]) -> int:
    return sum(map(len, texts.values())) + _OVERHEAD * len(texts)
