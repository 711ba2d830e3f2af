"""Any length of a loop's history in a bounded amount of memory."""

import math

from steadyloop.records.archive import Archive, Places
from steadyloop.records.series import Series, between, joined, without_breaks

MOST_ROWS = 1_000_000
_BLOCKS = 64  # that are read at once, which locks the file only for a moment


def sampled(archive: Archive, places: Places, start: float, end: float) -> Series:
    """The rows of these blocks. Where they are too many, every second or third one, and so on."""
    parts, share = [], max(MOST_ROWS // max(len(places), 1), 1)
    for first in range(0, len(places), _BLOCKS):
        with archive.reading() as db:
            for place in places[first : first + _BLOCKS]:
                rows = without_breaks(archive.load(db, place["id"], place["start"]))
                parts.append(between(rows[:: math.ceil(len(rows) / share) or 1], start, end))
    return Series(joined(parts))
