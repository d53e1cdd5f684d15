"""``auto`` as a sampler for Optuna, and through it for Ray Tune."""

import math
import secrets
import threading
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

try:
    from optuna import Study
    from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
    from optuna.samplers import BaseSampler, RandomSampler
    from optuna.search_space import IntersectionSearchSpace
    from optuna.study import StudyDirection
    from optuna.trial import FrozenTrial, TrialState
except ImportError as error:
    raise ImportError("MLCCSampler needs Optuna: install the extra 'optuna', or `pip install optuna`.") from error

from mlcc_ray._support.checks import flag, whole_number
from mlcc_ray._support.warn import warn
from mlcc_ray.optimizer import Optimizer
from mlcc_ray.space.parameters import Choice, Integer, Parameter, Real

__all__ = ["MLCCSampler"]

Distributions = dict[str, BaseDistribution]
_TRIALS_BETWEEN_STARTS = 10
"""Per parameter. Without such a pause, processes that share a study would keep restarting each other."""


class MLCCSampler(BaseSampler):
    """Samples the parameters that all of a study's trials share with :class:`mlcc_ray.Optimizer`.

    >>> import optuna
    >>> study = optuna.create_study(sampler=MLCCSampler(n_trials=60, seed=1))
    >>> study.optimize(lambda trial: trial.suggest_float("x", -5, 5) ** 2, n_trials=60)

    The first trial and any conditional parameter are drawn at random, the latter with a warning. Several objectives
    are refused. A failed or pruned trial counts as a failed point, and ``trial.set_constraint`` is obeyed.

    It stores nothing in the study. A new sampler starts from the trials that the study already has. It starts again
    from them when an enqueued trial, or one of another process, is the best so far.

    Parameters
    ----------
    n_trials
        How many trials the study will have in all. The search plans by this. Beyond it, it plans for as many again.
    seed
        Repeats a study that runs one trial at a time.
    workers
        How many trials this process runs at once, as in Optuna's ``n_jobs``.
    noisy
        Say True if the same parameters give different values.
    """

    def __init__(self, n_trials: int, *, seed: int | None = None, workers: int = 1, noisy: bool = False) -> None:
        self._n_trials = whole_number("n_trials", n_trials, 1)
        self._seed = secrets.randbits(32) if seed is None else whole_number("seed", seed, 0)
        self._options = {"workers": whole_number("workers", workers, 1), "noisy": flag("noisy", noisy)}
        self._random = RandomSampler(self._seed % 2**32)
        self._warned: set[str] = set()
        self._forget()

    def _forget(self) -> None:
        self._lock = threading.Lock()
        self._study_name: str | None = None
        self._shared = IntersectionSearchSpace()
        self._search: _Search | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_lock", "_shared", "_search")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget()

    def reseed_rng(self) -> None:
        self._random.reseed_rng()

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> Distributions:
        self._raise_error_if_multi_objective(study)
        with self._lock:
            if study.study_name != self._study_name:
                self._study_name, self._shared, self._search = study.study_name, IntersectionSearchSpace(), None
            return {name: one for name, one in self._shared.calculate(study).items() if not one.single()}

    def sample_relative(self, study: Study, trial: FrozenTrial, search_space: Distributions) -> dict[str, Any]:
        if not search_space or trial.system_attrs.get("fixed_params", {}).keys() >= search_space.keys():
            return {}
        with self._lock:
            trials = study.get_trials(deepcopy=False)
            search, params = self._search, None
            if search is not None and search.distributions == search_space and search.follows(trials, trial.number):
                params = search.suggest(trial.number)
            if params is None:
                budget = self._n_trials - trial.number % self._n_trials
                seed = int(np.random.SeedSequence([self._seed, trial.number]).generate_state(1)[0])
                options = self._options | {"maximize": study.direction == StudyDirection.MAXIMIZE}
                self._search = _Search(search_space, trials, trial.number, max_evals=budget, seed=seed, **options)
                params = self._search.suggest(trial.number)
            return params or {}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        self._raise_error_if_multi_objective(study)
        search = self._search
        if search is not None and param_name not in search.distributions and param_name not in self._warned:
            self._warned.add(param_name)
            warn(f"MLCCSampler draws {param_name!r} at random, as not every trial has it with the same range.")
        return self._random.sample_independent(study, trial, param_name, param_distribution)


class _Search:
    """One optimizer over one space, begun from the ``trials`` that had finished by trial number ``now``."""

    def __init__(self, distributions: Distributions, trials: Sequence[FrozenTrial], now: int, **options: Any) -> None:
        self.distributions, self.begun = distributions, now
        self.sign = -1 if options["maximize"] else 1
        complete = [trial for trial in trials if trial.state == TrialState.COMPLETE]
        self.constraints = sorted({name for trial in complete for name in _constraints(trial)})
        self.out: dict[int, tuple[int, dict[str, Any]]] = {}
        """The optimizer's id and the parameters of each suggestion, by the number of its trial."""
        finished = [trial for trial in trials if trial.state.is_finished()]
        self.read = {trial.number for trial in finished}
        self.best = min(map(self._rank, finished), default=(math.inf, math.inf))
        self.overtaken = False
        """Whether the study's best trial is one that the optimizer does not know."""
        bounds = {f"p{j}": _parameter(one) for j, one in enumerate(distributions.values())}
        with warnings.catch_warnings():  # They would speak of `known`, which the user never passed.
            warnings.filterwarnings("ignore", ".*known rows")
            self.optimizer = Optimizer(bounds, known=self._table(finished), **options)

    def suggest(self, number: int) -> dict[str, Any] | None:
        if (trial := self.optimizer.suggest()) is None:
            return None
        pairs = zip(self.distributions.items(), trial.params.values(), strict=True)
        params = {name: _to_optuna(one, value) for (name, one), value in pairs}
        self.out[number] = trial.id, params
        return params

    def follows(self, trials: Sequence[FrozenTrial], now: int) -> bool:
        """Observe the trials that have finished. False if it is better to begin again from all of them."""
        for trial in trials:
            if trial.number in self.read or not trial.state.is_finished():
                continue
            if trial.state == TrialState.COMPLETE and _constraints(trial).keys() - self.constraints:
                return False
            self.read.add(trial.number)
            number, params = self.out.pop(trial.number, (None, {}))
            ours = number is not None and not params.keys() & trial.system_attrs.get("fixed_params", ())
            if number is not None:
                self.optimizer.observe(number, self._outcome(trial) if ours else math.nan)
            if (rank := self._rank(trial)) < self.best:
                self.best, self.overtaken = rank, not ours
                if not ours and "fixed_params" in trial.system_attrs:
                    return False
        return not self.overtaken or now - self.begun < _TRIALS_BETWEEN_STARTS * len(self.distributions)

    def _outcome(self, trial: FrozenTrial) -> dict[str, Any]:
        """A trial that failed, was pruned or lacks a constraint is a failed point."""
        given = _constraints(trial)
        valued = trial.state == TrialState.COMPLETE and given.keys() >= set(self.constraints)
        constraints = [given.get(name, math.nan) for name in self.constraints]
        return {"value": trial.value if valued else math.nan, "constraints": constraints}

    def _rank(self, trial: FrozenTrial) -> tuple[float, float]:
        outcome = self._outcome(trial)
        if not math.isfinite(outcome["value"]):
            return math.inf, math.inf
        return sum(max(0.0, one) for one in outcome["constraints"]), self.sign * outcome["value"]

    def _table(self, finished: Sequence[FrozenTrial]) -> pa.Table | None:
        rows = []
        for trial in finished:
            if all(trial.distributions.get(name) == one for name, one in self.distributions.items()):
                entries = [_from_optuna(one, trial.params[name]) for name, one in self.distributions.items()]
                if None not in entries:
                    outcome = self._outcome(trial)
                    row = {f"p{j}": entry for j, entry in enumerate(entries)} | {"value": outcome["value"]}
                    rows.append(row | {f"constraints[{j}]": one for j, one in enumerate(outcome["constraints"])})
        return pa.Table.from_pylist(rows) if rows else None


def _constraints(trial: FrozenTrial) -> dict[str, float]:
    return dict(getattr(trial, "constraints", None) or {})  # New in Optuna 5.


def _parameter(one: Any) -> Parameter:
    """A stepped parameter is searched by the number of its step, and a category by its position."""
    if isinstance(one, CategoricalDistribution):
        return Choice(range(len(one.choices)))
    if isinstance(one, IntDistribution) and one.log:
        return Real(one.low - 0.5, one.high + 0.5, log=True)
    if one.step is not None:
        return Integer(0, round((one.high - one.low) / one.step))
    return Real(one.low, one.high, log=one.log)


def _to_optuna(one: Any, value: Any) -> Any:
    if isinstance(one, CategoricalDistribution):
        return one.choices[value]
    if isinstance(one, IntDistribution) and one.log:
        return min(max(round(value), one.low), one.high)
    return value if one.step is None else min(one.low + value * one.step, one.high)


def _from_optuna(one: Any, value: Any) -> float | None:
    """None for an enqueued value that lies outside its range."""
    if isinstance(one, CategoricalDistribution):
        return int(one.to_internal_repr(value))
    if not one.low <= value <= one.high:
        return None
    return float(value) if one.step is None or one.log else round((value - one.low) / one.step)
