"""A study file holds the arguments of ``run`` for an outside program, in TOML.

At the top
    Any argument of ``run`` that needs no Python, such as ``max_evals = 400``. A flag of ``mlcc-ray run`` overrides
    it. ``checkpoint`` is the file's own name with ``.ckpt`` unless you set it; delete that file to start afresh.
``[parameters]``
    One line each: ``gap = [0, 1]``, ``leak = {low = 1e-12, high = 1, log = true}``,
    ``fins = {low = 2, high = 12, integer = true}`` or ``metal = {choices = ["al", "ti"]}``. A real one may have
    ``step = 0.5``, an integer ``log = true``, and any ``when = {metal = "ti"}``, as in ``Real``.
``[program]``
    The arguments of ``Program`` other than ``base`` and ``curves``. Write patterns in single quotes, so that TOML
    leaves their backslashes alone. If the program prints residuals, write ``least_squares = true`` at the top.
``[[curves]]``
    One such table for each measured curve that the program should match, which makes the run a fit. It has two lines:
    ``simulated = {file = "ac.txt", x = "frequency", y = "gain"}`` and
    ``measured = {file = "data.csv", x = 1, y = 2, sigma = 0.1}``. ``curves`` in ``Program`` describes the keys.

Paths start at the file's folder.
"""

import contextlib
import inspect
import os
import re
import tomllib
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

from mlcc_ray._support.checks import flag, nearest
from mlcc_ray.api import run
from mlcc_ray.programs.program import Program
from mlcc_ray.space.parameters import Choice, Integer, Parameter, Real
from mlcc_ray.tables.limits import read_bytes
from mlcc_ray.tables.sheets import decode_text


def _keys(function: Callable[..., Any], *left_out: str) -> list[str]:
    return [name for name in inspect.signature(function).parameters if name not in left_out]


_NEED_PYTHON = ("func", "bounds", "integrality", "args", "constraints", "vectorized", "factory", "callback", "trace")
OPTIONS = _keys(run, *_NEED_PYTHON)
_PROGRAM_KEYS = _keys(Program, "base", "curves")
_PARAMETER_KEYS = ("low", "high", "log", "step", "integer", "choices", "when")
_PATHS = ("checkpoint", "log", "known")
_EXAMPLES = "[0, 1], {low = 1e-6, high = 1, log = true}, {low = 2, high = 12, integer = true} or {choices = ['a', 'b']}"
_SLIPS = {
    r"[\u2018\u2019\u201c\u201d]": "Use straight quotes.",
    r'"[^"]*\\': "Put text that has backslashes, such as a pattern or a path, in 'single quotes'.",
    r"\b(True|False|TRUE|FALSE|yes|no)\b": "Write true or false.",
    r"[\s\[,=-]\.\d|\d\.(?!\d)|\d,\d": "Write numbers like 0.5, 1.0 or 1e-3, with digits on both sides of a point.",
    r"^[^=]*:": "Write key = value.",
    r"=\s*[^\W\d]": "Put text in quotes.",
}
"""Advice for a line that is not TOML, by what it holds."""
_DEEP_KEY = re.compile(r"""(?:\.\s*+(?:[\w-]++|"(?:[^"\\]|\\.)*+"|'[^']*+')\s*+){100}""")
"""Python's TOML parser takes quadratic time in the parts of a dotted key."""


def read_study(path: Path) -> dict[str, Any]:
    """The arguments for ``run``. Paths start at the file's folder, and there is always a checkpoint."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Give its path from {os.getcwd()}.")
    study, base = _parsed(path), path.absolute().parent
    with located(f"{path}:"):
        _check_keys(study, [*OPTIONS, "parameters", "program", "curves"])
        bounds = {name: _parameter(name, given) for name, given in _table(study, "parameters").items()}
        program = _table(study, "program")
        _check_keys(program, _PROGRAM_KEYS, "program")
        if "command" not in program:
            raise ValueError("[program] has no command. Add one such as command = ['simulate', 'input.txt'].")
        if isinstance(program.get("pattern"), dict):
            _check_placed(program["pattern"], "program.pattern")
        curves = study.get("curves", [])
        for curve in curves if isinstance(curves, list) else []:
            _check_placed(curve if isinstance(curve, dict) else {}, "[curves]")
        if curves and study.get("least_squares") is False:
            raise ValueError("[[curves]] are always matched by least squares. Remove least_squares = false.")
        options = {"checkpoint": path.with_suffix(".ckpt").name} | {key: study[key] for key in OPTIONS if key in study}
        options |= {key: _path(base, key, options[key]) for key in _PATHS if key in options}
    with located(f"{path}:" if curves else f"{path}, [program]:"):
        return {"func": Program(**program, curves=curves, base=base), "bounds": bounds, **options}


@contextlib.contextmanager
def located(place: str) -> Iterator[None]:
    """Put ``place`` before the message of a mistake."""
    try:
        yield
    except (TypeError, ValueError, OSError) as error:
        raise ValueError(f"{place} {error}") from None


def _parsed(path: Path) -> dict[str, Any]:
    text = re.sub(r"\r+\n?", "\n", decode_text(read_bytes(path), None, str(path)))
    text = text.translate(dict.fromkeys([0xA0, 0x202F, 0x3000], " "))
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        if (found := re.search(r"[\udc80-\udcff]", line)) and not _is_comment(line, found.start()):
            raise ValueError(f"{path}, line {number}, has a letter that is not in UTF-8. Save the file as UTF-8.")
        if _DEEP_KEY.search(line):
            raise ValueError(f"{path}, line {number}, joins over 100 names with dots. Remove that line.")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = lines[int(place[1]) - 1].strip() if place else text.strip().rpartition("\n")[2]
        advice = next((advice for slip, advice in _SLIPS.items() if re.search(slip, line)), "")
        if "overwrite" in str(error) or "twice" in str(error):
            advice = "Give each key and each table once."
        shown = line.encode("utf-8", "replace").decode()
        raise ValueError(f"{path} is not valid TOML: {error}. {advice}".rstrip() + f"\n    {shown}") from None
    except RecursionError:
        raise ValueError(f"{path} has too many brackets within each other. Remove some.") from None
    except ValueError:
        raise ValueError(f"{path} has a number with thousands of digits. Write it like 1e30.") from None


def _is_comment(line: str, column: int) -> bool:
    return "#" in re.sub(r"'[^']*('|$)|\"[^\"]*(\"|$)", "", line[:column])


def _table(study: dict[str, Any], name: str) -> dict[str, Any]:
    if not isinstance(study.get(name), dict) or not study[name]:
        raise ValueError(f"[{name}] is missing or empty. Add a table of that name.")
    return study[name]


def _check_keys(table: dict[str, Any], known: Collection[str], title: str = "") -> None:
    for key in table:
        if key in known:
            continue
        if title:
            _check_placed({key: table[key]}, title)
        elif key in _PROGRAM_KEYS:
            raise ValueError(f"{key} belongs in [program]. Move it below that line.")
        hint = nearest(key, known)
        raise ValueError(f"{title}{'.' * bool(title)}{key} is not a key.{hint} Choose from: {', '.join(known)}.")


def _check_placed(table: dict[str, Any], title: str) -> None:
    """In TOML, whatever follows a table's title belongs to that table."""
    for key in table:
        if key in OPTIONS:
            raise ValueError(f"{key} stands in [{title}]. Move it to the top of the file, above the first table.")


def _parameter(name: str, given: Any) -> Parameter:
    title = f"parameters.{name}"
    if isinstance(given, list) and len(given) == 2 and not any(isinstance(one, str | bool) for one in given):
        given = {"low": given[0], "high": given[1]}
    if not isinstance(given, dict):
        _check_placed({name: given}, "parameters")
        fixed = f" To fix it, use [{given}, {given}]." if type(given) in (int, float) else ""
        raise ValueError(f"{title} = {given!r} is not a parameter. Use {_EXAMPLES}.{fixed}")
    _check_keys(given, _PARAMETER_KEYS, title)
    with located(f"{title}:"):
        when = given.get("when")
        if not isinstance(when, dict | None):
            raise ValueError(f"when = {when!r} is not a table. Write when = {{kernel = ['rbf', 'poly']}}.")
        if given.keys() - {"when"} == {"choices"} and isinstance(given["choices"], list):
            return Choice(given["choices"], when=when)
        if "choices" in given or not {"low", "high"} <= given.keys():
            raise ValueError(f"Give low and high, or only a list of choices, as in {_EXAMPLES}.")
        if not flag("integer", given.get("integer")):
            return Real(given["low"], given["high"], given.get("log", False), step=given.get("step"), when=when)
        if "step" in given:
            raise ValueError("An integer has no step. Leave out integer, and write it with a format such as .0f.")
        return Integer(given["low"], given["high"], given.get("log", False), when=when)


def _path(base: Path, key: str, given: Any) -> Path:
    if not isinstance(given, str) or not given.strip():
        raise ValueError(f"{key} = {given!r} is not a path. Name a file, in quotes.")
    if not given.isprintable() or "://" in given or re.match(r"[A-Za-z]:[\\/]", given):
        raise ValueError(f"{key} = {given!r} is not a path on this machine. Start at the study's folder, and use /.")
    return base / os.path.expanduser(given.replace("\\", "/"))
