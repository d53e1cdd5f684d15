"""Differential evolution with cooperating layers. Start with :func:`run` or :class:`Optimizer`."""

import importlib
from typing import TYPE_CHECKING, Any

from mlcc_ray._support.version import __version__

# Each name loads its module on first use, so that importing the package, or its command, is instant.
_EXPORTS = {
    "MLCC": "mlcc_ray.algorithm",
    "CheckpointError": "mlcc_ray.storage.container",
    "Choice": "mlcc_ray.space.parameters",
    "Integer": "mlcc_ray.space.parameters",
    "Layer": "mlcc_ray.core.layer",
    "Optimizer": "mlcc_ray.optimizer",
    "Program": "mlcc_ray.programs.program",
    "Real": "mlcc_ray.space.parameters",
    "Result": "mlcc_ray.analysis.result",
    "Solver": "mlcc_ray.experiments.solvers.solver",
    "differential_evolution": "mlcc_ray.integrations.scipy.function",
    "fit": "mlcc_ray.api",
    "load_results": "mlcc_ray.experiments.store.results",
    "report": "mlcc_ray.experiments.reporting.report",
    "run": "mlcc_ray.api",
    "sweep": "mlcc_ray.experiments.sweeps.sweep",
}
_MODULES = ("layers", "problems", "rules")

if TYPE_CHECKING:
    from mlcc_ray.algorithm import MLCC as MLCC
    from mlcc_ray.analysis.result import Result as Result
    from mlcc_ray.api import fit as fit
    from mlcc_ray.api import run as run
    from mlcc_ray.core.layer import Layer as Layer
    from mlcc_ray.experiments.reporting.report import report as report
    from mlcc_ray.experiments.solvers.solver import Solver as Solver
    from mlcc_ray.experiments.store.results import load_results as load_results
    from mlcc_ray.experiments.sweeps.sweep import sweep as sweep
    from mlcc_ray.integrations.scipy.function import differential_evolution as differential_evolution
    from mlcc_ray.optimizer import Optimizer as Optimizer
    from mlcc_ray.programs.program import Program as Program
    from mlcc_ray.space.parameters import Choice as Choice
    from mlcc_ray.space.parameters import Integer as Integer
    from mlcc_ray.space.parameters import Real as Real
    from mlcc_ray.storage.container import CheckpointError as CheckpointError

__all__ = ["__version__", *_EXPORTS]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _EXPORTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(_EXPORTS[name]), name)
    return value


def __dir__() -> list[str]:
    return sorted([*__all__, *_MODULES])
