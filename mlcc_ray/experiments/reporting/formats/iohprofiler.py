"""IOHprofiler's logs: an index for each function, and a file of improvements for each dimension.

The index is a JSON file, or in older logs and COCO's an ``.info`` file. On BBOB, the logged values are errors.

Runs are numbered in the order of the log. The logger of ``ioh`` often names no suite, so give ``--suite bbob``.
A problem that is maximised is refused.
"""

import itertools
import json
import math
import posixpath
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

from mlcc_ray.experiments.reporting.formats.source import Hints, Row, suite_name
from mlcc_ray.experiments.reporting.runs import ProblemKey
from mlcc_ray.experiments.reporting.samples import Sample

INDEX_NAME = re.compile(r"IOHprofiler.*\.json|.*\.info", re.IGNORECASE)
Beside = Callable[[str], str | None]
"""The text of a file that an index names, if it is there."""

_NO_VALUE = sys.float_info.max  # JSON has no infinity.
_NOT_JSON = re.compile(r'("(?:[^"\\]|\\.)*+"?)|-?\b(?:inf|nan)\b')
_FIELD = re.compile(r"\b(\w+)\s*=\s*(?:'([^']*)'|\"([^\"]*)\"|([^,]*))")
_CEC2022_IDS = 1000


def logged_runs(text: str, label: str, name: PurePath, beside: Beside, hints: Hints, notes: list[str]) -> list[Row]:
    """A row, still without a number, for each run that an index lists."""
    try:
        scenarios = list(_from_info(text) if name.suffix.lower() == ".info" else _from_json(text))
    except (KeyError, IndexError, TypeError, AttributeError, ValueError, OverflowError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"{label} is not a complete IOHprofiler log: {cause}. Restore or remove it.") from None
    rows = []
    unused: dict[str, Iterator[list[tuple[int, float]]]] = {}  # A data file that is named again holds further runs.
    for shared, path, runs in scenarios:
        if shared.pop("maximization"):
            raise ValueError(f"{label} is for a problem that is maximised, but a report compares errors. Leave it out.")
        stated = shared["suite"] not in (None, "", "unknown_suite")
        shared["suite"] = suite_name(shared["suite"]) if stated else hints.suite_of(label, name)
        if (file := posixpath.normpath(path.replace("\\", "/"))) not in unused:
            unused[file] = iter(_curves(beside(file) or "", f"{path}, which {label} names,"))
        curves = list(itertools.islice(unused[file], len(runs)))
        if len(curves) < len(runs):
            notes.append(f"{label}: the data file for D = {shared['dim']} is missing or short, so there are no curves.")
            curves = []
        for run, curve in itertools.zip_longest(runs, curves):
            if curve:
                run = _with_curve(run, curve)
            elif run["error"] is None:
                raise ValueError(f"{label} needs its data file {path}, which is missing or short. Restore it.")
            rows.append(shared | run)
    return rows


def _with_curve(run: Row, curve: list[tuple[int, float]]) -> Row:
    if run["error"] is None:
        run = run | {"error": min(error for _, error in curve)}
    elif "best_at" in run:  # The index has all digits, where the data file has ten decimals.
        curve = [*(point for point in curve if point[0] < run["best_at"]), (run["best_at"], run["error"])]
    evals, errors = zip(*curve, strict=True)
    return run | {"curve_evals": evals, "curve_errors": np.fmin.accumulate(errors).tolist()}


def _from_json(text: str) -> Iterator[tuple[Row, str, list[Row]]]:
    index = json.loads(_NOT_JSON.sub(lambda found: found[1] or "Infinity", text), strict=False)
    shared: Row = {"algorithm": str(index["algorithm"]["name"]), "suite": str(index.get("suite", ""))}
    shared |= {"function": int(index["function_id"]), "maximization": index.get("maximization", False)}
    if str(index.get("function_name")).startswith("CEC2022") and int(index["function_id"]) > _CEC2022_IDS:
        shared |= {"suite": "cec2022", "function": int(index["function_id"]) - _CEC2022_IDS}
    for scenario in index["scenarios"]:
        runs = [
            {"instance": int(run["instance"]), "nfev": int(run["evals"])}
            | {"error": _error(run["best"]["y"]), "best_at": int(run["best"]["evals"])}
            for run in scenario["runs"]
        ]
        yield shared | {"dim": int(scenario["dimension"])}, str(scenario.get("path", "")), runs


def _from_info(text: str) -> Iterator[tuple[Row, str, list[Row]]]:
    lines = [line for line in text.splitlines() if line.strip() and not line.startswith("%")]
    if not lines or len(lines) % 2:
        raise ValueError("each line of settings needs a line of runs")
    for settings, entries in zip(lines[::2], lines[1::2], strict=True):
        fields = {key: "".join(value).strip() for key, *value in _FIELD.findall(settings)}
        path, *listed = (entry.strip() for entry in entries.split(","))
        pairs = [re.split("[:|]", entry) for entry in listed if entry]
        shared = {"algorithm": fields["algId"], "suite": fields.get("suite"), "function": int(fields["funcId"])}
        shared |= {"dim": int(fields["DIM"]), "maximization": fields.get("maximization", "F")[:1].upper() == "T"}
        yield shared, path, [{"instance": int(pair[0]), "nfev": int(pair[1]), "error": None} for pair in pairs]


def _error(value: Any) -> float:
    return float(value) if abs(float(value)) < _NO_VALUE else math.inf


def _curves(text: str, label: str) -> list[list[tuple[int, float]]]:
    """Each run's lines, which follow a header. The older layouts have the best error in their third column."""
    curves: list[list[tuple[int, float]]] = []
    column = 1
    for number, line in enumerate(text.splitlines(), 1):
        cells = line.split()
        if not cells:
            continue
        try:
            if cells[0][0].isdigit():
                curves[-1].append((int(float(cells[0])), _error(cells[column])))
            else:
                column = cells.index("raw_y") if "raw_y" in cells else 2 if "best" in line else -1
                curves.append([])
            if column < 0:
                raise ValueError
        except (IndexError, ValueError, OverflowError):
            raise ValueError(f"{label} has a damaged line {number}: {line[:60]!r}. Restore the file.") from None
    return curves


def log_files(
    algorithm: str, samples: Mapping[ProblemKey, Sample], worst: Mapping[ProblemKey, float]
) -> Iterator[tuple[ProblemKey | None, str, str]]:
    """One algorithm's files on one suite: the problem if it is a data file, the file's name and its text.

    Readers find a run's start by its evaluation 1, so a run whose record begins later gets ``worst`` there.
    """
    indexes: dict[int, dict[str, Any]] = {}
    for problem, sample in samples.items():
        suite, dim, function = problem
        path = f"data_f{function}/IOHprofiler_f{function}_DIM{dim}.dat"
        lines, runs = [], []
        for curve, instance, x in zip(sample.curves, sample.column("instance"), sample.column("x"), strict=True):
            points = {1: worst[problem]} | curve.improvements()
            best = {"evals": max(points), "y": points[max(points)] if curve.improvements() else _NO_VALUE, "x": x or []}
            points.setdefault(curve.end, points[max(points)])
            lines += ["evaluations raw_y", *(f"{count} {error!r}" for count, error in points.items())]
            runs.append({"instance": 1 if instance is None else instance, "evals": curve.end, "best": best})
        index = {"version": "0.3.3", "suite": "BBOB" if suite == "bbob" else suite, "function_id": function}
        index |= {"function_name": f"F{function}", "maximization": False, "attributes": ["evaluations", "raw_y"]}
        index |= {"algorithm": {"name": algorithm, "info": "mlcc-ray"}, "scenarios": []}
        indexes.setdefault(function, index)["scenarios"].append({"dimension": dim, "path": path, "runs": runs})
        yield problem, path, "\n".join(lines) + "\n"
    for function, index in indexes.items():
        yield None, index_name(function), json.dumps(index, indent=1) + "\n"


def index_name(function: int) -> str:
    return f"IOHprofiler_f{function}.json"
