"""Optimise an outside program that reads and writes files, with ask and tell.

Between the two, the search lives only in a file. So `submit` and `collect` could be separate scripts that run
days apart, on either side of a batch queue or a lab experiment.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import mlcc_ray

# A stand-in for your simulator: a point a line in, a value a line out. Print nan for a point that fails.
SIMULATOR = """
import sys
for line in sys.stdin:
    a, b = map(float, line.split())
    print((a - 1.5) ** 2 + (a + b) ** 2)
"""


def submit(folder):
    """Write the next points to a file. Returns False if the search is over."""
    optimizer = mlcc_ray.Optimizer.load(folder / "search.ckpt")
    if optimizer.done:
        return False
    np.savetxt(folder / "points.txt", optimizer.ask())
    optimizer.save(folder / "search.ckpt")  # The checkpoint knows which points wait for values.
    return True


def simulate(folder):
    with open(folder / "points.txt") as points, open(folder / "values.txt", "w") as values:
        subprocess.run([sys.executable, "-I", "-S", "-c", SIMULATOR], stdin=points, stdout=values, check=True)


def collect(folder):
    optimizer = mlcc_ray.Optimizer.load(folder / "search.ckpt")
    optimizer.tell(np.loadtxt(folder / "values.txt", ndmin=1))
    optimizer.save(folder / "search.ckpt")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        mlcc_ray.Optimizer([(-5, 5)] * 2, max_evals=1000, seed=1).save(folder / "search.ckpt")
        while submit(folder):
            simulate(folder)
            collect(folder)
        result = mlcc_ray.Optimizer.load(folder / "search.ckpt").result()
    print(f"f = {result.fun:.3g} after {result.nfev} evaluations, at x = {result.x.round(3)}")
