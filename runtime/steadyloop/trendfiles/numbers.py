"""Numbers as they are written in cells."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from steadyloop.trendfiles import Array
from steadyloop.trendfiles.options import Unreadable

_NUMBER = re.compile(
    r"""(?P<sign>[-+(]?)\s?
    (?P<digits>\d{1,3}(?:(?P<group>[.,'’ ])\d{3})(?:(?P=group)\d{3})*(?:(?!(?P=group))[.,]\d+)? | \d*[.,]?\d+ | \d+\.)
    (?P<exponent>[eE][-+]?\d+)? (?P<after>[-)]?)
    (?:\s*(?P<unit>[%°]\w?|(?<=\s)[^\W\d][\w/]{0,6}|m?s))?""",
    re.VERBOSE,
)
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # a thousand and more, or a fraction


def clean(cell: str) -> str:
    """Without padding, typographic forms, and the marks that keep a spreadsheet from reading a formula."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate({0x2212: "-", 0x2013: "-", 0xFEFF: None, 0x200B: None})
    return cell.strip(" \t\r\n\0\x1a").removeprefix("=").strip("'\"").strip()


def is_number(cell: str) -> bool:
    return len(cell) < 64 and _NUMBER.fullmatch(cell) is not None


def unit_of(cell: str) -> str:
    """What follows the number, as in `5 min`."""
    return (match["unit"] or "") if (match := _NUMBER.fullmatch(cell)) else ""


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that these cells can only mean as the decimal one, if there is just one."""
    found = {_own_mark(match["digits"]) for cell in cells if (match := _NUMBER.fullmatch(cell))} - {None}
    return found.pop() if len(found) == 1 else None


def _own_mark(digits: str) -> str | None:
    marks = [character for character in digits if character in ".,"]
    if not marks or _EITHER.fullmatch(digits):
        return None
    return marks[-1] if marks.count(marks[-1]) == 1 else {".": ",", ",": "."}[marks[-1]]


def numbers(cells: Sequence[str], mark: str | None) -> Array:
    """NaN for an empty cell or a word. `mark` decides what 1,234 and 1.234 mean."""
    plain = cells
    if mark == ",":
        plain = [cell.replace(".", "?").replace(",", ".") for cell in cells]
    try:
        found = np.fromiter(map(float, plain), float, len(cells))
    except ValueError:
        found = np.empty(len(cells))
        for at, simple in enumerate(plain):
            try:
                found[at] = float(simple or "nan")
            except ValueError:
                found[at] = _number(clean(cells[at]), mark)
    return np.where(np.isfinite(found), found, np.nan)


def _number(cell: str, mark: str | None) -> float:
    match = _NUMBER.fullmatch(cell) if len(cell) < 64 else None
    if not match:
        return math.nan
    digits = match["digits"]
    mark = _own_mark(digits) or mark
    if mark is None and "," in digits:
        raise Unreadable(f"{cell!r} may have a decimal comma or a thousands comma. Say --decimal comma or point.")
    digits = re.sub(rf"[^\d{mark or '.'}]", "", digits).replace(",", ".")
    negative = match["sign"] in ("-", "(") or match["after"] == "-"
    return float(digits + (match["exponent"] or "")) * (-1 if negative else 1)
