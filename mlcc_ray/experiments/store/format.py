"""A sweep's folder holds Parquet files with a row per run. This is format 2, with these columns.

``algorithm``, ``suite``, ``dim``, ``function``, ``run``
    Together, a run's identity. A problem of your own has its name as ``suite``, and 1 as ``function``.
``problem``, ``instance``, ``problem_digest``
    The problem's name, such as "cec2014:9"; its instance, if the suite has them; a hash of its box and optimum.
``seed``
    The first 53 bits of the SHA-256 of Python's ``json.dumps([sweep_seed, suite, dim, function, run])``.
``x``, ``error``, ``violation``
    The best point, by least violation first. Its value minus the optimum, not rounded, or infinity if no value was
    finite. The sum of what it misses its constraints by, or null without constraints.
``nfev``, ``outside``, ``seconds``
    Points evaluated; how many of a ``Solver``'s lay outside the box; the wall time, which in a process's first run
    includes loading the compiled code.
``checkpoint_evals``, ``checkpoint_errors``
    Lists: 1, 2, 3, 5, 10, 20, ..., 100% of the budget, rounded down but at least 1, and the error after exactly that
    many evaluations. It is infinite until a point is feasible.
``curve_evals``, ``curve_errors``
    Lists: when the error fell, and to what. They are thinned, but exact for the first hit of each target 10^(k/5) down
    to 1e-8, at ten counts a decade, and at the counts that the suite's competition asks for.
``layers``, ``layer_trials``, ``layer_wins``
    Lists: each layer's name, its trials, and those that entered the population.
``sweep_seed``, ``max_evals``, ``population_size``, ``algorithm_settings``
    The settings, with defaults filled in; a ``Solver`` has no population size. The last has the layers and rules as
    JSON, without the options that have their default.
``mlcc_ray_version``, ``ray_version``, ``python_version``
    Those of the process that did the run.

Numbers are int64 or float64. Each file has page checksums, and the format's number under the metadata key
``mlcc_ray.format``. A file of a newer format is refused by name.

``runs-TIME-ID.parquet``
    The rows of one write. It appears whole, and never changes.
``_sweep-TIME-ID.parquet``
    No rows. Its metadata key ``mlcc_ray.sweeps`` has the plan and state of one start as JSON, for ``mlcc-ray status``.
    It can be deleted.
``_writing-ID.tmp``
    Exists only during a write on a disk. If a kill leaves one behind, a sweep removes it a week later.

Nothing is locked. A writer takes its own file back if another has stored one of those runs meanwhile. Only if it is
killed at just that moment does a run stay twice. ``load_results`` counts such a run once; in other tools, drop the
duplicates of the identity.

Format 1 lacks ``instance``, ``violation``, ``outside`` and the curve, and has one ``_sweeps.parquet``. Such a folder
can be read and extended. Polars and DuckDB want equal columns in all files, so new files there keep those five in their
metadata, where only ``load_results`` finds them. To see them in other tools, merge the folder into a new one.
"""

import base64
from collections.abc import Mapping

import pyarrow as pa
import pyarrow.parquet as pq

FORMAT = 2
FORMAT_KEY = b"mlcc_ray.format"
IDENTITY = ("algorithm", "suite", "dim", "function", "run")

SCHEMA = pa.schema(
    {
        "algorithm": pa.string(),
        "suite": pa.string(),
        "dim": pa.int64(),
        "function": pa.int64(),
        "run": pa.int64(),
        "problem": pa.string(),
        "seed": pa.int64(),
        "error": pa.float64(),
        "nfev": pa.int64(),
        "x": pa.list_(pa.float64()),
        "checkpoint_evals": pa.list_(pa.int64()),
        "checkpoint_errors": pa.list_(pa.float64()),
        "layers": pa.list_(pa.string()),
        "layer_trials": pa.list_(pa.int64()),
        "layer_wins": pa.list_(pa.int64()),
        "seconds": pa.float64(),
        "sweep_seed": pa.int64(),
        "max_evals": pa.int64(),
        "population_size": pa.int64(),
        "algorithm_settings": pa.string(),
        "problem_digest": pa.string(),
        "mlcc_ray_version": pa.string(),
        "ray_version": pa.string(),
        "python_version": pa.string(),
        "instance": pa.int64(),
        "violation": pa.float64(),
        "outside": pa.int64(),
        "curve_evals": pa.list_(pa.int64()),
        "curve_errors": pa.list_(pa.float64()),
    },
    metadata={FORMAT_KEY: str(FORMAT)},
)
_FIRST_COLUMNS = SCHEMA.names[: SCHEMA.names.index("instance")]  # Those of format 1.
_LATER_KEY = b"mlcc_ray.later_columns"


class DamagedFile(OSError):
    """A file of results cannot be decoded."""


def encode(table: pa.Table, narrow: bool = False, metadata: Mapping[bytes, str] | None = None) -> bytes:
    """A table as a Parquet file, with checksums that let `decode` notice a flipped bit.

    Polars and DuckDB refuse a folder whose files differ in their columns. A ``narrow`` file therefore shows only the
    columns of format 1, and keeps the others in its metadata.
    """
    keys = {FORMAT_KEY: str(FORMAT), **(metadata or {})}
    if narrow:
        later = table.select([*IDENTITY, *SCHEMA.names[len(_FIRST_COLUMNS) :]])
        keys[_LATER_KEY] = base64.b64encode(encode(later)).decode()
        table = table.select(_FIRST_COLUMNS)
    sink = pa.BufferOutputStream()
    repetitive = [field.name for field in table.schema if field.type == pa.string()]
    options = {"compression": "zstd", "use_dictionary": repetitive, "write_page_checksum": True, "store_schema": False}
    with pq.ParquetWriter(sink, table.schema, **options) as writer:
        if len(table):
            writer.write_table(table)
        writer.add_key_value_metadata(keys)
    return bytes(sink.getvalue())


def is_narrow(decoded: pa.Table) -> bool:
    """Whether other tools see the columns of format 1 in the file that this table came from."""
    return decoded.column_names == _FIRST_COLUMNS or _LATER_KEY in (decoded.schema.metadata or {})


def decode(content: bytes, label: str) -> pa.Table:
    """The table in a Parquet file, unless the file is damaged or of a newer format."""
    try:
        file = pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True)
        metadata = file.schema_arrow.metadata or {}
        version = int(metadata.get(FORMAT_KEY, FORMAT))
        if version <= FORMAT:
            table = file.read(use_threads=False)
            if _LATER_KEY in metadata and table.column_names == _FIRST_COLUMNS:
                return _widened(table, decode(base64.b64decode(metadata[_LATER_KEY]), label))
            return table
    except MemoryError:
        raise
    except (OSError, ValueError, pa.ArrowException) as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise DamagedFile(
            f"{label} is damaged or not a Parquet file ({cause}). Restore it, or move it away: "
            "the same sweep then computes only the runs that it held."
        ) from error
    raise ValueError(
        f"{label} has the newer format {version}, and this release reads up to format {FORMAT}. Upgrade mlcc-ray."
    )


def _widened(table: pa.Table, later: pa.Table) -> pa.Table:
    """Rows are matched by identity, as a tool that filters or sorts a file may keep its metadata."""
    known, wanted = (zip(*part.select(IDENTITY).to_pydict().values(), strict=True) for part in (later, table))
    places = {identity: index for index, identity in enumerate(known)}
    later = later.drop_columns(list(IDENTITY)).take(pa.array(map(places.get, wanted), pa.int64()))
    for name in later.column_names:
        table = table.append_column(name, later[name])
    return table


def as_runs(table: pa.Table, label: str) -> pa.Table:
    """The table with exactly the columns of `SCHEMA`. A file made elsewhere may lack the details."""
    absent = [name for name in (*IDENTITY, "error") if name not in table.column_names]
    if absent:
        raise ValueError(
            f"{label} does not hold results: it has no column {', '.join(absent)}. "
            "Keep other Parquet files out of a sweep's folder."
        )
    columns = []
    for field in SCHEMA:
        column = table[field.name] if field.name in table.column_names else pa.nulls(len(table))
        try:
            columns.append(column.cast(field.type))
        except pa.ArrowException as error:
            raise ValueError(f"The column {field.name!r} of {label} must be {field.type}: {error}") from error
        if field.name in IDENTITY and column.null_count:
            raise ValueError(f"The column {field.name!r} of {label} has empty cells. Fill or drop those rows.")
    return pa.table(columns, schema=SCHEMA)
