"""``known=`` takes a table of evaluations that are already paid for, and starts the search from them.

It needs a column for each parameter that is not fixed, and ``value``, in any letter case. The cell of an inactive
parameter is ignored, and a column that would have no other may be missing. An empty value is a point that failed.
A fit also reads a column of lists, ``residuals``, which can replace ``value``.
With ``objectives``, each has a column in place of ``value``, and a row that lacks one has failed. A single objective's
column may also be called ``value``.
Files are read as ``report`` reads tables, with semicolons, decimal commas or a title above the header.
The tables of Optuna, scikit-learn, spotpy, Dakota and Ax are read under their own names for the columns.

The first population is ``x0``, then the best known points, then others from their better half. A checkpoint keeps what
its run knew at the start, and warns if it is resumed with other rows. With several objectives, the points are spread
along the known front, and one of them is evaluated again at the start.

``run`` evaluates the best known point again if it is about to become the answer. The new result replaces the old one.
If they differ by more than rounding or noise explains, or the point is no longer feasible, all known rows are dropped.
No other known point is evaluated again while ``result.evaluations`` has room for it, unless the run is noisy.

- Rows outside the bounds or off a grid, with an option that is not offered, with an empty cell for a returned
  constraint, or that break a constraint with ``keep_feasible`` are left out, with a warning.
  So are those whose column ``state``, ``status`` or ``trial_status`` says that they did not
  finish, and the worse ones if the rows would take over half of that room.
- A run's result or log is refused if that run varied a parameter which this one lacks. So is a table of Optuna,
  scikit-learn or spotpy. The others do not mark their parameters.
- Of a point that occurs twice the first value counts, with a warning if they differ. In a noisy run both count.
- The functions of ``constraints=`` are called for each row, as they may have changed.
- Without the columns of the constraints that the objective returns, the first evaluation raises an error.
"""

import contextlib
import dataclasses
import hashlib
import math
import numbers
import unicodedata
from typing import Any

import numpy as np

from mlcc_ray._support.checks import nearest
from mlcc_ray._support.types import Bools, Floats, Ints
from mlcc_ray._support.warn import warn
from mlcc_ray.core import pareto
from mlcc_ray.core.evaluated import NO_LAYER, Evaluated, objects
from mlcc_ray.core.record import fitting_rows
from mlcc_ray.core.residuals import Fit
from mlcc_ray.core.returned import Collector, check_keys, named_constraints, plain, read_returned
from mlcc_ray.core.settings import Settings
from mlcc_ray.space.limits import ConstraintSet, ConstraintValues, Limits, at_most_zero, union
from mlcc_ray.space.names import Parameters, cells, is_fixed
from mlcc_ray.space.parameters import Choice, Integer, Parameter, Real
from mlcc_ray.storage.other_tools import SCIKIT_LEARN
from mlcc_ray.storage.sources import KnownTable, read_source
from mlcc_ray.storage.table import (
    CONSTRAINT,
    OWN,
    constraint_columns,
    limits_of,
    output_key,
    parameter_columns,
    residuals_of,
)
from mlcc_ray.tables import Kind, column_name

_DIGITS = 1e-14
"""A spreadsheet keeps 15 digits, so a number that is beyond a bound by this share of it is on that bound."""
_FAULTS = {Choice: "is not one of the options", Integer: "is not a whole number within the bounds"}
_STATE_COLUMNS = ("state", "status", "trial_status")
_FAILED = {"fail", "failed", "crashed", "timeout"}
_UNFINISHED = _FAILED | {"pruned", "abandoned", "early_stopped", "running", "waiting", "candidate", "staged"}
"""What other tools call a trial whose value, if it has one, is not final."""


def read_known(given: Any, settings: Settings, constraints: Any) -> tuple[Evaluated | None, str]:
    """The rows that can be used, and a digest of them. A warning tells of any others."""
    described = settings.space.describe()
    parameters = settings.space.parameters or Parameters.from_description(described)
    names = () if settings.objectives is None else settings.objectives.names
    several = names if settings.several else ()
    columns = parameter_columns({"parameters": described, "objectives": several})
    kinds = dict(zip(columns, parameters.kinds.values(), strict=True))
    required = [name for name, kind in kinds.items() if not (is_fixed(kind) or kind.when)]
    required += several if names or settings.fit else ["value"]
    cell_kinds: dict[str, Kind] = dict.fromkeys(["value", *names], "real")
    source = read_source(given, cell_kinds | {name: _cell_kind(kind) for name, kind in kinds.items()}, required)
    source, objectives = _split_objectives(source, names, kinds) if names and source.columns else (source, None)
    source, residuals = (source, None) if settings.fit is None else _split_residuals(source)
    if not source.columns.get("value"):
        return None, ""
    _refuse_further_parameters(source, kinds)
    if source.tool is SCIKIT_LEARN and not (settings.maximize or names):
        warn(f"{source.label} has scikit-learn's scores, where more is better. This run minimises; see maximize=True.")
    source = _spread(source, kinds)
    values = _numbers(source, "value")
    entries = np.column_stack([_entries(source, name, kind) for name, kind in kinds.items()])
    entries = parameters.settled(entries)
    unfinished = _unfinished(source, kinds, np.isfinite(values) | np.isnan(entries).any(axis=1))
    faults = dict(unfinished)
    for (name, kind), own in zip(kinds.items(), entries.T, strict=True):
        fault = _FAULTS.get(type(kind), "is outside the bounds" + " or off the grid" * bool(getattr(kind, "step", 0)))
        for row in np.flatnonzero(np.isnan(own)).tolist():
            cell = source.columns[name][row] if name in source.columns else None
            if (cell is None or cell != cell) and not isinstance(kind, Choice) and row not in unfinished:
                raise ValueError(f"{source.place(row)}: {name} is empty. Fill the cell, or remove the row.")
            faults.setdefault(row, f"{name}={cell!r} {fault}")
    for row in range(len(values)) if constraints and constraints.kept else ():
        if row not in faults and (broken := constraints.broken(entries[row])):
            faults[row] = f"{broken}, and has keep_feasible=True"
    constraint_values = _constraints(source, kinds, entries, np.isfinite(values), constraints, faults)
    rows = [row for row in range(len(values)) if row not in faults]
    if faults:
        first = f"{source.place(min(faults))}: {faults[min(faults)]}"
        if not rows:
            raise ValueError(f"No row of known can be used. {first}. Check its columns and units, or leave it out.")
        warn(f"{len(faults):,} of {len(values):,} known rows are left out. The first is {first}.")
    points = parameters.to_search(entries[rows]) + 0.0
    results = values if objectives is None else objectives
    digest = hashlib.sha256(points.tobytes() + np.nan_to_num(results[rows]).tobytes()).hexdigest()[:16]
    collector = Collector()
    for row in rows:
        collector.add(values[row], constraint_values[row])
    known = collector.evaluated(np.arange(len(rows)), _recorded(source, "seconds", rows, _is_number, np.nan))
    known.points, known.layers = settings.space.canonical(points), np.full(len(rows), NO_LAYER)
    known.objectives = None if objectives is None else objectives[rows]
    known.residuals = None if residuals is None else residuals[rows]
    known.errors = objects(_recorded(source, "error", rows, lambda cell: isinstance(cell, str), None))
    others = {
        output_key(name, {*kinds, *OWN, *names}): own
        for name, own in source.columns.items()
        if not _is_read(name, kinds)
    }
    known.outputs = objects(
        [{key: plain(own[row]) for key, own in others.items() if own[row] is not None} for row in rows]
    )
    known = _fitting(known if settings.noisy else _each_once(known), settings)
    known.ids = np.arange(-len(known), 0)
    return known, digest


def _split_objectives(
    source: KnownTable, names: tuple[str, ...], kinds: dict[str, Parameter]
) -> tuple[KnownTable, Floats | None]:
    """The table as an ordinary run has it, with the first objective as its ``value``, and the objectives if several."""
    columns, earlier = dict(source.columns), (source.about or {}).get("objectives", ())
    if len(names) == 1:
        is_other = names[0] in kinds or (names[0] in OWN and names[0] not in earlier and "value" in columns)
        if is_other or names[0] not in columns:
            if "value" in columns:
                return source, None
            hint = nearest(names[0], columns.keys() - kinds.keys(), " Is it {!r}?")
            raise ValueError(f"{source.label} has no column of values.{hint} Call it {names[0]!r} or 'value'.")
    table = np.column_stack([_numbers(source, name) for name in names])
    table[~np.isfinite(table).all(axis=1)] = np.nan
    columns = {name: own for name, own in columns.items() if name not in names}
    for name in (name for name in OWN if name in columns and name in ("value", *earlier)):
        columns[f"output.{name}"] = columns.pop(name)
    for name in (name for name in earlier if f"evaluation.{name}" in columns):
        columns[name] = columns.pop(f"evaluation.{name}")
    return source._replace(columns=columns | {"value": table[:, 0].tolist()}), table if len(names) > 1 else None


def _split_residuals(source: KnownTable) -> tuple[KnownTable, Any]:
    """The table of a fit without its residuals, and those. Their sums of squares stand in for a missing ``value``."""
    columns = dict(source.columns)
    residuals = residuals_of(columns.pop("residuals", []))
    if source.columns and "value" not in columns:
        if residuals is None:
            raise ValueError(
                f"{source.label} needs a column 'value' with the sums of squares, or lists of 'residuals'."
            )
        columns["value"] = [None if own is None else Fit().split(own)[1] for own in residuals]
    return source._replace(columns=columns), residuals


def _refuse_further_parameters(source: KnownTable, kinds: dict[str, Parameter]) -> None:
    """The values of a run that varied another parameter are not those of this run's points."""
    ours = set(map(column_name, kinds))
    theirs = [name for name in source.columns if source.tool and source.tool.marks_as_parameter(name)]
    for name in theirs if source.about is None else parameter_columns(source.about):
        if column_name(name) not in ours and len(set(map(repr, source.columns.get(name, ())))) > 1:
            raise ValueError(
                f"{source.label} stems from a run that varied {name!r}, which this run lacks. Add that parameter, "
                "or pass only the rows that have its present value."
            )


def _unfinished(source: KnownTable, kinds: dict[str, Parameter], is_no_failure: Bools) -> dict[int, str]:
    """The rows that their table disowns. In a run's own table, such columns are side outputs.

    A failed trial stays as a failed point, unless it has a value or lacks a parameter, as ``is_no_failure`` says.
    """
    names = [name for name in source.columns if name not in kinds and column_name(name) in _STATE_COLUMNS]
    return {
        row: f"{name} is {cell}"
        for name in (names if source.about is None else ())
        for row, cell in enumerate(source.columns[name])
        if str(getattr(cell, "name", cell)).casefold() in (_UNFINISHED if is_no_failure[row] else _UNFINISHED - _FAILED)
    }


def _recorded(source: KnownTable, name: str, rows: list[int], is_usable: Any, default: Any) -> list[Any]:
    """Some cells of a column that is only carried along."""
    column = source.columns.get(name)
    return [column[row] if column is not None and is_usable(column[row]) else default for row in rows]


def starting_from(settings: Settings, known: Evaluated, digest: str) -> Settings:
    """Settings whose first population begins with ``x0``, and goes on with known points.

    These are the best, and then others at growing steps down the better half. The best alone would be copies of
    one point if they came from a finished run, and no search can leave such a population. With several
    objectives, the best are already apart.
    """
    given = [] if settings.x0 is None else list(settings.x0)
    room = min(settings.population_size, settings.max_evals) - len(given)
    ranked = list(known.points[(order := _ranking(known, settings, room))[~known.failed[order]]])
    if len(ranked) > room > 0 and settings.several is None:
        steps = np.arange(room)
        ranks = steps + np.geomspace(1, max(1, len(ranked) // 2 - room + 1), room).round().astype(int) - 1
        ranked = [ranked[rank] for rank in ranks]
    starts = given + ranked[:room]
    return dataclasses.replace(settings, x0=np.array(starts) if starts else None, known=len(known), known_digest=digest)


def _ranking(known: Evaluated, settings: Settings, wanted: int) -> Ints:
    """The rows, best first. If the front has more than are ``wanted``, an even choice of it comes first."""
    failed, violations = known.failed, np.zeros(len(known))
    if (stated := known.constraint_set) is not None:
        limits = Limits(settings.equality_tolerance)
        limits.learn(stated, known.constraints, failed)
        violations = limits.measure(stated.filled(known.constraints, failed))[0]
    values = known.values * (-1 if settings.maximize else 1)
    if settings.several is not None and len(rows := np.flatnonzero(~failed & (violations == 0))):
        ranks = pareto.ranks(table := known.objectives[rows] * settings.several.signs)
        values[rows] = ranks + 0.5 / (1 + pareto.crowding(table, ranks))
        values[rows[ranks == 0][pareto.thinned(table[ranks == 0], wanted)]] -= 1
    return np.lexsort((np.where(failed, np.inf, values), np.where(failed, np.inf, violations)))


def _fitting(known: Evaluated, settings: Settings) -> Evaluated:
    width = sum(own.shape[1] for own in (known.constraints, known.objectives) if own is not None)
    most = fitting_rows(settings.dim, width) // 2
    if len(known) <= most:
        return known
    warn(f"Of {len(known):,} known rows the best {most:,} are used, to keep memory bounded.")
    return known[np.sort(_ranking(known, settings, most)[:most])]


def _each_once(known: Evaluated) -> Evaluated:
    """Of the rows with one point, the first that has a value."""
    first: dict[bytes, int] = {}
    differing, values = 0, known.values.tolist()
    results = known.values[:, None] if known.objectives is None else known.objectives
    for row, point in enumerate(known.points):
        earlier = values[first.setdefault(key := point.tobytes(), row)]
        if not math.isfinite(earlier):
            first[key] = row
        elif math.isfinite(values[row]):
            pairs = zip(results[first[key]], results[row], strict=True)
            differing += not all(math.isclose(*pair, rel_tol=1e-9) for pair in pairs)
    if differing:
        warn(
            f"{differing:,} known rows repeat an earlier point with another value, and are left out. If the "
            "objective is noisy, pass noisy=True."
        )
    return known[list(first.values())]


def _spread(source: KnownTable, kinds: dict[str, Parameter]) -> KnownTable:
    """With a column for each constraint, where the cells hold them as an objective returns them."""
    columns = dict(source.columns)
    for key in {"constraints", "equalities"} & (columns.keys() - kinds.keys()):
        column, spread = columns.pop(key), dict[str, list[Any]]()
        for row, cell in enumerate(column):
            try:
                returned = read_returned({"value": 0, key: cell})[1]
            except TypeError:
                raise TypeError(
                    f"{source.place(row)}: {key}={cell!r} is not numbers. Give each a column, such as {key}[0]."
                ) from None
            for label, value in zip(returned[0].names, returned[1], strict=True) if returned else ():
                spread.setdefault(label, [None] * len(column))[row] = float(value)
        for label in spread.keys() & columns.keys():
            raise ValueError(f"{source.label} has two columns for {label}. Remove one.")
        columns |= spread
    for name in columns.keys() - kinds.keys() if source.about is None else ():
        try:
            check_keys(("value", name) if not _is_read(name, kinds) else ("value",))
        except ValueError:
            raise ValueError(
                f"{source.label} has the column {name!r}, which would not count as a constraint. Name it as a log "
                "does, such as constraints[0] or equalities[0], or if it is only to be recorded, less like that."
            ) from None
    return source._replace(columns=columns)


def _is_read(name: str, kinds: dict[str, Parameter]) -> bool:
    return name in kinds or name in OWN or CONSTRAINT.fullmatch(name) is not None


def _is_number(cell: Any) -> bool:
    return isinstance(cell, numbers.Number) and not isinstance(cell, bool | complex)


def _cell_kind(kind: Parameter) -> Kind:
    return "text" if isinstance(kind, Choice) and not all(map(_is_number, cells(kind))) else "real"


def _numbers(source: KnownTable, name: str) -> Floats:
    column = source.columns[name]
    if not set(map(type, column)) <= {int, float, type(None)}:
        for row, cell in enumerate(column):
            if cell is not None and not _is_number(cell):
                raise TypeError(f"{source.place(row)}: {name}={cell!r} is not a number. Convert that column.")
    return np.array([np.nan if cell is None else cell for cell in column], float)


def _entries(source: KnownTable, name: str, kind: Parameter) -> Floats:
    """A parameter's column as entries of an array, with NaN for a value that it cannot take."""
    if name not in source.columns:
        only = 0 if isinstance(kind, Choice) else kind.low
        return np.full(len(source.columns["value"]), only if is_fixed(kind) else np.nan, float)
    if isinstance(kind, Choice):
        found: dict[tuple[type, str], float] = {}
        keys = [(type(cell), repr(cell)) for cell in source.columns[name]]
        for key, cell in zip(keys, source.columns[name], strict=True):
            found[key] = found[key] if key in found else _position(kind, cell)
        return np.array([found[key] for key in keys], float)
    entries = _numbers(source, name)
    if isinstance(kind, Real) and kind.step:
        return kind._on_grid(entries)
    inside = (kind.low - _DIGITS * abs(kind.low) <= entries) & (entries <= kind.high + _DIGITS * abs(kind.high))
    if isinstance(kind, Integer):
        inside &= entries == np.rint(entries)
    return np.where(inside, entries.clip(kind.low, kind.high), np.nan)


def _position(choice: Choice, cell: Any) -> float:
    """The option that a cell stands for, also after a spreadsheet has changed its case, spaces or digits."""
    with contextlib.suppress(ValueError):
        return choice._entry("", cell)
    alike = [place for place, option in enumerate(cells(choice)) if _loosely(option) == _loosely(cell)]
    return alike[0] if len(alike) == 1 else np.nan


def _loosely(cell: Any) -> str:
    with contextlib.suppress(ValueError):
        return f"{float(str(cell)):.14g}"
    return unicodedata.normalize("NFKC", " ".join(str(cell).lstrip("'").split())).casefold()


def _constraints(
    source: KnownTable,
    kinds: dict[str, Parameter],
    entries: Floats,
    valued: Any,
    constraints: Any,
    faults: dict[int, str],
) -> list[ConstraintValues | None]:
    """The values of each row's constraints. Rows that lack a value go to ``faults``."""
    found = [match for name in source.columns if name not in kinds and (match := CONSTRAINT.fullmatch(name))]
    if source.about is None:  # A run's own table has them in the order in which its objective returns them.
        found.sort(key=lambda m: (m[2] or "", int(index) if (index := m[1] or m[3]).isdecimal() else 0))
    given, labels = [m[0] for m in found if m[1]], tuple(m[0] for m in found if m[2])
    rows = [row for row in np.flatnonzero(valued).tolist() if row not in faults]
    values: list[ConstraintValues | None] = [None] * len(valued)

    def add(names: Any, constraint_set: ConstraintSet) -> None:
        columns = np.column_stack([_numbers(source, name) for name in names])
        for row in rows:
            own, earlier = (constraint_set, columns[row]), values[row]
            if (empty := np.isnan(columns[row])).any():
                faults.setdefault(row, f"{names[empty.argmax()]} is empty")
            values[row] = own if earlier is None else (union(earlier[0], own[0]), np.append(earlier[1], own[1]))

    if constraints:
        for row in rows:
            values[row] = constraints(entries[row])
    elif constraints is None and given:
        if source.about is not None and constraint_columns(source.about)[: len(given)] == given:
            add(given, ConstraintSet.numbered(*(ends[: len(given)] for ends in limits_of(source.about, "stated"))))
        else:
            add(given, at_most_zero(len(given)))
    if labels:
        add(labels, named_constraints(labels))
    return values
