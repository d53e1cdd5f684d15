"""How well a fit's data determine its parameters."""

import dataclasses
import math

import numpy as np

from mlcc_ray._support.checks import real_number
from mlcc_ray._support.types import Floats

STRONG_CORRELATION = 0.95


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Uncertainty:
    """The errors of a fit's parameters, from the slopes of its residuals at the best point. Print it for a table.

    >>> import mlcc_ray, numpy as np
    >>> t, y = np.arange(5), [0.1, 0.9, 2.1, 2.9, 4.1]
    >>> result = mlcc_ray.fit(lambda p: p["slope"] * t, y, {"slope": (0, 5)}, max_evals=50, seed=1)
    >>> result.uncertainty.rounded("slope")
    '1.007 ± 0.020'

    With ``sigma`` the errors follow from it. Otherwise the noise is estimated from the residuals, as in SciPy's
    ``curve_fit``. They hold if the residuals are independent noise, and the model is about linear within the errors.
    ``warnings`` says where that is in doubt.
    """

    values: dict[str, float]
    """The best value of each parameter, by its name. Parameters without names are x0, x1 and so on. It is NaN for
    an inactive one."""
    covariance: Floats
    """A row and a column for each entry of ``result.x``. They are 0 for a fixed parameter, and NaN for an integer, a
    choice, one on a grid and an inactive one. For an undetermined one the variance is infinite, and the rest is NaN."""
    freedom: float
    """The degrees of freedom of the estimate of the noise; infinite with ``sigma``."""
    warnings: list[str]
    """A sentence for each reason not to trust the errors. It is empty if none was found."""
    log_scaled: frozenset[str] = frozenset()

    @property
    def stderr(self) -> dict[str, float]:
        """Each parameter's standard error, in its own unit. It is infinite where the data cannot tell."""
        return dict(zip(self.values, np.sqrt(self.covariance.diagonal()).tolist(), strict=True))

    @property
    def undetermined(self) -> list[str]:
        """The parameters that have no effect, or whose effect others can cancel."""
        return [name for name, error in self.stderr.items() if error == math.inf]

    @property
    def correlation(self) -> Floats:
        """The covariance, scaled to lie between -1 and 1. It is NaN for a parameter without a finite error."""
        errors = np.sqrt(self.covariance.diagonal())
        with np.errstate(all="ignore"):
            return (self.covariance / errors / errors[:, None]).clip(-1, 1)

    def interval(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """For each parameter, the range that holds its true value with this probability.

        It may reach beyond the bounds. On a log scale it is symmetric in the logarithm, and so stays above 0.
        """
        from scipy.special import ndtri, stdtrit

        if not 0 < (level := real_number("level", level)) < 1:
            raise ValueError(f"level={level} is not a probability. Use one between 0 and 1, such as 0.95.")
        factor = stdtrit(self.freedom, 0.5 + level / 2) if 0 < self.freedom < math.inf else ndtri(0.5 + level / 2)
        intervals = {}
        for name, error in self.stderr.items():
            value, reach = self.values[name], np.array([-factor, factor]) * error
            with np.errstate(over="ignore"):
                low, high = value * np.exp(reach / value) if name in self.log_scaled else value + reach
            intervals[name] = float(low), float(high)
        return intervals

    def rounded(self, name: str) -> str:
        """A parameter's value and standard error, to the digits that the error justifies."""
        value, error = self.values[name], self.stderr[name]
        if error == math.inf:
            return "undetermined"
        if not error > 0:
            return f"{value:.10g}"
        (value_text, error_text), power = _aligned([value, error], error)
        return f"({value_text} ± {error_text}){power}" if power else f"{value_text} ± {error_text}"

    def rows(self) -> list[list[str]]:
        """A header, and a row for each parameter that is no integer or choice."""
        rows, intervals = [["parameter", "value ± standard error", "95% interval"]], self.interval()
        for name, error in self.stderr.items():
            if 0 < error < math.inf and np.isfinite(intervals[name]).all():
                (low, high), power = _aligned(list(intervals[name]), error)
                rows.append([name, self.rounded(name), f"{low}{power} to {high}{power}"])
            elif error >= 0:
                rows.append([name, self.rounded(name), ""])
        return rows

    def remarks(self) -> list[str]:
        """The ``warnings``, and a sentence on the strongest correlations."""
        names, correlation = list(self.values), np.triu(np.nan_to_num(self.correlation), 1)
        pairs = sorted(np.argwhere(abs(correlation) >= STRONG_CORRELATION), key=lambda pair: -abs(correlation[*pair]))
        strong = ", ".join(f"{names[i]} and {names[j]} ({correlation[i, j]:.3f})" for i, j in pairs[:5])
        return [*self.warnings, *([f"Strongly correlated: {strong}."] if pairs else [])]

    def __repr__(self) -> str:
        rows = self.rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([*(lines if len(rows) > 1 else []), *self.remarks()])


def _aligned(numbers: list[float], error: float) -> tuple[list[str], str]:
    """The numbers up to the second digit of ``error``, but to at most 15 digits, and their common power of ten."""
    size = math.floor(math.log10(max(error, *map(abs, numbers))))
    last = max(int(f"{error:.1e}".partition("e")[2]) - 1, size - 14)
    power = size if size < -3 or size > 5 or last > 0 else 0
    texts = [f"{number / 10.0**power:z.{max(0, power - last)}f}" for number in numbers]
    return texts, f"e{power}" if power else ""
