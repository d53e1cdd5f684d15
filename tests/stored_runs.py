"""The runs behind the stored checkpoints of formats 2 to 4, with the steps after which each was saved."""

import numpy as np

from mlcc_ray import Choice, Integer, Real

BOX = {"bounds": [(-5, 5)] * 3, "seed": 1}
NAMED = {
    "bounds": {"a": (-5, 5), "b": Real(1e-3, 5, log=True), "n": Integer(0, 4), "c": Choice([0.5, 1, 2])},
    "seed": 1,
}
CASES = {
    "auto.race": (BOX | {"max_evals": 300}, 12),
    "auto.campaign": (BOX | {"max_evals": 7000}, 420),
    "auto.noisy": (BOX | {"max_evals": 300, "noisy": True}, 12),
    "auto.named": (NAMED | {"max_evals": 300, "maximize": True}, 12),
    "auto.pending": (BOX | {"max_evals": 300, "workers": 4}, 45),
    "l-shade.pending": (BOX | {"algorithm": "l-shade", "max_evals": 300, "workers": 4}, 70),
}


def outcome(point):
    if isinstance(point, dict):
        x = np.array(list(point.values()), float)
        return {"value": -x @ x, "constraints": [1 - x[0]], "equalities": [x[0] - 2 * x[1]], "mass": x.sum()}
    return {"value": point @ point + np.cos(3 * point).sum()}


def step(optimizer, options):
    """Evaluate a batch, or the oldest of the points that are out. Returns the sum of the values."""
    if "workers" not in options:
        optimizer.tell(outcomes := [*map(outcome, optimizer.ask())])
        return sum(one["value"] for one in outcomes)
    while len(optimizer.pending) < options["workers"] and optimizer.suggest():
        pass
    optimizer.observe(trial := optimizer.pending[0], outcome(trial.x))
    return outcome(trial.x)["value"]


GRID = {"a": Real(-5, 5, step=0.5), "n": Integer(1, 64, log=True), "c": Choice(["on", "off"])}
LATER_CASES = {
    "auto.grid": ({"bounds": GRID | {"b": Real(0, 1, when={"c": "on"})}, "seed": 1, "max_evals": 40}, 20),
    "auto.fit": (BOX | {"max_evals": 80, "least_squares": True}, 20),
    "auto.front": (BOX | {"max_evals": 150, "objectives": {"near": "min", "far": "max"}}, 60),
    "mlcc-si.front": (
        BOX | {"algorithm": "mlcc-si", "max_evals": 400, "objectives": {"near": "min", "far": "max"}},
        150,
    ),
}
"""The further runs of checkpoint format 4 and log format 2, with the evaluations after which each was saved."""


def observe_next(optimizer, options):
    """Evaluate one point of a run in `LATER_CASES`, and return its coordinates."""
    trial = optimizer.suggest()
    x = np.asarray(trial.x, float)
    if "objectives" in options:
        optimizer.observe(trial, {"near": x @ x, "far": -(x - 1) @ (x - 1)})
    elif "least_squares" in options:
        optimizer.observe(trial, np.append(x - 1, [np.sin(x[0] * x[1]), 0.1 * x.sum()]))
    else:
        optimizer.observe(trial, (trial.params["a"] - 1) ** 2 + np.log(trial.params["n"]) - trial.params.get("b", 0))
    return x
