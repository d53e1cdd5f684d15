"""Numbers as they are spelled in different countries. A failure's message continues "name='value' ..."."""

import re
import unicodedata
from typing import Literal

_SPELLINGS = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'", "\N{INFINITY}": "inf"}
)
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)"
        rf"(?:\d*|(?P<grouped>[1-9](?:\d{{0,3}}(?:{group}\d{{2,4}})*{group}\d{{2,3}}|\d{{0,2}}){group}\d{{3}}))"
        rf"(?:[{mark}]\d*)?(?P<exponent>e[+-]?\d+)?"
    )
    for mark, group in {".": "[,' ]", ",": "[.' ]"}.items()
}
"""Each digit can be matched in one way only, so a long row of numbers is refused in linear time."""
_UNMISTAKABLE = re.compile(r"-?[0-9]+\.[0-9]{4,}(?:[eE][+-]?[0-9]+)?")  # Most cells, which need no more work.
_LONGEST_NORMALIZED = 1000
_NOT_FINITE = re.compile(r"[+-]?(inf|infinity|nan)")
_WHOLE = re.compile(r"[fd]? ?(\d{1,18})(?:[.,]0{1,2}|[.,]0{4,})?")


class AmbiguousNumber(ValueError):
    """The text means one number with a decimal point and another with a decimal comma."""


def normalized(form: Literal["NFC", "NFKC"], text: str) -> str:
    """Unicode's normal form of a text as short as a name or a number. A long run of accents takes quadratic time."""
    return unicodedata.normalize(form, text) if len(text) <= _LONGEST_NORMALIZED else text


def _plain(cell: str) -> str:
    return normalized("NFKC", cell).translate(_SPELLINGS).lower().removeprefix("'")


def _readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that fits it."""
    if _UNMISTAKABLE.fullmatch(cell):
        return {".": float(cell)}
    text = _plain(cell)
    if _NOT_FINITE.fullmatch(text):
        return dict.fromkeys(_PATTERNS, float(text))
    readings = {}
    for mark, pattern in _PATTERNS.items():
        match = pattern.fullmatch(text)
        if match and not (match["exponent"] and match["grouped"]):  # 1.234e5 has no thousands mark.
            readings[mark] = float(re.sub(rf"[^\de+{mark}-]", "", text).replace(",", "."))
    return readings


def marks_shown(cell: str) -> list[str]:
    """The decimal mark, if only one fits the cell."""
    readings = _readings(cell)
    return list(readings) if len(readings) == 1 else []


def parse_real(cell: str, decimal: str | None) -> float:
    readings = _readings(cell)
    if not readings:
        raise ValueError("is not a number. Write one such as 1.5e-3, or leave the cell empty.")
    if decimal is None:
        if len(set(map(repr, readings.values()))) > 1:
            raise AmbiguousNumber
        return next(iter(readings.values()))
    if decimal not in readings:
        raise ValueError(f"is not a number with the decimal mark {decimal!r}.")
    return readings[decimal]


def parse_whole(cell: str) -> int:
    """A count or an index, also as "F9", "D30", "30.0" or "3.0e+01"."""
    text = _plain(cell)
    if match := _WHOLE.fullmatch(text):
        return int(match[1])
    values = set(_readings(cell).values())
    if len(values) == 1 and 0 <= (value := values.pop()) < 2**53 and value.is_integer():
        return int(value)
    raise ValueError("is not a whole number. Write one in plain digits.")


def is_number(cell: str) -> bool:
    return bool(_readings(cell))
