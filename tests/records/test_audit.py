import asyncio
import gc
import threading

import pytest

from steadyloop.records import audit, entries
from steadyloop.records.entries import Entries, Search
from steadyloop.settings.store import Store, StoreError
from steadyloop.station.requests import SCAN, Actor, Change
from tests.records.bench import OPERATOR, T0, VIEWER, make_station, recording, sample
from tests.support import until


async def test_a_change_reaches_the_disk_by_itself_and_is_seen_once(tmp_path):
    async with recording(tmp_path) as (station, records):
        station.record(Change(T0, OPERATOR, "level", "setpoint", "50", "52"))
        expected = [(T0, "change", "level", "operator1", "web", "setpoint", "50", "52", "", 1)]
        for _ in range(20):
            assert await records.audit.query() == expected
        assert await until(lambda: Entries(tmp_path / "state").select(Search())) == expected


async def test_queries_and_marks(tmp_path):
    async with recording(tmp_path, names=("level", "flow")) as (station, records):
        station.record(Change(T0 + 1, OPERATOR, "level", "mode", "auto", "manual"))
        station.record(Change(T0 + 2, OPERATOR, "level", "mode", "manual", "manual"))
        station.record(Change(T0 + 3, VIEWER, "level", "retune", refusal="no"))
        station.record(Change(T0 + 4, OPERATOR, "flow", "retune", "kp 1", "kp 2"))
        station.record(Change(T0 + 5, OPERATOR, "level", "retune", "kp 1", "kp 2"))
        station.record(Change(T0 + 6, SCAN, "level", "mode", "auto", "manual"))

        def times(found):
            return [entry.time - T0 for entry in found]

        for _ in ("in memory", "on the disk"):
            answers = await asyncio.gather(
                records.audit.query(Search("level", T0 + 2, T0 + 5)),
                records.audit.query(limit=2),
                records.audit.query(Search(kinds=["refusal", "routine"])),
                records.audit.marks("level", T0, T0 + 9),
            )
            assert list(map(times, answers)) == [[5, 3, 2], [6, 5], [3, 2], [1, 5, 6]]
            await records.audit.flush()


async def test_a_flood_of_refusals_neither_grows_the_file_nor_pushes_out_a_change(tmp_path, monkeypatch):
    monkeypatch.setitem(entries.KEPT, "refusal", 100)
    monkeypatch.setattr(audit, "MAX_WAITING", 50)
    actor, sizes = Actor("'); DROP TABLE entries;--\ud800" + "é" * 9999, "viewer", "web"), []
    async with recording(tmp_path) as (station, records):
        for flood in range(10):
            station.record(Change(T0, OPERATOR, "level", "setpoint", "50", str(flood)))
            for _ in range(100):
                station.record(Change(T0, actor, "", "login", refusal="wrong password"))
            await records.audit.flush()
            sizes.append((tmp_path / "state/audit.db").stat().st_size)
        found = await records.audit.query(limit=5000)
    assert [entry.new for entry in found if entry.kind == "change"] == list("9876543210")
    assert len(found) == 110 and sizes[-1] <= 1.2 * sizes[2]
    assert found[0].who.startswith("'); DROP") and len(found[0].who.encode()) <= audit.MAX_TEXT


@pytest.mark.parametrize("written", [True, False], ids=["in the file", "while they wait"])
async def test_a_chattering_alarm_pushes_out_nothing_that_a_start_needs(tmp_path, monkeypatch, written):
    monkeypatch.setitem(entries.KEPT, "alarm", 40)
    monkeypatch.setattr(entries, "SORT_OUT_EVERY", 10)
    monkeypatch.setattr(audit, "MAX_WAITING", 20)
    keys = {"names": ("level", "flow"), "loop": {"alarms": {"high": 80}}}

    def listed():
        return [(alarm.loop, alarm.state, alarm.shelved) for alarm in records.alarms.by_cause()]

    async with recording(tmp_path, **keys) as (station, records):
        station.take_samples([sample(pv=85.0, loop="flow"), *[sample(loop="flow")] * 11] * 2)
        await records.run(OPERATOR, "shelve", "level", {"alarm": "high", "duration": 3600})
        for _ in range(50):
            station.take_samples([sample(pv=85.0), *[sample()] * 11])
            if written:
                await records.audit.flush()
        before = listed()
    async with recording(tmp_path, **keys) as (station, records):
        assert listed() == before == [("flow", "cleared, unacknowledged", False), ("level", "normal", True)]
        loops = [entry.loop for entry in await records.audit.query(Search(kinds=["alarm"]))]
    assert len(loops) < 50 and (loops.count("flow") == 4 or not written)


async def test_a_flapping_status_is_summed_up_and_its_end_is_kept(tmp_path):
    async with recording(tmp_path, loop={"period": 1}) as (station, records):
        station.take_samples([sample(T0 + index, None if index % 2 else 50) for index in range(600)])
        station.take_samples([sample(T0 + index) for index in range(600, 700)])
        found = await records.audit.query(Search(kinds=["status"]))
    assert (found[-1].time, found[-1].old, found[-1].new) == (T0 + 1, "ok", "PV: no reply")
    assert len(found) <= 21 and found[0].new == "ok"
    assert sum(int(entry.note.split()[0]) if entry.note else 1 for entry in found) == 600


async def test_a_flapping_status_gets_an_entry_a_minute_after_a_reload_changes_the_period(tmp_path):
    async with recording(tmp_path, loop={"period": 0.1}) as (station, records):
        edited, _ = make_station(tmp_path, loop={"period": 5})
        station.reload(edited.config, {"level": edited.loops["level"].settings})
        station.take_samples([sample(T0 + 5 * index, None if index % 2 else 50) for index in range(127)])
        assert len(await records.audit.query(Search(kinds=["status"]))) == audit.STATUS_BURST + 10


async def test_entries_wait_for_a_failing_disk(tmp_path, monkeypatch, caplog):
    def full(self, entries):
        raise StoreError("the disk is full")

    monkeypatch.setattr(audit, "_GATHER", 0.01)
    async with recording(tmp_path) as (station, records):
        with monkeypatch.context() as disk:
            disk.setattr(Entries, "append", full)
            station.record(Change(T0, OPERATOR, "level", "setpoint", "50", "52"))
            await until(lambda: records.problems)
            await records.audit.flush()
            assert len(await records.audit.query()) == 1
        await until(lambda: not records.problems)
        assert len(Entries(tmp_path / "state").select(Search())) == 1
    assert caplog.text.count("the disk is full") == 1


@pytest.mark.parametrize("why", ["the disk is full", "the disk is slow"])
async def test_shelving_and_acknowledging_stand_on_a_failing_disk_and_say_so(tmp_path, monkeypatch, why):
    mended = threading.Event()

    def fail(*_):
        mended.wait(10 * ("slow" in why))
        raise StoreError(why)

    async with recording(tmp_path, loop={"alarms": {"high": 80}}) as (station, records):
        station.take_samples([sample(pv=85.0)])
        answer = await records.run(OPERATOR, "shelve", "level", {"alarm": "high", "duration": 60})
        assert answer == "high is shelved for 60 s."
        monkeypatch.setattr(Entries, "append", fail)
        monkeypatch.setattr(audit, "_PATIENCE", 0.01 if "slow" in why else 10)
        for command, sent in (("shelve", {"alarm": "high", "duration": 0}), ("acknowledge", {})):
            answer = await records.run(OPERATOR, command, "level", sent)
            assert answer == f"Done, but not stored, so a restart would lose it: {why}"
        assert [(alarm.state, alarm.shelved) for alarm in records.alarms.of("level")] == [("acknowledged", False)]
        mended.set()


async def test_only_the_first_operator_waits_for_a_slow_disk(tmp_path, monkeypatch):
    mended, shelving = threading.Event(), {"alarm": "high", "duration": 60}
    async with recording(tmp_path, loop={"alarms": {"high": 80}}) as (_, records):
        with monkeypatch.context() as patch:
            patch.setattr(Entries, "append", lambda *_: mended.wait(5))
            for patience in (0.01, 3600):
                patch.setattr(audit, "_PATIENCE", patience)
                assert "the disk is slow" in await records.run(OPERATOR, "shelve", "level", shelving)
        mended.set()
        await records.audit.flush()
        assert await records.run(OPERATOR, "shelve", "level", shelving) == "high is shelved for 60 s."


async def test_an_acknowledgement_is_audited_though_its_client_hangs_up_while_it_is_stored(tmp_path):
    async with recording(tmp_path, loop={"alarms": {"high": 80}}) as (station, records):
        station.take_samples([sample(pv=85.0)])
        task = asyncio.create_task(records.run(OPERATOR, "acknowledge", "level"))
        await asyncio.sleep(0)
        task.cancel()
        await asyncio.wait([task])
        assert [entry.what for entry in await records.audit.query(Search(kinds=["change"]))] == ["acknowledge"]


async def test_paging_by_id_skips_no_entry_of_the_same_time_whether_written_or_not(tmp_path):
    async with recording(tmp_path) as (_, records):
        for number in range(25):
            records.audit.add(entries.Entry(T0, "alarm", "gone", f"user{number % 2}", "web", "high", "", str(number)))
            if number == 12:
                await records.audit.flush()
        everything = await records.audit.query(Search("gone"))
        assert [int(entry.new) for entry in everything] == list(range(24, -1, -1))
        for _ in range(2):
            older = await records.audit.query(Search(before=everything[6].id), 10)
            assert older == everything[7:17]
            assert await records.audit.query(Search(after=older[-1].id), 10) == everything[6:16]
            assert await records.audit.query(Search(who="user1")) == everything[1::2]
            await records.audit.flush()
        text = "".join([piece async for piece in records.audit.export(Search(who="user1"))])
        assert [line.split(",")[7] for line in text.splitlines()] == ["new", *map(str, range(1, 25, 2))]


@pytest.mark.parametrize("file", ["audit", "settings"])
async def test_a_write_that_fails_after_a_stop_gave_up_waiting_logs_no_traceback(tmp_path, caplog, monkeypatch, file):
    begun, stopped = threading.Event(), threading.Event()

    def fail(*_):
        begun.set()
        stopped.wait(10)
        raise StoreError("the disk is full")

    station, changes = make_station(tmp_path)
    monkeypatch.setattr(Store, "save", fail)
    trail = Entries(tmp_path)
    task = asyncio.create_task(trail.write(fail) if file == "audit" else changes.store(station.loops.values()))
    await until(begun.is_set)
    task.cancel()
    await asyncio.wait([task])
    del task
    stopped.set()
    await trail.query(int)  # it waits behind the write
    await until(lambda: len(asyncio.all_tasks()) == 1)
    gc.collect()
    assert "never retrieved" not in caplog.text and "Traceback" not in caplog.text
    assert file == "settings" or "the disk is full" in caplog.text
