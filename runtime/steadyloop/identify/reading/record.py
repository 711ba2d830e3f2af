"""A file in; time, output and PV out, with what was guessed on the way."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np

from steadyloop.identify.reading.clocks import Counted, Stamped
from steadyloop.identify.reading.columns import Roles, assign, swapped
from steadyloop.identify.reading.layout import Column, Row, find_layout
from steadyloop.identify.reading.numbers import clean, decimal_mark, is_number, numbers
from steadyloop.identify.reading.options import Options, Progress, Unreadable
from steadyloop.identify.reading.order import in_order
from steadyloop.identify.reading.text import text_rows
from steadyloop.identify.response import Array

MOST_BYTES = 200_000_000
_HEAD = 600  # rows that decide the layout
_BATCH = 300  # rows; more of them alive at once only feed the garbage collector


@dataclass(frozen=True, eq=False)
class Record:
    time: Array  # s, never falling
    output: Array  # NaN where there is no number
    pv: Array
    setpoint: Array | None  # None where the file has none
    columns: dict[str, Column]  # by role
    notes: list[str]  # how the file was read
    warnings: list[str]

    def __str__(self) -> str:
        return "; ".join([", ".join(f"{role} in {column}" for role, column in self.columns.items()), *self.notes])


def read_record(path: Path, options: Options, progress: Progress = lambda share: None) -> Record:
    notes: list[str] = []
    warnings: list[str] = []
    rows, separator = _open(path, options, progress, notes)
    head = list(islice(rows, _HEAD))
    first, columns = find_layout(head, separator)
    roles = assign(columns, options)

    # Where semicolons separate the cells, it is because the comma is taken.
    common = decimal_mark(chain.from_iterable(column.sample for column in columns))
    if (
        common is None
        and separator == ";"
        and any("," in "".join(one.sample) for one in columns if one.type == "number")
    ):
        common = ","
    marks = {one.index: options.decimal or decimal_mark(one.sample) or common for one in columns}
    if roles.time and roles.time[0].type != "number":
        clock: Counted | Stamped = Stamped(options)
    else:
        clock = (
            Counted(roles.time[0], marks[roles.time[0].index], options) if roles.time else Counted(None, ".", options)
        )

    rows = _regular(chain(head[first:], rows), len(columns), separator)
    if roles.loop:
        rows = _of_loop(rows, roles.loop.index, options.loop, notes)
        for column in columns:
            if column.name == "thinned":
                rows = _unthinned(rows, column.index, warnings)
    table = _table(rows, roles, marks, clock, options.period, notes, warnings)
    output, pv = roles.output, roles.pv
    if swapped(roles, table[1], table[2]):
        table, output, pv = table[[0, 2, 1, 3, 4]], pv, output
    table = _part(in_order(table, notes, warnings), clock, options)
    chosen = ({"time": roles.time[-1]} if roles.time else {}) | {"output": output, "pv": pv}
    return Record(table[0], table[1], table[2], table[4] if roles.setpoint else None, chosen, notes, warnings)


def _open(path: Path, options: Options, progress: Progress, notes: list[str]) -> tuple[Iterator[Row], str]:
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1) if path.stat().st_size <= MOST_BYTES else None
    except OSError as error:
        raise Unreadable(f"The file cannot be read: {error.strerror}.") from None
    if data is None or len(data) > MOST_BYTES:
        raise Unreadable(f"The file is larger than {MOST_BYTES // 10**6} MB. Export only the test.")
    if not data:
        raise Unreadable("The file is empty.")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise Unreadable("This is an old or password-protected workbook. Save it as xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        from steadyloop.identify.reading.workbook import workbook_rows

        return workbook_rows(data, options.sheet, progress, notes), ""
    return text_rows(data, options.encoding, progress)


def _regular(rows: Iterator[Row], width: int, separator: str) -> Iterator[Row]:
    """Rows of at least `width` cells, without blank lines and comments."""
    for row in rows:
        line, cells = row
        if len(cells) == width and cells[0] >= "0":  # nearly every row; a comment's marks sort below the digits
            yield row
            continue
        if not any(cells) or (cells[0].startswith(("#", "//")) and not cells[0].startswith(("#N/A", "#VALUE"))):
            continue
        if len(cells) != width:
            if separator == " ":
                cells = cells[:1]  # nothing shows which cell is missing
            elif separator == "," and any(is_number(clean(cell)) for cell in cells[width:]):
                raise Unreadable(f"Line {line} has more numbers than the {width} columns before it.")
            cells = cells + [""] * (width - len(cells))
        yield line, cells


def _of_loop(rows: Iterator[Row], index: int, wanted: str | None, notes: list[str]) -> Iterator[Row]:
    names: dict[str, str] = {}
    chosen = wanted and clean(wanted)
    for row in rows:
        cell = row[1][index]
        if cell not in names:
            names[cell] = clean(cell)
            chosen = chosen or names[cell]
        if names[cell] == chosen:
            yield row
    found = sorted({name for name in names.values() if name and (name == chosen or name != "loop")})  # not a header
    if not found and not wanted:
        return
    if chosen not in found or (not wanted and len(found) > 1):
        problem = f"There is no loop {wanted!r}" if wanted else "The file holds several loops"
        raise Unreadable(f"{problem}. Give --loop one of: {', '.join(map(repr, found[:30]))}.")
    notes.append(f"loop {chosen!r}")


def _unthinned(rows: Iterator[Row], index: int, warnings: list[str]) -> Iterator[Row]:
    """Our own history keeps only the extremes of old scans, which are no samples."""
    thinned = 0
    for row in rows:
        if row[1][index].strip():
            thinned += 1
        else:
            yield row
    if thinned:
        warnings.append(f"Rows of thinned history were left out: {thinned}.")


def _table(
    rows: Iterator[Row],
    roles: Roles,
    marks: dict[int, str | None],
    clock: Counted | Stamped,
    period: float | None,
    notes: list[str],
    warnings: list[str],
) -> Array:
    """Time, output, PV and line number, for each row that is a sample."""
    parts, times = [], []
    wanted = [column.index for column in (roles.output, roles.pv, roles.setpoint or roles.pv, *roles.time)]
    while batch := list(islice(rows, _BATCH)):
        if period:  # with no time to tell them by, a repeated header or a remark would count as a sample
            batch = [row for row in batch if _is_sample(row[1], roles.pv)]
        lines, cells = [row[0] for row in batch], [row[1] for row in batch]
        output, pv, setpoint, *stamps = ([row[at] for row in cells] for at in wanted)
        values = [numbers(one, marks[at]) for one, at in zip((output, pv, setpoint), wanted, strict=False)]
        parts.append(np.array([*values[:2], lines, values[2]]))
        if stamps:
            times.append(clock.parse(stamps[0] if len(stamps) == 1 else list(map(" ".join, zip(*stamps, strict=True)))))
    if not parts:
        raise Unreadable(" ".join(["There are no rows of data.", *warnings]))
    table = np.hstack(parts)
    if period:
        return np.vstack((np.arange(table.shape[1]) * period, table))
    time = np.concatenate(times)
    timed = (np.abs(time) < 1e30).reshape(len(time), -1).all(axis=1)
    lost = table[2, ~timed & ~np.isnan(table[1])]
    if len(lost) > max(0.1 * len(time), 5) or not timed.any():
        where = f"at line {(lost if len(lost) else table[2])[0]:.0f} and in {np.count_nonzero(~timed) - 1} more rows"
        raise Unreadable(f"The time in {roles.time[-1]} cannot be read {where}. Give another --time, or --period.")
    if len(lost):
        warnings.append(f"Rows with no readable time were left out: {len(lost)}, the first at line {lost[0]:.0f}.")
    return np.vstack((clock.seconds(time[timed], notes), table[:, timed]))


def _is_sample(cells: list[str], pv: Column) -> bool:
    return cells[pv.index].strip() not in pv.labels and (any(cells[1:]) or is_number(clean(cells[0])))


def _part(table: Array, clock: Counted | Stamped, options: Options) -> Array:
    time, bounds = table[0], []
    for flag, text, default in (("--from", options.start, -math.inf), ("--to", options.end, math.inf)):
        bounds.append(default if text is None else clock.moment(clean(text)))
        if math.isnan(bounds[-1]):
            raise Unreadable(f"{flag} {text}: give a number, or a time as the file writes it.")
    first, last = np.searchsorted(time, [bounds[0] - 1e-6, bounds[1] + 1e-6])
    if first >= last:
        raise Unreadable(f"--from and --to leave no rows. The record runs from {time[0]:.10g} s to {time[-1]:.10g} s.")
    if np.isnan(table[1, first]):  # a historian writes the output only when it changes
        earlier = table[1, :first][~np.isnan(table[1, :first])]
        table[1, first] = earlier[-1] if len(earlier) else np.nan
    return table[:, first:last]
