"""The record of a run's evaluations, which layers and plans may read."""

import json
from typing import Any

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Bools, Floats, Ints
from mlcc_ray.core.evaluated import FAILED, Evaluated, objects
from mlcc_ray.core.population import Population
from mlcc_ray.space.limits import ConstraintSet, Limits

MOST_BYTES = 2**25
"""A run whose evaluations fit in this is recorded whole."""
MOST_TEXT_BYTES = 2**25
"""The room for errors and side outputs. Beyond it, those of the earlier rows are dropped."""
WINDOW = 10_000
"""The rows that a longer run keeps, if they fit."""
MOST_RESIDUAL_BYTES, MOST_RESIDUAL_ROWS = 2**23, 1000
"""A fit keeps the residuals of as many of its latest rows as fit in these limits, or of as many as a model needs."""
_TEXT_OVERHEAD = 120
"""The bytes that a text costs beyond its letters."""
_TYPES = {"ids": np.int64, "status": np.int8, "layers": np.int16, "improved": np.bool_}
_TYPES |= dict.fromkeys(("values", "violations", "seconds"), np.float64)
"""The columns that have one number in a row. The others are the points and the constraints."""
_FIXED_BYTES = sum(np.dtype(kind).itemsize for kind in _TYPES.values())


def fitting_rows(dim: int, constraints: int) -> int:
    return max(16, MOST_BYTES // (8 * (dim + constraints) + _FIXED_BYTES))


class _Column:
    """The filled rows of one of the record's arrays, read-only."""

    def __set_name__(self, _: type, name: str) -> None:
        self.name = name

    def __get__(self, record: "Record", _: type) -> Any:
        rows = record.arrays[self.name][: record.size]
        rows.flags.writeable = False
        return rows


class Record(Stateful):
    """Evaluations in the order in which they entered the run, one a row.

    It holds a whole run if that fits in 32 MiB, and otherwise up to 10,000 rows. When it is full and nobody reads it,
    it keeps what it has. Otherwise it drops the older half, except for the rows that improved on the best. So find a
    row again by its id, not by its place.
    """

    # Rows are only ever appended. Any other change replaces `arrays` and `texts`, so a shallow copy stays as it
    # was, and whoever follows the record can tell such a change by the identity of `arrays`.
    _stored = "arrays texts texts_dropped"
    rebuilt = (
        "dim",
        "limits",
        "read",
        "expected",
        "known",
        "capacity",
        "size",
        "text_bytes",
        "is_fit",
        "objective_count",
    )

    ids = _Column()
    """(n,) the number under which each point was handed out; negative for one that the user brought."""
    points = _Column()
    """(n, D) the points as they were evaluated: with all variables, whole integers and one option of each choice."""
    values = _Column()
    """(n,) the objective's own values; infinity for a failed point."""
    violations = _Column()
    """(n,) 0 for a feasible point; infinity for a failed one under constraints."""
    constraints = _Column()
    """(n, m) each constraint's own value, which is met between ``limits.lower`` and ``limits.upper``."""
    status = _Column()
    """(n,) 0 if the point has a value, 1 if it failed, and 2 if the user brought it."""
    layers = _Column()
    """(n,) the index of the layer that proposed the point, or -1."""
    improved = _Column()
    """(n,) whether the point was the best so far when its batch had entered."""
    objectives = _Column()
    """(n, k) only if there are several, all minimised. ``values`` is then the first, or the search's weighted sum."""
    residuals = _Column()
    """(n,) only in a fit: an array of residuals for each of the latest rows that has a value, and otherwise None."""

    def __init__(
        self,
        dim: int,
        expected: int,
        limits: Limits,
        read: bool,
        known: int = 0,
        is_fit: bool = False,
        objectives: int = 0,
    ) -> None:
        self.is_fit, self.objective_count = is_fit, objectives
        self.dim, self.expected, self.limits, self.read, self.known = dim, expected, limits, read, known
        self.size, self.capacity = 0, self._capacity(0)
        self.arrays = self._blank(0)
        self.texts: dict[int, str] = {}
        """The JSON of the error and the side outputs of each row that has any, by its id."""
        self.text_bytes, self.texts_dropped = 0, False

    def __len__(self) -> int:
        return self.size

    def add(self, evaluated: Evaluated, scored: Population, improved: int | None, unusual: bool) -> None:
        """Append rows. ``improved`` is the one that is a new best, and ``unusual`` says that any failed or is known."""
        if scored.constraints is not None and scored.constraints.shape[1] > self.arrays["constraints"].shape[1]:
            self._rearrange(scored.constraints.shape[1])
        if self.read and self.size and self.size + len(scored.values) > self.capacity:
            self._rearrange(self.arrays["constraints"].shape[1], thin=True)
        if (count := min(len(scored.values), self.capacity - self.size)) <= 0:
            return
        if count < len(scored.values):
            evaluated, scored = evaluated[:count], scored.subset(np.arange(count))
        arrays, new = self.arrays, slice(self.size, self.size + count)
        arrays["ids"][new], arrays["points"][new], arrays["values"][new] = evaluated.ids, scored.points, scored.values
        arrays["layers"][new], arrays["seconds"][new] = evaluated.layers, evaluated.seconds
        if unusual:
            arrays["status"][new] = evaluated.status
        if scored.violations is not None:
            arrays["violations"][new], arrays["constraints"][new] = scored.violations, scored.constraints
        if scored.objectives is not None:
            arrays["objectives"][new] = scored.objectives
        if improved is not None and improved < count:
            arrays["improved"][self.size + improved] = True
        self.size += count
        if evaluated.residuals is not None:
            arrays["residuals"][new] = np.where(scored.values < np.inf, evaluated.residuals[:count], None)
            self._drop_old_residuals(new.start)
        if evaluated.errors is not None or evaluated.outputs is not None:
            self._add_texts(evaluated)

    def rows_with_residuals(self) -> Ints:
        first = max(0, self.size - self._residual_rows(1))
        return first + np.flatnonzero([own is not None for own in self.arrays["residuals"][first : self.size]])

    def _residual_rows(self, length: int) -> int:
        return max(min(MOST_RESIDUAL_BYTES // (8 * length), MOST_RESIDUAL_ROWS), 3 * self.dim + 8)

    def _drop_old_residuals(self, first_new: int) -> None:
        """Unlike every other change, this one is made in place. A record that follows this one does the same."""
        column = self.arrays["residuals"]
        if (latest := next((own for own in column[first_new : self.size] if own is not None), None)) is not None:
            column[: max(0, self.size - self._residual_rows(len(latest)))] = None

    def evaluated(self, sign: Any, constraint_set: ConstraintSet | None) -> Evaluated:
        """All rows in the order of their ids, with the user's sign on the values, or signs on the objectives."""
        rows = self.ids.argsort()
        objectives = sign * self.objectives[rows] if self.objective_count else None
        values = sign * self.values[rows] if objectives is None else objectives[:, 0].copy()
        ids, seconds = self.ids[rows], self.arrays["seconds"][rows]
        evaluated = Evaluated(ids, values, seconds, points=self.points[rows], layers=self.layers[rows].astype(np.int64))
        evaluated.objectives = objectives
        if constraint_set is not None:
            evaluated.constraint_set = constraint_set.first(self.constraints.shape[1])
            evaluated.constraints = self.constraints[rows]
        if self.is_fit:
            evaluated.residuals = self.residuals[rows]
        if self.texts:
            pairs = [json.loads(self.texts.get(number, "[null, null]")) for number in ids.tolist()]
            evaluated.errors, evaluated.outputs = (objects([pair[side] for pair in pairs]) for side in (0, 1))
        return evaluated

    def judge_again(self, kept: Bools) -> None:
        """Keep only these rows, and measure their violations by the limits as they are now."""
        rows = {name: column[kept] for name, column in self.rows_from(0).items()}
        if rows["constraints"].shape[1]:
            rows["violations"] = np.where(rows["values"] < np.inf, self.limits.measure(rows["constraints"])[0], np.inf)
        self.update(0, self.capacity, rows)
        self._keep_texts(self.ids.tolist() if self.texts else [])

    def replace_values(self, values: Floats) -> None:
        column = self.arrays["values"].copy()
        column[: self.size] = values
        self.arrays = self.arrays | {"values": column}

    def fail_all(self) -> None:
        """Take back every value."""
        rows = self.rows_from(0)
        rows["values"][:], rows["residuals"][:] = np.inf, None
        rows["status"][rows["ids"] >= 0] = FAILED
        self.update(0, self.capacity, rows)

    def _capacity(self, width: int) -> int:
        fitting = fitting_rows(self.dim, width + self.objective_count)
        return self.expected if self.expected <= fitting else min(fitting, WINDOW + 2 * self.known)

    def _blank(self, width: int) -> dict[str, Any]:
        wide = {"points": np.empty((self.capacity, self.dim)), "constraints": np.zeros((self.capacity, width))}
        if self.objective_count:
            wide["objectives"] = np.empty((self.capacity, self.objective_count))
        residuals = {"residuals": np.empty(self.capacity, object)} if self.is_fit else {}
        return {**wide, **residuals} | {name: np.zeros(self.capacity, kind) for name, kind in _TYPES.items()}

    def _rearrange(self, width: int, thin: bool = False) -> None:
        """Move the rows into new arrays for ``width`` constraints. If ``thin``, or for lack of room, drop some."""
        old, improved, self.capacity = self.arrays, self.improved, self._capacity(width)
        first, last, best = 0, min(self.size, self.capacity), np.empty(0, np.int64)
        if thin or (self.read and self.size > self.capacity):
            first, last = max(0, self.size - self.capacity // 2), self.size
            best = np.flatnonzero(improved[:first])[-(self.capacity // 8) :]
        self.arrays, self.size = self._blank(width), len(best) + last - first
        for name, column in old.items():
            new = self.arrays[name][:, : column.shape[1]] if column.ndim > 1 else self.arrays[name]
            new[: len(best)], new[len(best) : self.size] = column[best], column[first:last]
        self.arrays["constraints"][: self.size][self.values == np.inf, old["constraints"].shape[1] :] = np.nan
        self._keep_texts(self.ids.tolist() if self.texts else [])

    def _add_texts(self, evaluated: Evaluated) -> None:
        columns = ([None] * len(evaluated) if own is None else own for own in (evaluated.errors, evaluated.outputs))
        for number, *pair in zip(evaluated.ids.tolist(), *columns, strict=True):
            if any(pair):
                self.texts[number] = text = json.dumps(pair)
                self.text_bytes += len(text) + _TEXT_OVERHEAD
        while self.text_bytes > MOST_TEXT_BYTES:
            self._keep_texts(list(self.texts)[(len(self.texts) + 1) // 2 :])
            self.texts_dropped = True

    def _keep_texts(self, ids: list[int]) -> None:
        self.texts = {number: self.texts[number] for number in ids if number in self.texts}
        self.text_bytes = sum(map(len, self.texts.values())) + _TEXT_OVERHEAD * len(self.texts)

    def rows_from(self, first: int) -> dict[str, Any]:
        return {name: column[first : self.size].copy() for name, column in self.arrays.items()}

    def update(self, first: int, capacity: int, rows: dict[str, Any]) -> None:
        """Replace the rows from ``first`` on."""
        self.size = first + len(rows["ids"])
        if not first:
            self.capacity, self.is_fit = max(capacity, self.size), "residuals" in rows
            self.objective_count = rows["objectives"].shape[1] if "objectives" in rows else 0
            self.arrays = self._blank(rows["constraints"].shape[1])
        for name, column in self.arrays.items():
            column[first : self.size] = rows[name]
        if self.is_fit:
            self._drop_old_residuals(first)

    def get_state(self) -> dict[str, Any]:
        lines = "\n".join(f"{number} {text}" for number, text in self.texts.items())  # A dict is far slower to save.
        arrays = self.rows_from(0)
        if self.is_fit:
            arrays["residuals"] = {row: arrays["residuals"][row] for row in self.rows_with_residuals().tolist()}
        return super().get_state() | {"arrays": arrays, "texts": lines}

    def set_state(self, state: dict[str, Any]) -> None:
        pairs = (line.split(" ", 1) for line in state["texts"].splitlines())
        super().set_state(state | {"texts": {int(number): text for number, text in pairs}})
        arrays = dict(state["arrays"])
        if self.is_fit:
            arrays["residuals"] = np.fromiter(map(arrays["residuals"].get, range(len(arrays["ids"]))), object)
        self.update(0, self._capacity(arrays["constraints"].shape[1]), arrays)
        self._keep_texts(list(self.texts))
