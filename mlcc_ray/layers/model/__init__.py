"""The layer that proposes points from Gaussian processes of the objective and the constraints.

`ModelSearch` (layer.py) sees the box through an `Encoding` (encoding.py). It either maximises the expected improvement
(acquisition.py) of a `GlobalModel` (global_model.py), or takes a step in a `TrustRegion` (trust_region.py, step.py).
"""

from mlcc_ray.layers.model.layer import ModelSearch

__all__ = ["ModelSearch"]
