"""Rows put in the order of time, whatever the logger's clock did."""

import numpy as np

from steadyloop.identify.reading.clocks import usual_step
from steadyloop.identify.reading.options import Unreadable
from steadyloop.identify.reading.stamps import DAY
from steadyloop.identify.response import Array

_HOUR = 3600


def in_order(table: Array, notes: list[str], warnings: list[str]) -> Array:
    """`table` has the rows time, output, PV and line number, and is changed in place."""
    steps = np.diff(table[0])
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        table = table[:, ::-1]
        notes.append("newest row first")
    time, line = table[0], table[3]
    step = usual_step(time)
    if step == 0:
        raise Unreadable("Every row has the same time. Give another --time, or --period.")

    steps = np.diff(time)
    back = np.flatnonzero(steps < -20 * step)
    if len(back) < len(time) / 10:  # more than that, and the rows are sorted by something else
        for at in back:
            # The end of summer time, or a clock with no hours, no AM and PM, or no date.
            turn = next((turn for turn in (_HOUR, DAY / 2, DAY) if 0 <= steps[at] + turn <= 3 * step), None)
            if turn is None:
                raise Unreadable(
                    f"The time jumps back by {-steps[at]:.6g} s at line {line[at + 1]:.0f}. "
                    "If the file holds several runs, save one of them alone."
                )
            time[at + 1 :] += turn
            notes.append(f"the clock turned back by {turn / _HOUR:g} h at line {line[at + 1]:.0f}")
    if (np.diff(time) < 0).any():
        table = table[:, np.argsort(time, kind="stable")]
        notes.append("rows sorted by time")

    steps = np.diff(table[0])
    at = steps.argmax()
    if steps[at] > 50 * step and steps[at] > 10 * np.sort(steps)[-min(5, len(steps))]:
        summer = " If summer time began there, use UTC." if abs(steps[at] - _HOUR) <= 3 * step else ""
        warnings.append(
            f"Nothing was recorded for {steps[at]:.6g} s before line {table[3, at + 1]:.0f}. "
            f"The fit assumes that the output stayed put.{summer}"
        )
    return _untied(table, step, notes)


def _untied(table: Array, step: float, notes: list[str]) -> Array:
    """Drop rows that were written twice, and spread those under one stamp of a clock that is coarser than the log."""
    tied = np.diff(table[0]) == 0
    before, after = table[1:3, :-1], table[1:3, 1:]
    if ((before == after) | (np.isnan(before) & np.isnan(after)))[:, tied].all():
        return table[:, np.append(True, ~tied)]
    if np.mean(tied & ~np.isnan(before[1]) & ~np.isnan(after[1])) < 0.2:
        return table
    stamps, starts, counts = np.unique(table[0], return_index=True, return_counts=True)
    places = counts.copy()
    places[[0, -1]] = np.maximum(counts[[0, -1]], np.median(counts))  # the first and last stamp are cut short
    starts[0] -= places[0] - counts[0]
    spacing = np.minimum(np.append(np.diff(stamps), step), step) / places
    table[0] += (np.arange(table.shape[1]) - np.repeat(starts, counts)) * np.repeat(spacing, counts)
    notes.append("rows with the same time spread evenly")
    return table
