"""Runs one command, and sees to it that no process of it outlives the evaluation.

This is a script, started in the evaluation's folder with the seconds allowed, a file for standard input and the
command. It imports little, as it starts once an evaluation. Its caller holds its standard input open. When that
ends, the caller was interrupted or killed, and the command and the folder go. Otherwise it prints how the
command ended: ``exit CODE``, ``timeout`` or ``unstarted ERRNO``.
"""

import os
import select
import signal
import sys
import time

STDOUT, STDERR = "stdout.txt", "stderr.txt"
GRACE = 2.0
"""Seconds between asking a command to end and ending it, in which it may give back a licence."""
_SET_CHILD_SUBREAPER = 36


class ProcessGuard:
    """The command's processes, from their start."""

    def __init__(self, command: list[str], stdin: str) -> None:
        self.signals, wake = os.pipe()
        os.set_blocking(wake, False)
        signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
        for number in (signal.SIGCHLD, signal.SIGTERM):
            signal.signal(number, lambda *_: None)
        if sys.platform == "linux":  # Orphans become this process's children, even those with a session of their own.
            import ctypes

            ctypes.CDLL(None).prctl(_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
        new = os.O_WRONLY | os.O_CREAT | os.O_APPEND
        streams = [(0, stdin, os.O_RDONLY), (1, STDOUT, new), (2, STDERR, new)]
        self.code: int | None = None
        self.leader = os.posix_spawnp(
            command[0],
            command,
            os.environ,
            file_actions=[(os.POSIX_SPAWN_OPEN, *stream, 0o666) for stream in streams],
            setpgroup=0,
            setsigdef=(signal.SIGPIPE, signal.SIGXFSZ),  # Python ignores these, and the command would inherit that.
        )

    def wait(self, seconds: float) -> str:
        deadline = time.monotonic() + seconds
        while self._reap() and self.code is None:
            if (left := deadline - time.monotonic()) <= 0:
                return "timeout"
            ready = select.select([0, self.signals], [], [], min(left, 3600))[0]
            if 0 in ready:
                return "abandoned"
            if ready and signal.SIGTERM in os.read(self.signals, 4096):
                return f"exit {-signal.SIGTERM}"
        return f"exit {self.code}"

    def end(self) -> None:
        """Ask whatever still runs to end, and then kill it, a generation of orphans at a time."""
        self._send(signal.SIGTERM)
        for number, patience in ((0, GRACE), (signal.SIGKILL, 10.0)):  # What then remains is stuck in the kernel.
            deadline = time.monotonic() + patience
            while self._reap() and time.monotonic() < deadline:
                if number:
                    self._send(number)
                time.sleep(0.01)
        self._send(signal.SIGKILL)

    def _reap(self) -> bool:
        """Collect the children that have ended. Returns whether any is left."""
        try:
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                if ended[0] == self.leader:
                    self.code = os.waitstatus_to_exitcode(ended[1])
        except ChildProcessError:
            return False
        return True

    def _send(self, number: int) -> None:
        for target in [-self.leader, *(_strays(self.leader) if self._reap() else ())]:
            try:  # noqa: SIM105
                os.kill(target, number)
            except OSError:
                pass


def _strays(group: int) -> list[int]:
    """This process's children outside the command's process group."""
    found = []
    for name in filter(str.isdecimal, os.listdir("/proc") if sys.platform == "linux" else ()):
        try:
            with open(f"/proc/{name}/stat", "rb") as file:
                parent, own_group = map(int, file.read().rpartition(b")")[2].split()[1:3])
        except (OSError, ValueError):
            continue
        if parent == os.getpid() and own_group != group:
            found.append(int(name))
    return found


def main(seconds: str, stdin: str, *command: str) -> None:
    if child := os.fork():  # Ray kills the direct children of a worker that it ends, so a grandchild does the work.
        os.waitpid(child, 0)
        return
    folder = os.getcwd()
    try:
        guard = ProcessGuard(list(command), stdin)
    except OSError as error:
        ending = f"unstarted {error.errno}"
    else:
        ending = guard.wait(float(seconds))
        guard.end()
    if select.select([0], [], [], 0)[0]:
        import shutil

        shutil.rmtree(folder, ignore_errors=True)
    else:
        os.write(1, ending.encode())


if __name__ == "__main__":
    main(*sys.argv[1:])
    os._exit(0)
