"""A loop's recording from the station's own history."""

import math
import os
from pathlib import Path

import numpy as np

from steadyloop.config.loop import LoopConfig
from steadyloop.records.archive import Archive
from steadyloop.records.series import Series, without_breaks
from steadyloop.simulation.recording import Recording, Unplayable
from steadyloop.terms.signals import STATES

_MOST_ROWS = 1_500_000  # so that a Pi has the memory
_BLOCKS = 64  # that are read at once, which locks the file only for a moment
_BY_HAND = [STATES.index(state) for state in ("manual", "test", "hold", "safe", "track")]
_IN_AUTO = [STATES.index(state) for state in ("control", "guard")]


def stored_recording(
    state_dir: Path, name: str, loop: LoopConfig, start: float = -math.inf, end: float = math.inf
) -> Recording:
    """Raises Unplayable and StoreError."""
    archive = Archive(state_dir)
    if not os.path.exists(archive.path):
        raise Unplayable(f"There is no history in {state_dir}. Let the loop run or watch first, or give a record.")
    with archive.reading() as db:
        places = archive.find(db, name, start, end, 0)
    exact = places[places["tier"] == 0]
    stride = max(math.ceil((exact["end"] - exact["start"]).sum() / loop.period / _MOST_ROWS), 1)
    parts = [np.empty((5, 0))]
    for first in range(0, len(places), _BLOCKS):
        with archive.reading() as db:
            for place in places[first : first + _BLOCKS]:
                rows = without_breaks(archive.load(db, place["id"], place["start"]))
                each = Series(rows if place["tier"] else rows[::stride])
                parts.append(np.array([each.time, each.pv, each.output, each.setpoint, each.state]))
    table = np.concatenate(parts, axis=1)
    del parts
    order = np.argsort(table[0], kind="stable")
    time, pv, output, setpoint, state = table[:, order[(table[0, order] >= start) & (table[0, order] <= end)]]
    if not len(time):
        raise Unplayable("The history has nothing of this loop. Let it run or watch first.")
    # While the loop only watched, the PLC had the setpoint and the mode, and neither is known.
    auto = np.select([np.isin(state, _IN_AUTO), np.isin(state, _BY_HAND)], [1.0, 0.0], np.nan)
    known = np.isfinite(auto).mean() > 0.5
    exact_from = float(exact["start"].min()) if 0 < len(exact) < len(places) else None
    return Recording.cleaned(loop, time, pv, output, *((setpoint, auto) if known else ()), exact_from=exact_from)
