"""What the surrogate keeps from one fit to the next: its training points, its variances and its recent error."""

import math
from collections.abc import Callable

import numpy as np

from mlcc_ray._support.state import Stateful
from mlcc_ray._support.types import Floats
from mlcc_ray.layers.shared.gaussian import Gaussian
from mlcc_ray.layers.shared.gaussian_process import FIRST_VARIANCES
from mlcc_ray.layers.surrogate.local_model import LocalModel, box_cox, capacity

FEWEST_POINTS = 4
"""No model is fitted to fewer points."""
PRUNE_ABOVE, PRUNE_TO = 3, 2
"""When the training points exceed the first multiple of a model's capacity, they are cut to the second."""
FORECAST_COLUMNS = 5
"""A forecast holds the prediction, the unit of its error, and its model's ``lowest``, ``unit`` and ``power``."""
TRUSTED_ERROR, USELESS_ERROR = 0.4, 2.5
"""A model is fully trusted below the first error and not at all above the second. The unit of an error is the gap
between the best and the median prediction of its generation."""
LEAST_ERROR, MOST_ERROR = 0.02, 3.0
"""The error of one batch is clipped to this range, so that no single batch dominates the average."""
ERROR_LEARNING_RATE = 0.5
"""A whole generation has this weight in the moving average of the logarithm of the error."""
SHAPE_LEARNING_RATE, MOST_SHAPE_LEARNING_RATE = 1.0, 0.5
"""A generation moves the covariance towards the model's shape by the first rate over D, but at most by the second."""
LEAST_CURVATURE_SHARE = 0.01
"""For that purpose, each of the model's curvatures counts as at least this share of the largest."""


class ModelManager(Stateful):
    """Keeps the training points, fits a `LocalModel` to them, and tracks how well its predictions hold."""

    _stored = "points values variances log_error"

    def __init__(self, dim: int) -> None:
        self.points, self.values = np.empty((0, dim)), np.empty(0)
        self.variances = np.array(FIRST_VARIANCES)
        self.log_error = math.log(TRUSTED_ERROR)
        """A moving average of the logarithm of the predictions' error."""

    @property
    def distrust(self) -> float:
        """A number from 0, when the model may rank all but a few samples, to 1, when it ranks none."""
        share = (self.log_error - math.log(TRUSTED_ERROR)) / math.log(USELESS_ERROR / TRUSTED_ERROR)
        return min(max(share, 0.0), 1.0)

    def add(self, points: Floats, values: Floats) -> None:
        """Add the points that have not failed to the training points."""
        usable = values < np.inf
        self.points, self.values = np.vstack([self.points, points[usable]]), np.append(self.values, values[usable])

    def fit(self, gaussian: Gaussian) -> LocalModel | None:
        """Return a model around the mean of ``gaussian``, or None if the training points allow none."""
        if len(self.values) < FEWEST_POINTS or self.values.min() == self.values.max():
            return None
        self._prune(gaussian)
        try:
            model = LocalModel(self.points, self.values, gaussian, self.variances)
            self.variances = model.process.next_variances()
        except np.linalg.LinAlgError:
            self.variances = np.array(FIRST_VARIANCES)
            return None
        return model

    def _prune(self, gaussian: Gaussian) -> None:
        """If there are too many training points, keep the newest, the best and those nearest to the mean."""
        if len(self.values) > PRUNE_ABOVE * (room := capacity(len(gaussian.mean))):
            distances = np.square((self.points - gaussian.mean) / gaussian.scales).sum(axis=1)
            distances[-room:] = distances[self.values.argmin()] = 0
            kept = np.sort(distances.argsort(kind="stable")[: PRUNE_TO * room])
            self.points, self.values = self.points[kept], self.values[kept]

    def forecast(self, model: LocalModel, points: Floats) -> Floats:
        """Return a row for each point: its prediction, then what `update_error` needs once the model is gone."""
        rows = np.empty((len(points), FORECAST_COLUMNS))
        rows[:, 0] = predictions = model.predict(points)
        ordered = np.sort(predictions)
        rows[:, 1:] = ordered[len(ordered) // 2] - ordered[0], model.lowest, model.unit, model.power
        return rows

    def update_error(self, forecasts: Floats, values: Floats, generation_size: int) -> None:
        """Compare forecasts with the true values. A forecast of NaN stands for a point that had none."""
        made = ~np.isnan(forecasts[:, 0])
        if made.any():
            predictions, error_units, lowest, units, powers = forecasts[made].T
            errors = (box_cox((values[made] - lowest) / units, powers) - predictions) / error_units
            error = math.sqrt(np.square(errors).mean())
            error = max(error, LEAST_ERROR) if error < MOST_ERROR else MOST_ERROR  # NaN counts as the largest error.
            rate = ERROR_LEARNING_RATE * min(1.0, made.sum() / generation_size)
            self.log_error += rate * (math.log(error) - self.log_error)

    def new_minimiser(
        self, model: LocalModel, start: Floats, box: tuple[Floats, Floats], canonical: Callable[[Floats], Floats]
    ) -> Floats:
        """Return the model's minimiser near ``start`` as one row, or no row if it is already a training point."""
        try:
            point = model.minimise(start.clip(*box), *box)[None]
        except np.linalg.LinAlgError:
            return self.points[:0]
        return point[:0] if np.isnan(point).any() or (self.points == canonical(point)).all(axis=1).any() else point

    def adapt_covariance(self, gaussian: Gaussian, model: LocalModel) -> None:
        """Move the covariance a little towards the inverse of the model's Hessian, keeping its determinant."""
        hessian = model.hessian_at_mean(gaussian)
        if np.isfinite(hessian).all() and hessian.any():
            curvatures, axes = np.linalg.eigh(hessian)
            logs = np.log((abs(curvatures) / abs(curvatures).max()).clip(min=LEAST_CURVATURE_SHARE))
            rate = min(MOST_SHAPE_LEARNING_RATE, SHAPE_LEARNING_RATE / len(curvatures)) * (1 - self.distrust)
            gaussian.stretch((axes * np.exp(rate * (logs.mean() - logs))) @ axes.T)
