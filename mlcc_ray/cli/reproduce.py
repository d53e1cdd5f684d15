"""``mlcc-ray reproduce``: the MLCC paper's tables and figures, from our own runs."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from mlcc_ray.cli.report import Decimal, Encoding
from mlcc_ray.cli.stopping import resumable
from mlcc_ray.cli.sweep import Words, numbers, words


def command(
    names: Annotated[
        list[str], Argument(metavar="NAME...", help="table1 to table16; figure3, 4, 6, 7 or 8, as in figure3; or all.")
    ],
    runs: Annotated[int, Option(help="Runs of each algorithm on each problem.")] = 51,
    dims: Annotated[Words, Option("--dims", "--dim", help="Only these, such as 30.", show_default="30,50")] = None,
    functions: Annotated[Words, Option(help="Only these, such as 1,4,9-12.", show_default="all")] = None,
    published: Annotated[Words, Option(help="A CSV file with further published columns. May be repeated.")] = None,
    out: Annotated[str, Option("--out", "-o", help="The folder or s3:// URL that keeps the runs.")] = "results",
    save: Annotated[
        Words, Option("--save", "-s", help="Also write this .html, .md, .tex or .txt file, with the figures beside it.")
    ] = None,
    no_run: Annotated[bool, Option("--no-run", help="Compute nothing: print the tables from the stored runs.")] = False,
    seed: Annotated[int, Option(help="The seed from which each run's own follows.")] = 0,
    backend: Annotated[str, Option(help="ray, or inline for one process without Ray.")] = "ray",
    workers: Annotated[int | None, Option(help="The most runs at a time.", show_default="one per CPU")] = None,
    progress: Annotated[bool, Option(help="Show the progress on standard error.")] = True,
    encoding: Encoding = None,
    decimal: Decimal = None,
) -> None:
    """Run an experiment of the MLCC paper, and print our figures beside the paper's.

    It first says how many runs it needs and about how long they take. They are an ordinary sweep into `--out`, which
    resumes, and shares runs between tables and with `mlcc-ray sweep` at the same seed. The paper's protocol is 51 runs
    of 10,000 x D evaluations; the output says if you cut it down. `--dims 10` is a quick try without published figures.

    A figure replays the stored median runs and needs the extra `plot`. It is written as a PNG file beside the saved
    document, or else into the current folder. `--no-run` leaves figures out. The output ends with a verdict on each
    published column that the tables use.
    """
    from mlcc_ray._support.checks import one_of
    from mlcc_ray.analysis.documents import files
    from mlcc_ray.analysis.documents.canvas import require_matplotlib
    from mlcc_ray.analysis.documents.render_text import show
    from mlcc_ray.experiments.paper.published import load_published
    from mlcc_ray.experiments.paper.reproduction import Reproduction
    from mlcc_ray.experiments.paper.scope import Scope, find_experiments
    from mlcc_ray.experiments.reporting.runs import Runs
    from mlcc_ray.experiments.sweeps.sweep import run_plan
    from mlcc_ray.runtime.ray.session import available_cpus

    experiments = find_experiments(words(names))
    inline = one_of("backend", backend, ("ray", "inline")) == "inline"
    limit = workers if workers and workers > 0 else None
    targets = [files.local_path("--save", path, files.RENDERERS) for path in save or ()]
    columns = load_published(published or (), encoding=encoding, decimal=decimal)
    job = Reproduction(experiments, Scope(runs, numbers("--dims", dims), numbers("--functions", functions), seed), out)
    if not no_run:
        if job.traced:
            require_matplotlib()
        print(job.forecast(1 if inline else limit or available_cpus()), file=sys.stderr, flush=True)

    with resumable(out):
        if not no_run:
            run_plan(job.plan, out, backend=backend, workers=workers, progress=progress)
        stored = Runs.of(job.stored())
        replays = {} if no_run else job.replay(stored, inline=inline, workers=limit)
    document = job.document(stored, columns, replays)
    try:
        show(document)
    finally:  # Also when the output goes to a pager that is closed early.
        for target in targets:
            files.write_document(document, target)
            print(f"Wrote {target}", file=sys.stderr)
        for folder in dict.fromkeys(target.parent for target in targets) or [Path()]:
            for file in files.write_pictures(document, folder):
                print(f"Wrote {file}", file=sys.stderr)
