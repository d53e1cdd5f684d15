"""Checkpoints of earlier formats, brought up to the current one."""

from typing import Any

import numpy as np

from mlcc_ray.space.limits import at_most_zero


def upgraded(tree: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had no record, plan or scales of constraints. Its run goes on with the plain sum of violations."""
    state, settings = tree["state"], tree["settings"]
    settings |= {"parameters": None, "maximize": False, "known": 0, "known_digest": ""} | settings
    if "plan" in state:
        return tree
    ledger, search = state["ledger"], state["search"]
    plan = {"number": state.pop("restarts"), "left": settings["max_evals"] - ledger["nfev"] + search["counts"]["spent"]}
    state["plan"] = plan | state.pop("splitter", {}) | ({"watch": state.pop("watch")} if "watch" in state else {})
    search["layers"] = [{"layer": layer, "lesson": None} for layer in search["layers"]]

    del ledger["layers"]
    ledger |= {"history": {"numbers": ledger.pop("rows")}, "excess": ledger["violation"]}
    batch = state.get("batch", {})
    if batch:
        search["counts"]["spent"] += len(batch["points"])
        batch["is_cut"] = ledger["nfev"] + len(batch["points"]) == settings["max_evals"]
    if (violations := batch.pop("violations", None)) is not None:
        batch["table"] = at_most_zero(violations[:, None])
    settings |= {"equality_tolerance": None, "workers": 1, "noisy": False}
    if ledger["constrained"] or violations is not None:
        ledger["limits"] = {"weighted": False, "tolerance": np.array([1e-4])}
    return tree
