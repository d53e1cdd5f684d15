"""Argument checks whose errors name the argument, the value and the way out."""

import difflib
import math
import numbers
from collections.abc import Iterable


def one_of(argument: str, value: object, names: Iterable[str]) -> str:
    """Return the name that ``value`` spells in any letter case, or refuse it with the nearest one."""
    known = list(names)
    spelled = str(value).strip().lower()
    if spelled in known:
        return spelled
    raise ValueError(f"{argument}={value!r} is unknown.{nearest(spelled, known)} Choose from: {', '.join(known)}.")


def nearest(word: object, names: Iterable[str], question: str = " Did you mean {!r}?") -> str:
    """The question about the name most like ``word`` in any letter case, or nothing if none is like it."""
    known = {name.lower(): name for name in names}
    found = difflib.get_close_matches(str(word).lower(), known, n=1, cutoff=0.4)
    return question.format(known[found[0]]) if found else ""


def whole_number(argument: str, value: object, least: int, most: float = math.inf) -> int:
    """Return ``value`` as an int within the limits. A float such as ``1e5`` passes if it is whole."""
    span = f"of at least {least:,}" if most == math.inf else f"from {least:,} to {most:,}"
    message = f"{argument}={value!r} is not allowed. Use a whole number {span}."
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(message)
    number = int(value) if isinstance(value, numbers.Integral) else float(value)
    if not least <= number <= most or number % 1 != 0:
        raise ValueError(message)
    return int(number)


def real_number(argument: str, value: object, least: float = -math.inf, most: float = math.inf) -> float:
    """Return ``value`` as a float within the limits, which NaN never is."""
    span = f" from {least:g} to {most:g}" if most < math.inf else f" of at least {least:g}"
    message = f"{argument}={value!r} is not allowed. Use a number{span if least > -math.inf else ''}."
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(message)
    if not least <= float(value) <= most:
        raise ValueError(message)
    return float(value)


def flag(argument: str, value: object) -> bool:
    """Return ``value`` as a bool. Text is refused, as "no" would count as true."""
    if isinstance(value, str) or value not in (True, False, None):
        raise TypeError(f"{argument}={value!r} is not allowed. Use True or False.")
    return bool(value)
