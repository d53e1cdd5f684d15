"""``mlcc-ray status``: how far a sweep or a run has come."""

import time
from pathlib import Path
from typing import Annotated

from typer import Argument


def command(
    path: Annotated[str, Argument(help="A sweep's folder or s3:// URL, or a run's log or checkpoint.")] = "results",
) -> None:
    """Show a sweep's stored and missing runs, or a run's best so far, failures and time left.

    For a sweep it lists the first 20 failures, for a fit the standard errors, and for several objectives the front and
    the picked design. A run's time left assumes its pace since it last started.
    """
    from mlcc_ray.analysis import page, reading
    from mlcc_ray.analysis.documents.render_text import show

    file = Path(path).expanduser()
    if reading.is_run(path) or (file.suffix.lower() == ".csv" and not file.is_dir() and "://" not in path):
        show(page.summary(reading.read_run(path), path))
    else:
        _show_sweep(path)


def _show_sweep(folder: str) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    from mlcc_ray._support.text import duration
    from mlcc_ray.experiments.sweeps.status import read_status

    status = read_status(folder)
    console = Console(markup=False, emoji=False, highlight=False)
    names = (Column(name, overflow="fold") for name in ("algorithm", "suite"))
    counts = (Column(name, justify="right") for name in ("dim", "stored", "missing"))
    table = Table(*names, *counts, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for key, count in status.stored.items():
        table.add_row(*(_printable(str(part)) for part in key), f"{count:,}", f"{status.missing[key]:,}")
    console.print(table)

    stored, missing = status.stored.total(), status.missing.total()
    print(f"\n{stored:,} of {stored + missing:,} runs are stored.{'' if missing else ' Finished.'}")
    for note in status.unfinished:
        if note.is_alive():
            left = "" if note.seconds_left is None else f", about {duration(note.seconds_left)} left"
            print(f"Running, {note.workers} at a time{left}." if note.workers else "Running, waiting for a CPU.")
        else:
            ago = duration(max(0.0, time.time() - note.seen))
            print(f"Stopped {ago} ago. Start the same sweep again to compute the rest.")
        for failure in note.failures:
            print(f"  Failed: {_printable(failure)}")
        if note.failed > len(note.failures):
            print(f"  {note.failed - len(note.failures):,} more runs failed.")


def _printable(text: str) -> str:
    """Text from a file, without the control characters that a terminal would obey."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)
