"""The paper's tables and figures as data: what each one compares, and the figures that it prints.

A "-/=/+" count is the reference's wins, ties and losses: "-" marks the other algorithm as worse.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

FUNCTIONS = tuple(range(1, 31))
DIMS = (30, 50)


class Need(NamedTuple):
    """The runs behind a table: each of these algorithms on each of these problems."""

    algorithms: Sequence[str]
    suite: str
    dims: Sequence[int]
    functions: Sequence[int] = FUNCTIONS


@dataclass(frozen=True)
class Counts:
    """Wilcoxon's test on each function. By (reference, other), the counts at each of ``dims``."""

    printed: Mapping[tuple[str, str], Sequence[str]]
    suite: str = "cec2014"
    dims: Sequence[int] = DIMS
    balance: bool = False
    """Whether the table also sums each reference's wins minus its losses, the paper's P-N value."""
    means: bool = False
    """Whether the table also has each function's mean and deviation."""

    @property
    def need(self) -> Need:
        return Need(list(dict.fromkeys(name for pair in self.printed for name in pair)), self.suite, self.dims)


@dataclass(frozen=True)
class RankSums:
    """The multi-problem Wilcoxon test. By the other algorithm: R+, R- and p."""

    reference: str
    printed: Mapping[str, tuple[float, float, float]]
    suite: str = "cec2014"
    dims: Sequence[int] = DIMS

    @property
    def need(self) -> Need:
        return Need([self.reference, *self.printed], self.suite, self.dims)


@dataclass(frozen=True)
class Ranks:
    """Friedman's mean ranks."""

    printed: Mapping[str, float]
    suite: str = "cec2014"
    dims: Sequence[int] = DIMS

    @property
    def need(self) -> Need:
        return Need(list(self.printed), self.suite, self.dims)


@dataclass(frozen=True)
class Figure:
    """A plot of what happened inside the median runs."""

    number: int
    need: Need


Part = Counts | RankSums | Ranks | Figure


@dataclass(frozen=True)
class Experiment:
    name: str
    title: str
    parts: Sequence[Part]


def _against(reference: str, counts: Mapping[str, str]) -> dict[tuple[str, str], list[str]]:
    return {(reference, other): text.split() for other, text in counts.items()}


# fmt: off
_BASELINES = _against("mlcc-si", {"shade": "15/10/5 22/4/4", "ide": "16/13/1 21/7/2"})

_TABLES: dict[int, tuple[str, list[Part]]] = {
    1: ("IDE against its four closest rivals", [RankSums("ide-np100", {
        "code": (263.5, 171.5, 0.314), "cobide": (240.5, 194.5, 0.611),
        "mpede": (267.5, 167.5, 0.274), "shade-np100": (271.0, 194.0, 0.422),
    }, dims=[30])]),
    2: ("ranks of nine candidates for a layer", [Ranks({
        "shade-np100": 3.48, "ide-np100": 3.53, "cobide": 4.06, "mpede": 4.21, "code": 4.86,
        "jade": 5.15, "jde": 5.76, "epsde": 6.38, "sade": 7.53,
    }, dims=[30])]),
    3: ("MLCC-SI against SHADE and IDE", [Counts(_BASELINES, means=True)]),
    4: ("MLCC-SI against SHADE and IDE, over all problems", [RankSums("mlcc-si", {
        "shade": (1394.5, 375.5, 1.18e-4), "ide": (1512.0, 258.0, 2e-6),
    })]),
    5: ("ranks of MLCC-SI, SHADE and IDE", [Ranks({"mlcc-si": 1.45, "ide": 2.26, "shade": 2.28})]),
    6: ("MLCC-SI against its variants", [Counts(_against("mlcc-si", {
        "variant-i": "8/21/1 7/21/2", "variant-ii": "8/19/3 13/15/2",
        "variant-iii": "13/14/3 16/12/2", "variant-iv": "7/21/2 7/19/4",
    }))]),
    7: ("the variants against SHADE and IDE", [Counts(
        _against("variant-i", {"shade": "12/11/7 18/5/7", "ide": "13/13/4 18/6/6"})
        | _against("variant-ii", {"shade": "15/11/4 18/8/4", "ide": "13/13/4 15/8/7"})
        | _against("variant-iii", {"shade": "13/11/6 16/9/5", "ide": "9/15/6 15/4/11"})
        | _against("variant-iv", {"shade": "14/9/7 18/6/6", "ide": "14/11/5 18/7/5"})
        | _BASELINES, balance=True)]),
    8: ("MLCC-SI against other settings of N", [Counts(_against("mlcc-si", {
        "setting-i": "2/27/1", "setting-ii": "2/26/2", "setting-iii": "6/21/3",
        "setting-iv": "9/18/3", "setting-v": "4/25/1", "setting-vi": "11/15/4",
    }), dims=[30])]),
    9: ("MLCC-SBi against SHADE and BiDE", [Counts(_against("mlcc-sbi", {
        "shade": "15/13/2 15/13/2", "bide": "6/21/3 19/8/3",
    }))]),
    10: ("MLCC against HDE", [Counts(
        _against("mlcc-si", {"h-si": "10/14/6 14/12/4"}) | _against("mlcc-sbi", {"h-sbi": "8/19/3 14/15/1"}))]),
    11: ("MLCCDE against eight rivals", [
        Counts(_against("mlccde", {
            "jde": "20/8/2 22/6/2", "sade": "27/3/0 29/1/0", "epsde": "20/5/5 23/1/6", "jade": "18/10/2 21/4/5",
            "code": "15/11/4 22/4/4", "cobide": "13/14/3 22/4/4", "sinde": "16/9/5 18/7/5", "mpede": "16/8/6 17/9/4",
        })),
        Counts(_against("mlccde", {
            "jde": "21/9/0 23/5/2", "sade": "26/4/0 27/3/0", "epsde": "23/4/3 22/3/5", "jade": "22/6/2 21/4/5",
            "code": "15/13/2 23/6/1", "cobide": "15/10/5 24/4/2", "sinde": "18/10/2 19/5/6", "mpede": "15/8/7 17/10/3",
        }), "cec2017"),
    ]),
    12: ("MLCCDE against eight rivals, over all of CEC2014", [RankSums("mlccde", {
        "jde": (1485.5, 284.5, 6e-6), "sade": (1765.5, 4.5, 0), "epsde": (1372.5, 397.5, 2.3e-4),
        "jade": (1388.0, 382.0, 1.44e-4), "code": (1657.0, 173.0, 0), "cobide": (1407.0, 423.0, 2.88e-4),
        "sinde": (1384.0, 386.0, 1.63e-4), "mpede": (1275.5, 494.5, 3.16e-3),
    })]),
    13: ("MLCCDE against eight rivals, over all of CEC2017", [RankSums("mlccde", {
        "jde": (1764.0, 66.0, 0), "sade": (1737.0, 33.0, 0), "epsde": (1607.5, 222.5, 0),
        "jade": (1588.0, 242.0, 1e-6), "code": (1700.5, 69.5, 0), "cobide": (1578.0, 252.0, 1e-6),
        "sinde": (1469.5, 300.5, 1e-5), "mpede": (1413.0, 417.0, 2.43e-4),
    }, "cec2017")]),
    14: ("ranks of MLCCDE and eight rivals", [
        Ranks({"mlccde": 2.78, "mpede": 4.21, "cobide": 4.46, "jade": 4.85, "sinde": 4.99,
               "code": 5.06, "jde": 5.10, "epsde": 6.13, "sade": 7.38}),
        Ranks({"mlccde": 2.49, "mpede": 3.86, "cobide": 4.73, "jade": 4.78, "sinde": 4.84,
               "code": 5.40, "jde": 5.76, "sade": 6.33, "epsde": 6.77}, "cec2017"),
    ]),
    15: ("MLCC-SIBi against its three layers", [Counts(_against("mlcc-sibi", {
        "shade": "16/9/5 20/8/2", "ide": "15/11/4 16/10/4", "bide": "9/15/6 20/9/1",
    }))]),
    16: ("MLCC-L-SI against its two layers", [Counts(_against("mlcc-l-si", {
        "l-shade": "7/20/3 11/13/6", "m-ide": "19/7/4 23/3/4",
    }))]),
}
# fmt: on

_FIGURES = {
    3: ("the average rank of those who find a new best", Need(["de-rand-1", "de-best-1"], "cec2014", [30])),
    4: ("how often each rank finds a new best", Need(["de-rand-1", "de-best-1"], "cec2014", [30], [2, 9])),
    6: ("four members' preferences over time", Need(["mlcc-si"], "cec2014", [50], [13, 17, 23])),
    7: ("the average rank with and without RAB", Need(["mlcc-si", "variant-i", "shade", "ide"], "cec2014", [50])),
    8: ("the successful F and CR", Need(["shade", "bide", "mlcc-sbi"], "cec2014", [50], [15, 17])),
}


def _experiments() -> Iterator[Experiment]:
    for number, (subject, parts) in _TABLES.items():
        yield Experiment(f"table{number}", f"Table {number}: {subject}", parts)
    for number, (subject, need) in _FIGURES.items():
        yield Experiment(f"figure{number}", f"Figure {number}: {subject}", [Figure(number, need)])


EXPERIMENTS = {experiment.name: experiment for experiment in _experiments()}
