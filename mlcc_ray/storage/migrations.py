"""Every upgrade of a checkpoint that an earlier release wrote. The rest of the package knows only today's format.

The functions work on the stored tree of plain values, and name its parts as the format of their time did.
"""

import json
import secrets
from collections.abc import Iterator
from typing import Any

import numpy as np

from mlcc_ray import presets
from mlcc_ray._support.version import __version__
from mlcc_ray.core.evaluated import NO_LAYER, Evaluated, joined, objects
from mlcc_ray.core.known_check import UNCHECKED
from mlcc_ray.core.parts import CONTENT
from mlcc_ray.core.plan import Subspace
from mlcc_ray.core.trials import FIRST, SPARE
from mlcc_ray.space.box import Space
from mlcc_ray.space.limits import ConstraintSet, Limits, union
from mlcc_ray.space.names import Parameters

Tree = dict[str, Any]


def upgraded(tree: Tree, version: int) -> Tree:
    """The tree of a checkpoint in format ``version``, changed in place to today's format."""
    if version < 2:
        _from_1_to_2(tree["settings"], tree["state"])
    if version < 3:
        _from_2_to_3(tree)
    if version < 4:
        _from_3_to_4(tree)
    return tree


def space_of(settings: Tree) -> Space:
    parameters = settings["parameters"] and Parameters.from_description(settings["parameters"])
    return Space(settings["bounds"][:, 0].copy(), settings["bounds"][:, 1].copy(), settings["integrality"], parameters)


def same_description(stored: Any, current: Any) -> bool:
    """Whether a stored description fits today's. Files of format 1 know an object by its name alone."""
    if isinstance(stored, np.ndarray) or isinstance(current, np.ndarray):
        return type(stored) is type(current) and np.array_equal(stored, current, equal_nan=True)
    if isinstance(stored, dict) and isinstance(current, dict):
        return stored.keys() == current.keys() and all(same_description(stored[key], current[key]) for key in stored)
    if isinstance(stored, list) and isinstance(current, list):
        return len(stored) == len(current) and all(map(same_description, stored, current))
    return bool(stored == current) or (isinstance(current, str) and stored == current.rpartition(CONTENT)[0] != "")


# `auto` and the local layer change from release to release, so their runs go on from the evaluations alone.


def is_outdated(tree: Tree) -> bool:
    """Whether the run's plan or one of its layers is a version that this release no longer has."""
    layers = zip(tree["settings"]["algorithm"]["layers"], tree["state"]["search"]["layers"], strict=True)
    return tree["release"] != __version__ and (_is_auto(tree["settings"]) or any(_is_local(*one) for one in layers))


def todays_algorithm(settings: Tree) -> Tree:
    """The description of the algorithm with which an outdated run goes on."""
    stored = settings["algorithm"]
    if not _is_auto(settings):
        return stored
    if settings["name"] == "auto":
        return todays_auto(settings)
    return stored | {"restarts": stored["restarts"] | {"release": __version__}}


def todays_auto(settings: Tree) -> Tree:
    return presets.resolve("auto", settings["least_squares"], len(settings["objectives"] or ()) > 1).describe()


def add_idle_layers(state: Tree, layers: int) -> None:
    """Change an outdated run's state in place, as if it had always had so many layers and the last had been idle."""
    had, history = len(state["search"]["layers"]), state["ledger"]["history"]
    if (more := layers - had) <= 0:
        return
    state["search"]["layers"] = [*state["search"]["layers"], *[None] * more]
    for batch in state["pending"]["batches"]:
        batch["trials"]["counts"] = [*batch["trials"]["counts"], *[0] * more]
    rows = history["numbers"].reshape(-1, 4 + 2 * had)  # Four scalars, each layer's trials, and each layer's wins.
    history["numbers"] = np.insert(rows, np.repeat([4 + had, 4 + 2 * had], more), 0.0, axis=1).ravel()


def restarted(settings: Tree, state: Tree, new_plan: Tree) -> Tree:
    """An outdated run's state with the outdated parts as they are at the start. Its points that are out stay out."""
    search, pending, plan = dict(state["search"]), dict(state["pending"]), state["plan"]
    whole = _is_auto(settings)
    layers = zip(settings["algorithm"]["layers"], search["layers"], strict=True)
    search["layers"] = [None if whole or _is_local(described, own) else own for described, own in layers]
    batches = pending["batches"] = [batch | {"trials": dict(batch["trials"])} for batch in pending["batches"]]
    for batch in batches:
        if whole or batch["trials"]["generation"] > FIRST:
            batch["trials"] |= {"generation": SPARE, "points": batch["canonical"]}
            batch["repeats"] = None
    if pending["queued"] and batches[-1]["trials"]["generation"] == SPARE:
        batches[-1]["size"] -= pending["queued"]
        search["spent"], pending["queued"] = search["spent"] - pending["queued"], 0
    if whole:
        plan = plan | {"inner": new_plan["inner"]} if "inner" in plan else new_plan | {"number": plan["number"]}
        search = _ended(search, state["ledger"]["incumbent"])
    return state | {"plan": plan, "search": search, "pending": pending}


def _ended(search: Tree, best: Tree) -> Tree:
    """A search that holds the stored members, or else the best point, and from which the plan goes on at once."""
    members = dict(search["population"])
    if search["within"] is not None:
        members["points"] = Subspace(*search["within"]).whole(members["points"])
    if not len(members["values"]) and best["evaluated"] is not None:
        members = {"points": best["evaluated"]["points"], "values": np.array([best["fun"]]), "violations": None}
        members["objectives"] = None
    own = {"population": members, "is_inherited": True} if len(members["values"]) else {}
    return dict.fromkeys(search) | own | {"layers": search["layers"]}


def _is_auto(settings: Tree) -> bool:
    return bool(settings["algorithm"].get("restarts", {}).get("type") in ("Portfolio", "FrontPlan"))


def _is_local(described: Tree, state: Tree | None) -> bool:
    """A user's layer may derive from the local one, or hold it."""
    return described["type"] == "Local" or any("descent" in part and "movable" in part for part in _dicts(state))


def _dicts(node: Any) -> Iterator[Tree]:
    if isinstance(node, dict):
        yield node
    for child in list(node.values()) if isinstance(node, dict) else node if isinstance(node, list) else ():
        yield from _dicts(child)


# Format 1 had no record, plan or scales of constraints. Its runs go on with the plain sum of violations.


def _from_1_to_2(settings: Tree, state: Tree) -> None:
    settings |= {"parameters": None, "maximize": False, "known": 0, "known_digest": ""}
    settings |= {"equality_tolerance": None, "workers": 1, "noisy": False}
    ledger, search, batch = state["ledger"], state["search"], state.get("batch", {})
    left = settings["max_evals"] - ledger["nfev"] + search["counts"]["spent"]
    state["plan"] = {"number": state.pop("restarts"), "left": left, "seeds": settings["x0"]} | state.pop("splitter", {})
    if "watch" in state:
        state["plan"]["watch"] = state.pop("watch")
    if settings["algorithm"].get("restarts", {}).get("type") == "Campaign" and "phase" not in state["plan"]:
        state["plan"] |= {"phase": "whole", "anchor": np.empty(0), "at_anchor": np.inf, "labels": np.empty(0, np.int64)}
        state["plan"] |= {"promising": False, "detours": 0, "begun": 0, "round_left": 0}
    search["layers"] = [{"layer": layer, "lesson": None} for layer in search["layers"]]
    search["counts"] |= {"budget": None, "first_values": None}

    if batch:
        search["counts"]["spent"] += len(batch["points"])
        batch["is_cut"] = ledger["nfev"] + len(batch["points"]) == settings["max_evals"]
    limits = Limits().get_state() | {"stated": np.empty((2, 0))}
    if ledger["constrained"] or batch.get("violations") is not None:
        limits |= {"weighted": False, "tolerance": np.array([1e-4])}
    rows: Tree = {name: np.empty(0) for name in ("ids", "values", "violations", "status", "layers", "improved")}
    rows |= {"points": np.empty((0, len(settings["bounds"]))), "constraints": np.empty((0, 0))}
    details = {"told": [], "ids": np.empty(0), "seconds": np.empty(0), "texts": "", "labels": (), "cut": False}
    ledger |= {
        "limits": limits,
        "record": {"rows": rows},
        "details": details,
        "origin": None,
        "token": secrets.token_hex(8),
    }
    ledger |= {"history": {"numbers": ledger["rows"], "stride": 1, "lacking": 0}, "excess": ledger["violation"]}


# Format 2 kept a synchronous run's points in "batch" and an asynchronous one's in "flow". The limits of the
# constraints were beside each point's values, in an (n, 3, m) table.


def _from_2_to_3(tree: Tree) -> None:
    settings, state = tree["settings"], tree["state"]
    settings |= {"parameters": None, "maximize": False, "known": 0, "known_digest": ""} | settings
    old, search = state["ledger"], state["search"]
    returned = (tree["problem"] or {}).pop("returns", None)
    tree["problem"] = tree["problem"] or None
    for part in _dicts([state["plan"], search["assignment"]]):
        if "improved_at" in part:
            part.pop("patient", None)
        if "last_winner" in part:
            part.setdefault("draws", [])

    within, counts = _subspace(settings, state["plan"]), search.pop("counts")
    search |= {"ranking": {name: counts.pop(name) for name in ("first_tolerance", "tolerance")}, **counts}
    search |= {"is_inherited": False, "within": within and tuple(within), "first_points": None}
    search["layers"] = [{"notes": {}} | layer for layer in search["layers"]]
    pending, arrived = _from_batch(settings, state, within) if "batch" in state else _from_flow(state)
    stated, failed = _stated(old, arrived), 0 if arrived is None else int(arrived.failed.sum())
    has_values = old["x"] is not None or failed < len(arrived or ())
    names = (stated or ConstraintSet()).returned if has_values else returned and tuple(returned)
    confirmed = old["nfev"] > old["failures"] or failed < len(arrived or ())
    schema = {"constraints": stated and tuple(stated), "returned": names, "has_values": has_values}
    ledger = {name: old[name] for name in ("nfev", "failures", "generations", "token", "history")} | {
        "handed_out": old["nfev"] + len(pending["out"]) + len(arrived or ()),
        "skips_repeats": bool(settings["algorithm"].get("skip_repeats") or settings["known"]) and not settings["noisy"],
        "schema": schema | {"confirmed": confirmed},
        "limits": {name: old["limits"][name] for name in Limits().get_state()},
        "incumbent": _incumbent(old, -1 if settings["maximize"] else 1, stated),
        "record": _record(old["record"]["rows"], old["details"]),
    }
    pending["arrived"] = [] if arrived is None else [arrived.get_state()]
    tree["state"] = {"ledger": ledger, "plan": state["plan"], "search": search, "pending": pending}
    tree["state"] |= {"trace": state.get("trace"), "dry": state.get("dry", 0), "unlogged": []}


def _subspace(settings: Tree, plan: Tree) -> Subspace | None:
    """The group of variables that a campaign was searching, also inside the plans of noisy runs and of `auto`."""
    for phase, inner in (("search", "inner"), ("campaign", "campaign")):
        plan = plan[inner] if plan.get("phase") == phase and inner in plan else plan
    if plan.get("phase") != "groups" or "round_left" not in plan:
        return None
    group = (plan["begun"] - 1) % (int(plan["labels"].max()) + 1)
    return Subspace(space_of(settings).free()[plan["labels"] == group], plan["anchor"])


def _from_batch(settings: Tree, state: Tree, within: Subspace | None) -> tuple[Tree, Evaluated | None]:
    old, first_id = state["batch"], state["ledger"]["nfev"]
    points, paid, is_spare = old["points"], old.get("paid"), old.get("is_spare", False)
    trials = {name: old[name] for name in ("points", "targets", "rivals", "counts")}
    trials |= {"generation": state["search"]["generation"], "origins": None, "is_cut": old.get("is_cut", False)}
    trials["layers"] = np.arange(len(old["counts"])).repeat(old["counts"])
    if not len(old["targets"]):
        trials |= dict.fromkeys(("targets", "rivals", "layers"), np.full(len(points), NO_LAYER))
        trials["generation"], state["search"]["first_points"] = (SPARE, None) if is_spare else (FIRST, points)
    canonical = space_of(settings).rounded(points if is_spare or within is None else within.whole(points))
    rows = np.arange(len(points)) if paid is None else paid
    repeats = np.delete(np.arange(len(points)), rows)
    batch = {"trials": trials, "canonical": canonical, "search": -1 if is_spare else state["plan"]["number"]}
    batch |= {"first_id": first_id, "size": len(rows), "paid": paid, "repeats": repeats if len(repeats) else None}

    known, arrived = np.zeros(len(rows), bool) if old.get("known") is None else old["known"], None
    if known.any():
        table = None if old.get("table") is None else old["table"][known]
        arrived = _evaluated(state["ledger"], first_id + np.flatnonzero(known), old["values"][known], table)
        arrived.points, arrived.layers = canonical[rows[known]], trials["layers"][rows[known]]
        if old.get("violations") is not None:  # Format 1 kept only their sum.
            arrived.set_constraints(
                ConstraintSet(("earlier misses",), (-np.inf,), (0.0,)), old["violations"][known, None]
            )
    out = first_id + np.flatnonzero(~known)
    return {"batches": [batch], "queued": 0, "out": out, "synchronous": True, "spares": 0}, arrived


def _from_flow(state: Tree) -> tuple[Tree, Evaluated | None]:
    """Each ticket becomes a batch of its own, except that the queued ones make one together."""
    flow = state.get("flow") or {
        "queue": [],
        "out": [],
        "arrived": [],
        "repeats": [],
        "first_points": None,
        "spares": 0,
    }
    ledger, state["search"]["first_points"] = state["ledger"], flow["first_points"]
    next_id, layers = ledger["nfev"] + ledger.get("out", 0), len(state["search"]["layers"])

    def batch(tickets: list[Tree], first_id: int, size: int) -> Tree:
        column = {name: np.array([ticket[name] for ticket in tickets]) for name in tickets[0] if name != "reading"}
        trials = {"generation": tickets[0]["generation"], "points": column["point"], "layers": column["layer"]}
        trials |= {"targets": column["target"], "rivals": column["rival"], "is_cut": False}
        trials |= {"origins": np.column_stack([column["generation"], column["row"]])}
        trials |= {"counts": np.bincount(column["layer"] + 1, minlength=layers + 1)[1:].tolist()}
        own = {"trials": trials, "canonical": column["x"], "search": tickets[0]["search"], "first_id": first_id}
        return own | {"size": size, "paid": None, "repeats": None if size else np.zeros(1, np.int64)}

    issued = sorted(flow["out"] + flow["arrived"], key=lambda ticket: ticket["id"])
    batches = [batch([one], one["id"], 1) for one in issued] + [batch([one], next_id, 0) for one in flow["repeats"]]
    batches += [batch(flow["queue"], next_id, len(flow["queue"]))] if flow["queue"] else []
    parts = []
    for one in flow["arrived"]:
        table = None if one["reading"] is None else one["reading"][None]
        parts.append(part := _evaluated(ledger, np.array([one["id"]]), np.array([one["value"]]), table))
        part.points, part.layers = one["x"][None], np.array([one["layer"]])
    out = np.array(sorted(ticket["id"] for ticket in flow["out"]), np.int64)
    pending = {"batches": batches, "queued": len(flow["queue"]), "out": out, "spares": flow["spares"]}
    return pending | {"synchronous": False}, joined(parts) if parts else None


def _evaluated(ledger: Tree, ids: Any, values: Any, table: Any) -> Evaluated:
    """Evaluations that had arrived but not entered. Limits of -inf and inf marked an absent constraint."""
    evaluated = _with_details(ids, values, ledger["details"]["told"], ids)
    if table is not None:
        given = (table[:, 1] > -np.inf) | (table[:, 2] < np.inf)
        limits = table[given.argmax(axis=0), 1:, np.arange(table.shape[2])]
        labels = ledger["details"]["labels"] if np.isfinite(values).any() else ()
        evaluated.set_constraints(_named(limits.T, labels), table[:, 0])
        evaluated.constraints = np.where(given, table[:, 0], np.nan)
        if not np.isfinite(evaluated.values).any():
            evaluated.constraints = evaluated.constraint_set = None
    return evaluated


def _with_details(ids: Any, values: Any, told: list[Any], batch_ids: Any) -> Evaluated:
    """``told`` has, for each call that brought values, their ids or None for a whole batch, seconds and texts."""
    seconds: dict[int, float] = {}
    texts: dict[int, Any] = {}
    for own, times, words in told:
        own = (batch_ids if own is None else own).tolist()
        seconds |= dict(zip(own, times or (), strict=False))
        texts |= {own[row]: json.loads(text) for row, text in words.items()}
    evaluated = Evaluated(ids, values, np.array([seconds.get(number, np.nan) for number in ids.tolist()]))
    pairs = [texts.get(number, (None, None)) for number in ids.tolist()]
    evaluated.errors, evaluated.outputs = (objects([pair[side] for pair in pairs]) for side in (0, 1))
    return evaluated


def _named(limits: Any, labels: tuple[str, ...]) -> ConstraintSet:
    """The constraints that the objective returned came last."""
    numbered = ConstraintSet.numbered(*limits)
    return numbered._replace(names=numbered.names[: len(numbered.names) - len(labels)] + tuple(labels))


def _stated(ledger: Tree, arrived: Evaluated | None) -> ConstraintSet | None:
    """The run's constraints. If only failed points have entered, their limits may be unknown, so they are dropped."""
    limits, rows, own = ledger["limits"], ledger["record"]["rows"], None
    if ledger["x"] is None:
        limits |= Limits(limits["tolerance"]).get_state() | {"weighted": limits["weighted"]}
        rows["constraints"] = rows["constraints"][:, :0]
    elif ledger["constrained"]:
        own = _named(limits["stated"], ledger["details"]["labels"])
    return union(own, arrived.constraint_set if arrived else None)


def _incumbent(ledger: Tree, sign: int, stated: ConstraintSet | None) -> Tree:
    incumbent = {name: ledger[name] for name in ("fun", "violation", "excess")} | {"evaluated": None, "row": 0}
    if ledger["x"] is None:
        return incumbent
    row, ids, layers, constraints, told = ledger["origin"] or (0, np.array([-1]), NO_LAYER, None, [])
    ids = ids[0] + np.arange(ids[1]) if isinstance(ids, tuple) else ids  # The first id, and how many follow from it.
    best = _with_details(ids[[row]], np.array([sign * ledger["fun"]]), told, ids)
    best.points, best.layers = ledger["x"][None], np.broadcast_to(layers, len(ids))[[row]].astype(np.int64)
    if constraints is not None and stated is not None:
        best.constraint_set = stated.first(constraints.shape[1])
        best.constraints = constraints[[row]]
    return incumbent | {"evaluated": best.get_state()}


def _record(rows: Tree, details: Tree) -> Tree:
    rows["seconds"] = np.full(len(rows["ids"]), np.nan)
    _, here, there = np.intersect1d(rows["ids"], details["ids"], assume_unique=True, return_indices=True)
    rows["seconds"][here] = details["seconds"][there]
    rows["constraints"][(rows["values"] == np.inf)[:, None] & (rows["constraints"] == 0)] = np.nan
    return {"arrays": rows, "texts": details["texts"], "texts_dropped": details["cut"]}


# Format 3 had no fits or fronts, did not check known rows, and kept a noisy run's estimate only in its plan.


def _from_3_to_4(tree: Tree) -> None:
    tree["settings"] |= {"least_squares": False, "measurements": None, "objectives": None}
    tree["state"]["ledger"]["schema"] |= {"length": None, "missing": None}
    tree["state"]["ledger"] |= {"front": None, "weights": None}
    for group in ("population", "elite"):
        tree["state"]["search"][group]["objectives"] = None
    tree["state"]["estimate"] = None
    for batch in tree["state"]["pending"]["batches"]:
        batch["trials"]["moved"] = None
    tree["state"]["ledger"]["check"] = {"can_ask": False, "status": UNCHECKED, "point": None}
