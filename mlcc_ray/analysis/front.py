"""A front as a table, and picking a row from it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from mlcc_ray._support.checks import nearest, real_number
from mlcc_ray._support.types import Floats
from mlcc_ray.core import pareto
from mlcc_ray.core.evaluated import Evaluated
from mlcc_ray.core.snapshot import About
from mlcc_ray.storage.table import about_table, described, numbers, objectives_of, own_column, to_table


def signs_of(about: About) -> Floats:
    return np.array([1.0 if direction == "min" else -1.0 for direction in about["objectives"].values()])


def front_table(about: About, rows: Evaluated) -> pa.Table:
    """The front of a snapshot. One of an earlier moment of the run does not say which rows those are."""
    if about["front_ids"] is None:
        rows = rows[~rows.failed]
        feasible = (
            numbers(to_table(about, rows), own_column(about, "violation")) <= 0 if about["constraints"] else slice(None)
        )
        rows = rows[feasible]
        rows = rows[pareto.is_nondominated(rows.objectives * signs_of(about))] if len(rows) else rows
    else:
        rows = rows[np.isin(rows.ids, about["front_ids"])]
    rows = rows[np.lexsort((rows.objectives * signs_of(about)).T[::-1])] if len(rows) else rows
    table: pa.Table = described(to_table(about, rows), about)
    return table


def pick(front: pa.Table, limits: Mapping[str, Any]) -> dict[str, Any]:
    row: dict[str, Any] = front.slice(picked_row(front, limits), 1).to_pylist()[0]
    return row


def picked_row(front: pa.Table, limits: Mapping[str, Any]) -> int:
    """The best compromise among the rows of ``front`` whose columns lie within ``limits``."""
    if not len(front):
        raise ValueError("The front is empty, as no evaluation was feasible. result.x violates the constraints least.")
    about: Any = about_table(front.schema)
    among = np.ones(len(front), bool)
    for name, pair in limits.items():
        low, high = _checked(front, name, pair)
        column = numbers(front, name)
        if not (within := among & (low <= column) & (column <= high)).any():
            span = f"{np.fmin.reduce(column[among]):.6g} to {np.fmax.reduce(column[among]):.6g}"
            rows = "On the front" if among.all() else "Within the other limits"
            raise ValueError(f"No design has {name} within {pair}. {rows}, it runs from {span}. Widen a limit.")
        among = within
    return pareto.compromise(objectives_of(about, front) * signs_of(about), among)


def _checked(front: pa.Table, name: str, pair: Any) -> tuple[float, float]:
    names = [
        field.name for field in front.schema if pa.types.is_floating(field.type) or pa.types.is_integer(field.type)
    ]
    if name not in names:
        raise ValueError(f"{name!r} is no column of numbers.{nearest(name, names)} Choose from: {', '.join(names)}.")
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise TypeError(f"{name}={pair!r} is not a pair of limits. Write (low, high), with None for an open end.")
    low, high = (
        default if end is None else real_number(name, end) for end, default in zip(pair, (-np.inf, np.inf), strict=True)
    )
    return low, high
