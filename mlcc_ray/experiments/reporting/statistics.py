"""The tests that papers on benchmark suites use, as SciPy computes them. Lower values are better throughout.

Mean and deviation
    An error within 1e-8 of 0 counts as 0. The deviation divides by n - 1.
The mark on one problem
    Wilcoxon's signed-rank test if both algorithms have the same run numbers, with the same seeds and instances or both
    without. Otherwise the rank-sum test on all their runs. It is two-sided and not adjusted. With under 6 paired runs,
    no mark can be significant at 0.05.
R+, R- and p
    Wilcoxon's signed-rank test of the mean errors, over the problems that the pair shares. R+ speaks for the
    reference. The ranks of equal means are split evenly.
Rank
    Friedman's mean rank, over the problems that all algorithms share, with a post-hoc z test against the reference.
p (Holm)
    Adjusted over the rows of its table.

The tests see 12 significant digits, so that runs that end in the same local optimum tie. A run without a finite error
counts as the worst.

Under constraints, a further table has the share of feasible runs, and means are those of the feasible runs. Algorithms
are ranked on a problem by that share, then by the mean violation, then by the mean error; in R+ and R-, a difference in
the first two outweighs any other. If a run is infeasible, the mark comes from ranks by violation and then by error.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from mlcc_ray._support.types import Floats

ZERO = 1e-8
"""The CEC protocol reports an error below this as 0."""
_DIGITS = 12
_EXACT_UP_TO = 13  # With ties, SciPy tries every sign up to this many pairs.


@dataclass(frozen=True)
class Difference:
    """A two-sided test of the reference against another algorithm.

    ``plus`` and ``minus`` weigh the evidence for the reference and for the other: rank sums, or U statistics.
    """

    plus: float
    minus: float
    p: float

    def outcome(self, alpha: float) -> str:
        """The reference's "win", "tie" or "loss"."""
        if not self.p < alpha:
            return "tie"
        return "win" if self.plus > self.minus else "loss"


def floored(errors: Floats) -> Floats:
    """Errors as they are reported: 0 if tiny, and the worst possible for a run without a finite value."""
    return np.where(np.isfinite(errors), np.where(np.abs(errors) < ZERO, 0.0, errors), np.inf)


def settled(values: Floats) -> Floats:
    """Values without their last digits, so that runs that end in the same local optimum tie."""
    return np.array([float(f"{value:.{_DIGITS}g}") for value in values.flat]).reshape(values.shape)


def mean_and_deviation(errors: Floats) -> tuple[float, float]:
    """The mean and the sample standard deviation, which is NaN for one run or an infinite mean."""
    scale = float(np.abs(errors).max())
    if math.isinf(scale):
        return math.inf, math.nan
    scale = scale if scale > 1e150 else 1.0  # Penalties such as 1e300 would overflow when squared.
    scaled = errors / scale
    return float(scaled.mean()) * scale, float(scaled.std(ddof=1)) * scale if len(errors) > 1 else math.nan


def signed_rank(reference: Floats, other: Floats, *, split_zeros: bool = False) -> Difference:
    """Wilcoxon's signed-rank test. Equal pairs are left out, or their ranks split evenly between the sides."""
    reference, other = settled(reference), settled(other)
    differences = np.subtract(other, reference, out=np.zeros(len(other)), where=other != reference)
    pairs = len(differences)
    differences = differences if split_zeros else differences[differences != 0]
    ranks = stats.rankdata(np.abs(differences))
    signed = ranks * np.sign(differences)
    plus = float(ranks.sum() + signed.sum()) / 2
    unequal = signed[signed != 0]
    if len(unequal) < 2:
        p = 1.0
    elif pairs > _EXACT_UP_TO:
        padded = np.append(signed, np.zeros(pairs - len(signed)))
        p = stats.wilcoxon(padded, zero_method="zsplit" if split_zeros else "wilcox").pvalue
    elif len(np.unique(np.abs(unequal))) == len(signed):
        p = stats.wilcoxon(unequal, method="exact").pvalue
    else:  # The p-value of stats.wilcoxon, which takes seconds for it.
        p = stats.permutation_test((unequal,), np.sum, permutation_type="samples", vectorized=True).pvalue
    return Difference(plus, float(ranks.sum()) - plus, float(p))


def rank_sum(reference: Floats, other: Floats) -> Difference:
    """Wilcoxon's rank-sum test, also known as the Mann-Whitney U test."""
    ranks = stats.rankdata(settled(np.concatenate([other, reference])))
    pairs = len(reference) * len(other)
    if np.ptp(ranks) == 0:
        return Difference(pairs / 2, pairs / 2, 1.0)
    result = stats.mannwhitneyu(ranks[: len(other)], ranks[len(other) :])
    return Difference(float(result.statistic), pairs - float(result.statistic), float(result.pvalue))


@dataclass(frozen=True)
class Friedman:
    """Mean ranks over ``problems`` problems. ``p`` is NaN for two algorithms, where the test does not apply."""

    ranks: Floats
    problems: int
    p: float

    @property
    def standard_error(self) -> float:
        """Of the difference between two mean ranks."""
        count = len(self.ranks)
        return math.sqrt(count * (count + 1) / (6 * self.problems))

    def p_against(self, reference: int) -> Floats:
        """Each algorithm's post-hoc p-value against the reference, unadjusted."""
        return np.asarray(2 * stats.norm.sf(np.abs(self.ranks - self.ranks[reference]) / self.standard_error))

    def critical_difference(self, alpha: float) -> float:
        """The gap in mean rank from which Nemenyi's test tells two algorithms apart."""
        quantile = stats.studentized_range.ppf(1 - alpha, len(self.ranks), np.inf)
        return float(quantile) / math.sqrt(2) * self.standard_error


def friedman(means: Floats) -> Friedman:
    """Friedman's test of a (problems, algorithms) array."""
    ranks = stats.rankdata(settled(means), axis=1)
    p = math.nan
    if ranks.shape[1] > 2:
        p = float(stats.friedmanchisquare(*ranks.T).pvalue) if np.ptp(ranks) else 1.0
    return Friedman(ranks.mean(axis=0), len(ranks), p)


def holm(p_values: Floats) -> Floats:
    """Holm's step-down adjustment of a family of p-values."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)
