"""The ranges, conditions and constraints that a study's finished trials show, and their form for the search."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import FrozenTrial, TrialState

from mlcc_ray.integrations.optuna.trials import Point, Unfinished, constraints_of, point_of
from mlcc_ray.space.names import Parameters
from mlcc_ray.space.parameters import MAX_WHOLE, Choice, Integer, Parameter, Real

Distributions = dict[str, BaseDistribution]
Condition = dict[str, set[float]]
"""The values that each of some other parameters must have."""
MOST_PARENT_VALUES = 32
"""An integer with more values than this is not taken for the cause of another parameter's absence."""
ABSENCES = 5
"""A parameter is left out once so many trials in a row have lacked it without a cause. The limit then doubles."""


@dataclasses.dataclass
class History:
    """What the trials have shown of one parameter."""

    searched: Any
    """Its latest distribution, or one that covers all recent ones if it keeps changing."""
    latest: Any
    first: int
    """The number of the first trial that had it."""
    changes: int = 0
    streak: int = 0
    """The trials in a row that had the latest distribution."""
    when: Condition = dataclasses.field(default_factory=dict)
    is_explained: bool = True
    """Whether ``when`` tells exactly which complete trials have it."""
    absences: int = 0
    most_absences: int = ABSENCES

    def note(self, distribution: BaseDistribution) -> None:
        if distribution != self.latest:
            self.latest, self.changes, self.streak = distribution, self.changes + 1, 0
        self.streak += 1
        self.searched = distribution if self.streak >= self.changes**2 else _covering(self.searched, distribution)
        self.most_absences *= 2 if self.absences >= self.most_absences else 1
        self.absences = 0


@dataclasses.dataclass
class Problem:
    """All that a search is built on. It has to begin again when this changes."""

    distributions: Distributions
    conditions: dict[str, Condition]
    first: dict[str, int]
    constraints: list[str]

    @functools.cached_property
    def parameters(self) -> Parameters:
        """They are called p0, p1 and so on, as Optuna allows names that we do not."""
        keys, bounds = {name: f"p{j}" for j, name in enumerate(self.distributions)}, {}
        for name, one in self.distributions.items():
            when = {
                keys[parent]: entries
                for parent, values in self.conditions[name].items()
                if (entries := self._entries(parent, values))
            }
            bounds[keys[name]] = _parameter(one, when)
        return Parameters(bounds)

    def _entries(self, name: str, values: set[float]) -> list[float]:
        one = self.distributions.get(name)
        return [_to_search(one, value) for value in values if one is not None and one._contains(value)]

    def to_point(self, params: dict[str, Any]) -> Point:
        pairs = enumerate(self.distributions.items())
        return {name: _from_search(one, params[f"p{j}"]) for j, (name, one) in pairs if f"p{j}" in params}

    def to_params(self, point: Point, trial: FrozenTrial) -> dict[str, Any] | None:
        """A trial's point for the search. None if an active parameter is out of range or missing.

        If a complete trial had no need for a parameter that earlier ones had, any value will do.
        """
        entries = self.parameters.defaults.copy()
        for j, (name, one) in enumerate(self.distributions.items()):
            if name in point:
                entries[j] = _to_search(one, point[name]) if one._contains(point[name]) else math.nan
            elif trial.state != TrialState.COMPLETE or trial.number < self.first[name]:
                entries[j] = math.nan
        entries = self.parameters.settled(entries)
        return None if np.isnan(entries).any() else self.parameters.named(entries)


class StudySpace:
    """Reads each finished trial once, and all of them again only if one contradicts a condition."""

    def __init__(self) -> None:
        self.unread = Unfinished()
        self.parameters: dict[str, History] = {}
        self.constraints: set[str] = set()
        self.complete: list[Point] = []

    def update(self, trials: Sequence[FrozenTrial]) -> None:
        doubtful = set()
        for trial in (trial for trial in self.unread.advance(trials) if trial.state.is_finished()):
            for name, one in trial.distributions.items():
                if name not in self.parameters:
                    doubtful.add(name)
                self.parameters.setdefault(name, History(one, one, trial.number)).note(one)
            if trial.state != TrialState.COMPLETE:  # It may have ended before it asked for all its parameters.
                continue
            self.constraints.update(constraints_of(trial))
            whole = point_of(trial)
            self.complete.append(point := {name: whole[name] for name in trial.params})
            for name, history in self.parameters.items():
                is_active = all(point.get(parent) in values for parent, values in history.when.items())
                history.absences += is_active and name not in point
                if is_active != (name in point) and history.is_explained:
                    doubtful.add(name)
        for name in doubtful:
            history, when = self.parameters[name], self._condition(name)
            history.when, history.is_explained = when or {}, when is not None
            history.absences *= when is None

    def _condition(self, name: str) -> Condition | None:
        """A few earlier parameters whose values tell the trials with this one from the others, or None."""
        having = [point for point in self.complete if name in point]
        lacking = [point for point in self.complete if name not in point]
        if not having or not lacking:
            return {}
        earlier = set.intersection(*(set([*point][: [*point].index(name)]) for point in having))
        candidates = {
            parent: {point[parent] for point in having}
            for parent in having[0]
            if parent in earlier and _can_be_parent(self.parameters[parent].searched)
        }
        when: Condition = {}
        while lacking and candidates:
            rests = {key: [one for one in lacking if one.get(key) in values] for key, values in candidates.items()}
            parent = min(rests, key=lambda key: (len(rests[key]), len(candidates[key])))
            when[parent], lacking = candidates.pop(parent), rests[parent]
        return None if lacking else when

    def searched(self) -> Distributions:
        pairs = self.parameters.items()
        return {
            name: one.searched for name, one in pairs if one.absences < one.most_absences and not one.searched.single()
        }

    def problem(self, distributions: Distributions) -> Problem:
        """The problem in these parameters. A wrapping sampler may have taken some away."""
        conditions = {name: self.parameters[name].when for name in distributions}
        first = {name: self.parameters[name].first for name in distributions}
        return Problem(distributions, conditions, first, sorted(self.constraints))


def is_discrete(one: Any) -> bool:
    return isinstance(one, CategoricalDistribution) or one.step is not None


def _can_be_parent(one: Any) -> bool:
    return isinstance(one, CategoricalDistribution) or (_is_counted(one) and _steps(one) < MOST_PARENT_VALUES)


def _covering(old: Any, new: Any) -> Any:
    """A distribution with the values of both."""
    if type(old) is not type(new) or isinstance(new, CategoricalDistribution) or old.log != new.log:
        return new
    low, high = min(old.low, new.low), max(old.high, new.high)
    if isinstance(new, IntDistribution):
        return IntDistribution(low, high, new.log, math.gcd(old.step, new.step, old.low - new.low))
    on_grid = new.step and old.step == new.step and abs(math.remainder(old.low - new.low, new.step)) < 1e-9 * new.step
    return FloatDistribution(low, high, new.log, new.step if on_grid else None)


def _steps(one: Any) -> int:
    steps: int = round((one.high - one.low) / one.step)
    return steps


def _is_counted(one: Any) -> bool:
    """Whether it is searched as a whole number. One whose values a float cannot count is searched as a real."""
    return one.step is not None and (one.high if one.log else _steps(one)) <= MAX_WHOLE


def _parameter(one: Any, when: dict[str, Any]) -> Parameter:
    """A category is searched by its position, and a value on an even grid by the number of its step."""
    if isinstance(one, CategoricalDistribution):
        return Choice(range(len(one.choices)), when=when)
    if not _is_counted(one):
        return Real(one.low, one.high, log=one.log, when=when)
    return Integer(one.low, one.high, log=True, when=when) if one.log else Integer(0, _steps(one), when=when)


def _to_search(one: Any, value: float) -> float:
    if isinstance(one, CategoricalDistribution):
        return int(value)
    if not _is_counted(one):
        return min(max(float(value), float(one.low)), float(one.high))
    return round(value if one.log else (value - one.low) / one.step)


def _from_search(one: Any, value: float) -> float:
    if isinstance(one, CategoricalDistribution) or one.step is None:
        return value
    steps = value if _is_counted(one) and not one.log else round((value - one.low) / one.step)
    exact: float = min(max(one.low + steps * one.step, one.low), one.high)
    return exact
