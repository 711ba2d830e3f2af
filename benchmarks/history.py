"""What the records cost, and how quickly a week's trend opens, beside SQLite with a row for each sample.

    python benchmarks/history.py [--loops 500] [--seconds 300] [--days 7]

Time is virtual, and every figure is CPU time, so the waits for the disk are not in it.
"""

import argparse
import asyncio
import sqlite3
import tempfile
import time
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import yaml

from steadyloop.config.load import load_config
from steadyloop.control.law import Law
from steadyloop.scan.messages import Sample
from steadyloop.service.changes import Changes
from steadyloop.service.records import BATCH_TIME, Records
from steadyloop.service.station import Station
from steadyloop.state.settings import restore
from steadyloop.state.store import Store

START = 1.8e9
DAY = 86_400
LOOP = {
    "pv": {"range": [0, 100]},
    "output": {"range": [0, 100], "safe": "hold"},
    "model": {"kind": "integrating", "gain": -0.02, "dead_time": 0.3},
    "tuning": {"load_step": 10, "limits": {"deviation": 2, "output": 14, "output_rate": 2}},
    "alarms": {"high": 80, "low": 20, "deviation": 5},
}
RANDOM = np.random.default_rng(0)


def make_records(folder, loops, period, max_size=200):
    section = LOOP | {"period": period}
    document = {"version": 1, "loops": {f"l{n}": section for n in range(loops)}, "history": {"max_size": max_size}}
    path = folder / "plant.yaml"
    path.write_text(yaml.safe_dump(document))
    config = load_config(path).config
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
    totals[key] = totals.get(key, 0) + time.process_time() - began


async def cost(folder, loops, seconds):
    period, cpu, memory = 0.1, {}, []
    station, records = make_records(folder, loops, period)
    with closing(Baseline(folder / "baseline.db")) as baseline:
        for offset in np.arange(0, seconds, BATCH_TIME):
            batch = scans(station.loops, START + offset, round(BATCH_TIME / period), period)
            with timed(cpu, "listen"):
                for scan in batch:
                    station.take_samples(scan)
            with timed(cpu, "write"):
                await records.history.flush()
            with timed(cpu, "baseline"):
                baseline.write(batch)
            memory.append(psutil.Process().memory_info().rss / 1e6)
    with timed(cpu, "scrape"):
        await records.metrics()
    count, ours = loops * seconds / period, cpu["listen"] + cpu["write"]
    sizes = [(folder / name).stat().st_size / count for name in ("state/history.db", "baseline.db")]
    print(f"{loops} loops at 100 ms, for {seconds:g} s")
    print(f"  history, alarms and audit: {ours / count * 1e6:.2f} us a sample, {ours / seconds:.1%} of a core")
    print(f"    of which packing, thinning and writing: {cpu['write'] / count * 1e6:.2f} us")
    print(f"  baseline, history only: {cpu['baseline'] / count * 1e6:.2f} us (ratio {ours / cpu['baseline']:.2f})")
    print(f"  bytes a sample: {sizes[0]:.1f}, baseline {sizes[1]:.1f}")
    print(f"  growth of memory in the second half: {memory[-1] - memory[len(memory) // 2]:.1f} MB")
    print(f"  one scrape of the metrics: {cpu['scrape'] * 1e3:.0f} ms")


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
        print(f"Trends of one loop at 1 s, recorded for {days:g} days")
        for name, span in (("the last hour", 3600), ("the last day", DAY), ("all", days * DAY)):
            cpu = {}
            with timed(cpu, "ours"):
                points = len(await records.history.trend("l0", end - span, end))
            with timed(cpu, "baseline"):
                baseline.trend(end - span, end)
            ours, theirs = cpu["ours"] * 1e3, cpu["baseline"] * 1e3
            print(f"  {name}, {points} points: {ours:.1f} ms, baseline {theirs:.1f} ms (ratio {ours / theirs:.2f})")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--loops", type=int, default=500)
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--days", type=float, default=7)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        asyncio.run(cost(Path(first), arguments.loops, arguments.seconds))
        asyncio.run(trends(Path(second), arguments.days))


if __name__ == "__main__":
    main()
