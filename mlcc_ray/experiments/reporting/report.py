"""``report``: from stored runs to a paper's statistics."""

import difflib
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from mlcc_ray._support.checks import one_of, real_number, whole_number
from mlcc_ray._support.warn import warn
from mlcc_ray.analysis.documents import files
from mlcc_ray.analysis.documents.canvas import has_matplotlib, image
from mlcc_ray.analysis.documents.document import Document, Section
from mlcc_ray.analysis.documents.render_html import to_fragment
from mlcc_ray.analysis.documents.render_text import to_text
from mlcc_ray.experiments.reporting import tables
from mlcc_ray.experiments.reporting.caveats import caveats
from mlcc_ray.experiments.reporting.comparison import BY_ALGORITHM, BY_FUNCTION, Comparison
from mlcc_ray.experiments.reporting.formats.export import LAYOUTS, export, export_target
from mlcc_ray.experiments.reporting.formats.source import Hints, suite_name
from mlcc_ray.experiments.reporting.plots.sections import problem_sections, rank_section
from mlcc_ray.experiments.reporting.runs import Runs, spans
from mlcc_ray.experiments.reporting.sources import join
from mlcc_ray.experiments.store.releases import name_with_release

_FIGURES = (".pdf", ".svg", ".png")
SUFFIXES = (*files.RENDERERS, ".csv", *_FIGURES)
_TITLE = "Benchmark report"


class Report:
    """What `report` returns. Print it, `save` it, or take its numbers.

    ``by_function``
        A ``pyarrow.Table`` with a row per problem and algorithm: ``suite``, ``dim``, ``function``, ``algorithm``,
        ``runs``, ``mean``, ``std``, ``best``, ``reference``, ``test``, ``p`` and ``reference_outcome``, which is "win",
        "tie" or "loss". Under constraints also ``feasible``, the share, and ``violation``, the mean.
    ``by_algorithm``
        One with a row per algorithm: ``algorithm``, ``reference``, ``reference_wins``, ``ties``, ``reference_losses``,
        ``r_plus``, ``r_minus``, ``p``, ``p_holm``, ``rank``, ``rank_p`` and ``rank_p_holm``.
    ``notes``
        Sentences on what qualifies the numbers: missing and uneven runs, an unfinished sweep, unequal budgets or
        instances, errors that are negative or not finite, points outside the box, and each use of the rank-sum test.
    """

    def __init__(self, comparison: Comparison, notes: Sequence[str], inputs: Sequence[Path]) -> None:
        self._comparison, self._inputs = comparison, inputs
        self.by_function = pa.Table.from_pylist(comparison.by_function(), BY_FUNCTION)
        self.by_algorithm = pa.Table.from_pylist(list(comparison.by_algorithm.values()), BY_ALGORITHM)
        self.notes = [*notes, *caveats(comparison.runs), *tables.notes_on_tests(comparison)]

    def save(self, path: str | os.PathLike[str]) -> list[Path]:
        """Write the report in the format of the suffix, and return the files written.

        ``.html``
            One page with the tables and plots, which needs no other file.
        ``.md``, ``.txt``
            The tables and notes.
        ``.tex``
            A document for ``pdflatex``, with ``booktabs``. Its plots go into the folder ``NAME-figures``, which is not
            listed. A character that has no glyph becomes its code point, such as [U+5DEE].
        ``.pdf``, ``.svg``, ``.png``
            A file for each plot, such as ``NAME-ranks.pdf``, 85 mm wide and legible in grey. A file has up to six
            functions; a report of one function gives it the whole width.
        ``.csv``
            ``by_function``, with ``by_algorithm`` beside it in ``NAME-algorithms.csv``, not rounded. A name that a
            spreadsheet would run as a formula gets a leading apostrophe.

        Plots need the extra ``plot``, without which a ``.tex`` file has only the tables. They are:

        ``ranks``
            Friedman's mean ranks, with bars as long as Nemenyi's critical difference.
        ``ecdf``
            The share of BBOB's 51 target errors, from 100 to 1e-8, that is reached within some number of evaluations.
            Problems weigh the same, and no restarts are simulated. Where a run has only checkpoints, a target counts
            from the next one.
        ``convergence``
            The median error, and the middle half of the runs.
        ``errors``, ``layers``
            Box plots of the final errors, and each layer's share of a mix's trials and wins.
        """
        target = files.local_path("path", path, SUFFIXES)
        suffix = target.suffix.lower()
        if suffix in _FIGURES:
            pictures = [picture for section in _figures(self._comparison) for picture in section.pictures]
            figures = {target.with_stem(f"{target.stem}-{picture.name}"): picture for picture in pictures}
            for file, picture in figures.items():
                files.write(file, image(picture, suffix[1:]))
            return list(figures)
        numbers = {}
        if suffix == ".csv":
            numbers = {target: self.by_function, target.with_stem(f"{target.stem}-algorithms"): self.by_algorithm}
        written = list(numbers) or [target]
        for file in written:
            if file.exists() and any(source.exists() and file.samefile(source) for source in self._inputs):
                raise ValueError(f"{file} holds the runs that this report is made from. Save it under another name.")
        for file, table in numbers.items():
            files.write_csv(table, file)
        if suffix == ".tex":
            document = _with_figures(document_of(self), self._comparison, target)
            files.write_pictures(document, target.parent)
            files.write_document(document, target)
        elif not numbers:
            files.write_document(document_of(self, page=suffix == ".html"), target)
        return written

    def export(self, path: str | os.PathLike[str], layout: str) -> Path:
        """Write the runs for other tools, into a new folder or ``.zip`` file that `report` reads back.

        ``layout="cec"``
            The competitions' ``SUITE/NAME/NAME_FUNCTION_DIM.txt``, with 14 rows, or CEC2022's 17. Runs without
            checkpoints give one row.
        ``layout="ioh"``
            ``SUITE/NAME/IOHprofiler_fFUNCTION.json`` and its data files, for IOHanalyzer. A log must begin at
            evaluation 1, so a run whose record begins later gets the problem's highest recorded error there. These logs
            were checked with IOHinspector, that project's reader in Python, and not with IOHanalyzer itself.

        An infeasible run is written with an infinite error. The file ``mlcc-ray.details`` keeps what the layouts have
        no place for: seeds, violations, budgets, and the algorithms' order and exact names.
        """
        target = export_target("path", path)
        export(self._comparison.runs, one_of("layout", layout, LAYOUTS), target)
        return target

    def __repr__(self) -> str:
        return to_text(document_of(self))

    def _repr_html_(self) -> str:
        return to_fragment(document_of(self))


def document_of(report: Report, *, page: bool = False) -> Document:
    """The tables with the verdict last, where a terminal stops; as a page, with the verdict first and with plots."""
    comparison = report._comparison
    runs = comparison.runs
    notes = [Section("Notes on the data", points=report.notes)] if report.notes else []
    errors, overall = list(tables.error_sections(comparison)), tables.overall_sections(comparison)
    if page:
        ranks = rank_section(runs, comparison.alpha, column=False)
        sections = [*notes, *overall, *ranks, *errors, *problem_sections(runs, column=False)]
    else:
        sections = [*errors, *overall, *notes]
    return Document(_TITLE, [tables.headline(runs)], sections)


def _figures(comparison: Comparison) -> list[Section]:
    return [
        *rank_section(comparison.runs, comparison.alpha, column=True),
        *problem_sections(comparison.runs, column=True),
    ]


def _with_figures(document: Document, comparison: Comparison, target: Path) -> Document:
    """The document and the plots, in a folder whose name LaTeX can take whatever the document's is."""
    if not has_matplotlib():
        warn(f"{target} has no figures, as they need Matplotlib. Install the extra 'plot'.")
        return document
    folder = re.sub(r"[^A-Za-z0-9_-]", lambda found: f"+{ord(found[0]):x}", target.stem) + "-figures"
    sections = [
        replace(section, pictures=[replace(picture, name=f"{folder}/{picture.name}") for picture in section.pictures])
        for section in _figures(comparison)
    ]
    return replace(document, sections=[*document.sections, *sections])


def report(
    *sources: Any,
    reference: str | None = None,
    algorithms: str | Iterable[str] | None = None,
    suite: str | None = None,
    functions: int | Iterable[int] | None = None,
    dims: int | Iterable[int] | None = None,
    alpha: float = 0.05,
    paired: bool = True,
    encoding: str | None = None,
    decimal: str | None = None,
    runs_in: str | None = None,
    means: bool = False,
) -> Report:
    """Compare algorithms by mean errors, Wilcoxon's tests and Friedman ranks. Returns a `Report`.

    >>> import pyarrow as pa
    >>> runs = [
    ...     {"algorithm": name, "suite": "cec2014", "dim": 10, "function": 1, "run": run, "error": run * scale}
    ...     for name, scale in [("mine", 1.0), ("rival", 3.0)]
    ...     for run in range(1, 9)
    ... ]
    >>> report(pa.Table.from_pylist(runs)).by_function["reference_outcome"].to_pylist()
    [None, 'win']

    Parameters
    ----------
    *sources
        What is joined: sweep folders, tables, and published results as files, folders or zip files. These are
        tables of runs (CSV, .xlsx, Parquet), the competitions' NAME_FUNCTION_DIM.txt, and IOHprofiler's logs.
        A table may be PyArrow's, pandas' or Polars'. A run that occurs twice counts once, and two different errors for
        one run are refused.
    reference
        The algorithm that all others are tested against. By default the first.
    algorithms, suite, functions, dims
        Report only these. ``algorithms`` also sets their order. ``suite``, and a single dimension, also stand
        for files that do not state theirs.
    alpha
        The significance level.
    paired
        Runs with equal numbers and seeds get the signed-rank test, and others the rank-sum test.
        False uses the rank-sum test throughout.
    encoding, decimal
        A CSV file's code page and its decimal mark, "." or ",". Needed only if the file leaves them open.
    runs_in
        "columns" or "rows", for a competition's matrix that could be read either way round.
    means
        Accept tables that hold only means. They are ranked, but not tested on each function.
    """
    alpha = real_number("alpha", alpha)
    if not 0 < alpha < 1:
        raise ValueError(f"alpha={alpha!r} is not allowed. Use a number between 0 and 1, such as 0.05.")
    given = [item for source in sources for item in (source if isinstance(source, list | tuple) else [source])]
    if not given:
        raise ValueError("There is nothing to report on. Give a sweep's folder, or published results.")
    dims = None if dims is None else [whole_number("dims", dim, 0) for dim in _listed(dims)]
    runs_in = None if runs_in is None else one_of("runs_in", runs_in, ("columns", "rows"))
    only_dim = dims[0] if dims and len(dims) == 1 else None
    runs, notes = join(given, Hints(suite, only_dim, runs_in, means, encoding, decimal))
    runs = _select(runs, algorithms, suite, functions, dims)
    reference = runs.algorithms[0] if reference is None else _find("reference", reference, runs.algorithms)
    inputs = [Path(source).expanduser().absolute() for source in given if isinstance(source, str | os.PathLike)]
    return Report(Comparison(runs, reference, alpha, paired), notes, inputs)


def _select(runs: Runs, algorithms: Any, suite: str | None, functions: Any, dims: Any) -> Runs:
    names, problems = runs.algorithms, runs.problems
    if algorithms is not None:
        names = [_find("algorithms", name, runs.algorithms) for name in _listed(algorithms)]
    if suite is not None:
        suites = sorted({problem.suite for problem in problems})
        suite = _find("suite", suite if suite in suites else suite_name(str(suite)), suites)
        problems = [problem for problem in problems if problem.suite == suite]
    for field, chosen in (("dim", dims), ("function", functions)):
        if chosen is not None:
            wanted = {whole_number(f"{field}s", number, 0) for number in _listed(chosen)}
            present = {getattr(problem, field) for problem in problems}
            if absent := wanted - present:
                raise ValueError(f"{field}s holds {spans(absent)}, but there are runs only for {spans(present)}.")
            problems = [problem for problem in problems if getattr(problem, field) in wanted]
    selected = runs.select(names, problems)
    idle = [name for name in names if name not in selected.algorithms] if algorithms is not None else []
    if idle or not selected.samples:
        raise ValueError(f"The selection leaves no runs{' of ' * bool(idle)}{', '.join(idle)}. Select more.")
    return selected


def _listed(values: Any) -> list[Any]:
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]


def _find(argument: str, value: object, names: Sequence[str]) -> str:
    """The name that ``value`` spells, in another letter case if no name is equal to it."""
    if value == "auto" and value not in names and name_with_release() in names:
        return name_with_release()  # Among several releases' runs, "auto" means today's.
    matches = [name for name in names if name == value] or [
        name for name in names if name.casefold() == str(value).strip().casefold()
    ]
    if len(matches) == 1:
        return matches[0]
    nearest = difflib.get_close_matches(str(value), names, n=1, cutoff=0.4)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"{argument}={value!r} is not in the results.{hint} Choose from: {', '.join(map(repr, names))}.")
