"""A derivative-free Gauss-Newton method with a trust region, as a layer.

`GaussNewton` (layer.py) decides where each `Descent` (descent.py) starts. One iteration of a descent fits a
`ResidualModel` (model.py) to the nearest evaluations, and either takes the step that this suggests (steps.py) or
evaluates a point that makes the model surer. The outline follows Cartis, Fiala, Marteau and Roberts (2019). Their
linear interpolation is replaced by a regression, which can use any points and also learns curvature and noise.
`FinalJacobian` (final_jacobian.py) is the plan that ends a fit with any algorithm, and uses the same model.

Steps and slopes are in the units of `model.scales`, so that a step of length 1 changes a variable by about its size.
"""

from mlcc_ray.layers.gauss_newton.layer import GaussNewton

__all__ = ["GaussNewton"]
