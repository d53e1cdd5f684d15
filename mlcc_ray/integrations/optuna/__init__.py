"""``auto`` as a sampler for Optuna, and through it for Ray Tune."""

import secrets
import threading
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

try:
    from optuna import Study
    from optuna.distributions import BaseDistribution
    from optuna.samplers import BaseSampler, RandomSampler
    from optuna.trial import FrozenTrial, TrialState
except ImportError as error:
    raise ImportError("MLCCSampler needs Optuna: install the extra 'optuna', or `pip install optuna`.") from error

from mlcc_ray._support.checks import flag, whole_number
from mlcc_ray.core.objectives import MOST_OBJECTIVES
from mlcc_ray.integrations.optuna.search import StudySearch
from mlcc_ray.integrations.optuna.space import Distributions, StudySpace, is_discrete
from mlcc_ray.integrations.optuna.trials import CONSTRAINTS, all_trials, announce, values_beside

__all__ = ["MLCCSampler"]

_DRAWS = 50
"""Random values among which one is sought that no trial has had."""


class MLCCSampler(BaseSampler):
    """Samples a study's parameters with :class:`mlcc_ray.Optimizer`.

    >>> import optuna
    >>> study = optuna.create_study(sampler=MLCCSampler(n_trials=60, seed=1))
    >>> study.optimize(lambda trial: trial.suggest_float("x", -5, 5) ** 2, n_trials=60)

    It learns from all of the study's trials, whoever made them, and avoids the points of those that are running.
    The ranges and conditions of the parameters come from the finished trials, so a parameter is drawn at random until
    one of them has had it. Each suggestion is stored as a system attribute of its trial, for other processes to see.

    Parameters
    ----------
    n_trials
        How many trials the study will have in all. The search plans by this. Beyond it, it plans for as many again.
    seed
        Repeats a study that runs one trial at a time. Processes that share a study may have the same seed.
    workers
        How many trials this process runs at once, as in Optuna's ``n_jobs``.
    noisy
        Say True if the same parameters give different values. Only then are trials repeated on purpose.
    constraints_func
        Takes a finished trial and returns numbers that are at most 0 if it is feasible, as in Optuna's samplers.
        ``trial.set_constraint`` is obeyed too. A trial that lacks one of the constraints counts as failed.
    """

    _constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None

    def __init__(
        self,
        n_trials: int,
        *,
        seed: int | None = None,
        workers: int = 1,
        noisy: bool = False,
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
    ) -> None:
        if constraints_func is not None and not callable(constraints_func):
            raise TypeError(f"constraints_func={constraints_func!r} is not callable. Pass a function of a trial.")
        self._n_trials = whole_number("n_trials", n_trials, 1)
        self._seed = secrets.randbits(32) if seed is None else whole_number("seed", seed, 0)
        self._options = {"workers": whole_number("workers", workers, 1), "noisy": flag("noisy", noisy)}
        self._constraints_func = constraints_func
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        """The rest is rebuilt from the study."""
        return {name: getattr(self, name) for name in ("_n_trials", "_seed", "_options", "_constraints_func")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._lock = threading.Lock()
        self._study: tuple[Any, ...] = ()
        self._space = StudySpace()
        self._search: StudySearch | None = None

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> Distributions:
        if (count := len(study.directions)) > MOST_OBJECTIVES:
            raise ValueError(
                f"The study has {count} objectives. Keep {MOST_OBJECTIVES}, and make the rest constraints."
            )
        if count > 1 and self._options["noisy"]:
            raise ValueError("MLCCSampler cannot treat several objectives as noisy. Leave out noisy.")
        with self._lock:
            self._read(study)
            return self._space.searched()

    def _read(self, study: Study) -> list[FrozenTrial]:
        """Bring the space up to date, and return the study's trials. A name or an id may pass to another study."""
        trials = all_trials(study)
        if (identity := (study._storage, study._study_id, trials[0].datetime_start)) != self._study:
            self._study, self._space, self._search = identity, StudySpace(), None
        self._space.update(trials)
        return trials

    def sample_relative(self, study: Study, trial: FrozenTrial, search_space: Distributions) -> dict[str, Any]:
        if not search_space:
            return {}
        with self._lock:
            trials = self._read(study)
            search, problem = self._search, self._space.problem(search_space)
            if search is not None and search.problem == problem:
                search.update(trials)
                if (params := search.suggest(study, trial)) is not None:
                    return params
            left, seed = self._n_trials - trial.number % self._n_trials, self._seed_for(trial)
            self._search = StudySearch(problem, study.directions, trials, left, seed=seed, **self._options)
            return self._search.suggest(study, trial) or {}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        """Draw a value at random, if possible one that makes the trial differ from all others."""
        random = RandomSampler(self._seed_for(trial, param_name))
        taken = values_beside(study, trial, param_name) if is_discrete(param_distribution) else None
        for _ in range(_DRAWS):
            value = random.sample_independent(study, trial, param_name, param_distribution)
            if taken is None:
                break
            if (internal := param_distribution.to_internal_repr(value)) not in taken:
                announce(study, trial, {param_name: internal})
                if internal not in (taken := values_beside(study, trial, param_name)):
                    break
        return value

    def _seed_for(self, trial: FrozenTrial, name: str = "") -> int:
        return int(np.random.SeedSequence([self._seed, trial.number, zlib.crc32(name.encode())]).generate_state(1)[0])

    def after_trial(self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None) -> None:
        if self._constraints_func is not None and state in (TrialState.COMPLETE, TrialState.PRUNED):
            constraints = [*map(float, self._constraints_func(trial))]
            if np.isnan(constraints).any():
                raise ValueError(f"constraints_func returned {constraints}. Use a positive number in place of NaN.")
            study._storage.set_trial_system_attr(trial._trial_id, CONSTRAINTS, constraints)
