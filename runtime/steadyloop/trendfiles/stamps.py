"""Clock times and dates as they are written in cells."""

import re
from contextlib import suppress
from datetime import date

DAY = 86400
DATE_ORDERS = ("dmy", "mdy", "ymd")

_CLOCK = re.compile(
    r"""(?P<date>.*?[\sT_,-]|\d{4}-\d\d-\d\d|) (?P<first>\d{1,4}):(?P<second>[0-5]?\d) (?::(?P<third>[0-5]?\d|60))?
    (?:[.,:;](?P<fraction>\d+))? \s*(?P<half>[AaPp]\.?\s?[Mm]\.?)?
    \s*(?:[A-Z]{1,4})?\s*(?P<zone>[-+]\d\d?(?::?\d\d)?)? (?P<year>\s\d{4})?""",
    re.VERBOSE,
)
_COMPACT = re.compile(r"(\d{8})[T_ ](\d\d)(\d\d)(\d\d)|(\d\d?\.\d\d?\.\d{4}) (\d\d?)\.(\d\d)\.(\d\d)")
_MONTHS = (
    "jan ene gen", "feb fév fev", "mar mär mrz mrt", "apr avr abr", "may mai mei mag", "jun juin giu",
    "jul juil lug", "aug aoû ago", "sep set", "oct okt ott out", "nov", "dec dez déc dic",
)  # fmt: skip


def split_stamp(cell: str) -> tuple[str, float, bool] | None:
    """The date's text, the seconds since its midnight (UTC, where there is an offset), and whether it is just `a:b`.

    `a:b` is read as hours and minutes, and `a:b.c` as minutes and seconds.
    """
    if ":" not in cell:
        compact = _COMPACT.match(cell)
        if not compact:
            return (cell, 0.0, False) if is_date(cell) else None
        cell = "{} {}:{}:{}".format(*filter(None, compact.groups())) + cell[compact.end() :]
    match = _CLOCK.fullmatch(cell) if len(cell) < 64 else None
    if not match:
        return None
    day, first, second, third, fraction, half, zone, year = match.groups()
    if third is None and fraction:
        first, second, third = "0", first, second
    hours = int(first) % 12 + 12 * (half[0] in "Pp") if half else int(first)
    seconds = 3600 * hours + 60 * int(second) + float(f"{third or 0}.{fraction or 0}")
    if zone:
        digits = zone[1:].replace(":", "")
        offset = 3600 * int(digits) if len(digits) < 3 else 3600 * int(digits[:-2]) + 60 * int(digits[-2:])
        seconds -= offset if zone[0] == "+" else -offset
    return day + (year or ""), seconds, not (day or third or half)


def is_date(text: str) -> bool:
    looks = re.search(r"\d[-/.] ?\d+[-/.] ?\d|[^\W\d]{3}|年|^\d{8}\D", text) and 6 <= len(text) < 40
    return bool(looks) and any(day_number(text, order) for order in DATE_ORDERS)


def day_number(text: str, order: str) -> int | None:
    """The date's ordinal, with `order` settling only what its spelling leaves open."""
    fields = re.findall(r"\d+", text)
    words = re.findall(r"[^\W\d]{3,}", text.lower())
    months = [n for word in words for n, names in enumerate(_MONTHS, 1) if word.startswith(tuple(names.split()))]
    if len(fields) == 1 and len(fields[0]) == 8:
        fields = [fields[0][:4], fields[0][4:6], fields[0][6:]]
    if months and len(fields) == 2:
        year_first = len(fields[0]) == 4 or (order == "ymd" and len(fields[1]) < 4)
        fields, order = [fields[0], str(months[-1]), fields[1]], "ymd" if year_first else "dmy"
    if len(fields) != 3:
        return None
    if len(fields[0]) == 4:
        order = "ymd"
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    with suppress(ValueError):
        if len(year) in (2, 4) and len(day) <= 2:
            return date(int(year) + 2000 * (len(year) == 2), int(month), int(day)).toordinal()
    return None
