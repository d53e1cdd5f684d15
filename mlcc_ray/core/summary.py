"""How a run stands, in the fields of its result."""

from typing import TypeAlias

import numpy as np
from scipy.optimize import OptimizeResult

from mlcc_ray._support.types import Floats
from mlcc_ray.core import pareto
from mlcc_ray.core.evaluated import Evaluated
from mlcc_ray.core.front import Front
from mlcc_ray.core.incumbent import Estimate
from mlcc_ray.core.known_check import CONFIRMED, REFUTED
from mlcc_ray.core.ledger import Ledger
from mlcc_ray.core.population import Population
from mlcc_ray.core.settings import Settings
from mlcc_ray.space.limits import misses
from mlcc_ray.space.names import Parameters

Summary: TypeAlias = OptimizeResult
"""The fields that `mlcc_ray.Result` documents, without its methods."""
MESSAGES = {
    "max_evals": "The evaluation budget (max_evals) is spent.",
    "target": "The target value is reached.",
    "exhausted": "Every point of the space has been evaluated.",
    "stalled": "The run has stopped gaining (patience).",
    "max_time": "The time limit (max_time) is reached.",
    "callback": "The callback stopped the run.",
    "interrupted": "The run was interrupted.",
    "error": "An error stopped the run.",
    "outage": "The run stopped because the objective keeps raising.",
    "running": "The run is not finished.",
}
KNOWN_REFUTED = (
    "The best row of known gave another result when it was evaluated again, so no known row is used. Has the objective "
    "changed? If it is noisy, pass noisy=True."
)
MANY_FAILURES = 0.1
"""From this share on, the message counts the failures."""


def summarise(
    settings: Settings, ledger: Ledger, population: Population, stop: str, estimate: Estimate | None, history_from: int
) -> Summary:
    best = ledger.answer()
    message = MESSAGES[stop]
    if best is None:
        message += " No evaluation gave a finite value." if ledger.nfev else " Nothing was evaluated."
    elif ledger.violation > 0:
        message += f" No feasible point was found; x violates the constraints least, by {ledger.incumbent.excess:.3g}."
    elif stop in ("max_evals", "exhausted", "stalled") and settings.target is not None:
        message += " The target was not reached."
    if ledger.check.status == REFUTED:
        message += f" {KNOWN_REFUTED}"
    elif best is not None and best.ids[0] < 0 and estimate is None and ledger.check.status != CONFIRMED:
        message += " x is a row of known, which this run has not evaluated."
    if best is not None and ledger.failures >= MANY_FAILURES * ledger.nfev > 0:
        message += f" {ledger.failures:,} of {ledger.nfev:,} evaluations failed."
    result = Summary(
        message=message,
        success=ledger.violation == 0 and stop != "outage",
        fun=ledger.fun,
        x=np.full(settings.space.size, np.nan) if best is None else settings.space.decode(best.points[0]),
        nit=ledger.generations,
        nfev=ledger.nfev,
        stop=stop,
        failures=ledger.failures,
        violation=ledger.incumbent.excess,
        constraint_misses=_misses(ledger, best),
        seed=settings.seed,
        algorithm=settings.name,
        layers=settings.algorithm.labels,
        population=settings.space.decode(population.points),
        population_energies=population.values.copy(),
        history=ledger.history.rows(history_from),
    )
    if settings.noisy:
        result.standard_error = np.nan
    if estimate is not None:
        result.update(estimate._asdict(), x=settings.space.decode(estimate.x))
        result.constraint_misses = _mean_misses(ledger, estimate.x)
    if (fit := settings.fit) is not None:
        residuals = (answer := estimate or ledger.best) and ledger.residuals_at(answer.x)
        result.residuals = None if residuals is None else fit.shaped(residuals)
        if fit.measurements is None and ledger.schema.missing:
            result.message += f" {ledger.schema.missing:,} of the residuals were always NaN, and are left out."
    if result.success:
        result.message += _tolerated_miss(ledger, result.constraint_misses)
    if settings.maximize:
        result.update(fun=-result.fun, population_energies=-result.population_energies)
        result.history["best"] *= -1
    if ledger.front is not None:
        _add_front(result, ledger.front, best)
    name_point(result, settings.space.parameters)
    return result


def _add_front(result: Summary, front: Front, best: Evaluated | None) -> None:
    table = front.table()
    result.fun = np.inf * front.signs if best is None else best.objectives[0].copy()
    result.front_size = len(table)
    result.hypervolume = pareto.hypervolume(table, pareto.reference_point(table)) if len(table) else 0.0


def _misses(ledger: Ledger, best: Evaluated | None) -> Floats:
    if best is None or best.constraints is None or (stated := ledger.schema.constraints) is None:
        return np.empty(0)
    return misses(stated.filled(best.constraints_as(stated), best.failed)[0], *stated.limits())


def _mean_misses(ledger: Ledger, point: Floats) -> Floats:
    """By how much a noisy run's answer misses each constraint, on average over its evaluations."""
    record, stated = ledger.record, ledger.schema.constraints
    if stated is None:
        return np.empty(0)
    draws = record.constraints[(record.points == point).all(axis=1) & (record.values < np.inf)]
    own = misses(draws, *stated.first(draws.shape[1]).limits())
    return own.mean(axis=0) if len(own) else np.full(draws.shape[1], np.nan)


def _tolerated_miss(ledger: Ledger, missed: Floats) -> str:
    """A sentence on the equality that a feasible answer misses most, if it misses any."""
    if (stated := ledger.schema.constraints) is None or not (missed > 0).any():
        return ""
    worst = int(np.nanargmax(missed))
    tolerance = ledger.limits.upper[worst] - stated.upper[worst]
    return f" x misses {stated.names[worst]} by {missed[worst]:.3g}, where equality_tolerance allows {tolerance:.3g}."


def name_point(result: Summary, parameters: Parameters | None) -> None:
    """Set ``params``, if the parameters have names."""
    if parameters is not None:
        result.params = None if np.isnan(result.x).any() else parameters.named(result.x)
