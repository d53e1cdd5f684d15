"""Search quality on the CEC2011 engineering problems, as minionpy implements them. Needs the extra ``peers``.

    python benchmarks/engineering.py --evals 50000 --runs 5

Their optima are unknown and their dimensions differ, so this prints each method's mean value and mean rank.
"""

import argparse
import functools
from pathlib import Path

import minionpy
import numpy as np
from quality import peer_rows
from threadpoolctl import threadpool_limits

import mlcc_ray
from mlcc_ray.cli.sweep import numbers
from mlcc_ray.experiments.reporting.statistics import floored, friedman
from mlcc_ray.problems import Problem

RIVALS = ["minion-rdex-boxed", "minion-l-srtde", "minion-rcmaes", "minion-jso", "minion-arrde"]
FUNCTIONS = "1-9,11-19,21,22"
"""F10 is slow to evaluate, and minionpy's F20 gives the same results as its F18."""
BUDGETS = [50_000, 100_000, 150_000]
"""The competition's. Some peers crash on a budget that is small beside their population."""
DIGITS = 7
"""Means that agree in this many digits are tied."""


def _values(function, points):
    values = np.array(function(points.tolist()))
    return np.where(np.isfinite(values), values, 1e300)  # The peers have no notion of a failed point.


def engineering(number):
    function = minionpy.CEC2011Functions(number)
    values = functools.partial(_values, function)
    return Problem(values, function.get_bounds(), name=f"cec2011-f{number:02}", vectorized=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--evals", type=int, default=50_000, choices=BUDGETS)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--functions", default=FUNCTIONS)
    parser.add_argument("--out", type=Path, default=Path("results/quality"))
    options = parser.parse_args()
    folder = options.out / f"cec2011-{options.evals}"
    folder.mkdir(parents=True, exist_ok=True)

    names, table = ["auto", *RIVALS], []
    print(f"{'':4}{'D':>4}", *(f"{name:>18}" for name in names))
    for number in numbers("--functions", [options.functions]):
        problem = engineering(number)
        with threadpool_limits(1):
            rows = peer_rows(folder / "peers.csv", RIVALS, {("cec2011", number): problem}, options.runs, options.evals)
        for run in range(1, options.runs + 1):
            result = mlcc_ray.run(problem, max_evals=options.evals, seed=run, backend="inline")
            rows.append({"algorithm": "auto", "error": result.fun})
        means = [np.mean([row["error"] for row in rows if row["algorithm"] == name]) for name in names]
        shown = [f"{mean:18.{DIGITS}g}" for mean in floored(np.array(means))]
        table.append([float(text) for text in shown])
        print(f"F{number:<3}{problem.dim:4}", *shown, flush=True)
    test = friedman(np.array(table))
    print("Rank    ", *(f"{rank:18.2f}" for rank in test.ranks))
    if len(table) > 1:
        print(f"Friedman's test gives p = {test.p:.2g}.")


if __name__ == "__main__":
    main()
