"""Writing runs in a published layout, with one further file for what that layout has no place for."""

import io
import json
import re
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from mlcc_ray.analysis.documents import files
from mlcc_ray.experiments.reporting.formats.iohprofiler import index_name, log_files
from mlcc_ray.experiments.reporting.formats.matrices import matrix_files
from mlcc_ray.experiments.reporting.formats.source import Row
from mlcc_ray.experiments.reporting.runs import ProblemKey, Runs
from mlcc_ray.experiments.reporting.samples import Sample

LAYOUTS = ("cec", "ioh")
DETAILS = "mlcc-ray.details"  # Not ".json", as readers of IOHprofiler's logs open every such file.
_FORMAT = 1
_KEPT = ("run", "seed", "instance", "violation", "nfev", "max_evals")


def export_target(argument: str, given: Any) -> Path:
    """A new or empty folder, or a new zip file. Files of an earlier export would mix with the new ones."""
    path = files.local_path(argument, given)
    if path.is_file() or (path.is_dir() and any(path.iterdir())):
        raise ValueError(f"{path} exists already. Remove it, or give {argument} a new folder or .zip file.")
    return path


def export(runs: Runs, layout: str, target: Path) -> None:
    for name in runs.algorithms:
        samples = [sample for (owner, _), sample in runs.samples.items() if owner == name]
        if any(sample.is_mean for sample in samples):
            raise ValueError(f"{name} has only means, and the layout needs runs. Leave it out with --algorithms.")
        if layout == "ioh" and any(len(sample.curves) < len(sample) for sample in samples):
            raise ValueError(f"{name} has runs without checkpoints, which a log needs. Leave it out with --algorithms.")
    texts = dict(_files(runs, layout))
    if target.suffix.lower() != ".zip":
        for path, text in texts.items():
            files.write(target / path, text.encode())
        return
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for path, text in texts.items():
            archive.writestr(path, text)
    files.write(target, buffer.getvalue())


def _files(runs: Runs, layout: str) -> Iterator[tuple[str, str]]:
    details = []
    worst = {problem: _worst(runs, problem) for problem in runs.problems}
    stems = _file_names(runs.algorithms)
    for suite, folder in _file_names(list(dict.fromkeys(problem.suite for problem in runs.problems))).items():
        for name, stem in stems.items():
            samples = {key: one for (owner, key), one in runs.samples.items() if (owner, key.suite) == (name, suite)}
            made = matrix_files(stem, samples) if layout == "cec" else log_files(name, samples, worst)
            for problem, path, text in made:
                yield f"{folder}/{stem}/{path}", text
                if problem:
                    read_from = f"{folder}/{stem}/{path if layout == 'cec' else index_name(problem.function)}"
                    details.append({"file": read_from, "algorithm": name} | _details(problem, samples[problem]))
    yield DETAILS, json.dumps({"format": _FORMAT, "algorithms": runs.algorithms, "samples": details}) + "\n"


def _file_names(names: list[str]) -> dict[str, str]:
    """Names that any file system takes, and tells apart even if it ignores letter case."""
    stems: dict[str, str] = {}
    for name in names:
        stem = re.sub(r"^\.|\.$", "%2E", quote(name, safe="+()"))[:120] or "_"
        while stem.lower() in map(str.lower, [*stems.values(), DETAILS]):
            stem += "_"
        stems[name] = stem
    return stems


def _worst(runs: Runs, problem: ProblemKey) -> float:
    errors = np.concatenate([[], *(curve.errors for sample in runs.on(problem).values() for curve in sample.curves)])
    return float(errors[np.isfinite(errors)].max(initial=-np.inf)) if np.isfinite(errors).any() else np.inf


def _details(problem: ProblemKey, sample: Sample) -> Row:
    starts = [min(curve.improvements(), default=curve.end + 1) for curve in sample.curves]
    return {"suite": problem.suite, "dim": problem.dim, "budget": sample.budget, "starts": starts} | {
        "columns": {name: sample.column(name) for name in _KEPT}
    }


def read_details(text: str, label: str) -> tuple[list[str], dict[tuple[str, int], Row]]:
    """The algorithms' order, and each sample's details by its file and dimension."""
    try:
        details = json.loads(text)
        if details["format"] <= _FORMAT:
            samples = {(one["file"], one["dim"]): _checked_sample(one) for one in details["samples"]}
            return _list_of(str, details["algorithms"]), samples
    except (KeyError, TypeError, ValueError, RecursionError):
        raise ValueError(f"{label} is damaged. Restore it, or remove it to read the other files alone.") from None
    raise ValueError(f"{label} has the newer format {details['format']}. Upgrade mlcc-ray.")


def _checked_sample(sample: Row) -> Row:
    """Raises KeyError, TypeError or ValueError unless the details have the form in which they are written."""
    _list_of(str, [sample["file"], sample["algorithm"], sample["suite"]])
    _list_of(int, [sample["dim"], 0 if sample["budget"] is None else sample["budget"]])
    count = len(_list_of(int, sample["starts"]))
    _list_of(int, sample["columns"]["run"])
    if any(len(_list_of(object, sample["columns"][name])) != count for name in _KEPT):
        raise ValueError
    return sample


def _list_of(kind: type, items: Any) -> list[Any]:
    if not isinstance(items, list) or not all(isinstance(item, kind) for item in items):
        raise TypeError
    return items


def with_details(rows: list[Row], known: Mapping[str, Any], label: str) -> list[Row]:
    """One sample's rows, as they were before the export."""
    columns = known["columns"]
    if len(rows) != len(columns["run"]):
        raise ValueError(f"{label} has other runs than {DETAILS} lists. Remove that file to read the others alone.")
    for index, row in enumerate(rows):
        row |= {name: columns[name][index] for name in _KEPT} | {"algorithm": known["algorithm"]}
        row["suite"] = known["suite"]
        if "curve_evals" in row and known["starts"][index] > 1:  # Its first line only marks the start.
            row |= {name: row[name][1:] for name in ("curve_evals", "curve_errors")}
    return rows
