"""The Modbus server for panels, against mbpoll and against bare frames."""

import asyncio
import contextlib
import math
import re
import struct
from dataclasses import dataclass

import pytest
import pytest_asyncio
import typer

from steadyloop.config.load import ConfigError, load_config
from steadyloop.config.scenario import Event
from steadyloop.interfaces import modbus
from steadyloop.interfaces.cli.remote import ask
from steadyloop.records import open_records
from steadyloop.station.station import Station
from steadyloop.terms.signals import STATES
from tests.rig import Bench, bench, running, tank, write_config
from tests.support import needs, until

pytestmark = pytest.mark.asyncio(loop_scope="module")

LAG = {"kind": "first_order", "gain": 1, "time_constant": 0.2}
HELPER = {"device": "plc", "table": "holding", "address": 100, "type": "float32", "range": [0, 10], "safe": "hold"}
SPLIT = {
    "controller": "flexible",
    "model": LAG,
    "tuning": {"load_step": None, "limits": None, "lambda": 1},
    "auxiliary": {"low": {"output": HELPER, "rest": 2, "model": LAG | {"gain": -1}}},
}
LOOPS = {
    "level": tank(0, setpoint_limits=[0, 90.1]),
    "operated": tank(2, setpoint_limits=[10, 50.4]),
    "faulty": tank(4),
    "split": tank(6, **SPLIT),
    "hidden": tank(8),
}
FIRST = {"level": 0, "operated": 20, "faulty": 100, "split": 65516}
FUNCTION, ADDRESS, VALUE, BUSY = 1, 2, 3, 6  # exception codes


def words(value):
    return struct.unpack(">2H", struct.pack(">f", value))


def number(registers):
    return struct.unpack(">f", struct.pack(">2H", *registers))[0]


@dataclass
class Panel:
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter

    async def ask(self, request):
        """The answer's data, or the code of its exception."""
        self.writer.write(struct.pack(">HHHB", 77, 0, len(request) + 1, 255) + request)
        async with asyncio.timeout(30):
            transaction, protocol, length, unit = struct.unpack(">HHHB", await self.reader.readexactly(7))
            function, *data = await self.reader.readexactly(length - 1)
        assert (transaction, protocol, unit, function | 0x80) == (77, 0, 255, request[0] | 0x80)
        return data[0] if function & 0x80 else bytes(data)

    async def read(self, address, count=1):
        answer = await self.ask(struct.pack(">BHH", 3, address, count))
        return answer if isinstance(answer, int) else struct.unpack(f">x{count}H", answer)

    async def write(self, address, *values):
        """None if it is done."""
        answer = await self.ask(struct.pack(f">BHHB{len(values)}H", 16, address, len(values), 2 * len(values), *values))
        return answer if isinstance(answer, int) else None

    async def sees(self, address, *values):
        async def there():
            return await self.read(address, len(values)) == values

        await until(there)


@dataclass
class Served:
    port: int
    bench: Bench
    audit: list

    def configure(self, monkeypatch, **keys):
        station = self.bench.station
        changed = station.config.model_copy(update={"modbus": station.config.modbus.model_copy(update=keys)})
        monkeypatch.setattr(station, "config", changed)


@contextlib.asynccontextmanager
async def connected(port):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    try:
        yield Panel(reader, writer)
    finally:
        writer.transport.abort()


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def served(tmp_path_factory):
    path = write_config(tmp_path_factory.mktemp("modbus"), LOOPS, modbus={"port": 0, "writable": True, "loops": FIRST})
    async with (
        bench(path) as rig,
        open_records(rig.station, rig.commands.changes) as records,
        modbus.serve_modbus(rig.station, rig.commands, records) as address,
    ):
        rig.station.on_change.append((audit := []).append)
        yield Served(int(address.removeprefix("127.0.0.1:")), rig, audit)


@pytest_asyncio.fixture(loop_scope="module")
async def panel(served):
    served.audit.clear()
    async with connected(served.port) as panel:
        yield panel


async def mbpoll(port, address, kind, *values, options=("-B",)):
    """The values that it has read, or its message."""
    arguments = ["-1", "-0", "-o", 10, "-p", port, "-r", address, "-t", kind, *options, "127.0.0.1", *values]
    process = await asyncio.create_subprocess_exec("mbpoll", *map(str, arguments), stdout=-1, stderr=-1)
    output, error = map(bytes.decode, await process.communicate())
    return error or [float(value) for value in re.findall(r"^\[\d+\]:\s+(\S+)", output, re.MULTILINE)]


@needs("mbpoll")
async def test_mbpoll_reads_a_loop_and_operates_it(served, panel):
    port = served.port
    for table in "43":
        found = await mbpoll(port, 20, f"{table}:float", options=("-B", "-c", 3))
        assert found == [pytest.approx(50, abs=0.2), 50, pytest.approx(40, abs=1)]
    assert await mbpoll(port, 26, 4, options=("-c", 2)) == [1, STATES.index("control")]
    assert await mbpoll(port, 22, "4:float", 50.4) == []  # as a float32 it is just above the limit
    assert "Illegal data value" in await mbpoll(port, 24, "4:float", 41)
    assert await mbpoll(port, 26, 4, 0) == await mbpoll(port, 24, "4:float", 41) == []
    await until(lambda: served.bench.sample("operated").output == 41)
    assert "Illegal data address" in await mbpoll(port, 24, 4, 17000)
    assert [(c.actor.name, c.actor.door, c.what, c.new) for c in served.audit if not c.refusal] == [
        ("127.0.0.1", "modbus", *change) for change in (("setpoint", "50.4"), ("mode", "manual"), ("output", "41"))
    ]


async def test_a_wrong_write_gets_its_exception_and_an_audit_entry_and_moves_nothing(served, panel):
    before, (high, low) = served.bench.station.loops["level"].settings, words(51.3)
    wrong = [
        *[(address, values, ADDRESS) for address, *values in [(2, high), (3, low), (3, high, low), (0, high, low)]],
        *[(address, values, ADDRESS) for address, *values in [(2, high, low, high, low), (7, 0), (10, 0), (19, 0)]],
        *[(2, words(value), VALUE) for value in (math.nan, math.inf, -1, 95, 3.4028234e38)],
        (2, words(51)[::-1], VALUE),  # in the wrong order, which would pass for 0
        (2, (0, 51), VALUE),  # a whole number
        (4, words(41), VALUE),  # in auto
        (12, words(1), ADDRESS),  # it has no auxiliary
        *[(6, [mode], VALUE) for mode in (2, 3, 65535)],
        (9, [1], VALUE),
    ]
    assert [(address, values, await panel.write(address, *values)) for address, values, _ in wrong] == wrong
    assert [bool(change.refusal) for change in served.audit] == [True] * len(wrong)
    assert await panel.write(40, 0) == ADDRESS
    assert served.bench.station.loops["level"].settings == before


async def test_a_wrong_request_gets_its_exception_and_a_wrong_frame_is_hung_up_on(panel):
    requests = {
        b"\1\0\0\0\1": FUNCTION,
        b"\x16\0\6\0\0\0\0": FUNCTION,  # a mask on the mode
        b"\x99": FUNCTION,
        b"\3\0": VALUE,
        b"\3\0\0\0\0": VALUE,
        b"\3\0\0\0\x7e": VALUE,
        b"\x10\0\2\0\2\4\x42\x4c": VALUE,  # half of the bytes that it declares
    }
    assert {request: await panel.ask(request) for request in requests} == requests
    assert len(await panel.read(0, 40)) == 40
    assert await panel.read(0, 41) == await panel.read(99, 2) == await panel.read(65535, 2) == ADDRESS
    panel.writer.write(b"GET / H")
    assert await panel.reader.read() == b""


async def test_it_is_read_only_unless_the_file_says_otherwise(served, panel, monkeypatch):
    served.configure(monkeypatch, writable=False)
    assert await panel.write(2, *words(51)) == await panel.write(6, 0) == await panel.write(9, 0) == FUNCTION
    assert await panel.read(2, 2) == words(50) and "modbus.writable" in served.audit[0].refusal


async def test_writing_what_holds_already_is_no_change(served, panel):
    assert [await panel.write(2, *words(50)), await panel.write(6, 1), await panel.write(9, 0)] == [None] * 3
    assert not served.audit


@pytest.mark.parametrize(("order", "wire"), [("CDAB", "66664248"), ("BADC", "48426666"), ("DCBA", "66664842")])
async def test_floats_go_both_ways_in_the_files_order(served, panel, monkeypatch, order, wire):
    served.configure(monkeypatch, order=order)
    registers = struct.unpack(">2H", bytes.fromhex(wire))
    assert await panel.write(2, *registers) is None
    assert served.bench.station.loops["level"].setpoint == 50.1 and await panel.read(2, 2) == registers
    await served.bench.do("setpoint", 50)


async def test_a_bad_pv_is_nan_with_an_alarm_that_can_be_acknowledged(served, panel):
    served.bench.plant.apply("faulty", Event(at=0, fault="nan"))
    await panel.sees(108, 1)
    block = await panel.read(100, 20)
    assert math.isnan(number(block[:2])) and block[9] >= 1 and block[11:] == (0,) * 9
    assert await panel.write(109, 0) is None
    assert await panel.read(108, 2) == (1, 0)


async def test_the_count_rises_and_the_values_are_good_only_while_the_scan_runs(panel, monkeypatch):
    first = await panel.read(10)

    async def risen():
        return await panel.read(10) > first

    await until(risen)
    monkeypatch.setattr(Station, "take_samples", lambda *_: None)
    monkeypatch.setattr(Station, "scan_running", False)
    block = await panel.read(0, 11)
    assert math.isnan(number(block[:2])) and math.isnan(number(block[4:6])) and STATES[block[7]] == "stopped"
    await asyncio.sleep(0.25)  # for nothing to happen
    assert await panel.read(10) == block[10:]


async def test_an_auxiliary_is_read_and_set_in_manual(panel):
    first = FIRST["split"]
    assert await panel.read(first + 12, 4) == (0, 0, *words(2))
    assert await panel.write(first + 6, 0) is None and await panel.write(first + 14, *words(2.25)) is None
    await panel.sees(first + 14, *words(2.25))


async def test_a_crowd_is_told_that_the_server_is_busy_and_keeps_no_panel_out(served, panel, monkeypatch):
    monkeypatch.setattr(modbus, "CONNECTIONS", 50)
    await panel.read(0)
    async with contextlib.AsyncExitStack() as stack:
        crowd = [await stack.enter_async_context(connected(served.port)) for _ in range(60)]
        assert await crowd[0].reader.read() == b""
        answers = [await each.read(6) for each in crowd[-40:]]
        assert answers == [(1,)] * (modbus.CLIENTS - 1) + [BUSY] * (41 - modbus.CLIENTS)
        assert await crowd[-1].write(6, 0) == BUSY
        assert await panel.read(6) == (1,)
        monkeypatch.setattr(modbus, "PLACE_KEPT", 0)
        assert await crowd[-1].read(6) == (1,)


async def test_blocks_must_not_overlap(tmp_path):
    with pytest.raises(ConfigError, match=r"modbus\.loops: level has the registers 0 to 19; start faulty at 20"):
        load_config(write_config(tmp_path, LOOPS, modbus={"loops": {"faulty": 19, "level": 0}}))


async def test_a_real_run_serves_its_blocks_and_follows_a_reload(tmp_path):
    def write(**keys):
        loops = {"level": tank(0, mode="manual"), 101: tank(2, setpoint=45)}
        return write_config(tmp_path, loops, opcua=False, web=False, modbus={"port": 0} | keys)

    async with running("run", path := write(loops={"level": 0}), "--simulate", servers=[]) as run:
        async with connected(int((await run.wait_for(r"modbus: listening at 127.0.0.1:(\d+)"))[1])) as panel:
            assert (await panel.read(2, 2), await panel.write(2, *words(51))) == (words(50), FUNCTION)
            write(loops={101: 20}, writable=True)
            await asyncio.to_thread(ask, path, "reload", patience=90)
            assert (await panel.read(2), await panel.read(22, 2)) == (ADDRESS, words(45))
            assert await panel.write(22, *words(46)) is None
            write(loops={101: 0}, port=1)
            with pytest.raises(typer.Exit):
                await asyncio.to_thread(ask, path, "reload", patience=90)
            assert await panel.read(22, 2) == words(46)
            await run.wait_for("modbus.port: a change here needs a restart")
        assert "Traceback" not in run.log()
