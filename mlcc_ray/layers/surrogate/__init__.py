"""The CMA-ES of ``auto``, and the surrogate model that saves it evaluations.

`SurrogateCMAES` (layer.py) extends `BoxedCMAES` (boxed.py). Its `ModelManager` (manager.py) keeps the training points,
fits a `LocalModel` (local_model.py) to them in each generation, and tracks how well that predicts.
"""
