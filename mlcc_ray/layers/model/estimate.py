"""What a model of all noisy evaluations says of the points that have been evaluated."""

import numpy as np

from mlcc_ray._support.types import Floats
from mlcc_ray.core.record import Record
from mlcc_ray.layers.model.encoding import Encoding
from mlcc_ray.layers.model.global_model import GlobalModel, modelled_rows, warps
from mlcc_ray.layers.shared.blas import one_thread

FITS = 4
"""The length scales are fitted afresh, so it takes this many of the layer's short fits."""
CAUTION = 0.5
"""A point is judged by its posterior mean plus this many standard deviations."""


def probably_best(record: Record, encoding: Encoding) -> Floats | None:
    """The feasible point of the record that the model expects most of. None if there is none, or no model."""
    rows = modelled_rows(record)
    rows = rows[record.values[rows] < np.inf]
    if not (is_feasible := record.violations[rows] == 0).any() or not len(encoding.free):
        return None
    model, points = GlobalModel(encoding.groups, encoding.dim, noisy=True), encoding.encode(record.points[rows])
    with one_thread(), np.errstate(all="ignore"):
        (targets, slopes), parameters = warps(record.values[rows]), model.usual
        try:
            for _ in range(FITS):
                parameters = model.fitted(points, targets, parameters, slopes)
            means, deviations = model.process(points, targets, parameters, slopes).predict_with_deviation(points)
        except np.linalg.LinAlgError:
            return None
    return record.points[rows[np.where(is_feasible, means + CAUTION * deviations, np.inf).argmin()]].copy()
