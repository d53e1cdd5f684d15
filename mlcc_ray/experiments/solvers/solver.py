"""Anyone's optimizer under a name."""

import functools
import inspect
import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mlcc_ray._support.content import digest

_SIGNATURE = "solve(func, bounds, max_evals, seed)"


@dataclass(frozen=True)
class Solver:
    """Any optimizer, which `sweep` then runs like a preset.

    >>> from scipy.optimize import dual_annealing
    >>> def anneal(func, bounds, max_evals, seed):
    ...     dual_annealing(func, bounds, maxfun=max_evals, rng=seed)
    >>> solver = Solver("annealing", anneal)

    A folder remembers the name of ``solve`` and the arguments of a ``functools.partial``, but not its code.

    Parameters
    ----------
    name
        What results and reports call it.
    solve
        Called once a run as ``solve(func, bounds, max_evals, seed)``, with a (D, 2) array of bounds and a positive
        seed, which is the row's ``seed % (2**31 - 1) + 1``. What it returns is ignored: the result is the best point
        that it evaluated in the box, by violation first. A point outside is paid for, and counted in ``outside``.

        ``func`` takes one point, or an (n, D) array. Once the budget is spent it raises, which ends the run.
        ``func.constraints`` is None, or takes the same points and gives numbers that are at most 0 where the
        constraints are met. A point's value and constraints together cost one evaluation; asking for either again
        costs another. An equality has two limits, 1e-4 to either side.

        ``except Exception`` lets the end of the budget pass, and Python code that catches even that and keeps calling
        is interrupted outside its handlers. A solver may stop early. If the objective raises, the run fails even if the
        solver catches the error. ``func`` works only in the solver's own process.
    """

    name: str
    solve: Callable[..., Any]

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise ValueError(f"name={reprlib.repr(self.name)} must be some text. Use Solver('mine', solve).")
        if not callable(self.solve):
            raise TypeError(f"solve={reprlib.repr(self.solve)} is not callable. Pass a function {_SIGNATURE}.")
        try:
            inspect.signature(self.solve).bind(*range(4))
        except ValueError:
            pass  # Compiled code may not tell its signature.
        except TypeError as error:
            raise TypeError(f"The solver {self.name!r} cannot be called as {_SIGNATURE}: {error}.") from None

    def describe(self) -> dict[str, Any]:
        """What a folder remembers the name to stand for: the function's name, and a partial's arguments."""
        solve, description = self.solve, {}
        if isinstance(solve, functools.partial):
            description["arguments"] = digest((solve.args, solve.keywords)).text
            solve = solve.func
        return {"solver": getattr(solve, "__qualname__", type(solve).__qualname__), **description}
