"""A time column as seconds: counted in some unit, or stamped with a clock time and perhaps a date."""

import math
import re
from collections.abc import Sequence
from datetime import date

import numpy as np
from numpy.typing import NDArray

from steadyloop.identify.reading.layout import Column
from steadyloop.identify.reading.numbers import clean, is_number, numbers, unit_of
from steadyloop.identify.reading.options import Options, Unreadable
from steadyloop.identify.reading.stamps import DATE_ORDERS, DAY, day_number, is_date, split_stamp
from steadyloop.identify.response import Array

#: Seconds in each unit, and how a label may spell it.
UNITS = {
    "ns": (1e-9, "ns|nanoseconds?"),
    "us": (1e-6, "[uµμ]s|[uµμ]sec|micros|microseconds?"),
    "ms": (1e-3, "ms|msecs?|millis|milliseconds?"),
    "s": (1.0, "s|secs?|seconds?|sek|sekunden"),
    "min": (60.0, r"mins?|minutes?|minuten|minutos|(?<=[(\[])m(?=[)\]])"),
    "h": (3600.0, "h|hrs?|hours?|std|stunden"),
    "d": (float(DAY), "d|days?|tage"),
}
_SECONDS = re.compile(r"([0-5]\d(?:[.,]\d+)?)(\D.*|)")
_EPOCH = 1e9  # s; a count beyond this is from 1970


class Counted:
    """Plain numbers. They keep their own zero, so that --from and --to are values of the column."""

    def __init__(self, column: Column | None, mark: str | None, options: Options) -> None:
        self._mark, self._unit, self._zero = mark, options.time_unit if column else "s", 0.0
        if column and not self._unit:
            text = re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", " ".join((*column.labels, *set(map(unit_of, column.sample)))))
            found = [unit for unit, (_, words) in UNITS.items() if re.search(rf"\b({words})\b", text, re.I)]
            if len(found) > 1:
                raise Unreadable(f"The time in {column} may be in {' or '.join(found)}. Give --time-unit.")
            self._unit = found[0] if found else None

    def parse(self, cells: Sequence[str]) -> Array:
        return numbers(cells, self._mark)

    def seconds(self, values: Array, notes: list[str]) -> Array:
        first, step = values.min(), usual_step(values)
        if self._unit is None and 1.9e13 < first < 2.1e13:
            raise Unreadable(f"The time {first:.0f} looks like a date without separators. Give --period instead.")
        if self._unit is None and 30_000 < first < 70_000 and step < 0.009:
            raise Unreadable(f"The time {first:g} may be a spreadsheet's day number. Give --time-unit d, or s.")
        if self._unit is None:
            self._unit = next((unit for unit in ("ns", "us", "ms") if first * UNITS[unit][0] > _EPOCH), "s")
        if self._unit != "s":
            notes.append(f"time in {self._unit}")
        seconds = values * UNITS[self._unit][0]
        self._zero = float(seconds.min()) if seconds.min() > _EPOCH else 0.0
        return seconds - self._zero

    def moment(self, text: str) -> float:
        seconds = float(numbers([text], self._mark)[0]) * UNITS.get(unit_of(text) or self._unit or "s", (math.nan,))[0]
        return seconds - self._zero if seconds > _EPOCH else seconds


class Stamped:
    """Clock times, counted from the earliest. Dates stay text until all are seen, as only then is their order known."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._dates: dict[str, float] = {"": 0}  # to the index, or NaN for no date
        self._short = 0

    def parse(self, cells: Sequence[str]) -> Array:
        """A row of date index and seconds for each cell."""
        found: list[float] = []
        minute, day, base = None, 0.0, 0.0
        for cell in cells:
            # Most rows differ from the one before only in their seconds.
            head, _, tail = cell.rpartition(":")
            plain = _SECONDS.fullmatch(tail)
            if plain and (head, plain[2]) == minute:
                found += (day, base + float(plain[1].replace(",", ".")))
                continue
            stamp = split_stamp(cell) or split_stamp(clean(cell))
            if stamp is None:
                found += (math.nan, math.nan)
                continue
            if stamp[0] not in self._dates:
                blank = not clean(stamp[0])
                self._dates[stamp[0]] = 0 if blank else len(self._dates) if is_date(stamp[0]) else math.nan
            self._short += stamp[2]
            found += (self._dates[stamp[0]], stamp[1])
            if plain and head.count(":") == 1 and not re.search(r":.*[-+]", head):
                minute, day, base = (head, plain[2]), found[-2], stamp[1] - float(plain[1].replace(",", "."))
        return np.array(found).reshape(-1, 2)

    def seconds(self, values: Array, notes: list[str]) -> Array:
        dates, seconds = values[:, 0].astype(int), values[:, 1]
        self._scale = 1.0
        if self._short > len(seconds) / 2:
            if self._options.time_unit not in ("min", "s"):
                raise Unreadable("A time like 12:30 may end in minutes or seconds. Give --time-unit min, or s.")
            self._scale = 1 if self._options.time_unit == "min" else 1 / 60
        self._order = None
        if dates.any():
            # A logger may write the date only when it changes.
            dates = dates[np.maximum.accumulate(np.where(dates > 0, np.arange(len(dates)), (dates > 0).argmax()))]
            self._order, seconds = self._dated(dates, seconds, notes)
        elif seconds.max() <= DAY:
            seconds = np.unwrap(seconds, period=DAY)
        # The earliest row is not the one with the least time where the clock turned back.
        steps = np.sign(np.diff(seconds))
        direction = steps.sum() / max(np.count_nonzero(steps), 1)
        self._zero = float(seconds[0] if direction > 0.8 else seconds[-1] if direction < -0.8 else seconds.min())
        return (seconds - self._zero) * self._scale

    def moment(self, text: str) -> float:
        if is_number(text):
            return Counted(None, ".", self._options).moment(text)
        day, seconds, _ = split_stamp(text) or ("", math.nan, False)
        if day:
            number = day_number(day, self._order) if self._order else None
            return (number - self._first_day) * DAY + seconds - self._zero if number else math.nan
        # The first such time of day, unless that is only just before the record.
        return ((seconds - self._zero + DAY / 8) % DAY - DAY / 8) * self._scale

    def _dated(self, dates: NDArray[np.intp], clock: Array, notes: list[str]) -> tuple[str, Array]:
        texts, given = list(self._dates), self._options.date_order
        used = np.unique(dates)
        readings: dict[str, tuple[int, Array]] = {}
        for order in [given] if given else DATE_ORDERS:
            days = np.zeros(len(texts))
            days[used] = [day_number(texts[at], order) or math.nan for at in used]
            if not np.isnan(days).any():
                first = int(days[used].min())
                seconds = (days[dates] - first) * DAY + clock
                if not any(np.array_equal(seconds, other) for _, other in readings.values()):
                    readings[order] = first, seconds
        span = f"{clean(texts[dates[0]])!r} to {clean(texts[dates[-1]])!r}"
        if not readings:
            raise Unreadable(f"The dates from {span} are not all in {f'the order {given}' if given else 'one order'}.")
        orders = list(readings)
        if len(orders) > 1:
            # Across midnight, the wrong order makes a jump of a month.
            orders = [order for order, (_, one) in readings.items() if _longest_step(one) < DAY / 2]
            if len(orders) != 1:
                choices = " or ".join(readings)
                raise Unreadable(f"Day and month cannot be told apart in {span}. Give --date-order {choices}.")
            notes.append(f"dates from {date.fromordinal(readings[orders[0]][0])}, as if by --date-order {orders[0]}")
        self._first_day, seconds = readings[orders[0]]
        return orders[0], seconds


def usual_step(time: Array) -> float:
    steps = np.abs(np.diff(time))
    return float(np.median(steps[steps > 0])) if steps.any() else 0.0


def _longest_step(time: Array) -> float:
    return float(np.diff(np.sort(time)).max())
