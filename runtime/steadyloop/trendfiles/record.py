"""A file in; time, output, PV and setpoint out, with what was guessed on the way."""

import math
import re
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np

from steadyloop.trendfiles import Array, Mask
from steadyloop.trendfiles.clocks import Counted, Stamped
from steadyloop.trendfiles.columns import SIGNALS
from steadyloop.trendfiles.gaps import find_gaps
from steadyloop.trendfiles.layout import Column, find_layout
from steadyloop.trendfiles.names import listing
from steadyloop.trendfiles.numbers import clean, decimal_mark
from steadyloop.trendfiles.options import Options, Progress, Unreadable
from steadyloop.trendfiles.order import BAD, LINE, OUTPUT, PV, SETPOINT, TIME, merged
from steadyloop.trendfiles.rows import of_loop, open_rows, regular, unthinned
from steadyloop.trendfiles.signals import Signal, Signals

_HEAD = 600  # rows that decide the layout


@dataclass(frozen=True, eq=False)
class Record:
    time: Array  # s, never falling; each time at which any of the signals has a row
    output: Array  # NaN where there is no good number
    pv: Array
    setpoint: Array | None  # None where the file has none
    gaps: Array  # a row for each move of the output at an unknown time: the earliest and the latest that it can be
    columns: dict[str, Column]  # by role
    notes: list[str]  # how the file was read
    warnings: list[str]

    @property
    def unit(self) -> str:
        """The PV's, where its label gives one in brackets."""
        found = re.search(r"[(\[]\s*([^\s()\[\]]{1,12})\s*[)\]]$", " ".join(self.columns["pv"].labels))
        return found[1] if found else ""

    def __str__(self) -> str:
        return "; ".join([", ".join(f"{role} in {column}" for role, column in self.columns.items()), *self.notes])


def read_record(path: Path, options: Options, progress: Progress = lambda share: None) -> Record:
    notes: list[str] = []
    warnings: list[str] = []
    rows, separator = open_rows(path, options, progress, notes)
    head = list(islice(rows, _HEAD))
    first, columns = find_layout(head, separator)
    rows = regular(chain(head[first:], rows), len(columns), separator)
    if loop := next((column for column in columns if column.name.casefold() == "loop"), None):
        rows = of_loop(rows, loop.index, options.loop, notes)
        for column in columns:
            if column.name == "thinned":
                rows = unthinned(rows, column.index, warnings)
    elif options.loop:
        raise Unreadable(f"--loop needs a column called loop. {listing(columns)}")

    signals = Signals(rows, columns, _decimal_marks(columns, separator, options), options)
    signals.drop_bad(warnings)
    found = signals.found
    table = merged(_tables(signals, options.period, notes, warnings), notes, warnings)
    part, gaps = _part(table[TIME], signals.clock, options), find_gaps(table)
    table[table == BAD] = np.nan
    for held in table[OUTPUT], table[SETPOINT]:  # a historian writes them only when they change
        earlier = held[: part.start + 1][~np.isnan(held[: part.start + 1])]
        held[part.start] = earlier[-1] if len(earlier) else np.nan
    time, _, output, pv, setpoint = table[:, part]
    gaps = np.maximum(gaps[(gaps[:, 1] > time[0]) & (gaps[:, 1] <= time[-1])], time[0])

    chosen = {"time": pv_time.column} if (pv_time := found["pv"].time) else {}
    chosen |= {role: found[role].name for role in ("output", "pv")}
    if (output_time := found["output"].time) and output_time != pv_time:
        notes.append(f"the output's time in {output_time.column}")
    notes += [f"quality in {one.quality}" for one in (found["output"], found["pv"]) if one.quality]
    notes = list(dict.fromkeys(notes))
    return Record(time, output, pv, setpoint if "setpoint" in found else None, gaps, chosen, notes, warnings)


def _decimal_marks(columns: list[Column], separator: str, options: Options) -> dict[int, str | None]:
    common = decimal_mark(chain.from_iterable(column.sample for column in columns))
    has_commas = any("," in "".join(column.sample) for column in columns if column.type == "number")
    if common is None and separator == ";" and has_commas:  # semicolons separate the cells as the comma is taken
        common = ","
    return {column.index: options.decimal or decimal_mark(column.sample) or common for column in columns}


def _tables(signals: Signals, period: float | None, notes: list[str], warnings: list[str]) -> list[Array]:
    """A table for each series of times: the signals that share their rows and their time column."""
    cells, tables, times = signals.cells, [], []
    waiting: dict[str, Signal] = dict(signals.found)
    while waiting:
        first = next(iter(waiting.values()))
        table = np.full((5, np.count_nonzero(first.rows)), np.nan)
        table[LINE] = cells.lines[first.rows]
        for row, role in zip((OUTPUT, PV, SETPOINT), SIGNALS, strict=True):
            if role in waiting and waiting[role].rows is first.rows and waiting[role].time == first.time:
                table[row] = waiting.pop(role).values[first.rows]
        if first.time:
            time = cells.times[first.time.column.index][first.rows]
            timed = np.asarray((np.abs(time) < 1e30).reshape(len(time), -1).all(axis=1))
            if not timed.any() and first is signals.found.get("setpoint"):
                continue
            _check_times(table, timed, first.time.column, warnings)
            table = table[:, timed]
            times.append(time[timed])
        tables.append(table)
    seconds = [np.arange(one.shape[1]) * period for one in tables] if period else signals.clock.seconds(times, notes)
    for table, series in zip(tables, seconds, strict=True):
        table[TIME] = series
    return tables


def _check_times(table: Array, timed: Mask, column: Column, warnings: list[str]) -> None:
    lost = table[LINE, ~timed & np.isfinite(table[OUTPUT:SETPOINT]).any(axis=0)]
    if len(lost) > max(0.1 * len(timed), 5) or not timed.any():
        where = f"at line {(lost if len(lost) else table[LINE])[0]:.0f} and in {np.count_nonzero(~timed) - 1} more rows"
        raise Unreadable(f"The time in {column} cannot be read {where}. Give another --time, or --period.")
    if len(lost):
        warnings.append(f"Rows with no readable time were left out: {len(lost)}, the first at line {lost[0]:.0f}.")


def _part(time: Array, clock: Counted | Stamped, options: Options) -> slice:
    bounds = []
    for flag, text, default in (("--from", options.start, -math.inf), ("--to", options.end, math.inf)):
        bounds.append(default if text is None else clock.moment(clean(text)))
        if math.isnan(bounds[-1]):
            raise Unreadable(f"{flag} {text}: give a number, or a time as the file writes it.")
    first, last = np.searchsorted(time, [bounds[0] - 1e-6, bounds[1] + 1e-6])
    if first >= last:
        raise Unreadable(f"--from and --to leave no rows. The record runs from {time[0]:.10g} s to {time[-1]:.10g} s.")
    return slice(first, last)
