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
    written, read = np.isfinite(table[OUTPUT]), np.isfinite(table[PV])
    if np.count_nonzero(written) < 2 or np.count_nonzero(read) < 2:
        return np.empty((0, 2))
    interval = usual_step(table[TIME, read])
    steps, moved = np.diff(table[TIME, written]), np.diff(table[OUTPUT, written]) != 0
    repeats, late = steps[~moved & (steps > 0)], np.flatnonzero(moved & (steps > 1.5 * interval))
    polled = steps[late] >= (0.8 * np.median(repeats) if len(repeats) > 1 else np.inf)
    rows = np.flatnonzero(written)[np.column_stack((late, late + 1))]
    gaps: Array = table[TIME, rows]

    # The PV's samples up to each end of a gap, and what the PV did meanwhile.
    pv_time = table[TIME, read]
    seen = np.searchsorted(pv_time, gaps + interval / 2)
    latest = np.maximum(seen - 1, 0)
    pv_moved = np.diff(table[PV, read][latest])[:, 0] != 0
    all_silent = (np.diff(seen)[:, 0] == 1) & (pv_time[latest[:, 1]] > gaps[:, 1] - interval / 2)
    # Where a row is written whenever any tag changes, a row with the same PV is there because of the move.
    if read[written].all() and (moved | (np.diff(table[PV, written]) != 0)).all():
        polled &= pv_moved
    lost = np.diff(np.searchsorted(np.flatnonzero(table[OUTPUT] == BAD), rows))[:, 0] > 0
    return np.compress(lost | polled | (all_silent & pv_moved), gaps, axis=0)
