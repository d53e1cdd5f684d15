"""The objective, its bounds and starting points, from the words of a command line."""

import contextlib
import math
import re
from typing import Any

from mlcc_ray._support.checks import one_of, whole_number
from mlcc_ray.cli.loading import load_object

Words = list[str] | None
_NAMED = "gap=0:1, leak=1e-9:1:log, fins=2:12:int, batch=1:512:logint, oven=20:90:step5 or metal=al/ti"


def problem_of(name: str, dim: int | None, bounds: Words) -> tuple[Any, Any]:
    """The objective and its box."""
    from mlcc_ray.problems.suites import PROTOCOLS
    from mlcc_ray.space.box import MAX_DIM

    source, _, last = name.rpartition(":")
    if not source or (source.lower() in PROTOCOLS and not last.isdecimal()):
        raise ValueError(f"{name!r} names no problem. Use cec2014:9, file.py:function, module:function or study.toml.")
    if last.isdecimal():
        func = PROTOCOLS[one_of("suite", source, PROTOCOLS)].make(int(last), **({} if dim is None else {"dim": dim}))
    else:
        func = load_object(name)
    box: Any
    if bounds and any("=" in option for option in bounds):
        box = {name: _parameter(name, text) for name, text in _by_name("--bounds", bounds, _NAMED).items()}
    elif bounds:
        pairs = [_floats("--bounds", word, ":", "-5:5") for option in bounds for word in option.split(",")]
        if any(len(pair) != 2 for pair in pairs):
            raise ValueError(f"--bounds {' '.join(bounds)} is not a list of LOW:HIGH, such as --bounds=-5:5,0:1.")
        dim = getattr(func, "dim", None) if dim is None else dim
        box = pairs * whole_number("--dim", dim, 1, MAX_DIM) if len(pairs) == 1 and dim is not None else pairs
    elif hasattr(func, "bounds"):
        box = func.bounds
    else:
        raise ValueError(f"{name} needs --bounds, such as --bounds=-5:5 --dim 3, or --bounds=-5:5,0:1.")
    if dim not in (None, len(box)):
        raise ValueError(f"--dim {dim} does not match the {len(box)} bounds. Leave it out, or give one LOW:HIGH.")
    return func, box


def _floats(flag: str, text: str, separator: str, example: str) -> list[float]:
    try:
        return [float(word) for word in text.split(separator)]
    except ValueError:
        raise ValueError(f"{flag} holds {text!r}. Use numbers, as in {flag}={example}.") from None


def starting_point(text: str) -> Any:
    """A point from 1,0.5,2 or from gap=0.5,metal=al."""
    if "=" not in text:
        return _floats("--x0", text, ",", "1,0.5,2")
    return {name: _value(word) for name, word in _by_name("--x0", [text], "gap=0.5,metal=al").items()}


def _by_name(flag: str, options: list[str], example: str) -> dict[str, str]:
    words: dict[str, str] = {}
    for word in (word for option in options for word in option.split(",")):
        name, equals, text = map(str.strip, word.partition("="))
        if not equals or name in words:
            raise ValueError(f"{flag} holds {word!r}. Name each parameter once, as in {example}.")
        words[name] = text
    return words


def _parameter(name: str, text: str) -> Any:
    from mlcc_ray.space.parameters import Choice, Integer, Real

    try:
        if text and ":" not in text:
            return Choice([_value(word) for word in text.split("/")])
        if found := re.fullmatch(r"([^:/]+):([^:/]+)(?::(log|int|logint|step[^:/]+))?", text):
            low, high, kind = _value(found[1]), _value(found[2]), found[3] or ""
            if kind.startswith("step"):
                return Real(low, high, step=_value(kind.removeprefix("step")))
            return (Integer if kind.endswith("int") else Real)(low, high, kind.startswith("log"))
    except (TypeError, ValueError) as error:
        raise ValueError(f"--bounds {name}={text}: {error}") from None
    raise ValueError(f"--bounds {name}={text} is not a parameter. Write them like {_NAMED}.")


def _value(word: str) -> Any:
    for kind in (int, float):
        with contextlib.suppress(ValueError, OverflowError):
            if math.isfinite(kind(word)):
                return kind(word)
    return {"true": True, "false": False}.get(word, word)
