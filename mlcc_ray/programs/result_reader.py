"""From the files that a program has written to what an objective returns: a value, residuals or objectives."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mlcc_ray.core.objectives import Objectives
from mlcc_ray.core.residuals import Fit
from mlcc_ray.core.returned import check_keys, read_returned
from mlcc_ray.programs.curves import MatchedCurve
from mlcc_ray.programs.outputs import NoResult, is_number_list, objective_patterns, read_output, written_text

_FLAG_ADVICE = "To fit them, pass least_squares=True, or write least_squares = true at the top of the study."


@dataclass(frozen=True)
class ResultReader:
    """``output`` names the file with the result. ``patterns`` and ``curves`` are the program's, once checked."""

    output: str
    patterns: dict[str, Any] | None
    curves: Sequence[MatchedCurve]
    objectives: Objectives | None = None
    """Those of the run, if it names any."""
    may_fit: bool = True
    """False in a run that is no fit."""

    def for_run(self, fit: Fit | None, objectives: Objectives | None) -> "ResultReader":
        """The reader for one run. Refuses patterns that are meant for another kind of run."""
        patterns = self.patterns
        if patterns is not None and objectives is not None:
            patterns = objective_patterns(patterns, objectives.names)
        elif patterns is not None and not self.curves:
            if "residuals" not in patterns:
                check_keys(tuple(patterns), "pattern")
            if fit is None and "value" not in patterns:
                raise ValueError(f"pattern gives residuals. {_FLAG_ADVICE}")
            if fit is not None and ("value" in patterns or fit.measurements):
                raise ValueError(
                    "In a fit, pattern must give 'residuals' and no 'value', and the program must subtract the "
                    "measurements itself. To match a table that it writes, use curves."
                )
        return replace(self, patterns=patterns, objectives=objectives, may_fit=fit is not None)

    def read(self, folder: Path, earlier: dict[str, bytes | None]) -> Any:
        """``earlier`` has what each output file held before the program ran. Raises `NoResult` if the point failed."""
        if self.patterns is None and self.curves:
            returned = {}
        else:
            names = self.objectives.names if self.objectives else ()
            returned = read_output(folder / self.output, self.patterns, earlier[self.output], names)
        if self.objectives is not None:
            self._value(returned := self._named(returned, self.objectives.names))
            return returned
        if self.curves:
            tables = [one.simulated(written_text(folder / one.output, earlier[one.output])) for one in self.curves]
            return returned | {"value": np.concatenate(tables)}
        if isinstance(returned, list):
            return self._array(returned)
        if isinstance(returned, dict):
            key = "value" if "value" in returned else "residuals"
            if key in returned and (key == "residuals" or (self.may_fit and is_number_list(returned[key]))):
                return returned | {key: self._array(returned[key])}
            if self.patterns is not None and "value" not in returned:  # A direct call, as for an `Optimizer`.
                return returned
        value = self._value(returned)
        return value if isinstance(returned, dict) and len(returned) == 1 else returned

    def _named(self, returned: Any, names: tuple[str, ...]) -> dict[str, Any]:
        """The output as a dict of objectives. A single one may be a bare number."""
        if isinstance(returned, dict):
            return returned
        if isinstance(returned, list) or (len(names) > 1 and math.isfinite(returned)):
            raise ValueError(
                f"The program's {self.output} does not name the objectives. Print a JSON object with the keys "
                f"{', '.join(names)}, or give each a pattern."
            )
        return {names[0]: returned}

    def _value(self, returned: Any) -> float:
        """The value of a number or a dict that the program gave, or its first objective."""
        try:
            value = read_returned(returned if self.objectives is None else self.objectives.split(returned)[1])[0]
        except TypeError as error:
            raise NoResult(f"gave JSON that lacks a number. {str(error).removesuffix('.')}") from None
        except ValueError as error:
            raise ValueError(f"The JSON in the program's {self.output} does not fit. {error}") from None
        if not math.isfinite(value):
            raise NoResult("gave an objective that is not finite" if self.objectives else f"gave the value {value}")
        return value

    def _array(self, numbers: Any) -> Any:
        """The list of numbers that the program gives in a fit."""
        if not self.may_fit:
            raise ValueError(f"The program's {self.output} has residuals in place of one value. {_FLAG_ADVICE}")
        if not is_number_list(numbers):
            raise NoResult("gave residuals that are not a list of numbers")
        array = np.array(numbers, float)
        if np.isinf(array).any() or np.isnan(array).all():
            raise NoResult("gave residuals that are not finite")
        return array
