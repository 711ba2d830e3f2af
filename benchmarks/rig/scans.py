"""One loop under load, scan by scan: when each was due, when it began, and when its requests reached the plant."""

import time
from dataclasses import dataclass

import numpy as np

from benchmarks.baselines import cyclictest
from benchmarks.rig.crowd import crowding
from benchmarks.rig.files import write_site
from benchmarks.rig.plant import Requests
from benchmarks.rig.programs import running, script, steadyloop
from benchmarks.rig.realtime import PRIORITY, core
from steadyloop.config.schema import Realtime
from steadyloop.process.awake import cores_awake


@dataclass
class Scans:
    """Times are in seconds."""

    period: float
    deadlines: np.ndarray
    lateness: np.ndarray
    requests: Requests

    def jitter(self, times):
        """How far each interval between two requests is from the period."""
        return abs(np.diff(times) - self.period)

    @property
    def read_to_write(self):
        reads, writes = self.requests.reads, self.requests.writes
        writes = writes[writes > reads[0]]
        return writes - reads[np.searchsorted(reads, writes) - 1]

    @property
    def share_in_time(self):
        """Of all periods, skipped ones too, those in which the plant got a read and then a write."""
        reads, writes = self.requests.reads, self.requests.writes
        starts = self.deadlines[0] + self.period * np.arange(round(np.ptp(self.deadlines) / self.period) - 1)
        read = np.append(reads, np.inf)[np.searchsorted(reads, starts)]
        written = np.append(writes, np.inf)[np.searchsorted(writes, read)]
        return float(np.mean(written < starts + self.period))


def of_steadyloop(folder, plant, period, seconds, *, realtime):
    path = write_site(folder / f"{period}", plant.port, period=period, realtime=realtime)
    trace = folder / "trace"
    return _watch(running("benchmarks.rig.traced", trace, "run", path), trace, plant, period, seconds, web=True)


def of_script(folder, plant, period, seconds, *, realtime):
    trace = folder / "trace"
    options = ["--trace", trace, *(["--realtime", PRIORITY, core()] if realtime else [])]
    return _watch(script(plant.port, *options, period=period), trace, plant, period, seconds, web=False)


def of_cyclictest(folder, plant, period, seconds, *, realtime):
    """Its lateness alone. It takes the scan's place beside an equally busy service, whose own loop is slow."""
    awake = cores_awake(Realtime(cpu=core(), keep_awake=realtime))  # as the scan's core is
    with awake, steadyloop(write_site(folder / "floor", plant.port)) as program, crowding(program):
        return cyclictest.lateness(period, seconds, realtime=realtime)


def _watch(launch, trace, plant, period, seconds, *, web):
    trace.unlink(missing_ok=True)
    with launch as program, crowding(program, web=web):
        plant.requests()
        time.sleep(0.05)  # handing its stamps over has held the plant up
        start = time.monotonic()
        time.sleep(seconds)
        end = time.monotonic()
        requests = plant.requests()
    deadlines, began = np.fromfile(trace).reshape(-1, 2).T
    watched = (deadlines >= start) & (deadlines < end)
    return Scans(period, deadlines[watched], (began - deadlines)[watched], requests)
