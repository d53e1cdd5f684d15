"""Reading a study's trials, and telling other processes what a trial is about to evaluate."""

import math
import statistics
from collections import defaultdict, deque
from collections.abc import Sequence

from optuna import Study
from optuna.trial import FrozenTrial, TrialState

Point = dict[str, float]
"""Parameters in Optuna's internal form, in which a category is its position."""
CONSTRAINTS = "constraints"
"""The system attribute in which Optuna keeps the result of a ``constraints_func``."""
ANNOUNCED = "mlcc_ray:params"
"""The system attribute with the point that was suggested for a trial."""
RECENT = 20
"""The complete trials from which the final value of a pruned one is estimated."""


def all_trials(study: Study) -> list[FrozenTrial]:
    """The trials by their numbers. Under Hyperband, the study that a sampler gets would show only some of them."""
    return study._storage.get_all_trials(study._study_id, deepcopy=False)


class Unfinished:
    """Keeps a reader from going through the trials again that it has seen finished."""

    def __init__(self) -> None:
        self.numbers: list[int] = []
        self.count = 0

    def among(self, trials: Sequence[FrozenTrial]) -> list[FrozenTrial]:
        return [*(trials[number] for number in self.numbers), *trials[self.count :]]

    def advance(self, trials: Sequence[FrozenTrial]) -> list[FrozenTrial]:
        """The trials that were unfinished at the last call, and the new ones."""
        news = self.among(trials)
        self.numbers, self.count = [trial.number for trial in news if not trial.state.is_finished()], len(trials)
        return news


def announce(study: Study, trial: FrozenTrial, point: Point) -> None:
    """Store what a trial will get. If two processes do so and then read, at least one sees the other's point."""
    earlier = study._storage.get_trial_system_attrs(trial._trial_id).get(ANNOUNCED, {})
    study._storage.set_trial_system_attr(trial._trial_id, ANNOUNCED, earlier | point)


def point_of(trial: FrozenTrial) -> Point:
    """A trial's parameters, and the announced values of those that it has not asked for."""
    asked = {name: trial.distributions[name].to_internal_repr(value) for name, value in trial.params.items()}
    return {**trial.system_attrs.get(ANNOUNCED, {}), **asked}


def values_beside(study: Study, trial: FrozenTrial, name: str) -> set[float | None]:
    """The values of a parameter in the other trials that agree with this one so far."""
    so_far = {key: trial.distributions[key].to_internal_repr(value) for key, value in trial.params.items()}
    others = (point_of(other) for other in all_trials(study) if other.number != trial.number)
    return {point.get(name) for point in others if so_far.items() <= point.items()}


def constraints_of(trial: FrozenTrial) -> dict[str, float]:
    if hasattr(trial, "constraints"):  # New in Optuna 5.
        return dict(trial.constraints)
    return {str(j): value for j, value in enumerate(trial.system_attrs.get(CONSTRAINTS) or ())}


class PrunedValues:
    """Estimates the value with which a pruned trial would have ended. ``sign`` is -1 when maximising, otherwise 1."""

    def __init__(self, sign: int) -> None:
        self.sign, self.best = sign, math.inf
        self.changes: dict[int, deque[float]] = defaultdict(lambda: deque(maxlen=RECENT))
        """For each step, how the values of complete trials changed from there to their end."""

    def learn(self, trial: FrozenTrial) -> None:
        if trial.state == TrialState.COMPLETE and trial.values and math.isfinite(final := trial.values[0]):
            if max(constraints_of(trial).values(), default=0) <= 0:
                self.best = min(self.best, self.sign * final)
            for step, value in trial.intermediate_values.items():
                if math.isfinite(value):
                    self.changes[step].append(final - value)

    def estimate(self, trial: FrozenTrial) -> float:
        """Its last report plus the usual change since that step, but never better than the best complete trial."""
        if (step := trial.last_step) is None:
            return math.nan
        value = self.sign * (trial.intermediate_values[step] + statistics.median(self.changes[step] or [0]))
        return self.sign * (value if self.best == math.inf else self.best + abs(value - self.best))
