"""The ``mlcc-ray`` command. Each subcommand is a function ``command`` in a module of its own."""

import os
import sys
import warnings
from typing import Annotated

import typer

from mlcc_ray._support.version import __version__
from mlcc_ray.cli import cluster, listing, merge, report, reproduce, run, status, sweep

app = typer.Typer(
    name="mlcc-ray",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"mlcc-ray {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Differential evolution with cooperating layers.

    The exit code is 0 when done, 1 after an error, 2 after an unknown or malformed flag, and 130 when interrupted.
    Set `MLCC_RAY_DEBUG=1` to see tracebacks, and `RAY_ADDRESS` to use that Ray in place of a local one.
    """


app.command("run")(run.command)
app.command("list")(listing.command)
app.command("sweep")(sweep.command)
app.command("status")(status.command)
app.command("merge")(merge.command)
app.command("report")(report.command)
app.command("reproduce")(reproduce.command)
app.add_typer(cluster.app, name="cluster")


def _describe(error: BaseException) -> str:
    """An error's message and the first line of each of its notes, without a traceback."""
    text = str(error).strip()
    plain = text and isinstance(error, ValueError | TypeError | OSError | ImportError | RuntimeError)
    headline = text if plain else f"{type(error).__name__}: {text}".removesuffix(": ")
    notes = [note.partition("\n")[0] for note in getattr(error, "__notes__", [])]
    return f"{headline}\n{' '.join(notes)}".strip()


def main(arguments: list[str] | None = None) -> None:
    """Run the command line and exit: 1 after an error, 2 after wrong usage, 130 after Ctrl-C."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
            app(arguments, prog_name="mlcc-ray")
    except Exception as error:
        if os.environ.get("MLCC_RAY_DEBUG"):
            raise
        print(f"Error: {_describe(error)}", file=sys.stderr)
        sys.exit(1)
