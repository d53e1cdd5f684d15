"""Other libraries' optimizers by name. Each has its library's defaults, except that it uses the whole budget.

``scipy-de``
    SciPy's ``differential_evolution``, with deferred updating and no polishing. It takes constraints.
``pycma``
    IPOP-CMA-ES of the package ``cma``, on the box scaled to 0..1, from random starts with sigma 0.2. It takes
    constraints by its augmented Lagrangian.
``minion-arrde``, ``minion-rdex``, ``minion-l-srtde``, ``minion-jso``, ...
    minionpy's winners of the CEC competitions and their kin. They take no constraints, and RDEx at times leaves
    the box.
``pygmo-sade``, ``pygmo-de1220``, ``pygmo-cmaes``, ...
    pygmo's methods, with 5 D members but at least 20, and a fresh population whenever one stops. Their tolerances
    are 1e-14 instead of 1e-6, which would stop them short of an error of 1e-8. Only ``pygmo-ihs`` and ``pygmo-gaco``
    take constraints; the latter has a kernel of 20 and the oracle 1e9.

They get 1e300 in place of a value that is not finite. A missing package is named before any run starts.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mlcc_ray._support.optional import optional
from mlcc_ray._support.types import Floats
from mlcc_ray.experiments.solvers.solver import Solver

_FAILED = 1e300  # These libraries have no notion of a point without a value.
_TOLERANCES = {"ftol": 1e-14, "xtol": 1e-14}


@dataclass(frozen=True)
class Ready(Solver):
    package: str
    takes_constraints: bool = True

    def describe(self) -> dict[str, Any]:
        """It includes the settings that have changed since a release, so that earlier runs are not pooled with new."""
        options = self.solve.options if isinstance(self.solve, _Pygmo) else {}
        return {"solver": self.name} | {name: options[name] for name in _TOLERANCES if name in options}


def _finite(func: Callable[[Any], Any], x: Any) -> Any:
    values = func(x)
    return np.where(np.isfinite(values), values, _FAILED)


def _scipy(func: Any, bounds: Floats, max_evals: int, seed: int) -> None:
    """best/1/bin on 15 D members, updated once a generation, and without the polishing at the end."""
    from scipy.optimize import NonlinearConstraint, differential_evolution

    def gaps(columns: Floats) -> Floats:
        return _finite(func.constraints, columns.T).T

    differential_evolution(
        lambda columns: _finite(func, columns.T), bounds, maxiter=max_evals, tol=0, atol=-1, polish=False, rng=seed,
        vectorized=True, updating="deferred",
        constraints=NonlinearConstraint(gaps, -np.inf, 0) if func.constraints else (),
    )  # fmt: skip


def _pycma(func: Any, bounds: Floats, max_evals: int, seed: int) -> None:
    """IPOP-CMA-ES: each restart doubles the population. Constraints go into pycma's augmented Lagrangian."""
    cma, rng = optional("cma", "pycma"), np.random.default_rng(seed)
    lower, upper = bounds.T
    dim = len(bounds)

    def placed(shares: Any) -> Floats:  # It searches the unit box, as it wants variables of like scale.
        return (lower + (upper - lower) * np.asarray(shares)).clip(lower, upper)

    options = {"bounds": [0, 1], "seed": math.nan, "randn": lambda *shape: rng.standard_normal(shape), "verbose": -9}
    if dim == 1:
        options["maxstd_boundrange"] = math.inf  # It cannot rescale a single variable.
    for restart in itertools.count():
        size = (4 + int(3 * math.log(dim))) * 2**restart
        strategy = cma.CMAEvolutionStrategy(rng.uniform(0.1, 0.9, dim), 0.2, options | {"popsize": size})
        lagrangian = func.constraints and cma.ConstrainedFitnessAL(
            lambda x: float(_finite(func, placed(x))),
            lambda x: _finite(func.constraints, placed(x)).tolist(),
            logging=0,
            archives=(),
        )
        while not strategy.stop():
            shares = strategy.ask()
            strategy.tell(shares, [*map(lagrangian, shares)] if lagrangian else _finite(func, placed(shares)).tolist())
            if lagrangian:
                lagrangian.update(strategy)


@dataclass(frozen=True)
class _Minion:
    method: str
    restarts: bool = False
    """Whether its tolerances start it again. Otherwise they would end the run, and are switched off."""

    def __call__(self, func: Any, bounds: Floats, max_evals: int, seed: int) -> None:
        def on_lists(points: list[list[float]]) -> list[float]:
            flat = np.fromiter(itertools.chain.from_iterable(points), float, len(points) * len(bounds))
            return _finite(func, flat.reshape(len(points), len(bounds))).tolist()

        method = getattr(optional("minionpy", self.method), self.method)
        options = {} if self.restarts else {"x_tol": -1.0, "f_tol": -1.0}
        method(on_lists, [*map(tuple, bounds.tolist())], maxevals=max_evals, seed=seed, options=options).optimize()


@dataclass(frozen=True)
class _Pygmo:
    """pygmo has no default population. This takes 5 D but at least 20, and a new one whenever the method stops."""

    method: str
    options: dict[str, Any] = field(default_factory=dict)
    stepwise: bool = False
    """Whether what it calls a generation is one evaluation."""

    def __call__(self, func: Any, bounds: Floats, max_evals: int, seed: int) -> None:
        pygmo, rng = optional("pygmo", self.method), np.random.default_rng(seed)
        count = len(func.constraints(rng.uniform(*bounds.T))) if func.constraints else 0
        problem, size = pygmo.problem(_PygmoProblem(func, bounds, count)), max(20, 5 * len(bounds))
        generations = max(1, max_evals // (1 if self.stepwise else size))
        while True:
            first, second = rng.integers(2**31, size=2).tolist()
            method = getattr(pygmo, self.method)(gen=generations, seed=first, **self.options)
            pygmo.algorithm(method).evolve(pygmo.population(problem, size, seed=second))


class _PygmoProblem:
    def __init__(self, func: Any, bounds: Floats, constraints: int) -> None:
        self._func, self._bounds, self._count = func, bounds, constraints

    def fitness(self, x: Floats) -> Floats:
        return np.append(_finite(self._func, x), _finite(self._func.constraints, x) if self._count else [])

    def get_bounds(self) -> tuple[Floats, Floats]:
        return self._bounds[:, 0], self._bounds[:, 1]

    def get_nic(self) -> int:
        return self._count


_MINION = {
    "arrde": _Minion("ARRDE", restarts=True),
    "rcmaes": _Minion("RCMAES", restarts=True),
    "bipop-acmaes": _Minion("BIPOP_aCMAES", restarts=True),
    "rdex": _Minion("RDEX"),
    "l-srtde": _Minion("LSRTDE"),
    "jso": _Minion("jSO"),
    "l-shade": _Minion("LSHADE"),
    "lshade-cnepsin": _Minion("LSHADE_cnEpSin"),
    "nl-shade-rsp": _Minion("NLSHADE_RSP"),
    "j2020": _Minion("j2020"),
    "jade": _Minion("JADE"),
    "imode": _Minion("IMODE"),
    "agsk": _Minion("AGSK"),
    "spso2011": _Minion("SPSO2011"),
    "abc": _Minion("ABC"),
}
_PYGMO = {
    **{name: _Pygmo(name, _TOLERANCES) for name in ("de", "sade", "de1220")},
    **{name.replace("_", "-"): _Pygmo(name) for name in ("pso", "sga", "gwo", "bee_colony")},
    **{name: _Pygmo(name, {"force_bounds": True, **_TOLERANCES}) for name in ("cmaes", "xnes")},
    "gaco": _Pygmo("gaco", {"ker": 20, "oracle": 1e9}),
    "ihs": _Pygmo("ihs", stepwise=True),
}
READY = {
    solver.name: solver
    for solver in (
        Ready("scipy-de", _scipy, "scipy"),
        Ready("pycma", _pycma, "cma"),
        *(Ready(f"minion-{name}", solve, "minionpy", takes_constraints=False) for name, solve in _MINION.items()),
        *(Ready(f"pygmo-{name}", solve, "pygmo", name in ("gaco", "ihs")) for name, solve in _PYGMO.items()),
    )
}
