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
from scipy import stats

import mlcc_ray
from mlcc_ray.cli.sweep import numbers
from mlcc_ray.presets import resolve
from mlcc_ray.problems import Problem, bbob, cec2006

TARGETS = np.logspace(2, -8, 51)
MINIONS = ["minion-rdex", "minion-l-srtde", "minion-rcmaes", "minion-jso", "minion-arrde"]
AUTO = resolve("auto")
ABLATIONS = {
    f"no-{part}": replace(AUTO, name=f"no-{part}", restarts=replace(AUTO.restarts, **{part: False}))
    for part in ("model", "local", "descents", "split")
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


def rows_of(track, algorithms, functions, instances, runs, **options):
    rows = []
    for dim in track.dims or [None]:
        if track.suite == "rough":
            what = {"problems": [rough(f, dim, i) for f in functions for i in instances], "runs": 1}
        else:
            what = {"suite": track.suite, "functions": functions, "dims": dim}
            what |= {"instances": instances} if track.suite == "bbob" else {"runs": runs}
        rows += mlcc_ray.sweep(algorithms, **what, max_evals=track.evals or track.per_dim * dim, **options).to_pylist()
    return rows


def share(row, suite):
    if suite == "cec2006":
        targets = max(1, abs(cec2006(row["function"]).optimum)) * np.logspace(0, -4, 21)
        return (row["error"] <= targets).mean() if row["violation"] == 0 else 0.0
    return (row["error"] <= (TARGETS[:26] if suite == "rough" else TARGETS)).mean()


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
