"""The moves of the output whose time a record does not show.

A logger that polls repeats an unchanged output, so a move after a long step happened somewhere in that step. One that
writes on change stamps the move itself, however long it was silent before.
"""

import numpy as np

from steadyloop.trendfiles import Array
from steadyloop.trendfiles.clocks import usual_step
from steadyloop.trendfiles.order import BAD, OUTPUT, PV, TIME


def find_gaps(table: Array) -> Array:
    """A row for each such move: when the old output was last seen, and when the new one was first seen."""
    at, read = np.flatnonzero(np.isfinite(table[OUTPUT])), np.flatnonzero(np.isfinite(table[PV]))
    if len(at) < 2 or len(read) < 2:
        return np.empty((0, 2))
    time, pv = table[TIME, at], table[PV, read]
    steps, moved = np.diff(time), np.diff(table[OUTPUT, at]) != 0
    interval = usual_step(table[TIME, read])

    # The PV's samples up to each row of the output, and what the PV did meanwhile.
    seen = np.searchsorted(table[TIME, read], time + interval / 2)
    latest = np.maximum(seen - 1, 0)
    pv_moved = np.diff(pv[latest]) != 0
    all_silent = (np.diff(seen) == 1) & (table[TIME, read][latest][1:] > time[1:] - interval / 2)

    repeats = steps[~moved & (steps > 0)]
    polled = steps >= 0.8 * np.median(repeats) if len(repeats) > 1 else np.zeros(len(steps), bool)
    # Where a row is written whenever any tag changes, a row with the same PV is there because of the move.
    if np.isin(at, read).all() and not (~moved & ~pv_moved).any():
        polled &= pv_moved
    lost = np.diff(np.cumsum(table[OUTPUT] == BAD)[at]) > 0
    unseen = moved & (steps > 1.5 * interval) & (lost | polled | (all_silent & pv_moved))
    return np.column_stack((time[:-1][unseen], time[1:][unseen]))
