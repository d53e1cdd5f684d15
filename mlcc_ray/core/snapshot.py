"""A run's evaluations at one moment, with what it takes to read them as a table."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mlcc_ray.core.evaluated import Evaluated, joined
from mlcc_ray.core.incumbent import Estimate
from mlcc_ray.core.known_check import REFUTED
from mlcc_ray.core.ledger import Ledger
from mlcc_ray.space.limits import ConstraintSet

About = dict[str, Any]
"""A description of a run in values that JSON can hold: its parameters, constraints, direction, algorithm and budget."""
COUNTS = ("nfev", "failures", "left_out", "texts_left_out")
"""The keys of a snapshot's description that change as the run goes on."""


class Snapshot:
    """Calls ``source`` when it is first read or pickled, so that a result which nobody looks into copies nothing."""

    def __init__(self, source: Callable[[], tuple[About, Evaluated]]) -> None:
        self.source: Any = source

    @classmethod
    def of(cls, ledger: Ledger, arrived: Evaluated | None, run: About, estimate: Estimate | None) -> "Snapshot":
        """The record, the evaluations that have ``arrived`` but not entered it, and in any case the best ones."""
        ledger = ledger.frozen(arrived)
        if ledger.record.is_fit:  # The run goes on dropping residuals from the record's own column.
            ledger.record.arrays = ledger.record.arrays | {"residuals": ledger.record.residuals.copy()}

        def source() -> tuple[About, Evaluated]:
            record, front = ledger.record, None if ledger.front is None else ledger.front.evaluations()
            parts = [ledger.incumbent.evaluation(), front, arrived, ledger.evaluated()]
            rows = joined([part for part in parts if part is not None])
            counts = ledger.nfev, ledger.failures, max(0, ledger.nfev + ledger.known - len(rows)), record.texts_dropped
            about = describe(ledger, run, estimate) | dict(zip(COUNTS, counts, strict=True))
            return about | ({} if ledger.front is None else {"front_ids": front.ids.tolist() if front else []}), rows

        return cls(source)

    def read(self) -> tuple[About, Evaluated]:
        if callable(self.source):
            self.source = self.source()
        return self.source

    def before(self, nfev: int) -> tuple[About, Evaluated]:
        """What a snapshot would have had when the run had made that many evaluations."""
        about, rows = self.read()
        if nfev >= about["nfev"]:
            return about, rows
        rows = rows[rows.ids < nfev]
        counted = rows.ids >= 0
        counts = {"nfev": nfev, "failures": int(rows.failed[counted].sum()), "left_out": nfev - int(counted.sum())}
        return about | counts | {"answer": None, "front_ids": None}, rows

    def __getstate__(self) -> dict[str, Any]:
        return {"source": self.read()}

    def __deepcopy__(self, _: Any) -> "Snapshot":
        return self


def describe(ledger: Ledger, run: About, estimate: Estimate | None) -> About:
    """``run`` with the ledger's schema and the run's answer.

    A constraint has its limits as "stated", and those in which it is "met".
    """
    schema, stated = ledger.schema, ledger.schema.constraints or ConstraintSet()
    ends = np.array([*stated.limits(), *stated.limits()])
    ends[:2, : len(ledger.limits.lower)] = ledger.limits.lower, ledger.limits.upper
    pairs = zip(stated.names, np.where(np.isfinite(ends), ends, None).T.tolist(), strict=True)  # type: ignore[call-overload]
    constraints = [{"name": name, "met": own[:2], "stated": own[2:]} for name, own in pairs]
    own: About = {"parameters": schema.space.describe(), "constraints": constraints, "maximize": schema.sign < 0}
    if schema.several is not None:
        own["objectives"] = schema.several.describe()
    if schema.fit is not None:
        own["fit"] = schema.fit.describe((answer := estimate or ledger.best) and ledger.residuals_at(answer.x))
    return own | {"answer": _answer(ledger, estimate), "known_refuted": ledger.check.status == REFUTED} | run


def _answer(ledger: Ledger, estimate: Estimate | None) -> dict[str, Any] | None:
    """The ``x``, ``fun`` and ``standard_error`` of the run's result."""
    if (answer := estimate or ledger.best) is None:
        return None
    error = None if np.isnan(answer.standard_error) else answer.standard_error
    return {"x": ledger.schema.space.decode(answer.x).tolist(), "fun": ledger.schema.sign * answer.fun, "error": error}


def omissions(about: About) -> str:
    """The rest of a sentence on what a snapshot lacks; empty if nothing."""
    parts = [f"leaves out {about['left_out']:,} evaluations"] if about.get("left_out") else []
    parts += ["lacks the side outputs and errors of its earlier rows"] if about.get("texts_left_out") else []
    return f"{' and '.join(parts)}, to keep memory bounded. It has the best one." if parts else ""
