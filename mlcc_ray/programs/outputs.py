"""Reading what a program wrote: a number, JSON, or the numbers that patterns find."""

import contextlib
import json
import os
import re
from collections import deque
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mlcc_ray._support.checks import nearest
from mlcc_ray.core.returned import KEYS, check_keys
from mlcc_ray.programs.process_guard import STDOUT
from mlcc_ray.tables.sheets import decode_text

MOST_BYTES = 32 * 2**20
"""Of a longer output, only the end is read."""
_LONG_AGO = 10**9
"""The time of modification that marks a file as untouched by the program. Every file system can store it."""
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_FORTRAN = re.compile(r"(?<=[\d.])(?:[dD]|(?=[-+]\d{3}$))")
"""Where Fortran writes 1.0D+03, or 1.0-100 with no letter at all."""
_WHOLE_PART, _MANTISSA = re.compile(r"[-+]?\d+"), re.compile(r"[-+]?(?:\d+\.\d*|\.\d+)")
_EXPONENT = r"[dDeE][-+]?\d+"
_AFTER_WHOLE_PART = re.compile(rf"[.,]\d+(?:{_EXPONENT})?|\.?{_EXPONENT}")
_AFTER_MANTISSA = re.compile(rf"{_EXPONENT}|[-+]\d{{3}}(?![\d.])")
"""How a number goes on after each of those two beginnings."""


class NoResult(Exception):
    """Why an evaluation gave nothing, as a sentence that lacks the program's name at its start."""


def checked_patterns(pattern: Any, has_curves: bool = False) -> dict[str, Any] | None:
    """The patterns in the shape of the dict that an objective returns."""
    if pattern is None:
        return None
    if isinstance(pattern, Mapping):
        patterns = {key: _checked(f"pattern.{key}", one, key != "value") for key, one in pattern.items()}
    else:
        groups = _compiled("pattern", pattern).groupindex
        names = list(groups) if groups.keys() & {"value", "residuals"} or (groups and has_curves) else ["value"]
        patterns = dict.fromkeys(names, _checked("pattern", pattern, False))
    results = patterns.keys() & {"value", "residuals"}
    if has_curves and results:
        raise ValueError(
            f"pattern gives the {min(results)}, but so do the curves. Keep only named patterns for constraints and "
            "side outputs."
        )
    check_keys((*patterns, "value"), "pattern")
    return patterns


def objective_patterns(patterns: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    """The patterns, with one for each of these objectives. That for the value may have them as named groups."""
    if patterns.keys() == {"value"} and (groups := patterns["value"].groupindex).keys() & set(names):
        patterns = dict.fromkeys(groups, patterns["value"])
    elif len(names) == 1 and names[0] not in patterns:
        patterns = {names[0] if key == "value" else key: one for key, one in patterns.items()}
    for name in names:
        if not isinstance(patterns.get(name), re.Pattern):
            hint = nearest(name, patterns.keys() - set(names), " Is it {!r}?")
            raise ValueError(
                f"pattern has none for the objective {name!r}.{hint} Give each objective one, under its name."
            )
    return patterns


def earlier_output(path: Path) -> bytes | None:
    """The content of an output file that came with the inputs, if any. It is backdated, so that any writing shows.

    Its last line is ended, as otherwise appending "2" to "1" could not be told from writing "12" in its place.
    """
    if not path.is_file():
        return None
    content = path.read_bytes()
    encoding = next((name for name in _WIDE_ENCODINGS if content.startswith("\ufeff".encode(name))), "utf-8")
    if content and not content.endswith(line_end := "\n".encode(encoding)):
        path.write_bytes(content := content + line_end)
    os.utime(path, (_LONG_AGO, _LONG_AGO))
    return content


def written_text(path: Path, earlier: bytes | None) -> str:
    """What the program wrote to a file. ``earlier`` is what `earlier_output` found before the program ran."""
    if not path.is_file() or (earlier is not None and path.stat().st_mtime == _LONG_AGO):
        raise NoResult(f"did not write {path.name}")
    return end_of(path, MOST_BYTES, _appended_from(path, earlier) if earlier else 0)


def read_output(
    path: Path, patterns: dict[str, Any] | None, earlier: bytes | None = None, objectives: tuple[str, ...] = ()
) -> Any:
    """A number, a list of numbers or a dict, as an objective returns them, from the `written_text`."""
    text = written_text(path, earlier).strip()
    if patterns is not None:
        found = {key: _found(key, one, text, key in (*KEYS, *objectives)) for key, one in patterns.items()}
        if "residuals" in patterns and "value" not in patterns and not objectives:
            found["residuals"] = _residuals(patterns["residuals"], text)
        return found
    last_line = text.rpartition("\n")[2]
    with contextlib.suppress(ValueError):
        return _number(last_line)
    for candidate in (text, last_line, text[text.rfind("\n{") + 1 :], text[text.rfind("\n[") + 1 :]):
        with contextlib.suppress(ValueError, RecursionError):
            if isinstance(parsed := json.loads(candidate), dict) or is_number_list(parsed):
                return parsed
    raise NoResult("wrote no number or JSON object at the end of its output" if text else _nothing_in(path))


def is_number_list(parsed: Any) -> bool:
    """Whether JSON is a list of numbers, with null for any that are missing."""
    return isinstance(parsed, list) and bool(parsed) and all(type(one) in (int, float, type(None)) for one in parsed)


def _residuals(pattern: Any, text: str) -> list[float]:
    """The last match of each of several patterns, or every match of a single one."""
    if isinstance(pattern, dict | list):
        found = _found("residuals", pattern, text, True)
        return list(found.values() if isinstance(found, dict) else found)
    return [_held("residuals", pattern, match, True) for match in list(pattern.finditer(text)) or [None]]


def _nothing_in(path: Path) -> str:
    return "wrote no output" if path.name == STDOUT else f"wrote no output to {path.name}"


def _appended_from(path: Path, earlier: bytes) -> int:
    """Where the new lines begin, if the file has grown by some after the earlier ones, and otherwise 0."""
    with open(path, "rb") as file:
        has_grown = file.read(len(earlier)) == earlier and file.read(1)
    return len(earlier) if has_grown else 0


def end_of(path: Path, size: int, start: int = 0) -> str:
    """The text of about the last ``size`` bytes, but nothing before ``start``."""
    with open(path, "rb") as file:
        file.seek(max(start, (file.seek(0, 2) - size) // 4 * 4))
        content = file.read()
    try:
        text = decode_text(content, None, path.name).encode("utf-8", "replace").decode()
    except ValueError:
        text = content.decode("utf-8", "replace")
    return re.sub(r"\r+\n?", "\n", text)


def _checked(where: str, pattern: Any, several: bool) -> Any:
    if several and isinstance(pattern, Mapping):
        return {key: _checked(f"{where}.{key}", one, False) for key, one in pattern.items()}
    if several and isinstance(pattern, list | tuple):
        return [_checked(f"{where}[{index}]", one, False) for index, one in enumerate(pattern)]
    return _compiled(where, pattern)


def _compiled(where: str, pattern: Any) -> re.Pattern[str]:
    example = r"'cost = (\S+)'"
    if not isinstance(getattr(pattern, "pattern", pattern), str):
        raise TypeError(f"{where}={pattern!r} is not a regular expression. Use one such as {example}.")
    try:
        compiled = re.compile(pattern, re.MULTILINE) if isinstance(pattern, str) else pattern
    except (re.error, OverflowError, RecursionError) as error:
        raise ValueError(
            f"{where}={pattern!r} is not a regular expression ({error}). Use one such as {example}."
        ) from None
    if not compiled.groups:
        raise ValueError(f"{where}={pattern!r} has no group. Put brackets around the number, as in {example}.")
    return compiled


def _found(key: str, pattern: Any, text: str, needed: bool) -> Any:
    """What the last match holds. A side output may be text, or missing."""
    if isinstance(pattern, dict):
        return {name: _found(name, one, text, needed) for name, one in pattern.items()}
    if isinstance(pattern, list):
        return [_found(key, one, text, needed) for one in pattern]
    last = deque(pattern.finditer(text), maxlen=1)
    return _held(key, pattern, last[0] if last else None, needed)


def _held(key: str, pattern: re.Pattern[str], match: re.Match[str] | None, needed: bool) -> Any:
    word = _whole_word(match, key if key in pattern.groupindex else 1) if match else None
    try:
        return _number(word or "")
    except ValueError:
        if not needed:
            return word
        held = "nothing" if word is None else f"{word[:40]!r}, which is not a number,"
        raise NoResult(f"wrote {held} for the pattern '{pattern.pattern}'") from None


def _whole_word(match: re.Match[str], group: str | int) -> str | None:
    """The group's text, with the rest of a number in whose middle the whole pattern ends."""
    word = match[group]
    if word is None or match.end(group) < match.end():
        return word
    for beginning, rest in ((_WHOLE_PART, _AFTER_WHOLE_PART), (_MANTISSA, _AFTER_MANTISSA)):
        if beginning.fullmatch(word.lstrip()) and (more := rest.match(match.string, match.end())):
            return word + more[0]
    return word


def _number(word: str) -> float:
    return float(_FORTRAN.sub("e", word.strip()))
