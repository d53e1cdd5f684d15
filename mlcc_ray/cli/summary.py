"""What ``mlcc-ray run`` prints of its result."""

import json
from typing import Any

import numpy as np

_SHOWN_COORDINATES = 12
_SHOWN_DESIGNS = 7


def facts_of(problem: str, func: Any, result: Any, seconds: float) -> dict[str, Any]:
    """The result as strict JSON has it: what is not finite is None."""
    found, has_front = np.isfinite(result.fun).all(), "hypervolume" in result
    trials, wins = (result.history[column].sum(axis=0).tolist() for column in ("trials", "wins"))
    optimum = None if has_front else getattr(func, "optimum", None)
    return {
        "problem": problem,
        "dim": len(result.x),
        **{key: result[key] for key in ("algorithm", "seed", "success", "stop", "message", "nfev", "nit", "failures")},
        "fun": np.asarray(result.fun).tolist() if found else None,
        "error": result.fun - optimum if found and isinstance(optimum, int | float) else None,
        "violation": result.violation if found else None,
        "x": result.x.tolist() if found else None,
        **({"params": _as_json(result.params)} if "params" in result else {}),
        **({"uncertainty": _errors(result.uncertainty)} if hasattr(result, "uncertainty") else {}),
        **(_front(result) if has_front else {}),
        "layers": [{"name": n, "trials": t, "wins": w} for n, t, w in zip(result.layers, trials, wins, strict=True)],
        "backend": result.backend,
        "moves": list(result.moves),
        "seconds": round(seconds, 3),
    }


def _errors(uncertainty: Any) -> dict[str, Any]:
    errors = {"stderr": uncertainty.stderr, "interval": uncertainty.interval()}
    return _strict(errors | {"undetermined": uncertainty.undetermined, "warnings": uncertainty.warnings})


def _front(result: Any) -> dict[str, Any]:
    from mlcc_ray.storage.table import about_table  # Loads PyArrow.

    about: Any = about_table((front := result.front).schema)
    facts = {"objectives": about["objectives"], "hypervolume": result.hypervolume}
    return _strict(facts | {"picked": result.pick() if len(front) else None, "front": front.to_pylist()})


def _strict(facts: dict[str, Any]) -> dict[str, Any]:
    strict: dict[str, Any] = json.loads(json.dumps(facts), parse_constant=lambda _: None)
    return strict


def summary(facts: dict[str, Any], uncertainty: Any = None) -> str:
    """The facts as text. A fit's parameters stand in the table of its ``uncertainty``, with its warnings below."""
    params, message = facts.get("params"), facts["message"]
    is_fit = uncertainty is not None and facts["fun"] is not None
    if is_fit:
        tabled = {row[0] for row in uncertainty.rows()[1:]}
        params = {name: value for name, value in (params or uncertainty.values).items() if name not in tabled}
        message = message.replace(" ".join(["", *uncertainty.warnings]), "")
    rows = {"Problem": "{problem}, {dim} variables", "Algorithm": "{algorithm}, seed {seed}"}
    if "front" in facts:
        size, values = len(facts["front"]), zip(facts["objectives"], facts["fun"] or (), strict=False)
        rows["Front"] = f"{size:,} design{'s' * (size != 1)}, with a hypervolume of {{hypervolume:.6g}}"
        facts = facts | {"values": ", ".join(f"{name} = {value:.8g}" for name, value in values)}
        rows |= {"Picked" if size else "Nearest": "{values}"} if facts["fun"] else {}
    elif facts["fun"] is not None:
        rows["Best value"] = "{fun:.12g}"
        if facts["error"] is not None:
            rows["Error"] = "{error:.6g}"
    if facts["fun"] is not None and "params" not in facts and not is_fit:
        more = ", ... (--json gives all)" if facts["dim"] > _SHOWN_COORDINATES else ""
        rows["At"] = ", ".join(map(_shown, facts["x"][: 4 if more else None])) + more
    failed = ", {failures:,} failed" if facts["failures"] else ""
    rows["Evaluations"] = "{nfev:,} in {nit:,} generations and {seconds:.1f} s" + failed
    if facts["backend"] == "ray":
        rows["Layers"] = "on Ray actors" + (" after generation {moves[0]:,}" if facts["moves"] else "")
    lines = [f"{label:<12} {text.format_map(facts)}" for label, text in rows.items()]
    if is_fit:
        lines += ["", str(uncertainty)]
    if params:
        width = max(map(len, params))
        lines += ["", *(f"{name:<{width}} = {_shown(value)}" for name, value in params.items())]
    if facts.get("front"):
        lines += ["", *_front_lines(facts)]
    if (total := sum(layer["trials"] for layer in facts["layers"])) and "front" not in facts:
        width = max(12, *(len(layer["name"]) for layer in facts["layers"]))
        lines += ["", f"{'Layer':<{width}} {'Trials':>11} {'Share':>7} {'Wins':>10}"]
        for name, trials, wins in (layer.values() for layer in facts["layers"]):
            lines.append(f"{name:<{width}} {trials:>11,} {trials / total:>7.1%} {wins:>10,}")
    return "\n".join([*lines, "", message])


def _front_lines(facts: dict[str, Any]) -> list[str]:
    """A table of the picked design, and of some others from one end of the first objective to the other."""
    front, names = facts["front"], list(facts["objectives"])
    first, picked = np.array([row[names[0]] for row in front]), front.index(facts["picked"])
    places = {int(abs(first - value).argmin()) for value in np.linspace(first[0], first[-1], _SHOWN_DESIGNS)}
    rows = [["", "id", *(f"{name} ({aim})" for name, aim in facts["objectives"].items())]]
    for place in sorted({*places, picked}):
        row = front[place]
        number = "known" if row["id"] is None else str(row["id"])
        rows.append(["picked" * (place == picked), number, *(f"{row[name]:.6g}" for name in names)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)) for row in rows]


def _as_json(params: Any) -> Any:
    """With text for an option that JSON cannot hold."""
    return json.loads(json.dumps(params, default=str), parse_constant=str)


def _shown(value: Any) -> str:
    return f"{value:.8g}" if isinstance(value, float) else str(value)
