"""Keeping a second process away from the checkpoint and the log of a run.

A claim is a lock on a hidden file beside the claimed one, which also says who holds it. The system releases the lock
when its process ends in any way, so a killed run blocks nothing, on this machine or on another with the same files.
"""

import contextlib
import errno
import os
import socket
import sys
import threading
import time
from pathlib import Path

_held: dict[Path, tuple[int, set[int]]] = {}
"""The descriptor of each lock that this process holds, and the ids of the claims that share it."""
_guard = threading.RLock()
_LOCKED_BYTE = 4096
"""Windows lets nobody read a locked range, so the lock lies beyond the text."""


class Claim:
    """Holds ``path`` for this process until `release`, or raises ``refusal`` with the process that holds it.

    Where the file system offers no locks, or the folder cannot be written, nothing is claimed.
    """

    def __init__(self, path: Path, refusal: type[Exception] = ValueError) -> None:
        real = Path(os.path.realpath(path))
        self.lock = real.with_name(f".{real.name}.lock")
        with _guard:
            try:
                _held[self.lock] = _held.get(self.lock) or (_acquire(self.lock), set())
            except BlockingIOError:
                raise refusal(
                    f"{path} is in use by {_holder(self.lock)}. It was left untouched. Let that run end, or give this "
                    f"one files of its own. If that machine is down, delete {self.lock}."
                ) from None
            except OSError:
                return
            _held[self.lock][1].add(id(self))

    def release(self) -> None:
        with _guard:
            descriptor, claims = _held.get(self.lock, (-1, set()))
            if claims == {id(self)}:
                del _held[self.lock]
                with contextlib.suppress(OSError):
                    if _is_at(self.lock, descriptor):
                        self.lock.unlink()
                os.close(descriptor)
            claims.discard(id(self))

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self.release()

    def __del__(self) -> None:
        with contextlib.suppress(Exception):  # The interpreter may be shutting down.
            self.release()


def _acquire(lock: Path) -> int:
    lock.parent.mkdir(parents=True, exist_ok=True)
    while True:
        descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            _lock(descriptor)
            if _is_at(lock, descriptor):  # Otherwise its last holder removed the file in between.
                with contextlib.suppress(OSError):
                    os.ftruncate(descriptor, 0)
                    os.write(descriptor, f"process {os.getpid()} on {socket.gethostname()}".encode())
                    os.fsync(descriptor)
                return descriptor
        except BaseException:
            os.close(descriptor)
            raise
        os.close(descriptor)


def _lock(descriptor: int) -> None:
    """Raises BlockingIOError if another process has the lock."""
    try:
        if sys.platform == "win32":
            import msvcrt

            os.lseek(descriptor, _LOCKED_BYTE, os.SEEK_SET)
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
            os.lseek(descriptor, 0, os.SEEK_SET)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except PermissionError:
        raise BlockingIOError(errno.EAGAIN, "locked") from None


def _is_at(lock: Path, descriptor: int) -> bool:
    with contextlib.suppress(FileNotFoundError):
        return os.path.samestat(lock.stat(), os.fstat(descriptor))
    return False


def _holder(lock: Path) -> str:
    """The holder writes its name just after it has got the lock."""
    time.sleep(0.2)
    with contextlib.suppress(OSError):
        return lock.read_text(errors="replace")[:200] or "another process"
    return "another process"


def _after_fork() -> None:
    """A child that outlives a killed run must not keep its locks."""
    global _guard
    _guard = threading.RLock()
    while _held:
        os.close(_held.popitem()[1][0])


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
