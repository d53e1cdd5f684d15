"""Search quality beside other libraries. Needs the extra ``peers``.

    python benchmarks/quality.py cec2017 --dim 30 --runs 15
    python benchmarks/quality.py bbob --dim 10 --evals 10000 --instances 6-10 --runs 1

Our presets run through ``mlcc_ray.sweep`` and the peers into a CSV file beside it, both resumably; the
report joins the two. For BBOB it prints the share of 51 targets, from 1e2 to 1e-8, that each one reaches.
"""

import argparse
import csv
import functools
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
from peers import PEERS, run_peer
from scipy import stats
from threadpoolctl import threadpool_limits

import mlcc_ray
from mlcc_ray.cli.sweep import numbers
from mlcc_ray.layers import CMAES, LSRTDE, RDEx
from mlcc_ray.presets import resolve
from mlcc_ray.problems import SUITES, Problem
from mlcc_ray.rules import Campaign

RIVALS = ["minion-rdex", "minion-l-srtde", "minion-rcmaes", "minion-jso", "minion-arrde"]
BBOB_RIVALS = ["cma", "minion-rcmaes", "minion-arrde", "minion-l-srtde", "minion-l-shade", "scipy"]
COLUMNS = ["algorithm", "suite", "dim", "function", "run", "error", "nfev"]
TARGETS = np.logspace(2, -8, 51)
DE, CMA = resolve("auto").layers
ABLATIONS = {
    "no-split": {"restarts": Campaign(split=False)},
    "no-scout": {"restarts": Campaign(scout=1)},
    "no-warm-up": {"restarts": Campaign(warm_up=0)},
    "no-joining": {"restarts": Campaign(share=0)},
    "no-short-searches": {"restarts": Campaign(long=0, warm_up=0)},
    "no-injection": {"layers": [DE, CMAES(inject=False)]},
    "no-mirroring": {"layers": [DE, CMAES(mirror=False)]},
    "no-ordering": {"layers": [LSRTDE(), CMA]},
    "with-perturbation": {"layers": [RDEx(), CMA]},
    "only-rdex": {"layers": [DE]},
    "only-cma-es": {"layers": [CMA]},
}
"""Each is ``auto`` with one part taken out or put in."""


@functools.cache
def _ioh(function, instance, dim):
    import ioh

    return ioh.get_problem(function, instance, dim)


def _bbob_values(function, instance, points):
    return np.array(_ioh(function, instance, points.shape[1])(points.tolist()))


def bbob(function, instance, dim):
    values = functools.partial(_bbob_values, function, instance)
    optimum = _ioh(function, instance, dim).optimum.y
    return Problem(values, [(-5, 5)] * dim, name=f"bbob-f{function:02}-i{instance}", optimum=optimum, vectorized=True)


def peer_rows(path, names, problems, runs, budget):
    """Run what ``path`` lacks, and return the rows asked for. ``problems`` maps (suite, function) to one."""
    stored = {}
    if path.exists():
        with path.open(newline="") as file:
            for name, suite, dim, function, run, error, nfev in list(csv.reader(file))[1:]:
                stored[name, suite, int(dim), int(function), int(run)] = float(error), int(nfev)
    rows = []
    with path.open("a", newline="", buffering=1) as file:
        writer = csv.writer(file)
        if not file.tell():
            writer.writerow(COLUMNS)
        for run in range(1, runs + 1):
            for index, ((suite, function), problem) in enumerate(problems.items()):
                for name in names:
                    key = (name, suite, problem.dim, function, run)
                    if key not in stored:
                        stored[key] = run_peer(name, problem, budget, seed=1000 * run + index)
                        writer.writerow(key + stored[key])
                    rows.append(dict(zip(COLUMNS, key + stored[key], strict=True)))
    return rows


def print_shares(rows, names):
    shares = defaultdict(dict)
    for row in rows:
        shares[row["algorithm"]][row["suite"], row["run"]] = (row["error"] <= TARGETS).mean()
    keys = sorted(shares[names[0]])
    groups = np.digitize([int(suite[6:8]) for suite, _ in keys], [6, 10, 15, 20])
    table = {name: np.array([shares[name][key] for key in keys]) for name in names}
    print(f"{'':18}  all   +-se   f1-5  f6-9  10-14 15-19 20-24  p against {names[0]} (signed-rank)")
    for name, own in table.items():
        parts = [own[groups == group] for group in range(5)]
        gaps = own - table[names[0]]
        p = f"{stats.wilcoxon(gaps).pvalue:.2g}" if gaps.any() else ""
        by_group = " ".join(f"{part.mean():.3f}" if len(part) else "  -  " for part in parts)
        error = gaps.std(ddof=1) / len(gaps) ** 0.5
        print(f"{name:18} {own.mean():.3f} {error:.3f}  {by_group}  {p}")
    print("se is the standard error of the difference from the first row.")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("suite", choices=[*SUITES, "bbob"])
    parser.add_argument("--dim", type=int, default=30)
    parser.add_argument("--evals", type=int, help="by default 10000 * dim")
    parser.add_argument("--unspent", action="store_true", help="give ours 10 times the evals, and read them at evals")
    parser.add_argument("--runs", type=int, default=15)
    parser.add_argument("--functions", help="such as 1,3-10; by default all but CEC2017's withdrawn F2")
    parser.add_argument("--instances", default="6-10", help="BBOB instances; auto was tuned on 1-5")
    parser.add_argument("--algorithms", nargs="*", help="presets, or: " + ", ".join([*PEERS, *ABLATIONS]))
    parser.add_argument("--backend", default="ray", choices=["ray", "inline"])
    parser.add_argument("--out", type=Path, default=Path("results/quality"))
    options = parser.parse_args()

    suite, dim, budget = options.suite, options.dim, options.evals or 10_000 * options.dim
    functions = numbers("--functions", [options.functions or {"bbob": "1-24", "cec2017": "1,3-30"}.get(suite, "1-30")])
    names = options.algorithms or ["auto", *(BBOB_RIVALS if suite == "bbob" else RIVALS)]
    if suite == "bbob":
        own = [bbob(f, i, dim) for f in functions for i in numbers("--instances", [options.instances])]
        problems, what = {(problem.name, 1): problem for problem in own}, {"problems": own}
    else:
        problems = {(suite, function): SUITES[suite](function, dim=dim) for function in functions}
        what = {"suite": suite, "functions": functions, "dims": dim}
    folder = options.out / f"{suite}-d{dim}-{budget}"
    folder.mkdir(parents=True, exist_ok=True)

    with threadpool_limits(1):
        rows = peer_rows(
            folder / "peers.csv", [name for name in names if name in PEERS], problems, options.runs, budget
        )
    if short := {row["algorithm"] for row in rows if row["nfev"] < 0.99 * budget}:
        print("Some runs of these stopped before their budget:", ", ".join(sorted(short)))
    if ours := [name for name in names if name not in PEERS]:
        ours = [replace(resolve("auto"), name=name, **ABLATIONS[name]) if name in ABLATIONS else name for name in ours]
        planned, out = (10 * budget, "unspent") if options.unspent else (budget, "sweep")
        table = mlcc_ray.sweep(
            ours, **what, runs=options.runs, max_evals=planned, out=folder / out, backend=options.backend
        )
        for row in table.to_pylist():
            error = row["checkpoint_errors"][row["checkpoint_evals"].index(budget)]
            rows.append({column: row[column] for column in COLUMNS} | {"error": error, "nfev": budget})
    if suite == "bbob":
        print_shares(rows, names)
    else:
        import pyarrow as pa

        print(mlcc_ray.report(pa.Table.from_pylist(rows), algorithms=names, paired=False))


if __name__ == "__main__":
    main()
