"""The real scan through each fault of a link: no wild value, one cause, no other loop held up, and no bump after."""

import asyncio
import struct
from contextlib import asynccontextmanager
from itertools import pairwise

import pytest

from tests.drivers.devices import TcpGateway, Unit
from tests.rig import bench, merged, tank, write_config
from tests.support import until

PERIOD = 0.05
# The PV stays 2 to 4 from the setpoint, so a scan moves the output by 0.01 to 0.02. Acting on the PV's jump during a
# fault would move it by 10, and a value from the wrong register by more.
GAINS = {"gains": {"kp": -5, "ki": -0.1}, "tuning": None, "model": None, "simulation": None, "period": PERIOD}
NO_BUMP = 0.5


def float_words(value):
    return struct.unpack(">HH", struct.pack(">f", value))


class Tank(Unit):
    """The valve at holding register 0, and the level far enough away to need a request of its own."""

    def __init__(self):
        super().__init__(*float_words(40))
        self.set_level(52)

    def set_level(self, level):
        self.holding[200], self.holding[201] = float_words(level)

    @property
    def outputs(self):
        return [struct.unpack(">f", struct.pack(">HH", *words))[0] for address, words in self.writes if address == 0]


def loop_on(device, **changes):
    return merged(
        tank(pv={"device": device, "table": "holding", "address": 200}, output={"device": device}), GAINS | changes
    )


def keys(device):
    return {"host": None, "port": None} | device.model_dump(mode="json", exclude_unset=True) | {"driver": device.driver}


@pytest.fixture
def unit():
    return Tank()


class Watch:
    def __init__(self, running, other, caplog):
        self._running, self._other, self._caplog = running, other, caplog

    def status(self, loop="level"):
        return self._running.sample(loop).status

    async def outage(self, words):
        """Wait for the fault, and watch it for a while."""
        await until(lambda: words in self.status())
        status, written = self.status(), len(self._other.writes)
        self._caplog.clear()
        for _ in range(8):  # this loop is slowed by a busy machine as much as the scan is
            await asyncio.sleep(PERIOD)
            assert self.status() == status
        assert not [message for message in self._caplog.messages if words in message]
        assert len(self._other.writes) - written >= 4 and self.status("other") == "ok"

    async def resumed(self, outputs):
        count = len(outputs())
        await until(lambda: self.status() == "ok" and len(outputs()) > count + 2)


@pytest.fixture
def scanning(tmp_path, caplog):
    @asynccontextmanager
    async def scanning(device, level=None, heartbeat=None):
        other = Tank()
        async with TcpGateway(other) as gateway:
            devices = {"plc": keys(device) | {"heartbeat": heartbeat}, "well": keys(gateway.device(timeout=10))}
            devices["well"] = {key: value for key, value in devices["well"].items() if value is not None}
            loops = {"level": level or loop_on("plc"), "other": loop_on("well")}
            async with bench(write_config(tmp_path, loops, devices=devices), simulate=False) as running:
                yield Watch(running, other, caplog)

    return scanning


def assert_smooth(outputs):
    assert max(abs(after - before) for before, after in pairwise([40, *outputs])) < NO_BUMP


@pytest.mark.parametrize(
    ("wire", "trouble", "words"),
    [
        ("gateway", "silent", "no reply"),
        ("gateway", "closing", "no connection"),
        ("gateway", "garbage", "garbled"),
        ("gateway", "short", "garbled"),
        ("gateway", 4, "exception 4"),
        ("bus", "garbage", "garbled"),
        ("bus", "cut", "garbled"),
    ],
    indirect=["wire"],
)
async def test_a_modbus_device_misbehaves(wire, unit, scanning, trouble, words):
    async with scanning(wire.device()) as watch:
        await watch.resumed(lambda: unit.outputs)
        unit.trouble = trouble
        await watch.outage(words)
        unit.set_level(54)
        unit.trouble = None
        await watch.resumed(lambda: unit.outputs)
    assert_smooth(unit.outputs)


async def test_a_modbus_device_is_absent_then_late_then_gone(wire, unit, scanning):
    await wire.stop()
    async with scanning(wire.device()) as watch:
        await watch.outage("check")
        await wire.start()
        await watch.resumed(lambda: unit.outputs)
        unit.delays = [0.3, 0.25]
        await until(lambda: not unit.delays)
        await watch.resumed(lambda: unit.outputs)
        await wire.stop()
        await watch.outage("check")
        unit.set_level(54)
        await wire.start()
        await watch.resumed(lambda: unit.outputs)
    assert_smooth(unit.outputs)


async def test_a_quick_restart_is_noticed_even_if_only_the_heartbeat_meets_it(gateway, unit, scanning):
    heartbeat = {"table": "holding", "address": 9}
    async with scanning(gateway.device(timeout=10), loop_on("plc", period=0.3), heartbeat) as watch:
        await until(lambda: watch.status() == "ok" and unit.outputs)
        count = len(unit.outputs)
        await until(lambda: len(unit.outputs) > count)
        await gateway.stop()
        unit.holding[0], unit.holding[1] = float_words(10)
        unit.writes.clear()
        await gateway.start()
        await until(lambda: unit.outputs)
    assert unit.outputs[0] == pytest.approx(10, abs=NO_BUMP)


async def test_a_dead_unit_on_the_bus(bus, unit, tmp_path, caplog):
    other = bus.units[2] = Tank()
    devices = {"plc": keys(bus.device()), "well": bus.device(unit=2, timeout=10).model_dump(mode="json")}
    path = write_config(tmp_path, {"level": loop_on("plc"), "other": loop_on("well")}, devices=devices)
    async with bench(path, simulate=False) as running:
        watch = Watch(running, other, caplog)
        await watch.resumed(lambda: unit.outputs)
        unit.trouble = "silent"
        await watch.outage("no reply in time from unit 1")
        unit.set_level(54)
        unit.trouble = None
        await watch.resumed(lambda: unit.outputs)
    assert_smooth(unit.outputs)
    assert_smooth(other.outputs)


async def test_an_opcua_server_reports_bad_freezes_and_restarts(plc, cable, scanning):
    def outputs():
        return [write.Value.Value.Value for batch in plc.writes for write in batch]

    plain = {"table": None, "address": None, "type": None}
    level = loop_on("plc", pv=plain | {"node": "nsu=urn:plc;s=LT"}, output=plain | {"node": "ns=2;s=LV"})
    plc.set("ns=2;s=LT", 52.0)
    async with scanning(cable.device(timeout=0.5), level) as watch:
        await watch.resumed(outputs)
        for status in ("BadSensorFailure", "UncertainLastUsableValue"):
            plc.set("ns=2;s=LT", 99.0, status=status)
            await watch.outage(status)
        plc.set("ns=2;s=LT", 54.0)
        await watch.resumed(outputs)

        cable.frozen = True
        await watch.outage("no reply")
        plc.set("ns=2;s=LT", 52.0)
        cable.frozen = False
        await watch.resumed(outputs)

        await cable.stop()
        await watch.outage("no connection")
        plc.namespaces("urn:other", "urn:plc")
        plc.set("ns=3;s=LT", 54.0)
        plc.set("ns=3;s=LV", plc.get("ns=2;s=LV"), "Float")
        plc.set("ns=2;s=LT", 99.0)
        plc.set("ns=2;s=LV", 0.0, "Float")
        await cable.start()
        await watch.resumed(outputs)
    assert_smooth(outputs())
    assert plc.get("ns=2;s=LV") == 0
