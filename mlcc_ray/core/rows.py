"""A run's evaluations as plain data, from which ``logs/`` makes tables. Nothing is copied until it is asked for.

*Rows* are a dict of the record's arrays named in ``COLUMNS``, with ``seconds``, and with ``texts`` by id.
*About* is a dict, fit for JSON, of what it takes to read them.
"""

import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from mlcc_ray._support.warn import warn
from mlcc_ray.core.details import gathered
from mlcc_ray.core.record import KNOWN, OK
from mlcc_ray.space.box import Space
from mlcc_ray.space.parameters import MAX_WHOLE, Choice

if TYPE_CHECKING:
    from mlcc_ray.core.ledger import Ledger
    from mlcc_ray.core.settings import Settings

Rows = dict[str, Any]
About = dict[str, Any]
COLUMNS = ("ids", "points", "values", "constraints", "status", "layers")


class Evaluations:
    """What is behind ``result.evaluations``. ``read`` gives the about and the rows, and is called at most once."""

    def __init__(self, read: Callable[[], tuple[About, Rows]]) -> None:
        self.source: Any = read
        self.built: Any = None

    def plain(self) -> tuple[About, Rows]:
        if callable(self.source):
            self.source = self.source()
        return self.source

    def table(self) -> Any:
        if self.built is None:
            from mlcc_ray.storage.table import described, to_table

            about, rows = self.plain()
            self.built = described(to_table(about, rows), about)
            if note := omissions(about):
                warn(f"result.evaluations {note} Pass log= for a file with everything.")
        return self.built

    def before(self, nfev: int) -> tuple[About, Rows]:
        """What a result would have had when it counted that many."""
        about, rows = self.plain()
        if nfev >= about["nfev"]:
            return about, rows
        rows = subset(rows, rows["ids"] < nfev)
        counted = rows["ids"] >= 0
        failures = int((rows["values"][counted] == np.inf).sum())
        return about | {"nfev": nfev, "failures": failures, "left_out": nfev - int(counted.sum())}, rows

    def __getstate__(self) -> dict[str, Any]:
        return {"source": self.plain(), "built": None}

    def __deepcopy__(self, _: Any) -> "Evaluations":
        return self


def omissions(about: About) -> str:
    """The rest of a sentence on what the rows lack; empty if nothing."""
    parts = [f"leaves out {about['left_out']:,} evaluations"] if about.get("left_out") else []
    parts += ["lacks the side outputs and errors of its earlier rows"] if about.get("texts_left_out") else []
    return f"{' and '.join(parts)}, to keep memory bounded. It has the best one." if parts else ""


def snapshot(settings: "Settings", ledger: "Ledger", pending: list[Rows]) -> Evaluations:
    """All that ``ledger`` holds now, whatever enters it later."""
    books, columns, size = _frozen(ledger), dict(ledger.record.arrays), ledger.record.size

    def read() -> tuple[About, Rows]:
        rows = {name: columns[name][:size] for name in COLUMNS}
        ids, seconds = np.array(books.details.ids), np.array(books.details.seconds)
        rows |= {"seconds": np.full(size, np.nan), "texts": books.details.texts.copy()}
        _, here, there = np.intersect1d(rows["ids"], ids, assume_unique=True, return_indices=True)
        rows["seconds"][here] = seconds[there]
        rows = joined([rows, *pending, *_best(books)])
        left_out = max(0, books.nfev + settings.known - len(rows["ids"]))
        counts = {"nfev": books.nfev, "failures": books.failures, "left_out": left_out}
        return _about(settings, books) | counts | {"texts_left_out": books.details.cut}, rows

    return Evaluations(read)


def about_run(settings: "Settings", ledger: "Ledger") -> About:
    return _about(settings, _frozen(ledger))


def joined(parts: list[Rows]) -> Rows:
    """The rows of all parts by rising id, and of those with one id the first."""
    width = max(part["constraints"].shape[1] for part in parts)
    parts = [part | {"constraints": _padded(part["constraints"], width)} for part in parts]
    rows: Rows = {name: np.concatenate([part[name] for part in parts]) for name in (*COLUMNS, "seconds")}
    rows["texts"] = {number: text for part in parts for number, text in part["texts"].items()}
    return subset(rows, np.unique(rows["ids"], return_index=True)[1])


def subset(rows: Rows, which: Any) -> Rows:
    return {name: column if name == "texts" else column[which] for name, column in rows.items()}


def constraint_names(count: int, labels: tuple[str, ...]) -> list[str]:
    """Those that the objective returns come last, and have ``labels``."""
    return [f"g{j}" for j in range(count - len(labels))] + list(labels)


def cells(choice: Choice) -> list[Any]:
    """What stands for each option in a table: itself if all are numbers, or all text or all flags, else its label."""
    kinds, options = {type(option) for option in choice.options}, choice.options
    exact = kinds <= {int, float} and all(abs(option) < MAX_WHOLE or type(option) is float for option in options)
    if kinds == {bool} or (exact and len(set(options)) == len(options) and all(map(math.isfinite, options))):
        return [*map(float, options)] if float in kinds else list(options)
    return choice._labels()


def parameters_of(space: Space) -> list[dict[str, Any]]:
    """A description for `Parameters`, also of variables without names, with each choice's cells as its options."""
    if space.parameters is not None:
        pairs = zip(space.parameters.describe(), space.parameters.kinds.values(), strict=True)
        return [
            fields | {"options": [{"value": cell} for cell in cells(kind)]} if isinstance(kind, Choice) else fields
            for fields, kind in pairs
        ]
    whole = np.zeros(len(space.lower), bool) if space.integers is None else space.integers
    return [
        {"name": f"x{j}", "kind": "integer", "low": math.ceil(low), "high": math.floor(high)}
        if whole[j] and max(-low, high) <= MAX_WHOLE
        else {"name": f"x{j}", "kind": "real", "low": low, "high": high, "log": False}
        for j, (low, high) in enumerate(zip(space.lower.tolist(), space.upper.tolist(), strict=True))
    ]


def _frozen(ledger: "Ledger") -> Any:
    parts = {name: SimpleNamespace(**vars(getattr(ledger, name))) for name in ("details", "limits")}
    counts = {"nfev": ledger.nfev, "failures": ledger.failures}
    return SimpleNamespace(x=ledger.x, fun=ledger.fun, origin=ledger.origin, **counts, **parts)


def _best(books: Any) -> list[Rows]:
    if books.x is None:
        return []
    row, ids, layers, constraints, told = books.origin or (0, np.array([-1]), -1, None, [])  # Format 1 did not keep it.
    ids = ids[0] + np.arange(ids[1]) if isinstance(ids, tuple) else ids  # The first id, and how many follow from it.
    seconds, texts = gathered(told, ids)
    number, layer = int(ids[row]), np.broadcast_to(layers, len(ids))[row]
    constraints = np.empty(0) if constraints is None else constraints[row]
    status = KNOWN if number < 0 and books.origin else OK
    values = (number, books.x, books.fun, constraints, status, layer, seconds[row])
    rows: Rows = {name: np.array([value]) for name, value in zip((*COLUMNS, "seconds"), values, strict=True)}
    return [rows | {"texts": {number: texts[number]} if number in texts else {}}]


def _padded(constraints: Any, width: int) -> Any:
    return np.pad(constraints, ((0, 0), (0, width - constraints.shape[1])), constant_values=np.nan)


def _about(settings: "Settings", books: Any) -> About:
    limits, labels = books.limits, books.details.labels
    names = constraint_names(len(limits.lower), labels)
    ends = np.vstack([limits.lower, limits.upper, _padded(limits.stated, len(limits.lower))])
    pairs = zip(names, np.where(np.isfinite(ends), ends, None).T.tolist(), strict=False)  # type: ignore[call-overload]
    return {
        "parameters": parameters_of(settings.space),
        "constraints": [{"name": name, "met": own[:2], "stated": own[2:]} for name, own in pairs],
        "maximize": settings.maximize,
        "algorithm": settings.algorithm.name or "+".join(settings.algorithm.labels),
        "layers": list(settings.algorithm.labels),
        "seed": settings.seed,
        "max_evals": settings.max_evals,
    }
