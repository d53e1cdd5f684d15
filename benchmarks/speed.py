"""Every speed ratio of docs/explanation/performance.md, in one command. Needs the extra ``peers`` and an idle machine.

    python benchmarks/speed.py [--repeats 5] [--only headline,actors]

Both sides of a ratio run alternately. A line gives the median ratio, its range, and both sides' medians.
"""

import argparse
import importlib.metadata
import os
import platform
import resource
import statistics
import sys
from pathlib import Path

import speed_inline
import speed_ray
from threadpoolctl import threadpool_limits

GROUPS = speed_inline.GROUPS | speed_ray.GROUPS
PACKAGES = ["mlcc-ray", "numpy", "numba", "ray", "scipy", "minionpy", "pygmo"]


def processor():
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    return names[0].split(":")[1].strip() if names else platform.processor()


def show(label, goal, unit, top, bottom, repeats):
    """``top`` and ``bottom`` each return one measurement. ``goal`` is like ">= 15", or empty."""
    pairs = [(top(), bottom()) for _ in range(repeats)]
    ratios = [a / b for a, b in pairs]
    ratio = statistics.median(ratios)
    verdict = ""
    if goal:
        sign, limit = goal.split()
        verdict = "holds" if (ratio >= float(limit) if sign == ">=" else ratio <= float(limit)) else "MISSED"
    a, b = (statistics.median(side) for side in zip(*pairs, strict=True))
    spread = f"({min(ratios):.3g}-{max(ratios):.3g})"
    print(f"{label:60}{ratio:7.3g} {spread:16}{goal:8}{verdict:7}{a:.3g} / {b:.3g} {unit}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--only", default=",".join(GROUPS), help="any of " + ", ".join(GROUPS))
    options = parser.parse_args()
    if unknown := set(options.only.split(",")) - GROUPS.keys():
        parser.error(f"--only has no group {unknown.pop()!r}")
    print(f"{processor()}, {os.cpu_count()} CPUs, load {os.getloadavg()[0]:.1f}, {platform.system()}")
    print(f"Python {platform.python_version()},", ", ".join(f"{p} {importlib.metadata.version(p)}" for p in PACKAGES))
    threadpool_limits(1)  # One core each.
    for name in options.only.split(","):
        for comparison in GROUPS[name]():
            show(*comparison, options.repeats)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(f"Peak memory of this process, peers included: {peak:.0f} MiB")


if __name__ == "__main__":
    main()
