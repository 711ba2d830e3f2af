"""A file in; time, output, PV and setpoint out, with what was guessed on the way."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from steadyloop.trendfiles import Array, Mask
from steadyloop.trendfiles.clocks import Counted, Stamped, usual_step
from steadyloop.trendfiles.columns import SIGNALS
from steadyloop.trendfiles.gaps import find_gaps
from steadyloop.trendfiles.layout import Column, Row, find_layout
from steadyloop.trendfiles.names import listing
from steadyloop.trendfiles.numbers import clean, decimal_mark
from steadyloop.trendfiles.options import NoLoopColumn, Options, Progress, Unreadable
from steadyloop.trendfiles.order import AUTO, BAD, LINE, OUTPUT, PV, SETPOINT, TIME, close_up, merged
from steadyloop.trendfiles.rows import of_loop, open_rows, regular, unthinned
from steadyloop.trendfiles.signals import Signal, Signals

_HEAD = 600  # rows that decide the layout


@dataclass(frozen=True, eq=False)
class Record:
    time: Array  # s, never falling; each time at which any of the signals has a row
    output: Array  # NaN where there is no good number
    pv: Array
    setpoint: Array | None  # None where the file has none
    auto: Array | None  # 1 in auto and 0 in manual; None where the file does not say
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
    with open_rows(path, options, progress, notes) as (rows, separator):
        signals = _signals(rows, separator, options, notes, warnings)
    signals.drop_bad(warnings)
    chosen, remarks = _sources(signals.found)
    has_setpoint = "setpoint" in signals.found
    table = merged(_tables(signals, options.period, notes, warnings), notes)
    part = _part(table[TIME], signals.clock, options)
    close_up(table, signals.clock, notes, warnings)
    gaps = find_gaps(table)
    table[table == BAD] = np.nan
    for held in table[OUTPUT], table[SETPOINT], table[AUTO]:  # a historian writes them only when they change
        earlier = held[: part.start + 1][~np.isnan(held[: part.start + 1])]
        held[part.start] = earlier[-1] if len(earlier) else np.nan
    table = table[:, part]
    gaps = np.maximum(gaps[(gaps[:, 1] > table[TIME, 0]) & (gaps[:, 1] <= table[TIME, -1])], table[TIME, 0])
    if options.output_before is not None:
        table = np.insert(table, 0, np.nan, axis=1)
        table[[TIME, OUTPUT], 0] = table[TIME, 1] - usual_step(table[TIME, 1:]), options.output_before
    setpoint, auto = table[SETPOINT] if has_setpoint else None, None if np.isnan(table[AUTO]).all() else table[AUTO]
    notes = list(dict.fromkeys(notes + remarks))
    return Record(table[TIME], table[OUTPUT], table[PV], setpoint, auto, gaps, chosen, notes, warnings)


def _signals(rows: Iterator[Row], separator: str, options: Options, notes: list[str], warnings: list[str]) -> Signals:
    head = list(islice(rows, _HEAD))
    first, columns = find_layout(head, separator)
    rows = regular(chain(head[first:], rows), len(columns), separator)
    if loop := next((column for column in columns if column.name.casefold() == "loop"), None):
        rows = of_loop(rows, loop.index, options.loop, notes)
        for column in columns:
            if column.name == "thinned":
                rows = unthinned(rows, column.index, warnings)
    elif options.loop:
        raise NoLoopColumn(f"--loop needs a column called loop. {listing(columns)}")
    return Signals(rows, columns, _decimal_marks(columns, separator, options), options)


def _sources(found: dict[str, Signal]) -> tuple[dict[str, Column], list[str]]:
    """The column of each role, and notes on the other columns that were used."""
    output, pv = found["output"], found["pv"]
    chosen = {"time": pv.time.column} if pv.time else {}
    chosen |= {role: found[role].name for role in SIGNALS if role in found}
    notes = [f"the output's time in {output.time.column}"] if output.time and output.time != pv.time else []
    return chosen, notes + [f"quality in {one.quality}" for one in (output, pv) if one.quality]


def _decimal_marks(columns: list[Column], separator: str, options: Options) -> dict[int, str | None]:
    common = decimal_mark(chain.from_iterable(column.sample for column in columns))
    has_commas = any("," in "".join(column.sample) for column in columns if column.type == "number")
    if common is None and separator == ";" and has_commas:  # semicolons separate the cells as the comma is taken
        common = ","
    return {column.index: options.decimal or decimal_mark(column.sample) or common for column in columns}


def _tables(signals: Signals, period: float | None, notes: list[str], warnings: list[str]) -> list[Array]:
    """A table for each series of times: the signals that share their rows and their time column.

    It takes the arrays out of `signals` as it goes, so that a long record is not in memory twice.
    """
    found, cells = signals.found, signals.cells
    groups: list[tuple[list[str], Mask]] = []
    times: list[Array] = []
    for role, one in found.items():
        roles = [other for other in found if found[other].rows is one.rows and found[other].time == one.time]
        rows = one.rows
        if role != roles[0]:
            continue
        if one.time:
            rows = rows & (np.abs(cells.times[one.time.column.index]) < 1e30).all(axis=1)
            if role == "setpoint" and not rows.any():
                continue
            valued = [np.isfinite(found[other].values) for other in roles if other in ("output", "pv")]
            lost = cells.lines[one.rows & ~rows & np.any(valued, axis=0)]
            _check_times(lost, cells.lines[one.rows], rows[one.rows], one.time.column, warnings)
            times.append(cells.times[one.time.column.index][slice(None) if rows.all() else rows])
        groups.append((roles, rows))
    cells.times.clear()
    times = [np.arange(rows.sum()) * period for _, rows in groups] if period else signals.clock.seconds(times, notes)

    tables = []
    for roles, rows in groups:
        table = np.empty((AUTO + 1, np.count_nonzero(rows)))
        table[TIME], table[LINE] = times.pop(0), cells.lines[rows]
        for row, role in enumerate((*SIGNALS, "auto"), OUTPUT):
            table[row] = found.pop(role).values[rows] if role in roles else np.nan
        tables.append(table)
    return tables


def _check_times(
    lost: NDArray[np.intc], lines: NDArray[np.intc], timed: Mask, column: Column, warnings: list[str]
) -> None:
    """`lost` are those of the `lines` that have a value and no time."""
    if len(lost) > max(0.1 * len(timed), 5) or not timed.any():
        where = f"at line {(lost if len(lost) else lines)[0]:.0f} and in {np.count_nonzero(~timed) - 1} more rows"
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
