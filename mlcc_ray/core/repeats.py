"""Paying for no point twice: answering trials from the record, and finding points that are still unknown."""

from collections.abc import Container

import numpy as np

from mlcc_ray._support.types import Floats, Ints
from mlcc_ray.core.batch import Batch
from mlcc_ray.core.ledger import Ledger
from mlcc_ray.core.point_index import NEW
from mlcc_ray.core.population import Population
from mlcc_ray.core.settings import Settings

TRIES = 256
"""Random points among which unknown ones are sought, before a finite space is listed."""


def recalled(ledger: Ledger, rows: Ints) -> Population:
    """Rows of the record, as :meth:`Ledger.enter` once returned them."""
    record = ledger.record
    if not ledger.constrained:
        return Population(record.points[rows], record.values[rows], None)
    violations = np.where(record.values[rows] < np.inf, record.violations[rows], np.inf)
    return Population(record.points[rows], record.values[rows], violations, record.constraints[rows])


def mark(batch: Batch, found: Ints, ledger: Ledger) -> None:
    """Leave only the new points of ``batch`` to be evaluated, given what the memory ``found``."""
    batch.paid, old = np.flatnonzero(found == NEW), np.flatnonzero(found >= 0)
    batch.size, batch.asked = len(batch.paid), None
    batch.sources = np.empty(len(found), np.int64)
    batch.sources[np.concatenate([batch.paid, old])] = np.arange(len(batch.paid) + len(old))
    batch.sources[found < NEW] = batch.sources[-2 - found[found < NEW]]
    known = recalled(ledger, found[old])
    batch.recalled = known.values, known.violations, known.constraints


def completed(batch: Batch, paid: Population | None) -> Population:
    """All trials of a marked batch, given those that were evaluated."""
    known = Population(np.empty((len(batch.recalled[0]), 0)), *batch.recalled)
    if paid is not None:
        known = Population(np.empty((len(paid.values), 0)), paid.values, paid.violations, paid.constraints).joined(
            known
        )
    trials = known.subset(batch.sources)
    trials.points = batch.points
    return trials


def spare_points(settings: Settings, ledger: Ledger, count: int, out: Container[bytes] = ()) -> Floats:
    """Up to ``count`` random points for when the search has none to offer: if possible, neither known nor ``out``."""
    space, memory = settings.space, ledger.memory
    rng = np.random.default_rng(np.random.SeedSequence(settings.seed, spawn_key=(1, ledger.handed_out)))
    points = space.rounded(space.uniform(rng, count))
    if memory is None:
        return points
    for candidates in (lambda: points, lambda: space.uniform(rng, TRIES), lambda: rng.permutation(space.listing())):
        fresh = space.rounded(candidates())
        if (found := memory.find(fresh)) is not None:
            fresh = fresh[found == NEW]
        if unknown := [point for point in fresh if point.tobytes() not in out][:count]:
            return np.array(unknown)
    return points
