"""A generation's arrays in memory that a coordinator shares with its layers on the same machine.

The memory has no name, so it is freed with the last process that holds it. The two sides take turns, and a short
message on their socket says how many rows of each array are in use. All other data follows it as a pickle.
"""

import mmap
import os
import pickle
import struct
import tempfile
from typing import IO, Any, NamedTuple

import numpy as np

from mlcc_ray._support.types import Bools, Floats, Ints
from mlcc_ray.core.layer import Feedback, View
from mlcc_ray.runtime.shipping import pack

ROWS_PER_MEMBER = 4
"""A layer may make several trials for one member. Rows that are never used take no memory."""
_REQUEST = struct.Struct("xd7q")
_ANSWER = struct.Struct("xq")
_NO_EXTRAS = (None,) * 11


class _LayerArrays(NamedTuple):
    """The arrays that belong to one layer."""

    targets: Ints
    trials: Floats
    feedback_targets: Ints
    values: Floats
    accepted: Bools
    gains: Floats


def nameless_file() -> IO[bytes]:
    return open(os.memfd_create("mlcc_ray"), "r+b", 0) if hasattr(os, "memfd_create") else tempfile.TemporaryFile()


def is_in_shared_memory(message: bytes) -> bool:
    """Whether a message refers to the shared arrays. No pickle begins with a zero."""
    return not message[0]


class SharedArrays:
    def __init__(self, file: IO[bytes], layers: int) -> None:
        self.file, self.layers = file, layers
        self.rows = self.dim = 0

    def write_common(self, view: View, feedback: Feedback | None) -> None:
        """Write the data that all layers get. Its part of the feedback is equal for all, so pass any layer's."""
        size, dim = view.population.shape
        if ROWS_PER_MEMBER * size > self.rows or dim != self.dim:
            self._arrange(ROWS_PER_MEMBER * size, dim)
        self.population[:size], self.values[:size] = view.population, view.values
        self.order[:size], self.ranks[:size] = view.order, view.ranks
        if feedback is not None and (k := len(feedback.replaced)):
            self.replaced[:k], self.parents[:k], self.winners[:k] = (
                feedback.replaced,
                feedback.parents,
                feedback.winners,
            )
            self.winner_values[:k], self.improvements[:k] = feedback.winner_values, feedback.improvements

    def request(self, layer: int, feedback: Feedback | None, view: View, targets: Ints, news: Any) -> bytes | None:
        """Write one layer's data and return the message that announces it, or None if the data does not fit."""
        own, count, n, k = self.per_layer[layer], len(targets), -1, 0
        extras: tuple[Any, ...] = (None,) * 6
        if feedback is not None:
            n, k = len(feedback.targets), len(feedback.replaced)
            extras = feedback.survivors, feedback.points, feedback.objectives, feedback.constraints
            extras += feedback.origins, feedback.moved
        if count > self.rows or n > self.rows:
            return None
        own.targets[:count] = targets
        if feedback is not None:
            own.feedback_targets[:n], own.values[:n] = feedback.targets, feedback.values
            own.accepted[:n], own.gains[:n] = feedback.accepted, feedback.gains
        message = _REQUEST.pack(view.progress, view.generation, self.rows, self.dim, len(view.order), count, n, k)
        extras += view.elite, view.elite_values, view.awaited, view.pending, news
        for extra in extras:
            if extra is not None:
                return message + pack(extras)
        return message

    def read(self, layer: int, message: bytes) -> tuple[Feedback | None, View, Ints, Any]:
        """Return the arguments of `request`. Only the population is not copied, just as for an inline layer."""
        progress, generation, rows, dim, size, count, n, k = _REQUEST.unpack_from(message)
        if rows != self.rows or dim != self.dim:
            self._arrange(rows, dim)
        extras = _NO_EXTRAS if len(message) == _REQUEST.size else pickle.loads(message[_REQUEST.size :])
        own, feedback = self.per_layer[layer], None
        if n >= 0:
            feedback = Feedback(
                own.feedback_targets[:n].copy(),
                own.values[:n].copy(),
                own.accepted[:n].copy(),
                own.gains[:n].copy(),
                self.replaced[:k].copy(),
                self.parents[:k].copy(),
                self.winners[:k].copy(),
                self.winner_values[:k].copy(),
                self.improvements[:k].copy(),
                *extras[:6],
            )
        values, order, ranks = self.values[:size].copy(), self.order[:size].copy(), self.ranks[:size].copy()
        view = View(self.population[:size], values, order, ranks, generation, progress)
        view.elite, view.elite_values, view.awaited, view.pending, news = extras[6:]
        return feedback, view, own.targets[:count].copy(), news

    def answer(self, layer: int, trials: Any) -> bytes | None:
        """Write a layer's trials, and return the message that says so; None for any other kind of proposal."""
        if type(trials) is not np.ndarray or len(trials) > self.rows or not trials.flags.c_contiguous:
            return None
        self.per_layer[layer].trials[: len(trials)] = trials
        return _ANSWER.pack(len(trials))

    def trials(self, layer: int, message: bytes) -> Floats:
        return self.per_layer[layer].trials[: _ANSWER.unpack(message)[0]].copy()

    def _arrange(self, rows: int, dim: int) -> None:
        """Lay the arrays out anew. Both sides come to the same layout."""
        self.rows, self.dim = rows, dim
        size = 8 * rows * (3 * dim + 6 + self.layers * (dim + 5))
        if size > os.fstat(self.file.fileno()).st_size:
            self.file.truncate(size)
        memory, used = mmap.mmap(self.file.fileno(), size), 0

        def take(kind: type, *width: int) -> Any:
            nonlocal used
            start, used = used, used + 8 * rows * max(width, default=1)
            return np.ndarray((rows, *width), kind, memory, start)

        self.population, self.parents, self.winners = (take(float, dim) for _ in range(3))
        self.values, self.winner_values, self.improvements = (take(float) for _ in range(3))
        self.order, self.ranks, self.replaced = (take(np.int64) for _ in range(3))
        self.per_layer = [
            _LayerArrays(take(np.int64), take(float, dim), take(np.int64), take(float), take(bool), take(float))
            for _ in range(self.layers)
        ]
