"""Other readings of an algorithm, against its published column: the evidence in docs/explanation/reproduction.md.

python benchmarks/readings.py READING --published FILE [--dim 50] [--functions 23-30] [--runs 10] [--seed 1000]
"""

import argparse
from dataclasses import replace

import numpy as np

from mlcc_ray import Optimizer
from mlcc_ray.cli.sweep import numbers
from mlcc_ray.experiments.paper.published import Column, load_published, z_score
from mlcc_ray.layers import JADE, MIDE, BiDE, SaDE
from mlcc_ray.presets import resolve
from mlcc_ray.problems import SUITES
from mlcc_ray.rules import HDE, IPLS

READINGS = {
    "mlcc-si-printed": ("mlcc-si", resolve("mlcc-si-printed")),
    "m-ide-as-described": ("m-ide", replace(resolve("m-ide"), layers=[MIDE(memory_size=None, history="shade")])),
    "mlcc-sibi-released": ("mlcc-sibi", replace(resolve("mlcc-sibi"), assignment=IPLS())),
    "bide-parents": ("bide", replace(resolve("bide"), layers=[BiDE(archive="parents")])),
    "h-sbi-swapped": ("h-sbi", replace(resolve("h-sbi"), assignment=HDE(patience=(5, 10)))),
    "shade-np100-f07": ("shade-np100", replace(resolve("shade"), population_size=100)),
    "jade-f05": ("jade", replace(resolve("jade"), layers=[JADE(initial_F=0.5)])),
    "sade-fixed-cr": ("sade", replace(resolve("sade"), layers=[SaDE(adapt_CR=False)])),
    "epsde-unbounded": ("epsde", resolve("epsde")),
}


def error_of(reading, problem, seed):
    options = {"bounds": problem.bounds}
    if reading == "epsde-unbounded":  # Start in the usual box, with walls so far out that none is reached.
        options = {"bounds": 1e7 * problem.bounds, "x0": Optimizer(problem.bounds, "epsde", seed=seed).ask()}
    optimizer = Optimizer(algorithm=READINGS[reading][1], seed=seed, **options)
    while not optimizer.done:
        optimizer.tell(problem(optimizer.ask()))
    return optimizer.result().fun - problem.optimum


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("reading", choices=READINGS)
    parser.add_argument("--published", nargs="*", default=[], help="the paper's supplement as CSV")
    parser.add_argument("--suite", default="cec2014", choices=SUITES)
    parser.add_argument("--dim", type=int, default=30)
    parser.add_argument("--functions", default="1-30")
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--seed", type=int, default=1000)
    options = parser.parse_args()
    column = Column(READINGS[options.reading][0], options.suite, options.dim)
    published = load_published(options.published).get(column) or parser.error(f"--published lacks {column}")
    for function in numbers("--functions", [options.functions]):
        problem = SUITES[options.suite](function, dim=options.dim)
        errors = np.array([error_of(options.reading, problem, options.seed + run) for run in range(options.runs)])
        z, theirs = z_score(errors, published[function]), published[function].mean
        print(f"F{function:<3} ours {errors.mean():<10.3g} paper {theirs:<10.3g} z {z:+6.1f}", "off" * (abs(z) > 3.3))


if __name__ == "__main__":
    main()
