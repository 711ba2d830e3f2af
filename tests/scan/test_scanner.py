"""The scan's timing and its guards, against a driver that does what a test tells it."""

import asyncio
import contextlib
import itertools
import time

import pytest

from steadyloop.config.device import DeviceConfig
from steadyloop.config.load import load_config
from steadyloop.loop.loop import Loop
from steadyloop.scan.device import Device
from steadyloop.scan.scanner import Scanner
from steadyloop.scan.timer import Timer
from steadyloop.terms.driver import Fault
from steadyloop.terms.messages import Command, Operating, Reply, Sample, Timings
from tests.loop.hand import fixed
from tests.rig import write_config
from tests.support import until


class Puppet:
    def __init__(self):
        self.registers = {("input", 0): 50.0, ("input", 8): 50.0, ("holding", 0): 40.0}
        self.reads, self.writes = [], []
        self.before_read = self.silent_table = None

    def reader(self, locations):
        async def read():
            if self.silent_table in {each.table for each in locations}:
                return [Fault("no answer")] * len(locations)
            self.reads.append((time.monotonic(), len(locations)))
            answer = await self.before_read(len(locations)) if self.before_read else None
            return answer or [self.registers[each.table, each.address] for each in locations]

        return read

    def writer(self, locations):
        async def write(values):
            for each, value in zip(locations, values, strict=True):
                self.registers[each.table, each.address] = value
                self.writes.append(value)
            return [None] * len(values)

        return write

    async def close(self):
        pass


class PuppetDevice(DeviceConfig):
    puppet: object

    def open(self, shared):
        return self.puppet


class Scan:
    def __init__(self, folder, loops):
        devices = {"other": {"driver": "modbus-tcp", "host": "127.0.0.1", "port": 503}}
        config = load_config(write_config(folder, loops, devices=devices)).config
        self.plc, self.other = Puppet(), Puppet()
        devices = {name: PuppetDevice(driver="puppet", puppet=getattr(self, name)) for name in config.devices}
        starts = {name: (Operating(loop.mode, loop.setpoint), loop.fixed_law()) for name, loop in config.loops.items()}
        self.latest, self.messages = {}, []
        self.scanner = Scanner(config.model_copy(update={"devices": devices}), starts, self._receive)

    def _receive(self, message):
        if isinstance(message, list):
            self.latest |= {row[0]: Sample(*row) for row in message}
        else:
            self.messages.append(message)

    async def scans(self, count):
        goal = len(self.plc.writes) + count
        await until(lambda: len(self.plc.writes) >= goal)


@contextlib.asynccontextmanager
async def scanning(folder, loops=None, **changes):
    scan = Scan(folder, loops or {"level": fixed(**{"period": 0.02} | changes)})
    task = asyncio.create_task(scan.scanner.run())
    try:
        await until(lambda: len(scan.latest) == len(scan.scanner.loops))
        yield scan
    finally:
        scan.scanner.stop()
        await task


ON_OTHER = {"pv": {"device": "other"}, "output": {"device": "other"}}


@pytest.mark.parametrize("platform", ["linux", "darwin"])
async def test_the_timer_wakes_sleepers_in_order_and_not_early(monkeypatch, platform):
    if platform != "linux":
        monkeypatch.setattr("steadyloop.scan.timer.sys.platform", platform)
    timer, start, woken = Timer(), time.monotonic(), []

    async def sleep(offset):
        assert await timer.until(start + offset)
        woken.append(offset)
        assert time.monotonic() >= start + offset - 1e-6

    await asyncio.gather(*map(sleep, [0.03, 0.01, -1, 0.02]))
    assert woken == [-1, 0.01, 0.02, 0.03]
    distant = timer.until(start + 1000)
    timer.close()
    assert await distant is False


async def test_missed_deadlines_are_counted_and_never_run_in_a_burst(tmp_path):
    async with scanning(tmp_path) as scan:
        start, before = time.monotonic(), len(scan.plc.writes)
        time.sleep(0.5)  # the whole process is held up for 25 periods
        await scan.scans(10)
        assert len(scan.plc.writes) - before <= (time.monotonic() - start) / 0.02 - 20
        await until(lambda: any(isinstance(m, Timings) and m.groups[0].overruns >= 23 for m in scan.messages))


async def test_a_step_of_the_wall_clock_changes_nothing(tmp_path, monkeypatch):
    async with scanning(tmp_path, output={"safe": 0}) as scan:
        real = time.time
        for step in (86400, -86400):
            monkeypatch.setattr(time, "time", lambda step=step: real() + step)
            start, before = time.monotonic(), len(scan.plc.writes)
            await scan.scans(10)
            assert len(scan.plc.writes) - before <= (time.monotonic() - start) / 0.02 + 2
        assert set(scan.plc.writes) == {40}


async def test_readings_from_before_a_suspension_are_not_acted_on(tmp_path):
    async with scanning(tmp_path) as scan:

        async def suspend(count):
            scan.plc.before_read = None
            time.sleep(1.1)
            scan.plc.registers["holding", 0] = 70.0
            scan.plc.writes.clear()
            return [50.0, 40.0][:count]

        scan.plc.before_read = suspend
        await until(lambda: scan.plc.before_read is None)
        await scan.scans(3)
        assert set(scan.plc.writes) == {70}


async def test_a_slow_loop_reads_its_output_back_every_scan(tmp_path):
    async with scanning(tmp_path, period=0.5) as scan:
        scan.plc.registers["holding", 0] = 0.0  # the PLC restarted between two scans
        scan.plc.writes.clear()
        await scan.scans(1)
        assert scan.plc.writes == [0]


async def raising(count):
    raise RuntimeError("a bug")


async def too_many(count):
    return [50.0] * (count + 1)


async def no_numbers(count):
    return ["fifty"] * count


async def hanging(count):
    await asyncio.Future()


async def cancelled(count):
    raise asyncio.CancelledError


@pytest.mark.parametrize("misdeed", [cancelled, raising, too_many, no_numbers, hanging])
async def test_a_faulty_driver_faults_only_its_own_loops(tmp_path, monkeypatch, caplog, misdeed):
    monkeypatch.setattr(Device, "patience", lambda *_: 0.3)
    async with scanning(tmp_path, {"level": fixed(period=0.02), "second": fixed(period=0.02, **ON_OTHER)}) as scan:
        scan.other.before_read = misdeed
        await until(lambda: "the driver of other" in scan.latest["second"].status)
        await scan.scans(20)
        assert scan.latest["level"].status == "ok"
        scan.other.before_read = None
        await until(lambda: scan.latest["second"].status == "ok")
        assert set(scan.other.writes) == {40}
    assert sum(record.exc_info is not None for record in caplog.records) <= 1


async def test_a_dead_feedforward_device_does_not_hold_its_loop_up(tmp_path):
    signal = {"device": "other", "table": "input", "address": 8, "type": "float32", "range": [0, 100], "gain": 1}
    calls = itertools.count()

    async def silent(count):
        if next(calls):
            await asyncio.Future()
        return [Fault("no answer")] * count

    async with scanning(tmp_path, feedforward=signal) as scan:
        scan.other.before_read = silent
        await until(lambda: scan.latest["level"].status == "feedforward: no answer")
        await scan.scans(20)
        assert next(calls) <= 3


async def test_one_bad_point_does_not_stop_its_neighbours(tmp_path):
    scan = Scan(tmp_path, {"level": fixed(period=0.02), "second": fixed(8, period=0.02)})
    scan.plc.registers |= {("input", 8): Fault("bad address"), ("holding", 8): 40.0, ("input", 0): 51.0}
    task = asyncio.create_task(scan.scanner.run())
    await until(lambda: scan.plc.registers["holding", 0] > 41)
    await until(lambda: len(scan.latest) == 2)
    statuses = [sample.status for sample in scan.latest.values()]
    scan.scanner.stop()
    await task
    assert statuses == ["ok", "PV: bad address"]
    assert [sample.state for sample in scan.latest.values()] == ["stopped"] * 2


async def test_a_stop_writes_safe_last(tmp_path):
    loops = {"level": fixed(period=0.02, output={"safe": 5}), "second": fixed(period=0.02, **ON_OTHER)}
    async with scanning(tmp_path, loops) as scan:
        await scan.scans(2)
    assert scan.plc.writes[-2:] == [40, 5]
    assert set(scan.other.writes) == {40}


async def test_a_command_that_comes_too_late_is_not_applied(tmp_path):
    async with scanning(tmp_path) as scan:
        scan.scanner.execute(Command(1, "level", "set_setpoint", 60.0, expires=time.monotonic() - 1))
        [reply] = [message for message in scan.messages if isinstance(message, Reply)]
        assert "too late" in reply.error
        assert reply.operating.setpoint == 50


async def test_safe_reaches_a_device_that_is_silent_only_on_its_inputs(tmp_path):
    async with scanning(tmp_path, output={"safe": 5}, fault_after=0.1) as scan:
        scan.plc.silent_table = "input"
        await until(lambda: scan.plc.registers["holding", 0] == 5)
        scan.plc.silent_table, scan.plc.writes = None, []
        await scan.scans(3)
        assert set(scan.plc.writes) == {5}


async def test_a_slow_loop_controls_a_device_that_closes_idle_connections(tmp_path):
    calls = itertools.count()

    async def closed_since_the_last_scan(count):
        return None if next(calls) % 2 else [Fault("connection closed")] * count

    async with scanning(tmp_path, period=0.6) as scan:
        scan.plc.before_read = closed_since_the_last_scan
        await scan.scans(2)
        assert scan.latest["level"].status == "ok"


async def test_at_a_stop_safe_does_not_wait_for_another_device(tmp_path):
    loops = {"level": fixed(period=0.02, output={"safe": 5}), "second": fixed(period=0.02, **ON_OTHER)}
    async with scanning(tmp_path, loops) as scan:
        held, release = asyncio.Event(), asyncio.Event()

        async def slow(count):
            held.set()
            await release.wait()

        scan.other.before_read = slow
        await held.wait()
        scan.scanner.stop()
        await until(lambda: scan.plc.writes[-1] == 5, timeout=5)
        release.set()


async def test_a_scan_that_wakes_just_before_a_later_deadline_is_not_followed_at_once(tmp_path):
    async with scanning(tmp_path, period=0.2) as scan:
        await scan.scans(1)
        before = len(scan.plc.reads)
        time.sleep(max(scan.plc.reads[-1][0] + 0.57 - time.monotonic(), 0))
        await scan.scans(2)
        (first, _), (second, _) = scan.plc.reads[before : before + 2]
        assert second - first > 0.05


async def test_a_loop_that_was_removed_before_the_start_gets_safe_once_its_device_answers(tmp_path):
    loops = {"level": fixed(period=0.02, output={"safe": 5}), "gone": fixed(period=0.02, **ON_OTHER)}
    loops["gone"]["output"]["safe"] = 7
    before = Scan(tmp_path, loops).scanner.config
    async with scanning(tmp_path) as scan:
        scan.other.silent_table = "holding"
        left = before.model_copy(update={"devices": scan.scanner.config.devices})
        release = asyncio.create_task(scan.scanner.release(left))
        await scan.scans(3)
        scan.other.silent_table = None
        await release
        assert scan.other.writes == [7] and set(scan.plc.writes) == {40}


async def test_an_error_in_a_scan_ends_the_run_with_safe(tmp_path, monkeypatch):
    scan = Scan(tmp_path, {"level": fixed(period=0.02, output={"safe": 5})})
    task = asyncio.create_task(scan.scanner.run())
    await scan.scans(2)
    monkeypatch.setattr(Loop, "compute", lambda *_: 1 / 0)
    with pytest.RaisesGroup(ZeroDivisionError):
        await task
    assert scan.plc.writes[-1] == 5
