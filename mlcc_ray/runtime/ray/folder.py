"""Temporary folders that only this user can enter, with paths short enough for the sockets in them."""

import contextlib
import functools
import os
import shutil
import sys
import tempfile
from pathlib import Path

_PREFIX = "mlcc-"
_LONGEST_SOCKET = 103
"""Bytes in a Unix socket's path on macOS. Linux allows four more."""
_RAYS_SOCKET = "/r/session_2000-01-01_00-00-00_000000_1234567/sockets/plasma_store"


def short_folder(inside: str) -> str:
    """Make a folder in the first temporary place where a socket at the relative path ``inside`` fits."""
    places = [os.environ.get("RAY_TMPDIR"), tempfile.gettempdir(), "/tmp", "/var/tmp", "/dev/shm"]
    for place in map(os.path.abspath, filter(None, places)):
        if sys.platform == "win32" or len(os.fsencode(f"{place}/{_PREFIX}12345678{inside}")) <= _LONGEST_SOCKET:
            with contextlib.suppress(OSError):
                os.makedirs(place, exist_ok=True)
                return tempfile.mkdtemp(prefix=_PREFIX, dir=place)
    raise OSError(
        "No temporary folder is both writable and short enough for Ray's sockets. Set RAY_TMPDIR to a "
        "folder with a path of at most 20 characters, or use backend='inline' and one worker."
    )


class SessionFolder:
    """Holds the private Ray's sockets and logs. Ray makes its own folder public, so it is nested in this one."""

    def __init__(self) -> None:
        self.path = Path(short_folder(_RAYS_SOCKET))
        self.for_ray = self.path / "r"
        if sys.platform != "win32":
            for other in self.path.parent.glob(f"{_PREFIX}????????"):
                _remove_if_abandoned(other)
            self.claim = _locked(self.path / "claim", os.O_CREAT)
            self.for_ray.mkdir()

    def keep(self) -> str:
        """Keep the folder after the program ends, and return a sentence that says so."""
        with contextlib.suppress(OSError):
            (self.path / "keep").touch()
        return f"Ray's logs are kept in {self.for_ray / 'session_latest' / 'logs'}."

    def remove(self) -> None:
        remove_unless_kept(self.path)


@functools.cache
def session_folder() -> SessionFolder:
    """This process's folder, made at the first call."""
    return SessionFolder()


def _remove_if_abandoned(folder: Path) -> None:
    """A process that was killed could not remove its folder, but it has lost its lock."""
    with contextlib.suppress(OSError):
        if folder.lstat().st_uid == os.getuid() and (folder / "r").is_dir():  # Made only once the lock is held.
            os.close(_locked(folder / "claim"))
            remove_unless_kept(folder)


def remove_unless_kept(folder: Path) -> None:
    if not (folder / "keep").exists():
        shutil.rmtree(folder, ignore_errors=True)


def _locked(file: Path, flags: int = 0) -> int:
    """Open and lock a file. Raises BlockingIOError if another process holds it."""
    import fcntl

    descriptor = os.open(file, os.O_RDWR | flags, 0o600)
    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        if not flags:  # A file system without locks must not stop a start.
            raise
    return descriptor
