"""The runs behind the stored checkpoints of formats 2 and 3, with the steps after which each was saved."""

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
