"""How much is read, so that a wrong or damaged file cannot fill the memory."""

import io
import zipfile
from pathlib import Path

MOST_BYTES = 256 * 2**20
"""Of one file, and of everything in a zipped one once it is unpacked."""
MOST_CELLS = 20_000_000
"""Of a workbook, where one stray cell far out adds all the empty ones before it."""
ZIP_START = b"PK\x03\x04"


def check_size(size: int, label: str) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"{label} has {size / 2**20:,.0f} MiB, and the limit is {MOST_BYTES / 2**20:,.0f} MiB. "
            "Split it, or remove what is not needed."
        )


def read_bytes(path: Path) -> bytes:
    check_size(path.stat().st_size, str(path))
    return path.read_bytes()


def open_zip(content: bytes, label: str) -> zipfile.ZipFile:
    """The archive, if it is small enough. `zipfile` never unpacks more than the sizes that are checked here."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
    except Exception:  # Besides its own error, zipfile passes on whatever a damaged field causes.
        raise ValueError(f"{label} is a damaged workbook or archive. Save it as CSV, or copy it again.") from None
    check_size(sum(member.file_size for member in archive.infolist()), f"{label}, unpacked,")
    return archive
