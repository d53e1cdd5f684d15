"""An optimizer that follows the trials of a study."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

from optuna import Study
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from mlcc_ray.integrations.optuna.space import Problem
from mlcc_ray.integrations.optuna.trials import (
    Point,
    PrunedValues,
    Unfinished,
    all_trials,
    announce,
    constraints_of,
    point_of,
)
from mlcc_ray.optimizer import Optimizer


class StudySearch:
    """Its budget is the ``trials`` that fit the problem, whoever made them, and ``left`` more."""

    def __init__(
        self,
        problem: Problem,
        directions: Sequence[StudyDirection],
        trials: Sequence[FrozenTrial],
        left: int,
        **options: Any,
    ) -> None:
        self.problem, self.noisy = problem, options["noisy"]
        self.objectives = {f"f{j}": direction.name.lower() for j, direction in enumerate(directions)}
        self.pruned = PrunedValues(-1 if directions[0] == StudyDirection.MAXIMIZE else 1)
        self.unread = Unfinished()
        self.ids: dict[int, int] = {}
        """The optimizer's id of each unfinished trial that it knows, by the trial's number."""
        self.unused: list[int] = []
        """The ids of suggestions that were given up, for finished trials that the optimizer has yet to hear of."""
        self.finished: set[tuple[Any, ...]] = set()
        """The points whose results the optimizer has been given."""
        self.has_suggested = False
        budget = sum(self._params(trial) is not None for trial in trials) + left
        self.optimizer = Optimizer(problem.parameters.kinds, max_evals=budget, objectives=self.objectives, **options)
        self.update(trials)

    def update(self, trials: Sequence[FrozenTrial]) -> None:
        """Tell the optimizer of the trials that have begun or finished since the last call."""
        news = self.unread.advance(trials)
        for trial in news:
            self.pruned.learn(trial)
        for trial in news:
            params, is_finished = self._params(trial), trial.state.is_finished()
            key = tuple((params or {}).items())
            if trial.number not in self.ids and params and (self.noisy or key not in self.finished):
                number = self.unused.pop() if self.unused and is_finished else self.optimizer._note_external(params)
                if number is not None:
                    self.ids[trial.number] = number
            if is_finished and trial.number in self.ids:
                outcome = self._outcome(trial) if params else math.nan
                self.optimizer.observe(self.ids.pop(trial.number), outcome, params=params)
                if trial.state != TrialState.FAIL:  # Optuna may try a failed one again.
                    self.finished.add(key)

    def suggest(self, study: Study, trial: FrozenTrial) -> dict[str, Any] | None:
        """Parameters that no other trial has. Empty if there are none, and None if a new search may find some."""
        if trial.number in self.ids:  # It was enqueued with all the parameters that are known.
            return {}
        while (suggestion := self.optimizer.suggest()) is not None:
            self.has_suggested, point = True, self.problem.to_point(suggestion.params)
            announce(study, trial, point | self._fixed(trial))
            twin = None if self.noisy else self._twin(study, trial, suggestion.params)
            if twin in self.ids:  # Both processes have given up a point before, and have now met again.
                self.unused.append(suggestion.id)
            else:
                self.ids[trial.number if twin is None else twin] = suggestion.id
            if twin is None:
                return {name: self.problem.distributions[name].to_external_repr(point[name]) for name in point}
        return None if self.has_suggested else {}

    def _twin(self, study: Study, trial: FrozenTrial, params: dict[str, Any]) -> int | None:
        """A trial to which another process has just given the same parameters. Its result will serve."""
        others = self.unread.among(all_trials(study))
        return next((one.number for one in others if one.number != trial.number and self._params(one) == params), None)

    def _fixed(self, trial: FrozenTrial) -> Point:
        """The values with which a trial was enqueued."""
        point = {}
        for name, value in trial.system_attrs.get("fixed_params", {}).items():
            with contextlib.suppress(KeyError, ValueError):  # Optuna complains if the trial asks for it.
                point[name] = self.problem.distributions[name].to_internal_repr(value)
        return point

    def _params(self, trial: FrozenTrial) -> dict[str, Any] | None:
        return self.problem.to_params(self._fixed(trial) | point_of(trial), trial)

    def _outcome(self, trial: FrozenTrial) -> Any:
        given = constraints_of(trial)
        if trial.state == TrialState.FAIL or not given.keys() >= set(self.problem.constraints):
            return math.nan
        is_pruned = trial.state == TrialState.PRUNED
        values = [self.pruned.estimate(trial)] * len(self.objectives) if is_pruned else trial.values
        constraints = [given[name] for name in self.problem.constraints]
        return dict(zip(self.objectives, values, strict=True), constraints=constraints)
