import asyncio
import csv
import logging
import math
import os
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pytest

from steadyloop.records import archive, database, recorder
from steadyloop.records.archive import Archive
from steadyloop.records.entries import Search
from steadyloop.records.series import joined
from steadyloop.station.requests import Reason, Refusal
from tests.records.bench import T0, recording, sample
from tests.support import ROOT

EVER = (-math.inf, math.inf)


@pytest.fixture(autouse=True)
def _no_syncing(monkeypatch):
    """Thousands of batches would otherwise wait for the disk."""
    connect = database.Database._connect

    def quick(self, uri):
        db = connect(self, uri)
        with suppress(sqlite3.DatabaseError):  # a damaged file is for the code under test to find
            db.execute("PRAGMA synchronous = OFF")
        return db

    monkeypatch.setattr(database.Database, "_connect", quick)


async def feed(station, records, values, start=T0, period=0.1, batch=100):
    for first in range(0, len(values), batch):
        part = enumerate(values[first : first + batch], first)
        station.take_samples([sample(start + index * period, pv) for index, pv in part])
        await records.history.flush()


async def exported(records, loops=None, start=-math.inf, end=math.inf):
    text = "".join([chunk async for chunk in records.history.export(loops, start, end)])
    return list(csv.DictReader(text.splitlines()))


def noise(count):
    return (50 + np.random.default_rng(1).normal(size=count)).tolist()


async def test_each_sample_is_seen_once_on_the_disk_or_off_it(tmp_path):
    values = noise(3050)
    async with recording(tmp_path) as (station, records):
        await feed(station, records, values[:3000])
        station.take_samples([sample(T0 + index / 10, values[index]) for index in range(3000, 3050)])
        during, _, after = await asyncio.gather(
            records.history.raw("level", *EVER), records.history.flush(), records.history.raw("level", *EVER)
        )
        assert during.pv.tolist() == after.pv.tolist() == values
        assert (await records.history.raw("level", T0 + 1, T0 + 2)).pv.tolist() == values[10:21]
        assert (await records.history.raw("level", *EVER, 150, True)).pv.tolist() == values[:-151:-1]
        station.take_samples([sample(T0 + 305, 1.0)])
    async with recording(tmp_path) as (_, records):
        assert [float(row["pv"]) for row in await exported(records)] == [*values, 1.0]


async def test_a_trend_shows_one_scans_peak_and_gap_at_every_zoom(tmp_path):
    values = noise(20_000)
    values[5003], values[9001], values[15_007] = 99.0, None, 1.0
    async with recording(tmp_path, loop={"period": 1}) as (station, records):
        await feed(station, records, values, period=1, batch=100)
        for points in (4, 50, 500, 5000):
            trend = await records.history.trend("level", T0 + 1, T0 + 20_000, points)
            assert 0.7 * points <= len(trend) <= points + 6
            assert trend.time[np.nanargmax(trend.pv)] == T0 + 5003 and np.nanmax(trend.pv) == 99
            assert trend.time[np.nanargmin(trend.pv)] == T0 + 15_007
            assert trend.time[np.isnan(trend.pv)].tolist() == [T0 + 9001]
        assert (await records.history.trend("level", T0 + 1, T0 + 60)).pv.tolist() == values[1:61]


async def test_the_line_is_broken_where_nothing_ran(tmp_path):
    for start in (T0, T0 + 100):
        async with recording(tmp_path) as (station, records):
            await feed(station, records, [1.0, 2.0], start)
            await feed(station, records, [3.0], start + 50)
            trend = await records.history.trend("level", T0, T0 + 200)
    assert trend.as_json()["pv"] == [1, 2, None, 3, None, 1, 2, None, 3]


async def test_the_cap_thins_and_then_drops_the_oldest(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "WIDTHS", (0, 0.2, 0.4, 0.8))  # so that even the last tier fills quickly
    values, file, sizes = noise(250_000), tmp_path / "state/history.db", []
    values[200_003] = 99.0
    async with recording(tmp_path, history={"max_size": 1}) as (station, records):
        for first in range(0, len(values), 500):
            await feed(station, records, values[first : first + 500], T0 + first / 10, batch=500)
            sizes.append(file.stat().st_size)
        assert not records.problems
        rows = await exported(records)
    assert 0.7e6 < max(sizes) <= 0.9e6
    times = [row["time"] for row in rows]
    assert times == sorted(set(times)) and times[0] > "2027-01-15T09"
    assert np.diff(np.array([time[:-1] for time in times], "datetime64[ms]")).max() < np.timedelta64(1600, "ms")
    widths = [float(row["thinned"] or 0) for row in rows]
    assert widths == sorted(widths, reverse=True) and len(set(widths)) >= 3
    assert [float(row["pv"]) for row in rows[-10_000:]] == values[-10_000:]
    assert [bool(row["thinned"]) for row in rows if row["pv"] == "99"] == [True]


async def test_an_export_has_no_hole_where_rows_are_thinned_while_it_runs(tmp_path):
    values = noise(180_000)
    async with recording(tmp_path, history={"max_size": 1}) as (station, records):
        await feed(station, records, values[:140_000], batch=2000)
        before, pieces = await exported(records), records.history.export(None, *EVER)
        text = await anext(pieces)
        await feed(station, records, values[140_000:], T0 + 14_000, batch=2000)
        rows = list(csv.DictReader("".join([text, *[piece async for piece in pieces]]).splitlines()))
    assert len(rows) < len(before) and (rows[0], rows[-1]) == (before[0], before[-1])
    steps = np.diff(np.array([row["time"][:-1] for row in rows], "datetime64[ms]")) / np.timedelta64(1, "s")
    assert all(0 < step <= 2 * float(row["thinned"] or 0.1) for step, row in zip(steps, rows, strict=False))


async def test_a_lowered_cap_shrinks_the_file(tmp_path):
    values, file = noise(200_000), tmp_path / "state/history.db"
    async with recording(tmp_path) as (station, records):
        await feed(station, records, values, batch=2000)
    assert file.stat().st_size > 1.3e6
    async with recording(tmp_path, history={"max_size": 1}) as (_, records):
        assert (await records.history.raw("level", *EVER, 1, True)).pv.tolist() == values[-1:]
        assert np.nanmax((await records.history.trend("level", T0, T0 + 2e4)).pv) == pytest.approx(max(values))
    assert file.stat().st_size <= 0.9e6


@pytest.mark.parametrize("step", [-15.05, -1e9, 1e9])
async def test_a_step_of_the_clock_loses_nothing(tmp_path, step):
    values = noise(4000)
    times = [T0 + index / 10 + step * (index >= 2050) for index in range(4000)]
    async with recording(tmp_path) as (station, records):
        for first in range(0, 4000, 100):
            station.take_samples([sample(times[index], values[index]) for index in range(first, first + 100)])
            await records.history.flush()
        assert [float(row["pv"]) for row in await exported(records)] == values
        seen, start = [], -math.inf
        while len(page := await records.history.raw("level", start, math.inf, 170)):
            seen, start = seen + page.pv.tolist(), page.time[-1] + 1e-6
        assert seen == [pv for _, pv in sorted(zip(times, values, strict=True))]
        trend = await records.history.trend("level", min(times), max(times) + 1, 100)
        assert np.nanmax(trend.pv) == pytest.approx(max(values)) and (np.diff(trend.time) >= 0).all()


@pytest.mark.parametrize("pragma", ["query_only = ON", "max_page_count = 1"], ids=["read-only", "full"])
async def test_a_failing_disk_is_told_once_and_memory_is_bounded(tmp_path, monkeypatch, caplog, pragma):
    caplog.set_level(logging.INFO)
    monkeypatch.setattr(recorder, "MAX_WAITING", 5)
    values, insert = noise(24_000), Archive._insert

    def failing(self, db, *arguments):
        db.execute(f"PRAGMA {pragma}")
        return insert(self, db, *arguments)

    async with recording(tmp_path) as (station, records):
        await feed(station, records, values[:2000], batch=2000)
        with monkeypatch.context() as disk:
            disk.setattr(Archive, "_insert", failing)
            await feed(station, records, values[2000:], T0 + 200, batch=2000)
            assert "history.db" in records.problems[0]
            assert b'steadyloop_storage_failing{file="history"} 1' in await records.metrics()
            assert (await records.history.raw("level", T0 + 200, math.inf)).pv.tolist() == values[-10_000:]
        await records.history.flush()
        assert not records.problems
    assert [record.levelname for record in caplog.records] == ["ERROR", "INFO"]
    async with recording(tmp_path) as (_, records):
        assert [float(row["pv"]) for row in await exported(records)] == values[:2000] + values[-10_000:]
        assert np.isnan((await records.history.trend("level", T0 + 1, T0 + 2400)).pv).sum() == 1


async def test_a_folder_that_cannot_be_made_stops_nothing(tmp_path):
    (tmp_path / "state").write_text("in the way")
    async with recording(tmp_path) as (station, records):
        await feed(station, records, [1.0, 2.0])
        assert len(records.problems) == 2
        assert (await records.history.raw("level", *EVER)).pv.tolist() == [1, 2]
        (tmp_path / "state").unlink()
    async with recording(tmp_path) as (_, records):
        assert (await records.history.raw("level", *EVER)).pv.tolist() == [1, 2]


@pytest.mark.parametrize("name", ["history.db", "audit.db"])
async def test_a_newer_file_is_left_alone(tmp_path, name):
    file = tmp_path / "state" / name
    file.parent.mkdir()
    with closing(sqlite3.connect(file)) as db:
        db.execute("PRAGMA user_version = 3")
    before = file.read_bytes()
    async with recording(tmp_path) as (station, records):
        await feed(station, records, [None])
        assert "from a newer steadyloop" in records.problems[0]
        assert await records.audit.marks("level", T0, T0 + 1) == []
        assert (await records.history.trend("level", T0, T0 + 1)).output.tolist() == [40]
    assert file.read_bytes() == before


@pytest.mark.parametrize("name", ["history.db", "audit.db"])
@pytest.mark.parametrize("damage", [lambda data: b"garbage" * 999, lambda data: data[:9000]], ids=["garbage", "cut"])
async def test_a_damaged_file_is_set_aside(tmp_path, caplog, name, damage):
    async with recording(tmp_path) as (station, records):
        await feed(station, records, [None])
    file = tmp_path / "state" / name
    damaged = damage(file.read_bytes())
    file.write_bytes(damaged)
    async with recording(tmp_path) as (station, records):
        await feed(station, records, [2.0], T0 + 1)
        assert (await records.history.raw("level", *EVER)).pv[-1] == 2 and not records.problems
    assert [aside.read_bytes() for aside in file.parent.glob(f"{name}.damaged-*")] == [damaged]
    assert "set aside" in caplog.text


async def test_a_damaged_block_is_a_gap(tmp_path):
    async with recording(tmp_path) as (station, records):
        await feed(station, records, [1.0, 2.0, 3.0], batch=1)
        with closing(sqlite3.connect(tmp_path / "state/history.db")) as db, db:
            db.execute("UPDATE blocks SET data = x'00' WHERE id = (SELECT id FROM blocks LIMIT 1 OFFSET 1)")
        assert (await records.history.trend("level", T0, T0 + 1)).as_json()["pv"] == [1, None, 3]


WRITER = """
import sys
from pathlib import Path
import numpy as np
from steadyloop.records.archive import Archive
from steadyloop.records.series import pack

archive = Archive(Path(sys.argv[1]), 200)
for batch in range(10**6):
    archive.append({"level": pack(np.tile(np.arange(100.0)[:, None] + 100 * batch, 8))})
    print(batch, flush=True)
"""


def test_a_kill_loses_at_most_the_batch_being_written(tmp_path):
    with subprocess.Popen([sys.executable, "-c", WRITER, tmp_path], stdout=subprocess.PIPE, cwd=ROOT) as writer:
        try:
            while int(writer.stdout.readline()) < 30 or not (tmp_path / "history.db-journal").exists():
                pass
        finally:
            writer.kill()
        written = 1 + int([30, *writer.stdout.read().split()][-1])
    file = Archive(tmp_path)
    rows = joined(file.read(file.find("level", *EVER)))
    assert len(rows) >= 100 * written and rows[:, 2].tolist() == list(range(len(rows)))


async def test_with_the_history_off_only_the_last_minute_is_kept_and_in_memory(tmp_path):
    values = noise(2000)
    async with recording(tmp_path, history=False) as (station, records):
        await feed(station, records, values)
        assert not records.history.enabled
        assert (await records.history.raw("level", *EVER)).pv.tolist() == values[-600:]
    assert os.listdir(tmp_path / "state") == ["audit.db"]


async def test_queries_past_their_bounds_are_refused(tmp_path):
    async with recording(tmp_path) as (_, records):
        history = records.history
        for query, reason in [
            (history.trend("flow", 0, 1), Reason.UNKNOWN),
            (history.trend("level", 1, 0), Reason.OUT_OF_RANGE),
            (history.trend("level", math.nan, 1), Reason.OUT_OF_RANGE),
            (history.trend("level", *EVER), Reason.OUT_OF_RANGE),
            (history.trend("level", 0, 1, 5001), Reason.OUT_OF_RANGE),
            (history.raw("level", 0, 1, 10_001), Reason.OUT_OF_RANGE),
            (anext(history.export(["flow"], 0, 1)), Reason.UNKNOWN),
        ]:
            with pytest.raises(Refusal) as refusal:
                await query
            assert refusal.value.reason == reason
        answers = await asyncio.gather(*(history.trend("level", 0, 0) for _ in range(20)), return_exceptions=True)
        assert sum(isinstance(answer, Refusal) for answer in answers) == 20 - database.MAX_QUERIES
        exports = [history.export(None, *EVER) for _ in range(5)]
        answers = await asyncio.gather(*map(anext, exports), return_exceptions=True)
        assert sum(isinstance(answer, Refusal) for answer in answers) == 1
        for export in exports:
            await export.aclose()
        assert await exported(records) == []


async def test_files_of_format_1_still_open(tmp_path):
    (tmp_path / "state").mkdir()
    for name in ("history", "audit"):
        with closing(sqlite3.connect(tmp_path / f"state/{name}.db")) as db:
            db.executescript((Path(__file__).parent / f"format1/{name}.sql").read_text())
    async with recording(tmp_path) as (station, records):
        await feed(station, records, [7.0], T0 + 30)
        expected = [None if index == 9 else index + 0.1 for index in range(26)]
        assert (await records.history.raw("level", *EVER)).as_json()["pv"] == [*expected, 7]
        assert (await records.history.raw("level", *EVER)).as_json()["state"] == [*[None] * 26, 0]
        coarse = await records.history.trend("level", T0, T0 + 19.5, 6)
        assert np.nanmax(coarse.pv) == np.float32(19.1)
        assert [(alarm.name, alarm.state) for alarm in records.alarms.of("level")] == [("bad_pv", "raised")]
        entry = (await records.audit.query(Search(kinds=["change"])))[0]
        assert entry == (T0, "change", "level", "operator1", "web", "setpoint", "50", "52", "", 1)


async def test_a_gap_is_broken_where_it_begins_and_a_removed_loop_keeps_its_past(tmp_path):
    for start in (T0, T0 + 25):
        async with recording(tmp_path) as (station, records):
            station.take_samples([sample(start + scan / 10) for scan in range(10)])
    async with recording(tmp_path, names=("flow",)) as (station, records):
        trend = await records.history.trend("level", T0 - 1, T0 + 30)
        assert np.isnan(trend.state[np.searchsorted(trend.time, T0 + 1) - 1])
        assert "".join([text async for text in records.history.export(["level"], T0, T0 + 30)]).count("level") == 20
        with pytest.raises(Refusal, match="no such loop"):
            await records.history.trend("never", T0, T0 + 30)
