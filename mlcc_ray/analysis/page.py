"""What ``status`` and ``report`` say about one run, as a document."""

import functools
import re
import time
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from mlcc_ray._support.text import duration
from mlcc_ray.analysis import fit_plots, front_plots, plots
from mlcc_ray.analysis.documents import files
from mlcc_ray.analysis.documents.canvas import image
from mlcc_ray.analysis.documents.document import Document, Picture, Section, Table
from mlcc_ray.analysis.front import signs_of
from mlcc_ray.analysis.front_view import FrontView
from mlcc_ray.analysis.marks import MOST_PANELS, MOST_POINTS
from mlcc_ray.analysis.view import RunView
from mlcc_ray.core.snapshot import omissions
from mlcc_ray.core.summary import MESSAGES
from mlcc_ray.space.parameters import Choice
from mlcc_ray.storage.session import is_alive
from mlcc_ray.storage.table import numbers, outputs_of, own_column

_IMAGES = (".pdf", ".png", ".svg")
SUFFIXES = (".html", ".md", ".txt", *_IMAGES)
_MOST_ROWS = 50
_MOST_ERRORS = 5
_TITLES = {
    "front": "The trade-off",
    "fit": "The model and the measurements",
    "residuals": "Residuals",
    "correlations": "Correlations of the parameters",
    "progress": "Progress",
    "parameters": "The value against each parameter",
    "parallel": "Parallel coordinates",
    "failures": "Where the failures lie",
    "constraints": "The value against each constraint",
    "bounds": "The best point within its bounds",
}


def summary(view: RunView, title: str) -> Document:
    """The best so far, the failures and the time left."""
    sections = [*_front(view), *_best(view), *_failures(view)]
    return Document(title, [_counts(view), _state(view), *_lacks(view)], sections)


def page(view: RunView, title: str) -> Document:
    """The summary, and each plot that has something to show."""
    document = summary(view, title)
    pictures = [
        Section(
            _TITLES[kind], _caption(view, kind), pictures=[Picture(kind, functools.partial(plots.draw, view, kind))]
        )
        for kind in fit_plots.PLOTS | front_plots.PLOTS | plots.PLOTS
        if not plots.why_empty(view, kind)
    ]
    return Document(title, document.text, [*document.sections, *pictures])


def save(view: RunView, title: str, target: Path) -> list[Path]:
    """Write a document, or with the suffix of an image a file for each plot. Returns the files."""
    if (suffix := target.suffix.lower()) not in _IMAGES:
        files.write_document((page if suffix == ".html" else summary)(view, title), target)
        return [target]
    pictures = {target.with_stem(f"{target.stem}-{one.name}"): one for one in page(view, title).pictures}
    for file, picture in pictures.items():
        files.write(file, image(picture, suffix[1:]))
    return list(pictures)


def _counts(view: RunView) -> str:
    about, others = view.about, int(view.known.sum())
    text = f"{view.nfev:,} of {about['max_evals']:,} evaluations, of which {view.failures:,} failed"
    text += f", and {others:,} known from before." if others else "."
    aim = "Seeking the front" if "objectives" in about else "Maximising" if about["maximize"] else "Minimising"
    return f"{text} {aim} with {about['algorithm']}, seed {about['seed']}."


def _state(view: RunView) -> str:
    session, now, left = view.about.get("session"), time.time(), view.about["max_evals"] - view.nfev
    if left <= 0 or (session and session["stop"] in ("target", "exhausted", "stalled")):
        return f"Finished. {MESSAGES[session['stop'] if left > 0 and session else 'max_evals']}"
    ago = duration(max(0.0, now - view.changed))
    if not session:
        return f"Saved {ago} ago."
    done, alive = view.nfev - session["nfev"], is_alive(session)
    rest = left * max(0.0, view.changed - session["since"]) / done if done > 0 else None
    if alive is False:
        why = MESSAGES.get(session["stop"], "") if session["stop"] != "running" else "Its process is gone."
        return f"Stopped {ago} ago. {why}" + ("" if rest is None else f" The rest would take about {duration(rest)}.")
    if rest is not None:
        rest = max(rest - (now - view.changed), rest / left)
    if session["deadline"] is not None:
        rest = max(0.0, min(session["deadline"] - now, np.inf if rest is None else rest))
    where = "Running" if alive else f"Running on {session['host']}, as far as can be told from here"
    return f"{where}{'' if rest is None else f', about {duration(rest)} left'}. The last news was {ago} ago."


def _lacks(view: RunView) -> list[str]:
    return [f"The checkpoint {note}"] if (note := omissions(view.about)) else []


def _front(view: RunView) -> list[Section]:
    if not isinstance(view, FrontView) or not (size := len(view.front)):
        return []
    own, directions = view.objectives[view.front], view.about["objectives"].items()
    columns = own.min(axis=0), own.max(axis=0), view.reference * signs_of(view.about)
    rows = [[*aim, *(f"{cell:.6g}" for cell in cells)] for aim, *cells in zip(directions, *columns, strict=True)]
    text = f"{size:,} design{'s' * (size > 1)}, with a hypervolume of {view.hypervolume():.6g} up to the reference."
    return [Section("The front", [text], Table(["objective", "aim", "from", "to", "reference"], rows, labels=2))]


def _best(view: RunView) -> list[Section]:
    if (best := view.best) is None:
        return [Section("Best so far", ["No evaluation has given a value."])]
    text = [_best_value(view, best)]
    if not view.feasible[best]:
        text.append(f"No point is feasible. This one violates the constraints least, by {view.violations[best]:.3g}.")
    rows = []
    for axis in view.axes:
        kind = axis.kind
        span = f"{len(kind.options)} options" if isinstance(kind, Choice) else f"{kind.low:.6g} to {kind.high:.6g}"
        rows.append([axis.name, axis.shown(axis.entries[best], 10), span, axis.place(best)])
    header, remarks = ["parameter", "value", "range", "remark"], []
    if "fit" in view.about:
        (titles, *estimates), remarks = view.uncertainty.rows(), view.uncertainty.remarks()
        if cells := {name: own for name, *own in estimates if view.uncertainty.stderr[name]}:
            header[1:2] = titles[1:]
            rows = [[name, *cells.get(name, [value, ""]), *rest] for name, value, *rest in rows]
        text[0] = f"The sum of squares is {text[0]}"
    title = "The picked design" if view.best_name == "picked" else "Best so far"
    sections = [_listing(title, text, header, rows, lambda row: not row[-1])]
    sections += [Section("How far to trust the fit", points=remarks)] if remarks else []
    rows = [
        [one["name"], f"{view.constraints[best, j]:.6g}", _limit(*one["stated"]), view.standing(j)]
        for j, one in enumerate(view.about["constraints"])
    ]
    if rows:
        header = ["constraint", "value", "limit", "standing"]
        sections.append(_listing("Constraints there", [], header, rows, lambda row: row[3] == "slack"))
    (outputs,) = outputs_of(view.about, view.table.slice(best, 1))
    if rows := [[key, _brief(f"{cell:.6g}" if type(cell) is float else str(cell))] for key, cell in outputs.items()]:
        sections.append(_listing("Side outputs there", [], ["output", "value"], rows, lambda row: False))
    return sections


def _best_value(view: RunView, best: int) -> str:
    if view.answer is not None and (answer := view.about["answer"]) and answer["error"] is not None:
        return (
            f"{answer['fun']:.10g}, the mean of repeated evaluations, with a standard error of {answer['error']:.2g}."
        )
    row = "" if np.isnan(view.ids[best]) else f", in the row with id {int(view.ids[best])}"
    value = f"{view.values[best]:.10g}"
    if isinstance(view, FrontView):
        value = ", ".join(f"{name} = {own:.10g}" for name, own in zip(view.names, view.objectives[best], strict=True))
    text = f"{value}{row}{', known from before' if view.known[best] else ''}."
    return f"{text} This is one noisy evaluation, not a mean." if view.about.get("noisy") else text


def _listing(title: str, text: list[str], header: list[str], rows: list[list[str]], is_dull: Any) -> Section:
    more = [f"{len(rows) - _MOST_ROWS:,} more are not shown."] if len(rows) > _MOST_ROWS else []
    rows = sorted(rows, key=is_dull)[:_MOST_ROWS] if more else rows
    return Section(title, text, Table(header, rows, prose=True), more)


def _limit(lower: float | None, upper: float | None) -> str:
    if lower is None or upper is None:
        return f"at least {lower:.6g}" if lower is not None else "none" if upper is None else f"at most {upper:.6g}"
    return f"exactly {lower:.6g}" if lower == upper else f"{lower:.6g} to {upper:.6g}"


def _failures(view: RunView) -> list[Section]:
    """Errors that differ only in their numbers are of one kind."""
    errors = view.table[own_column(view.about, "error")].filter(view.failed & view.counted).to_pylist()
    kinds = [re.sub(r"[-+]?\d[\w.+-]*", "0", error or "") for error in errors]
    latest, counts = dict(zip(kinds, errors, strict=True)), Counter(kinds)
    rows = [
        [f"{count:,}", _brief(latest[kind] or "The value was not a finite number.")]
        for kind, count in counts.most_common(_MOST_ERRORS)
    ]
    more = [f"{len(counts) - len(rows):,} rarer kinds are not shown."] if len(counts) > len(rows) else []
    return [Section("Failures", (), Table(["count", "the latest of its kind"], rows, prose=True), more)] if rows else []


def _brief(text: str) -> str:
    text = " ".join(text.split())
    return text if len(text) <= 300 else f"{text[:100]} ... {text[-195:]}"


def _caption(view: RunView, kind: str) -> list[str]:
    text = []
    if kind == "progress" and not np.isnan(seconds := numbers(view.table, own_column(view.about, "seconds"))).all():
        text.append(
            f"The median evaluation took {np.nanmedian(seconds):.3g} s, and the longest {np.nanmax(seconds):.3g} s."
        )
    if kind == "progress" and len(view.values) > MOST_POINTS:
        text.append(f"The plots draw the best rows and an even sample of all {len(view.values):,}.")
    if kind in ("parameters", "parallel") and len(view.free) > MOST_PANELS:
        text.append(f"These are the first {MOST_PANELS} of {len(view.free):,} parameters.")
    if kind in ("parameters", "constraints") and isinstance(view, FrontView):
        text.append("Each objective is scaled from 0 at its best to 1 at its worst. The value is the largest of these.")
    if kind == "residuals":
        text.append("They should scatter about 0 without a pattern. A trend means that the model misses something.")
    if kind == "correlations":
        text.append("Near 1 or -1, a change of one parameter can almost make up for a change of the other.")
    if kind == "parallel":
        line = "one design on the front" if isinstance(view, FrontView) else "one evaluation"
        text.append(f"Each line is {line}. Of the feasible ones, the darker is the better.")
    if kind == "bounds" and any("bound" in axis.place(view.ranked[0]) for axis in view.free):
        text.append("Where the best point sits on a bound, a wider range may hold a better one.")
    return text
