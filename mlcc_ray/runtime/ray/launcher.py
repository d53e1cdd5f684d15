"""A process that starts the private Ray while the program goes on, and keeps it until the program ends.

A thread would not do. Starting Ray forks and changes the environment, which would disturb the objective, and it
cannot be interrupted when the program ends.
"""

import contextlib
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path
from time import monotonic

from mlcc_ray.runtime.ray import private
from mlcc_ray.runtime.ray.folder import remove_unless_kept, session_folder

_PROGRAM = f"import sys; sys.path[:] = sys.argv[3:]; from {__name__} import main; main(*sys.argv[1:3])"
START_SECONDS = 300.0
"""A launcher whose Ray is not running after this time is ended, and counts as failed."""


class RayLauncher:
    """Starts the launcher process, and ends it when the program exits."""

    def __init__(self, cpus: int) -> None:
        self.folder = session_folder().path
        self.environment = dict(os.environ)
        self.process = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, str(self.folder), str(cpus), *map(str, sys.path)],
            env=self.environment | private.variables(),
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # Out of reach of Ctrl-C, and in a group that can be ended as one.
        )
        self.deadline = monotonic() + START_SECONDS
        private.at_exit(self._end)

    @property
    def has_failed(self) -> bool:
        if self.process.poll() is None and monotonic() > self.deadline and self.address() is None:
            _destroy(self.process.pid, None)
            self.process.wait()
        return self.process.poll() is not None

    def address(self) -> str | None:
        """The address of the launched Ray, or None until that is running."""
        with contextlib.suppress(FileNotFoundError):
            return (self.folder / "address").read_text()
        return None

    def disown(self) -> None:
        """Close the pipe. A forked child must do so, or the launcher would outlive a killed parent."""
        assert self.process.stdin is not None
        self.process.stdin.close()
        self.process.returncode = 0

    def _end(self) -> None:
        if not self.has_failed:
            _destroy(self.process.pid, self.folder)
            self.process.wait()
        remove_unless_kept(self.folder)
        self.disown()


def main(folder: str, cpus: str) -> None:
    """Start Ray in the launcher process, and keep it running until standard input closes."""
    place, pipe = Path(folder), os.dup(0)
    with open(os.devnull) as nothing:  # On Windows, a child hangs if it inherits a pipe that is being read.
        os.dup2(nothing.fileno(), 0)

    def watch() -> None:
        os.read(pipe, 1)
        _destroy(os.getpid(), place)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        import ray

        private.launch(ray, int(cpus), place / "r")
        (place / "draft").write_text(ray.get_runtime_context().gcs_address)
        (place / "draft").replace(place / "address")
        watcher.join()
    finally:
        _destroy(os.getpid(), None)


def _destroy(launcher: int, folder: Path | None) -> None:
    """Kill a launcher with all that it has started. Ray holds no data that needs a clean shutdown."""
    import psutil

    with contextlib.suppress(psutil.Error, OSError):
        process = psutil.Process(launcher)
        for child in process.children(recursive=True):  # Some lead groups of their own.
            with contextlib.suppress(psutil.Error):
                child.kill()
        if folder is not None:
            remove_unless_kept(folder)
        if hasattr(os, "killpg"):
            os.killpg(launcher, signal.SIGKILL)
        process.kill()
