"""The history and the audit trail as CSV, for the page and the command line alike."""

import csv
import io
from collections.abc import Iterator

import numpy as np

from steadyloop.records.archive import WIDTHS, Archive, Places
from steadyloop.records.entries import Entry
from steadyloop.records.series import Series, between, without_breaks
from steadyloop.station.rows import Rows
from steadyloop.terms.signals import MODES, STATES
from steadyloop.terms.wording import cell

HEADER = "time,loop,setpoint,pv,output,mode,high,low,thinned,state\n"
AUDIT_HEADER = ",".join(Entry._fields[:-1]) + "\n"


def timestamps(times: Rows | list[float]) -> list[str]:
    """ISO 8601, in UTC."""
    microseconds = np.rint(np.asarray(times) * 1e6).astype(np.int64).astype("datetime64[us]")
    texts: list[str] = np.datetime_as_string(microseconds, timezone="UTC").tolist()
    return texts


def audit_text(entries: list[Entry]) -> str:
    result, times = io.StringIO(), timestamps([entry.time for entry in entries])
    rows = ((when, *map(cell, entry[1:-1])) for when, entry in zip(times, entries, strict=True))
    csv.writer(result, lineterminator="\n").writerows(rows)
    return result.getvalue()


def stored_text(archive: Archive, loop: str, start: float, end: float, places: Places) -> Iterator[str]:
    """The lines of each of these blocks."""
    for tier, rows in archive.read_with_tiers(places):
        yield text(loop, between(rows, start, end), WIDTHS[tier])


def text(loop: str, rows: Rows, width: float = 0.0) -> str:
    series = Series(without_breaks(rows))
    digits = "%.7g" if width else "%r"  # thinned values are stored in single precision

    def numbers(column: Rows) -> list[str]:
        return [digits % value if value == value else "" for value in column.tolist()]

    result = io.StringIO()
    csv.writer(result, lineterminator="\n").writerows(
        zip(
            timestamps(series.time),
            [cell(loop)] * len(series),
            *map(numbers, (series.setpoint, series.pv, series.output)),
            [MODES[int(mode)] for mode in series.mode.tolist()],
            *map(numbers, (series.high, series.low)),
            [f"{width:g}" if width else ""] * len(series),
            [STATES[int(state)] if state == state else "" for state in series.state.tolist()],
            strict=True,
        )
    )
    return result.getvalue()
