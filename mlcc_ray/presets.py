"""Every named algorithm, as data."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from mlcc_ray import layers, rules
from mlcc_ray._support.checks import one_of
from mlcc_ray.algorithm import MLCC
from mlcc_ray.auto.front_plan import FrontPlan, front_layers
from mlcc_ray.auto.portfolio import Portfolio
from mlcc_ray.layers import (
    CMAES,
    EPSDE,
    IDE,
    JADE,
    JDE,
    JSO,
    LSHADE,
    LSRTDE,
    MIDE,
    MPEDE,
    SHADE,
    BiDE,
    ClassicDE,
    CoBiDE,
    CoDE,
    GaussNewton,
    Local,
    ModelSearch,
    RDEx,
    SaDE,
    SinDE,
)
from mlcc_ray.layers.surrogate.boxed import BoxedCMAES
from mlcc_ray.rules import (
    HDE,
    IPLS,
    Campaign,
    LinearShrink,
    Logarithmic,
    OneToOne,
    PerDimension,
    Restarts,
    RootLog,
    WinnerQueue,
)


@dataclass(frozen=True)
class Preset:
    algorithm: MLCC
    summary: str
    source: str


PRESETS: dict[str, Preset] = {}


def _add(name: str, summary: str, source: str, algorithm: MLCC, **changes: Any) -> None:
    PRESETS[name] = Preset(replace(algorithm, name=name, **changes), summary, source)


PAPER = "Zhang et al. 2019"
SI = MLCC([SHADE(), IDE()])
SBI = MLCC([SHADE(), BiDE()])
MLCCDE = replace(SI, population_size=PerDimension(2.5, 25))
TIES = OneToOne(accept_ties=True)
SHRINKING: dict[str, Any] = {"population_size": PerDimension(20), "sizing": LinearShrink()}
SCOUTING: dict[str, Any] = {"population_size": Logarithmic(), "survival": WinnerQueue()}

_add(
    "auto",
    "The best general choice of this release: Gaussian processes, local descents, CMA-ES and RDEx",
    "this package",
    MLCC(
        [Local(), RDEx(perturbation=0), BoxedCMAES(), ModelSearch()],
        restarts=Portfolio(),
        skip_repeats=True,
        **SCOUTING,
    ),
)
_add(
    "rdex-cma",
    "RDEx and CMA-ES, with restarts and a search for groups",
    "this package",
    MLCC([RDEx(perturbation=0), CMAES()], restarts=Campaign(), **SCOUTING),
)

_add("mlccde", "SHADE and IDE with the paper's tuned population", PAPER, MLCCDE)
_add("mlcc-si", "SHADE and IDE, by the rules of the authors' program", PAPER, SI)
_add(
    "mlcc-si-printed",
    "SHADE and IDE, by the paper's printed pseudocode",
    PAPER,
    MLCC([SHADE(archive="parents"), IDE("printed", "printed", "printed")]),
    assignment=IPLS(failure_rule="switch"),
    survival=TIES,
)
_add("mlcc-sbi", "SHADE and BiDE", PAPER, SBI)
_add("mlcc-sibi", "SHADE, IDE and BiDE", PAPER, MLCC([SHADE(), IDE(), BiDE()], assignment=IPLS("switch")))
_add(
    "mlcc-l-si",
    "L-SHADE and M_IDE on a shrinking population",
    PAPER,
    MLCC([LSHADE(), MIDE(scope_per_dim=5)], assignment=IPLS(scope_per_dim=5)),
    **SHRINKING,
)

for _name, _summary, _assignment in [
    ("variant-i", "without RAB", IPLS(rab=0)),
    ("variant-ii", "without IPLS", IPLS("random")),
    ("variant-iii", "without IPLS and RAB", IPLS("random", rab=0)),
    ("variant-iv", "with RAB for random members", IPLS(rab_members="random")),
    ("setting-i", "with N = 0.1", IPLS(rab=0.1)),
    ("setting-ii", "with N = 0.2", IPLS(rab=0.2)),
    ("setting-iii", "with N = 0.5", IPLS(rab=0.5)),
    ("setting-iv", "with N = 1", IPLS(rab=1.0)),
    ("setting-v", "with RAB for the best member only", IPLS(rab_members="best")),
    ("setting-vi", "with RAB for every member", IPLS(rab_members="all")),
]:
    _add(_name, f"mlcc-si {_summary}", PAPER, SI, assignment=_assignment)

_add("h-si", "SHADE and IDE taking turns (HDE, reconstructed)", "Li et al. 2016", SI, assignment=HDE())
_add("h-sbi", "SHADE and BiDE taking turns (HDE, reconstructed)", "Li et al. 2016", SBI, assignment=HDE())

_add("shade", "F and CR from a history of successes", "Tanabe and Fukunaga 2013", MLCC([SHADE("parents")]))
_add(
    "l-shade",
    "SHADE on a shrinking population",
    "Tanabe and Fukunaga 2014",
    MLCC([LSHADE()], survival=TIES),
    **SHRINKING,
)
_add(
    "jso",
    "L-SHADE with schedules for F, CR and p",
    "Brest, Maucec and Boskovic 2017",
    MLCC([JSO()], population_size=RootLog(), survival=TIES, sizing=LinearShrink()),
)
_add(
    "l-srtde",
    "F from the success rate, on a queue of winners",
    "Stanovov and Semenkin 2024",
    MLCC([LSRTDE()], survival=WinnerQueue()),
    **SHRINKING,
)
_add(
    "rdex",
    "L-SRTDE with perturbation and ordered donors",
    "Tao et al. 2025",
    MLCC([RDEx()], population_size=PerDimension(18), survival=WinnerQueue(), sizing=LinearShrink()),
)
_add(
    "cma-es",
    "CMA-ES whose restarts double the population",
    "Akimoto and Hansen 2020",
    MLCC([CMAES()], restarts=Restarts(growth=2), **SCOUTING),
)
_add("ide", "Parameters and guides by each member's rank", "Tang, Dong and Liu 2015", MLCC([IDE()]))
_add("m-ide", "IDE's operator with L-SHADE's history", PAPER, MLCC([MIDE()]))
_add("bide", "SHADE's operator with bimodal F and CR", PAPER, MLCC([BiDE()]))
_add("jde", "F and CR that evolve with each member", "Brest et al. 2006", MLCC([JDE()], population_size=100))
_add(
    "sade",
    "Four strategies, chosen by recent success",
    "Qin, Huang and Suganthan 2009",
    MLCC([SaDE()], population_size=50, survival=TIES),
)
_add("epsde", "Pools of strategies and parameters", "Mallipeddi et al. 2011", MLCC([EPSDE()], population_size=50))
_add("jade", "Current-to-pbest with running means", "Zhang and Sanderson 2009", MLCC([JADE()], population_size=100))
_add(
    "code",
    "Three strategies tried on every member",
    "Wang, Cai and Zhang 2011",
    MLCC([CoDE()], population_size=30, survival=TIES),
)
_add(
    "cobide",
    "Eigenvector crossover, bimodal F and CR",
    "Wang, Li, Huang and Li 2014",
    MLCC([CoBiDE()], population_size=60, survival=TIES),
)
_add(
    "sinde",
    "F and CR on a widening sine",
    "Draa, Bouzoubia and Boukhalfa 2015",
    MLCC([SinDE()], population_size=40, survival=TIES),
)
_add("mpede", "Three strategies on groups of changing size", "Wu et al. 2016", MLCC([MPEDE()], population_size=250))
_add(
    "de-rand-1", "Classic DE/rand/1/bin, F = 0.7, CR = 0.5", "Storn and Price 1997", MLCC([ClassicDE()], survival=TIES)
)
_add(
    "de-best-1",
    "Classic DE/best/1/bin, F = 0.7, CR = 0.5",
    "Storn and Price 1997",
    MLCC([ClassicDE(base="best")], survival=TIES),
)


def resolve(algorithm: str | MLCC, is_fit: bool = False, is_front: bool = False) -> MLCC:
    """Return the algorithm that a preset's name stands for, in any letter case. An MLCC passes through.

    In a fit, "auto" descends by Gauss-Newton steps, and has no model layer. For several objectives it is an algorithm
    of its own.
    """
    if isinstance(algorithm, MLCC):
        return algorithm
    if not isinstance(algorithm, str):
        raise TypeError(f"algorithm={algorithm!r} must be a preset's name, such as 'auto', or MLCC(layers=[...]).")
    found = copy.deepcopy(PRESETS[one_of("algorithm", algorithm, PRESETS)].algorithm)
    if is_front and found.name == "auto":
        return replace(found, layers=front_layers(), restarts=FrontPlan(), survival=OneToOne())
    if is_fit and found.name == "auto":
        kept = [own for own in found.layers if not isinstance(own, ModelSearch)]
        return replace(found, layers=[GaussNewton() if isinstance(own, Local) else own for own in kept])
    return found


def _parts_of_presets() -> Iterator[Any]:
    for algorithm in (*(preset.algorithm for preset in PRESETS.values()), resolve("auto", is_front=True)):
        yield from algorithm.layers
        yield from vars(algorithm).values()


def rebuild(description: dict[str, Any], name: str | None) -> MLCC:
    """Undo ``MLCC.describe``. Raises LookupError, with its name, for a part that is not built in."""
    known = {kind: getattr(module, kind) for module in (layers, rules) for kind in module.__all__}
    known |= {type(part).__name__: type(part) for part in _parts_of_presets()}

    def build(part: Any) -> Any:
        if isinstance(part, list):
            return [build(item) for item in part]
        if not isinstance(part, dict):
            return part
        try:
            return known[part["type"]](**part["options"])
        except (KeyError, TypeError) as error:
            raise LookupError(part["type"].removeprefix("custom:")) from error

    return MLCC(name=name, **{key: build(part) for key, part in description.items()})
