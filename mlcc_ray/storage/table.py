"""Evaluations as a table, which ``result.evaluations`` and a log share. These are its columns.

``id``
    Counts from 0 in the order in which points were handed out. Empty for a known row.
One per parameter
    Its value; ``x0``, ``x1`` and so on without names. A choice's options are text unless all are numbers or all flags.
    Empty where the parameter is inactive.
``value``, ``status``
    What the objective returned, or empty if the point failed; and "ok", "failed" or "known".
    With several objectives, each has a column of its own name in place of ``value``. If that is one of the names
    below, such as "error", the column below becomes ``evaluation.error``.
``layer``
    The layer that proposed the point. Empty in a first population.
``seconds``
    The time of the call, which a vectorised call's points share equally. In an ``Optimizer``, the time since ``ask``
    or ``suggest``.
``error``
    What the call raised, or the end of a program's error output.
``violation``
    Under constraints, by how much they are missed in all. 0 means feasible.
``g0``, ``g1``, ...
    The values of ``constraints=``, or of the ``violations`` that were told.
``constraints[NAME]``, ``equalities[NAME]``
    Those that the objective returned, by key or position.
``residuals``
    In a fit with up to 500 residuals, their list. A log has it for every row, and a result for its latest rows.
One per side output
    Flags, numbers, lists of numbers or text; anything else as JSON. Beyond 200 names they share ``more_outputs``.

A parameter whose name the table needs, such as "layer", becomes ``parameter.layer``, and such a side output
``output.layer``.
"""

import json
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from mlcc_ray._support.types import Floats
from mlcc_ray.core.evaluated import FAILED, KNOWN, NO_LAYER, OK, Evaluated, objects
from mlcc_ray.core.snapshot import About
from mlcc_ray.space.limits import ConstraintSet, misses, stated_limits
from mlcc_ray.space.names import Parameters
from mlcc_ray.space.parameters import Choice, Real

OWN = ("id", "value", "status", "layer", "seconds", "error", "violation")
CONSTRAINT = re.compile(r"g(\d+)|(constraints|equalities)\[(.*)\]", re.DOTALL)
MOST_OUTPUTS = 200
"""Side outputs with a column of their own. Any others share ``more_outputs``, as JSON."""
MOST_RESIDUALS = 500
NUMBERS = pa.list_(pa.float64())
_KEY = b"mlcc_ray"
_STATUS = {OK: "ok", FAILED: "failed", KNOWN: "known"}


def parameter_columns(about: About) -> list[str]:
    """The name of each parameter's column, which is its own unless the table needs that."""
    names = [fields["name"] for fields in about["parameters"]]
    taken = {*OWN, *about.get("objectives", ())}
    return [
        _apart(name, "parameter.", names) if name in taken or _is_returned(name) else _clean(name) for name in names
    ]


def value_columns(about: About) -> list[str]:
    return list(about.get("objectives", ["value"]))


def own_column(about: About, name: str) -> str:
    """One of `OWN`, unless an objective has that name."""
    return f"evaluation.{name}" if name in about.get("objectives", ()) else name


def constraint_columns(about: About) -> list[str]:
    taken = [*parameter_columns(about), *value_columns(about)]
    names = (_clean(one["name"]) for one in about["constraints"])
    return [_apart(name, "constraint.", taken) if name in taken else name for name in names]


def limits_of(about: About, which: str) -> tuple[Floats, Floats]:
    return stated_limits(about["constraints"], which)


def stated_constraints(about: About) -> ConstraintSet:
    lower, upper = limits_of(about, "stated")
    return ConstraintSet(
        tuple(one["name"] for one in about["constraints"]), tuple(lower.tolist()), tuple(upper.tolist())
    )


def to_table(about: About, rows: Evaluated, earlier: Sequence[str] = ()) -> pa.Table:
    """``earlier`` names the columns of a log that these rows are to join."""
    parameters, ids = Parameters.from_description(about["parameters"]), rows.ids
    columns = {"id": pa.array(ids + about.get("first_id", 0), mask=ids < 0)}
    entries = parameters.from_search(rows.points)
    inactive = ~parameters.conditions.active(entries)
    for j, (name, kind) in enumerate(zip(parameter_columns(about), parameters.kinds.values(), strict=True)):
        own = pa.array(entries[:, j].astype(float if isinstance(kind, Real) else np.int64), mask=inactive[:, j])
        columns[name] = _column(kind.options).take(own) if isinstance(kind, Choice) else own
    for j, name in enumerate(value_columns(about)):
        columns[name] = pa.array(rows.values if rows.objectives is None else rows.objectives[:, j], mask=rows.failed)
    details = {
        "status": pa.array([_STATUS[code] for code in sorted(_STATUS)]).take(rows.status),
        "layer": pa.array(map(_clean, about["layers"]), pa.string()).take(pa.array(rows.layers, mask=rows.layers < 0)),
        "seconds": pa.array(rows.seconds, from_pandas=True),
        "error": _column(pa.nulls(len(ids)) if rows.errors is None else list(rows.errors)).cast(pa.string()),
    }
    columns |= {own_column(about, name): column for name, column in (details | _constraints(about, rows)).items()}
    if "fit" in about:
        own = [None] * len(ids) if rows.residuals is None else rows.residuals
        columns["residuals"] = pa.array(
            [r if r is not None and len(r) <= MOST_RESIDUALS else None for r in own], NUMBERS
        )
    outputs = [] if rows.outputs is None else [own or {} for own in rows.outputs]
    return pa.table(columns | _outputs(outputs, columns, earlier))


def from_table(about: About, table: pa.Table) -> Evaluated:
    """Undo `to_table`. The layers are not read back, and known rows all get a negative id."""
    table = table.take(np.argsort(table["id"].fill_null(-1).to_numpy(), kind="stable"))
    ids = table["id"].fill_null(-1).to_numpy() - about.get("first_id", 0)
    values, seconds = (numbers(table, name) for name in (value_columns(about)[0], own_column(about, "seconds")))
    rows = Evaluated(ids, values, seconds, layers=np.full(len(ids), NO_LAYER))
    rows.objectives = objectives_of(about, table) if "objectives" in about else None
    rows.points = Parameters.from_description(about["parameters"]).to_search(entries_of(about, table))
    rows.errors, rows.outputs = (
        objects(table[own_column(about, "error")].to_pylist()),
        objects(outputs_of(about, table)),
    )
    if "fit" in about:
        rows.residuals = residuals_of(table["residuals"].to_pylist())
    if about["constraints"]:
        rows.constraint_set, rows.constraints = stated_constraints(about), constraints_of(about, table)
    return rows


def residuals_of(cells: list[Any]) -> Any:
    """The column ``residuals`` as `Evaluated` has it."""
    return objects(
        [np.array(cell, float).ravel() if isinstance(cell, list | tuple | np.ndarray) else None for cell in cells]
    )


def _constraints(about: About, rows: Evaluated) -> dict[str, pa.Array]:
    if rows.constraints is None:
        return {}
    stated = stated_constraints(about)
    values = stated.filled(rows.constraints_as(stated), rows.failed)
    if np.isnan(values).all():
        return {}
    columns = {"violation": pa.array(misses(values, *limits_of(about, "met")).sum(axis=1), mask=rows.failed)}
    return columns | {
        name: pa.array(values[:, j], from_pandas=True) for j, name in enumerate(constraint_columns(about))
    }


def _outputs(outputs: list[dict[str, Any]], taken: Iterable[str], earlier: Sequence[str]) -> dict[str, pa.Array]:
    taken, columns, others = {*taken, *OWN}, dict[str, pa.Array](), []
    room = MOST_OUTPUTS - len(set(earlier) - taken)
    for key in dict.fromkeys(key for own in outputs for key in own):
        name = _clean(key)
        if name in taken or name in columns or name == "more_outputs" or CONSTRAINT.fullmatch(name) or not name:
            name = _apart(name, "output.", {*taken, *columns})
        if name in earlier or (room := room - 1) >= 0:
            columns[name] = _column([own.get(key) for own in outputs])
        else:
            others.append(key)
    if rest := set(others):
        columns["more_outputs"] = _column([{k: own[k] for k in own if k in rest} or None for own in outputs])
    return columns


def _column(values: Any) -> pa.Array:
    """Flags, numbers, lists of numbers or text, if all values are such. Otherwise each as text, in JSON."""
    if isinstance(values, pa.Array):
        return values
    kinds = {type(value) for value in values} - {type(None)}
    try:
        if kinds <= {int} or kinds == {bool}:
            return pa.array(values)
        if kinds <= {int, float}:
            return pa.array([None if value is None else float(value) for value in values])
        if kinds == {list} and all(type(item) in (int, float) for value in values for item in value or ()):
            return pa.array([value and [*map(float, value)] for value in values], NUMBERS)
    except OverflowError:
        pass
    return pa.array(map(_text, values), pa.string())


def _text(value: Any) -> str | None:
    return None if value is None else _clean(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))


def _clean(text: str) -> str:
    """Text that UTF-8 can hold, which a file name that was read as bytes need not be."""
    return text.encode("utf-8", "backslashreplace").decode()


def _is_returned(name: str) -> bool:
    return name.startswith(("constraints[", "equalities["))


def _apart(name: str, prefix: str, taken: Any) -> str:
    name = prefix + name
    return _apart(name, prefix, taken) if name in taken else name


def widest(old: pa.Schema, new: pa.Schema) -> pa.Schema:
    """The columns of both, each of a type that holds the values of either."""
    types = {field.name: field.type for field in old}
    for field in new:
        both = {types.get(field.name, field.type), field.type} - {pa.null()}
        numbers = both == {pa.int64(), pa.float64()}
        types[field.name] = pa.float64() if numbers else pa.string() if len(both) > 1 else next(iter(both), pa.null())
    return pa.schema(types)


def conformed(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """``table`` with the columns of a `widest` schema."""
    columns, names = [], set(table.column_names)
    for field in schema:
        column = table[field.name] if field.name in names else pa.nulls(len(table), field.type)
        if column.type != field.type and field.type == pa.string():
            column = pa.array(map(_text, column.to_pylist()), pa.string())
        columns.append(column.cast(field.type, safe=False))
    return pa.table(columns, schema=schema)


def described(table: Any, about: About) -> Any:
    """A table or a schema that carries ``about``."""
    about = {key: about[key] for key in about if key != "front_ids"}
    metadata = {_KEY: json.dumps(about), b"left_out": str(about.get("left_out", 0))}
    return table.with_metadata(metadata) if isinstance(table, pa.Schema) else table.replace_schema_metadata(metadata)


def about_table(schema: pa.Schema) -> About | None:
    text = (schema.metadata or {}).get(_KEY)
    return None if text is None else json.loads(text)


def numbers(table: pa.Table, name: str) -> Floats:
    """A column as floats, with NaN for an empty cell, and all NaN if there is no such column."""
    if name not in table.column_names:
        return np.full(len(table), np.nan)
    return np.array(table[name].cast(pa.float64(), safe=False).to_numpy(), float)


def entries_of(about: About, table: pa.Table) -> Floats:
    """The points of a table that `to_table` made, one a row, as in ``result.x`` but NaN if inactive."""
    entries = np.empty((len(table), len(about["parameters"])))
    for j, (name, fields) in enumerate(zip(parameter_columns(about), about["parameters"], strict=True)):
        if fields["kind"] == "choice":
            places = {cell: k for k, cell in enumerate(_column([o["value"] for o in fields["options"]]).to_pylist())}
            entries[:, j] = [places.get(cell, np.nan) for cell in table[name].to_pylist()]
        else:
            entries[:, j] = numbers(table, name)
    return entries


def objectives_of(about: About, table: pa.Table) -> Floats:
    return np.column_stack([numbers(table, name) for name in value_columns(about)])


def constraints_of(about: About, table: pa.Table) -> Floats:
    columns = [numbers(table, name) for name in constraint_columns(about)]
    return np.column_stack(columns) if columns else np.empty((len(table), 0))


def outputs_of(about: About, table: pa.Table) -> list[dict[str, Any]]:
    """Each row's side outputs, by the keys that the objective gave them."""
    taken = {*OWN, *value_columns(about), *(own_column(about, name) for name in OWN), *parameter_columns(about)}
    taken |= {*constraint_columns(about), *["residuals"] * ("fit" in about)}
    names = [name for name in table.column_names if name not in taken]
    rows = table.select(names).to_pylist() if names else [{} for _ in range(len(table))]
    for row in rows:
        row |= json.loads(row.pop("more_outputs", None) or "{}")
    return [{output_key(name, taken): cell for name, cell in row.items() if cell is not None} for row in rows]


def output_key(name: str, taken: Any) -> str:
    key = name.removeprefix("output.")
    return key if key in taken or CONSTRAINT.fullmatch(key) else name
