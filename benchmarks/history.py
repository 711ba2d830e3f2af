"""What the records cost, and how quickly a week's trend opens, beside SQLite with a row for each sample.

Time is virtual, and every figure is CPU time, so the waits for the disk are not in it.
"""

import asyncio
import sqlite3
import time
from collections import defaultdict
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np

from benchmarks.figures import Figure
from benchmarks.rig.files import tank, write
from steadyloop.config.load import load_config
from steadyloop.control.law import Law
from steadyloop.records import BATCH_TIME, Records
from steadyloop.settings.settings import restore
from steadyloop.settings.store import Store
from steadyloop.station.changes import Changes
from steadyloop.station.station import Station
from steadyloop.terms.messages import Sample

START = 1.8e9
DAY = 86_400
RANDOM = np.random.default_rng(0)


def measure(folder, quick):
    yield from asyncio.run(cost(folder / "cost", loops=500, seconds=20 if quick else 100))
    yield from asyncio.run(trends(folder / "trends", days=1 if quick else 7))


def make_records(folder, loops, period):
    config = load_config(write(folder, {f"l{n}": tank(period) for n in range(loops)})).config
    settings = {name: replace(each, law=Law("ip", -5.5, -0.3)) for name, each in restore(config, {}).items()}
    station = Station(config, settings)
    return station, Records(station, Changes(station, Store(config.state_dir), lambda command: None))


def scans(names, start, count, period):
    """A noisy PV from a 16-bit input and a noisy output, which is the worst case for packing."""
    times = start + period * np.arange(count) + RANDOM.uniform(0, 5e-4, count)
    pvs = np.rint(RANDOM.normal(13824, 5, (count, len(names)))) * 100 / 27648
    return [
        [Sample(name, when, 50.0, pv, 5.5 * pv - 235 + when % 1e-3, "auto", "ok", False, (), None) for name, pv in row]
        for when, row in zip(times.tolist(), (zip(names, row, strict=True) for row in pvs.tolist()), strict=True)
    ]


class Baseline:
    """One indexed table, written in the same batches. It has no cap, no alarms and no thinning."""

    def __init__(self, path):
        self.db = sqlite3.connect(path)
        self.db.executescript(
            "CREATE TABLE samples (loop, time, setpoint, pv, output, mode); CREATE INDEX i ON samples (loop, time)"
        )

    def write(self, batch):
        with self.db:
            self.db.executemany("INSERT INTO samples VALUES (?,?,?,?,?,?)", (s[:6] for scan in batch for s in scan))

    def trend(self, start, end):
        query = (
            "SELECT min(time), min(pv), max(pv), min(output), max(output), min(setpoint), max(setpoint) FROM samples "
            "WHERE loop = 'l0' AND time BETWEEN ? AND ? GROUP BY CAST(time / ? AS INTEGER)"
        )
        return self.db.execute(query, (start, end, (end - start) / 500)).fetchall()

    def close(self):
        self.db.close()


@contextmanager
def timed(totals, key):
    began = time.process_time()
    yield
    totals[key].append(time.process_time() - began)


async def cost(folder, loops, seconds):
    period, cpu = 0.1, defaultdict(list)
    station, records = make_records(folder, loops, period)
    with closing(Baseline(folder / "baseline.db")) as baseline:
        for offset in np.arange(0, seconds, BATCH_TIME):
            batch = scans(station.loops, START + offset, round(BATCH_TIME / period), period)
            with timed(cpu, "ours"):
                for scan in batch:
                    station.take_samples(scan)
                await records.history.flush()
            with timed(cpu, "baseline"):
                baseline.write(batch)
    with timed(cpu, "scrape"):
        await records.metrics()
    ours, theirs = ([1e6 * each * period / (loops * BATCH_TIME) for each in cpu[key]] for key in ("ours", "baseline"))
    count = loops * seconds / period
    sizes = [[(folder / name).stat().st_size / count] for name in ("state/history.db", "baseline.db")]
    return [
        Figure("history, alarms and audit, for each sample", "µs", ours, "SQLite, history only", theirs),
        Figure("disk for each sample", "bytes", sizes[0], "SQLite", sizes[1]),
        Figure(f"a scrape of the metrics of {loops} loops", "ms", [1e3 * cpu["scrape"][0]]),
    ]


async def trends(folder, days):
    # Batches of a minute keep the filling short. A trend then reads a sixth of the blocks that it would in service.
    period, step, end = 1.0, 60, START + days * DAY
    station, records = make_records(folder, 1, period)
    with closing(Baseline(folder / "baseline.db")) as baseline:
        baseline.db.execute("PRAGMA synchronous = OFF")
        for start in np.arange(START, end, step):
            # The last hours are written as in service, since the finest tier has the most blocks to read.
            for first in np.arange(start, start + step, size := BATCH_TIME if end - start <= 3600 else step):
                batch = scans(station.loops, first, round(size / period), period)
                station.take_samples([scan[0] for scan in batch])
                await records.history.flush()
                baseline.write(batch)
        figures = []
        for name, span in (("an hour", 3600), (f"{24 * days} hours", days * DAY)):
            cpu = defaultdict(list)
            for _ in range(3):
                with timed(cpu, "ours"):
                    await records.history.trend("l0", end - span, end)
                with timed(cpu, "baseline"):
                    baseline.trend(end - span, end)
            ours, theirs = ([1e3 * each for each in times] for times in cpu.values())
            figures.append(Figure(f"a trend over {name} of a loop at 1 s", "ms", ours, "SQLite", theirs))
    return figures
