"""Search quality beside other libraries, on the problems of docs/explanation/auto.md. Needs the extra ``peers``.

    python benchmarks/quality.py few                                    # a track, with its usual peers
    python benchmarks/quality.py few --algorithms auto no-model no-local

Every run goes through ``mlcc_ray.sweep``, so the same command resumes. BBOB and CEC2006 are scored by the share of
targets reached, and the other suites by mean rank.
"""

import argparse
import zlib
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from peers import SOLVERS
from scipy import optimize, stats

import mlcc_ray
from mlcc_ray.cli.sweep import numbers
from mlcc_ray.layers import ModelSearch
from mlcc_ray.presets import resolve
from mlcc_ray.problems import Problem, bbob, cec2006

TARGETS = np.logspace(2, -8, 51)
MINIONS = ["minion-rdex", "minion-l-srtde", "minion-rcmaes", "minion-jso", "minion-arrde"]
AUTO = resolve("auto")
ABLATIONS = {
    f"no-{part}": replace(AUTO, name=f"no-{part}", restarts=replace(AUTO.restarts, **{part: False}))
    for part in ("model", "local", "descents", "split", "opening")
}
ABLATIONS |= {
    name: replace(AUTO, name=name, layers=[*AUTO.layers[:-1], ModelSearch(**options)])
    for name, options in {"no-warp": {"warp": False}, "no-steps": {"local_from": 1.0}}.items()
}


@dataclass(frozen=True)
class Track:
    suite: str
    peers: list[str]
    dims: tuple[int, ...] = ()
    per_dim: int = 0
    evals: int = 0
    """The budget, if it does not depend on the dimension."""
    functions: str = "1-24"


TRACKS = {
    "hills": Track("hills", ["lq-cma"], (3, 4, 5, 6), evals=30, functions="1-4"),
    "designs": Track("cec2006", ["slsqp"], evals=100, functions="1-19,21,23,24"),
    "fewest": Track("bbob", ["lq-cma", "slsqp"], (5, 10), per_dim=25),
    "few": Track("bbob", ["lq-cma", "slsqp"], (5, 10), per_dim=100),
    "rough": Track("rough", ["lq-cma", "slsqp"], (5,), per_dim=100),
    "medium": Track("bbob", ["pycma", "slsqp"], (10,), per_dim=1000),
    # No feasible point is known for g20, and no method here finds one for g22.
    "constrained": Track("cec2006", ["slsqp"], evals=2000, functions="1-19,21,23,24"),
    "cec2017": Track("cec2017", MINIONS, (30,), per_dim=10_000, functions="1,3-30"),
    # F10 is slow to evaluate, and minionpy's F20 gives the same results as its F18.
    "cec2011": Track("cec2011", MINIONS, evals=50_000, functions="1-9,11-19,21,22"),
}


@dataclass(frozen=True)
class Rough:
    """As a simulator with a solver's tolerance: up to 0.2% of the error, and 2e-4, are added, the same each time."""

    problem: Problem

    def __call__(self, x):
        value = self.problem(x)
        return value + (2e-3 * (value - self.problem.optimum) + 2e-4) * zlib.crc32(x.tobytes()) / 2**32


def rough(function, dim, instance):
    smooth = bbob(function, dim, instance)
    return Problem(Rough(smooth), smooth.bounds, f"rough-f{function:02}-i{instance}", smooth.optimum)


@dataclass(frozen=True)
class Hills:
    """A smooth response in the unit cube, as of a recipe: the negative sum of three tilted Gaussian hills."""

    tops: np.ndarray
    shapes: np.ndarray
    heights: np.ndarray

    def __call__(self, x):
        offsets = np.einsum("hi,hij->hj", x - self.tops, self.shapes)
        return -float(self.heights @ np.exp(-np.square(offsets).sum(axis=1) / 2))


def hills(function, dim, instance):
    rng, box = np.random.default_rng([function, dim, instance]), [(0.0, 1.0)] * dim
    shapes = np.linalg.qr(rng.standard_normal((3, dim, dim)))[0] * 6 ** rng.random((3, 1, dim))
    response = Hills(rng.uniform(0.05, 0.95, (3, dim)), shapes, np.append(1, rng.uniform(0.3, 0.8, 2)))
    lowest = min(optimize.minimize(response, top, bounds=box).fun for top in response.tops)
    return Problem(replace(response, heights=response.heights / -lowest), box, f"hills-{function}-i{instance}", -1.0)


MADE_HERE = {"rough": (rough, TARGETS[:26]), "hills": (hills, np.logspace(-0.3, -2.5, 23))}
"""How to make a problem of each further suite, and its targets."""


def rows_of(track, algorithms, functions, instances, runs, **options):
    rows = []
    for dim in track.dims or [None]:
        if track.suite in MADE_HERE:
            what = {"problems": [MADE_HERE[track.suite][0](f, dim, i) for f in functions for i in instances], "runs": 1}
        else:
            what = {"suite": track.suite, "functions": functions, "dims": dim}
            what |= {"instances": instances} if track.suite == "bbob" else {"runs": runs}
        rows += mlcc_ray.sweep(algorithms, **what, max_evals=track.evals or track.per_dim * dim, **options).to_pylist()
    return rows


def share(row, suite):
    if suite == "cec2006":
        targets = max(1, abs(cec2006(row["function"]).optimum)) * np.logspace(0, -4, 21)
        return (row["error"] <= targets).mean() if row["violation"] == 0 else 0.0
    return (row["error"] <= (MADE_HERE[suite][1] if suite in MADE_HERE else TARGETS)).mean()


def print_shares(rows, names, suite):
    shares = defaultdict(list)
    for row in rows:
        shares[row["algorithm"]].append(share(row, suite))
    print(f"{'':14} share  p against {names[0]} (signed-rank, {len(shares[names[0]])} runs)")
    for name in names:
        gaps = np.subtract(shares[name], shares[names[0]])
        print(f"{name:14} {np.mean(shares[name]):.3f} ", f"{stats.wilcoxon(gaps).pvalue:.1g}" if gaps.any() else "")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("track", choices=TRACKS)
    parser.add_argument("--algorithms", nargs="+", help="what a sweep knows, or: " + ", ".join([*SOLVERS, *ABLATIONS]))
    parser.add_argument("--functions", help="such as 1,3-10")
    parser.add_argument("--instances", default="6-7", help="of BBOB; auto was tuned on 1-5")
    parser.add_argument("--runs", type=int, default=2, help="on the other suites")
    parser.add_argument("--backend", default="ray", choices=["ray", "inline"])
    parser.add_argument("--out", type=Path, default=Path("results/quality"))
    options = parser.parse_args()

    track = TRACKS[options.track]
    names = options.algorithms or ["auto", "rdex-cma", *track.peers]
    rows = rows_of(
        track,
        [(SOLVERS | ABLATIONS).get(name, name) for name in names],
        numbers("--functions", [options.functions or track.functions]),
        numbers("--instances", [options.instances]),
        options.runs,
        out=options.out / options.track,
        backend=options.backend,
    )
    if track.suite in ("cec2017", "cec2011"):
        import pyarrow as pa

        print(mlcc_ray.report(pa.Table.from_pylist(rows), algorithms=names))
    else:
        print_shares(rows, names, track.suite)


if __name__ == "__main__":
    main()
