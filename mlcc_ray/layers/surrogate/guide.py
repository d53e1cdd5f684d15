"""What the model keeps from one fit to the next: its points, its variances and how far it is trusted."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Floats
from mlcc_ray.layers.shared.gaussian import Gaussian
from mlcc_ray.layers.surrogate.model import FIRST_VARIANCES, Model, capacity, warped

TRUSTED, USELESS = 0.4, 2.5
"""Errors of the forecasts, as a share of the gap between the best and the median one of a generation."""
SHAPING = 1.0
"""Divided by the number of variables: how far a generation moves the Gaussian's shape towards the model's."""


class Guide(Stateful):
    _stored = "points values variances miss useless"

    def __init__(self, dim: int) -> None:
        self.points, self.values = np.empty((0, dim)), np.empty(0)
        self.variances = np.array(FIRST_VARIANCES)
        self.miss = math.log(TRUSTED)
        """The logarithm of the forecasts' recent error."""
        self.useless = USELESS

    def set_state(self, state: dict[str, Any]) -> None:
        """A search goes on with the limit that it began with. Checkpoints that do not hold it had 1.7."""
        super().set_state({"useless": 1.7} | state)

    @property
    def doubt(self) -> float:
        """From 0, when the model may rank all but a few samples, to 1, when it ranks none."""
        return min(max((self.miss - math.log(TRUSTED)) / math.log(self.useless / TRUSTED), 0.0), 1.0)

    def add(self, points: Floats, values: Floats) -> None:
        usable = values < np.inf
        self.points, self.values = np.vstack([self.points, points[usable]]), np.append(self.values, values[usable])

    def fit(self, gaussian: Gaussian) -> Model | None:
        """The model around the mean, if the points allow one. Points that it is unlikely to need again are dropped."""
        if len(self.values) < 4 or self.values.min() == self.values.max():
            return None
        if len(self.values) > 3 * (room := capacity(len(gaussian.mean))):
            distances = np.square((self.points - gaussian.mean) / gaussian.scales).sum(axis=1)
            distances[-room:] = distances[self.values.argmin()] = 0
            kept = np.sort(distances.argsort(kind="stable")[: 2 * room])
            self.points, self.values = self.points[kept], self.values[kept]
        try:
            model = Model(self.points, self.values, gaussian, self.variances)
        except np.linalg.LinAlgError:
            self.variances = np.array(FIRST_VARIANCES)
            return None
        self.variances = model.variances
        return model

    def forecast(self, model: Model, points: Floats) -> Floats:
        """A row for each point, for :meth:`judge`: the prediction, then what is needed to weigh its error."""
        rows = np.empty((len(points), 5))
        rows[:, 0] = predictions = model.predict(points)
        ordered = np.sort(predictions)
        rows[:, 1:] = ordered[len(ordered) // 2] - ordered[0], model.lowest, model.unit, model.power
        return rows

    def judge(self, forecasts: Floats, values: Floats, generation: int) -> None:
        """Hold forecasts against the values that came. The memory is about two generations long."""
        made = ~np.isnan(forecasts[:, 0])
        if made.any():
            predictions, spreads, lowest, units, powers = forecasts[made].T
            errors = (warped((values[made] - lowest) / units, powers) - predictions) / spreads
            error = math.sqrt(np.square(errors).mean())
            error = max(error, 0.02) if error < 3 else 3.0
            self.miss += min(0.5, made.sum() / generation / 2) * (math.log(error) - self.miss)

    def lowest_point(
        self, model: Model, start: Floats, box: tuple[Floats, Floats], rounded: Callable[[Floats], Floats]
    ) -> Floats:
        """The model's lowest point near ``start`` as one row, or no row if its value is known."""
        try:
            point = model.descend(start.clip(*box), *box)[None]
        except np.linalg.LinAlgError:
            return self.points[:0]
        return point[:0] if np.isnan(point).any() or (self.points == rounded(point)).all(axis=1).any() else point

    def shape(self, gaussian: Gaussian, model: Model) -> None:
        """Stretch the Gaussian a little towards the model's contours, keeping its volume."""
        curvature = model.curvature(gaussian)
        if np.isfinite(curvature).all() and curvature.any():
            bends, axes = np.linalg.eigh(curvature)
            logs = np.log((abs(bends) / abs(bends).max()).clip(min=0.01))
            rate = min(0.5, SHAPING / len(bends)) * (1 - self.doubt)
            gaussian.stretch((axes * np.exp(rate * (logs.mean() - logs))) @ axes.T)
