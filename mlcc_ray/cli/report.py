"""``mlcc-ray report``: statistics, tables and plots from stored runs."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mlcc_ray.cli.sweep import Words, numbers, words

Encoding = Annotated[str | None, Option(help="A CSV file's code page, such as cp1252.", show_default="detected")]
Decimal = Annotated[str | None, Option(help="A CSV file's decimal mark, . or ,", show_default="detected")]


def command(
    paths: Annotated[
        list[str],
        Argument(
            help="Sweep folders and published results, which are joined: CSV, .xlsx, CEC's or IOHprofiler's files. "
            "Or one run's log or checkpoint."
        ),
    ],
    reference: Annotated[
        str | None, Option("--reference", "-r", help="The algorithm to test against.", show_default="the first")
    ] = None,
    save: Annotated[
        Words,
        Option(
            "--save",
            "-s",
            help="Also write this .html, .md, .tex, .txt or .csv file, or each plot as .pdf, .svg or .png.",
        ),
    ] = None,
    algorithms: Annotated[
        Words, Option("--algorithms", "--algorithm", "-a", help="Only these, in this order.", show_default="all")
    ] = None,
    suite: Annotated[
        str | None, Option(help="Only this suite, and that of files that name none.", show_default="all")
    ] = None,
    functions: Annotated[Words, Option(help="Only these, such as 1,4,9-12.", show_default="all")] = None,
    dims: Annotated[Words, Option("--dims", "--dim", help="Only these, such as 10,30.", show_default="all")] = None,
    alpha: Annotated[float, Option(help="The significance level.")] = 0.05,
    unpaired: Annotated[bool, Option("--unpaired", help="Use the rank-sum test even for runs that pair up.")] = False,
    encoding: Encoding = None,
    decimal: Decimal = None,
    runs_in: Annotated[
        str | None, Option(help="columns or rows, if a competition's matrix leaves it open.", show_default="detected")
    ] = None,
    means: Annotated[bool, Option("--means", help="Accept tables that hold only means.")] = False,
    export_cec: Annotated[
        str | None, Option(help="Write the runs as the competitions' files, into this new folder or .zip file.")
    ] = None,
    export_ioh: Annotated[str | None, Option(help="Likewise, as logs that IOHanalyzer opens.")] = None,
) -> None:
    """Compare algorithms: mean errors, Wilcoxon's tests, Friedman ranks, and plots. Or show one run.

    One run is saved as a `.html` page with plots, as `.md` or `.txt` without them, or as a file for each plot.
    """
    from mlcc_ray.analysis.documents.files import local_path
    from mlcc_ray.analysis.documents.render_text import show
    from mlcc_ray.analysis.reading import is_run
    from mlcc_ray.experiments.reporting.formats.export import export_target
    from mlcc_ray.experiments.reporting.report import SUFFIXES, document_of, report

    if runs := [path for path in paths if is_run(path)]:
        if len(paths) > 1 or reference or algorithms or suite or functions or dims or export_cec or export_ioh:
            raise ValueError(f"{runs[0]} holds one run, which is not compared. Name it alone, with --save at most.")
        return _show_run(runs[0], save or [])
    targets = [local_path("--save", path, SUFFIXES) for path in save or ()]
    layouts = {"cec": export_cec, "ioh": export_ioh}
    exports = {name: export_target(f"--export-{name}", path) for name, path in layouts.items() if path is not None}
    result = report(
        paths,
        reference=reference,
        algorithms=words(algorithms) if algorithms else None,
        suite=suite,
        functions=numbers("--functions", functions),
        dims=numbers("--dims", dims),
        alpha=alpha,
        paired=not unpaired,
        encoding=encoding,
        decimal=decimal,
        runs_in=runs_in,
        means=means,
    )
    try:
        show(document_of(result))
    finally:  # Also when the output goes to a pager that is closed early.
        for target in targets:
            for file in result.save(target):
                print(f"Wrote {file}", file=sys.stderr)
        for layout, target in exports.items():
            print(f"Wrote {result.export(target, layout)}", file=sys.stderr)


def _show_run(path: str, save: list[str]) -> None:
    from mlcc_ray.analysis import page
    from mlcc_ray.analysis.documents.files import local_path
    from mlcc_ray.analysis.documents.render_text import show
    from mlcc_ray.analysis.reading import read_run

    targets, view = [local_path("--save", target, page.SUFFIXES) for target in save], read_run(path)
    try:
        show(page.summary(view, path))
    finally:
        for file in (file for target in targets for file in page.save(view, Path(path).name, target)):
            print(f"Wrote {file}", file=sys.stderr)
    if not targets:
        print("\nFor a page with plots, add --save run.html", file=sys.stderr)
