"""Diagnoses a station's loops from their stored history, with the models and gains that are in force."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from steadyloop.config.schema import Config
from steadyloop.health.diagnosis import Diagnosis, diagnose
from steadyloop.records.archive import Archive
from steadyloop.records.series import Series
from steadyloop.settings.settings import restore
from steadyloop.settings.store import Store, StoreError
from steadyloop.station.health.design import expected
from steadyloop.terms.signals import CLOSED_LOOP, MODES, STATES

_DAY = 86400.0


def diagnose_history(
    config: Config, names: Sequence[str], start: float, end: float, *, tank: bool
) -> Iterator[tuple[str, Diagnosis, str]]:
    """Each loop's name, its diagnosis, and the time covered. With no `start`, that is the last recorded day."""
    archive = Archive(config.state_dir)
    if not os.path.exists(archive.path):
        why = "the file turns the history off" if config.history is None else "no real run has recorded anything yet"
        raise StoreError(f"cannot find {archive.path}: {why}")
    settings = restore(config, Store(config.state_dir).load())
    for name in names:
        series = _read(archive, name, start, end)
        if not len(series):
            yield name, Diagnosis("Nothing was recorded in that time, so there is no verdict.", judged=False), ""
            continue
        known = expected(config.loops[name], settings[name]).known
        in_control = np.isin(series.state, [STATES.index(state) for state in CLOSED_LOOP])
        idle = np.where(np.isnan(series.state), series.mode == MODES.index("manual"), ~in_control)  # old rows have none
        # A loop that never left manual can still show a cycle that comes from outside.
        pv = series.pv if idle.all() else np.where(idle, np.nan, series.pv)
        known = replace(known, integrating=tank and known.model is None)
        found = diagnose(series.time, series.setpoint, pv, series.output, known)
        times = series.time if found.trend is None else found.trend.time
        first, last = (datetime.fromtimestamp(each).isoformat(" ", "seconds") for each in times[[0, -1]])
        yield name, found, f"History from {first} to {last}."


def _read(archive: Archive, name: str, start: float, end: float) -> Series:
    places = archive.find(name, start, end)
    if len(places) and start == -math.inf:
        start = min(places["end"][-1], end) - _DAY
        places = places[places["end"] >= start]
    return archive.sampled(places, start, end)
