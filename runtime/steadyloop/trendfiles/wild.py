"""Values that a logger wrote when it had no reading, such as 0 or −9999."""

from itertools import pairwise

import numpy as np

from steadyloop.trendfiles import Array, Mask

NOT_A_READING = 1e30  # loggers write the largest float32 for a bad value


def wild(values: Array) -> Mask:
    """Where a signal jumps far outside its usual range: for one or two rows, or to one fixed value for a short time."""
    found = np.zeros(len(values), bool)
    given = np.abs(values) < NOT_A_READING
    if np.count_nonzero(given) < 15:
        return found
    values = values[given]
    low, high = np.quantile(values, [0.03, 0.97], method="nearest")
    moves = np.abs(np.diff(values))
    margin = 0.5 * (high - low) + 8 * np.quantile(moves, 0.8)
    far = (values < low - margin) | (values > high + margin)
    jumps = np.flatnonzero((moves > margin) & (far[1:] | far[:-1])) + 1
    # A signal with no noise that nearly always rests has no usual range. Its converter's last bit is not wild.
    for first, end in pairwise([0, *jumps.tolist(), len(values)] if margin else ()):
        part = slice(first, end)
        far[part] = far[part].all() and (end - first <= 2 or not np.ptp(values[part]))
    found[given] = far & (margin > 0)
    return found


def held(values: Array, good: Mask) -> Array:
    """Each bad value replaced by the good one before it, or at the start by the first. NaN if none is good."""
    return values[good][np.maximum(np.cumsum(good) - 1, 0)] if good.any() else np.full(len(values), np.nan)


def good_rows(pv: Array, *others: Array) -> list[Mask]:
    """For the PV and each other signal, the rows in which it has a true value."""
    lost = wild(pv)
    found = [(np.abs(pv) < NOT_A_READING) & ~lost]
    for values in others:
        # By hand, an output may well be set to 0 for a moment. One that moves in most rows is not in manual.
        busy = 2 * np.count_nonzero(np.abs(np.diff(values)) > 0) > len(values)
        suspect = (values <= 0) & (lost | (busy and wild(values)))
        seldom = 2 * np.count_nonzero(values <= 0) < len(values)
        found.append((np.abs(values) < NOT_A_READING) & ~(suspect & seldom))
    return found
