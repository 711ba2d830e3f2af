"""A loop's recording from the station's own history."""

import math
import os
from pathlib import Path

import numpy as np

from steadyloop.config.loop import LoopConfig
from steadyloop.records.archive import Archive
from steadyloop.simulation.recording import Recording, Unplayable
from steadyloop.terms.signals import STATES

_BY_HAND = [STATES.index(state) for state in ("manual", "test", "hold", "safe", "track")]
_IN_AUTO = [STATES.index(state) for state in ("control", "guard")]


def stored_recording(
    state_dir: Path, name: str, loop: LoopConfig, start: float = -math.inf, end: float = math.inf
) -> Recording:
    """Raises Unplayable and StoreError."""
    archive = Archive(state_dir)
    if not os.path.exists(archive.path):
        raise Unplayable(f"There is no history in {state_dir}. Let the loop run or watch first, or give a record.")
    places = archive.find(name, start, end)
    series = archive.sampled(places, start, end)
    if not len(series):
        raise Unplayable("The history has nothing of this loop. Let it run or watch first.")
    # While the loop only watched, the PLC had the mode, and the setpoint unless that was read from it.
    own = np.isin(series.state, _IN_AUTO + _BY_HAND)
    known = own | bool(loop.remote_setpoint)
    setpoint = np.where(known, series.setpoint, np.nan) if known.mean() > 0.5 else None
    auto = np.where(np.isin(series.state, _BY_HAND), 0.0, 1.0) if own.mean() > 0.5 else None
    exact = places["start"][places["tier"] == 0]
    exact_from = float(exact.min()) if 0 < len(exact) < len(places) else -math.inf
    return Recording(series.time, series.pv, series.output, setpoint, auto, exact_from=exact_from).cleaned(loop)
