"""Local search by sequential quadratic programming (SQP) on finite differences, as a layer.

`Local` (layer.py) decides where each `Descent` (descent.py) starts. One iteration of a descent evaluates a `Stencil`,
updates the `LocalModel` from it, computes an `SQPStep` and runs a `LineSearch` along that step. Between descents,
`IntegerMoves` changes the integer variables, and starts.py draws new starting points.

Throughout the package, the *values* at a point are a row of 1 + m numbers: the objective, then each constraint.
"""

from mlcc_ray.layers.local.layer import Local

__all__ = ["Local"]
