"""Writing a document, or a table of numbers, in the format that a file's suffix names."""

import csv
import io
import os
from collections.abc import Collection
from pathlib import Path

import pyarrow as pa

from mlcc_ray.analysis.documents.canvas import image
from mlcc_ray.analysis.documents.document import Document, printable
from mlcc_ray.analysis.documents.render_html import to_html
from mlcc_ray.analysis.documents.render_latex import to_latex
from mlcc_ray.analysis.documents.render_text import to_markdown, to_text

RENDERERS = {".html": to_html, ".md": to_markdown, ".tex": to_latex, ".txt": to_text}


def local_path(argument: str, given: str | os.PathLike[str], suffixes: Collection[str] | None = None) -> Path:
    """A checked place to write to, before any work is spent on its content."""
    if not isinstance(given, str | os.PathLike):
        raise TypeError(f"{argument}={given!r} is not a path.")
    text = os.fspath(given)
    if not text or "://" in text:
        raise ValueError(f"{argument}={text!r} is not allowed. Use a path on this machine.")
    path = Path(text).expanduser()
    if suffixes is not None and (path.suffix.lower() not in suffixes or path.is_dir()):
        raise ValueError(f"{argument}={text!r} names no known format. Use a file ending in {', '.join(suffixes)}.")
    return path


def write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def write_document(document: Document, path: Path) -> None:
    write(path, RENDERERS[path.suffix.lower()](document).encode())


def write_pictures(document: Document, folder: Path) -> list[Path]:
    """Write each picture where a document in this folder expects it, and return the paths."""
    pictures = {folder / picture.file: picture for picture in document.pictures}
    for path, picture in pictures.items():
        write(path, image(picture, path.suffix[1:]))
    return list(pictures)


def write_csv(table: pa.Table, path: Path) -> None:
    """UTF-8, with the byte-order mark that Excel needs if there is anything but ASCII."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(table.column_names)
    writer.writerows(map(_as_text, row.values()) for row in table.to_pylist())
    text = buffer.getvalue()
    write(path, text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _as_text(value: object) -> object:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
