"""What a program's folder starts with: templates to fill in, and files to copy."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from mlcc_ray._support.checks import nearest
from mlcc_ray.tables.sheets import decode_text

MOST_BYTES = 100 * 2**20
"""Of all inputs together, which travel to every worker and are written for every evaluation."""
PLACEHOLDER = re.compile(r"\{\{([^{}:\n]+)(?::([^{}\n]*))?\}\}")
"""``{{name}}`` or ``{{name:format}}``."""
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?0*([1-9]\d*)")
"""The start of a format that has a width."""
_LIKE_A_NAME = re.compile(r"[^\W\d][\w.\[\] -]*")
"""Around this, double braces are a mistake if there is no such parameter. Around ``1, 2`` they are just text."""


class Input(NamedTuple):
    content: str | bytes | None
    """Text for a template, and None for an empty folder."""
    executable: bool

    def write(self, path: Path, params: Mapping[str, Any]) -> None:
        if (content := self.content) is None:
            return path.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str):
            content = filled(content, params).encode("utf-8", "surrogateescape")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        if self.executable:
            path.chmod(0o755)


def filled(text: str, params: Mapping[str, Any]) -> str:
    """``text`` with each placeholder replaced. A number has all its digits unless a format says otherwise."""
    return PLACEHOLDER.sub(lambda found: _written(found, params), text)


def used_names(where: str, text: str, params: Mapping[str, Any]) -> set[str]:
    """The parameters that ``text`` refers to. Refuses a placeholder that ``params`` cannot fill."""
    names = set()
    for found in PLACEHOLDER.finditer(text):
        name, _ = _name_and_format(found)
        try:
            _written(found, params)
        except (KeyError, TypeError, ValueError) as error:
            line = text.count("\n", 0, found.start()) + 1
            place = f"{where}, line {line}," if "\n" in text else where
            if name not in params:
                hint = nearest(name, params) or f" Use one of: {', '.join(params)}."
                raise ValueError(f"{place} has {found[0]}, which is not a parameter.{hint}") from None
            raise ValueError(
                f"{place} has {found[0]}, which cannot write the value {params[name]!r} ({error}). Use one of "
                "Python's formats, such as .6e for a number."
            ) from None
        names.add(name)
    return names


def format_misfits(text: str, lower: Mapping[str, Any], upper: Mapping[str, Any]) -> Iterator[str]:
    """A sentence for each format in ``text`` that cannot write all the numbers between its parameter's bounds."""
    for found in PLACEHOLDER.finditer(text):
        name, style = _name_and_format(found)
        bounds = [lower.get(name), upper.get(name)]
        if not style or not all(type(bound) in (int, float) for bound in bounds):
            continue
        words = [_written(found, params) for params in (lower, upper)]
        if (width := _WIDTH.match(style)) and len(longest := max(words, key=len)) > int(width[1]):
            yield f"{found[0]} writes {longest}, which overflows its field of {width[1]}. Widen it, or drop digits."
        elif bounds[0] != bounds[1] and words[0] == words[1]:
            yield f"{found[0]} writes every value of {name} as {words[0].strip()}. Use a format such as .6e."
        elif lost := [bound for bound, word in zip(bounds, words, strict=True) if bound and _is_zero(word)]:
            yield f"{found[0]} writes {name}={lost[0]:g} as 0. Use a format such as .6e."


def _is_zero(word: str) -> bool:
    return bool(re.fullmatch(r"\s*[-+]?0*\.?0*\s*", word))


def read_inputs(base: Path, templates: Any, files: Any) -> dict[str, Input]:
    """Each input by its name in the program's folder. Relative paths start at ``base``."""
    inputs: dict[str, Input] = {}
    size = 0
    for argument, given in (("templates", templates), ("files", files)):
        for name, path in _sources(base, argument, given):
            if path.is_dir():
                inputs[name] = Input(None, False)
                continue
            if name in inputs:
                raise ValueError(f"{argument} has {name!r}, which is among the inputs already. List each file once.")
            if (size := size + path.stat().st_size) > MOST_BYTES:
                raise ValueError(
                    f"With {path}, the program's inputs exceed {MOST_BYTES >> 20} MiB. Keep large files where every "
                    "worker can read them, and refer to them by absolute paths."
                )
            content = path.read_bytes()
            executable = content.startswith(b"#!") or bool(path.stat().st_mode & 0o100)
            inputs[name] = Input(_text(content, path) if argument == "templates" else content, executable)
    return inputs


def inner_name(argument: str, name: Any) -> str:
    """``name`` as a path within the program's folder."""
    if not isinstance(name, str | os.PathLike):
        raise TypeError(f"{argument}={name!r} is not a file's name. Use one such as 'result.txt'.")
    if not is_inner(path := os.fspath(name).replace("\\", "/")):
        raise ValueError(f"{argument}={name!r} lies outside the program's folder. Use a name such as 'result.txt'.")
    return str(PurePosixPath(path))


def is_inner(path: str) -> bool:
    parts = PurePosixPath(path).parts
    return bool(parts) and parts[0][0] not in "/~" and ".." not in parts


def _sources(base: Path, argument: str, given: Any) -> Iterator[tuple[str, Path]]:
    """Each file's name in the folder, and where it is now. A folder stands for all that is in it."""
    if isinstance(given, str | os.PathLike):
        given = [given]
    if not isinstance(given, list | tuple | Mapping):
        raise TypeError(f"{argument}={given!r} is not allowed. Use a list of paths, or a dict from name to path.")
    for name, source in given.items() if isinstance(given, Mapping) else [(None, one) for one in given]:
        if not isinstance(source, str | os.PathLike):
            raise TypeError(f"{argument} has {source!r}, which is not a path. Name a file.")
        relative = os.fspath(source).replace("\\", "/")
        path = base / os.path.expanduser(relative)
        if not os.path.exists(path):
            others = os.listdir(path.parent) if os.path.isdir(path.parent) else []
            hint = nearest(path.name, others) or f" Give the path of a file, from {base}."
            raise FileNotFoundError(f"{argument} has {relative[:80]!r}, which does not exist.{hint}")
        name = inner_name(argument, name or (relative if is_inner(relative) else path.resolve().name))
        yield from _walk(name, path, ())


def _walk(name: str, path: Path, above: tuple[Path, ...]) -> Iterator[tuple[str, Path]]:
    """The files and empty folders at ``path``. Links are followed, unless they lead back to a folder above."""
    if not path.is_dir():
        yield name, path
    elif not any(folder.is_relative_to(path.resolve()) for folder in above):
        inside = [
            one for one in sorted(path.iterdir()) if one.name != "__pycache__" and (one.is_file() or one.is_dir())
        ]
        if not inside:
            yield name, path
        for one in inside:
            yield from _walk(f"{name}/{one.name}", one, (*above, path.resolve()))


def _text(content: bytes, path: Path) -> str:
    """Without what Windows editors add. The bytes of a code page reach the program as they are."""
    return re.sub(r"\r+\n?", "\n", decode_text(content, None, str(path)))


def _name_and_format(found: re.Match[str]) -> tuple[str, str]:
    return found[1].strip(), (found[2] or "").strip()


def _written(found: re.Match[str], params: Mapping[str, Any]) -> str:
    name, style = _name_and_format(found)
    if name not in params and not _LIKE_A_NAME.fullmatch(name):
        return found[0]
    value = params[name]
    if style == "json":
        return json.dumps(value)
    if isinstance(value, bool) and not style:
        return str(value).lower()
    return format(value, style)
