"""Where the prints of a user's code go."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def stdout_on_stderr() -> Iterator[None]:
    """Send all standard output to standard error, that of compiled code and child processes too."""
    stdout = sys.stdout
    stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        stdout.flush()
        os.dup2(original, 1)
        os.close(original)


def show_only_prints(worker: Any) -> None:
    """Make the Ray that was just started pass on what actors print as it is, and add nothing of its own.

    Left alone, it prefixes each line, merges similar lines, and reports every worker that is replaced.
    ``worker`` is the module ``ray._private.worker``.
    """
    node, usual = worker._global_node, worker.print_to_stdstream

    def show(batch: dict[str, Any], ignore_prefix: bool = False) -> None:
        if worker._global_node not in (node, None):  # The program went on to a Ray of its own.
            usual(batch, ignore_prefix)
        elif batch.get("pid") not in ("raylet", "autoscaler") and batch["lines"]:
            with contextlib.suppress(OSError, ValueError):  # The stream was closed.
                print(*batch["lines"], sep="\n", file=sys.stderr if batch["is_err"] else sys.stdout, flush=True)

    worker.print_to_stdstream = show
    worker.global_worker_stdstream_dispatcher.remove_handler("ray_print_logs")
    worker.global_worker_stdstream_dispatcher.add_handler("ray_print_logs", show)
