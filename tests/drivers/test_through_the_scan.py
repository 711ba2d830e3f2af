"""The real scan through each fault of a link: no wild value, one cause, no other loop held up, and no bump after."""

import asyncio
import struct
from contextlib import asynccontextmanager
from itertools import pairwise

import pytest
from asyncua import ua

from steadyloop.config.load import load_config
from steadyloop.config.warnings import warnings_for
from steadyloop.records.alarms import Alarms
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


PLAIN = {"table": None, "address": None, "type": None}
ON_NODES = loop_on("plc", pv=PLAIN | {"node": "nsu=urn:plc;s=LT"}, output=PLAIN | {"node": "ns=2;s=LV"})
HEARTBEAT = {"table": "holding", "address": 9}


def keys(device):
    return {"host": None, "port": None} | device.model_dump(mode="json", exclude_unset=True) | {"driver": device.driver}


@pytest.fixture
def unit():
    return Tank()


class Watch:
    def __init__(self, running, other, caplog):
        self._running, self._other, self._caplog = running, other, caplog
        self._alarms = Alarms(running.station, running.commands.changes, lambda entry: None)

    def alarms(self):
        return {alarm.name for alarm in self._alarms.of("level") if alarm.active}

    def sample(self):
        return self._running.sample()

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
        assert not [message for message in self._caplog.messages if words in message and " alarm " not in message]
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
    async with scanning(gateway.device(timeout=10), loop_on("plc", period=0.3), HEARTBEAT) as watch:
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

    plc.set("ns=2;s=LT", 52.0)
    async with scanning(cable.device(timeout=0.5), ON_NODES) as watch:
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


async def test_an_opcua_server_forces_the_pv_goes_to_test_and_caps_the_valve(plc, cable, scanning, monkeypatch):
    plc.set("ns=2;s=LT", 52.0)
    async with scanning(cable.device(timeout=10), merged(ON_NODES, {"fault_after": 0.2})) as watch:

        async def holds(words):
            await until(lambda: words in watch.status() and "bad_pv" in watch.alarms())
            valve = plc.get("ns=2;s=LV")
            await watch.outage(words)
            assert plc.get("ns=2;s=LV") == valve

        plc.set("ns=2;s=LT", 48.0, status="GoodLocalOverride")
        await holds("forced")
        plc.set("i=2259", 5, "Int32")
        await holds("state is Test")
        plc.set("ns=2;s=LT", 52.0)
        plc.set("i=2259", 0, "Int32")
        await until(lambda: watch.status() == "ok")

        service, cap = plc.server.iserver.attribute_service, plc.get("ns=2;s=LV")
        honest = service.write

        async def capped(parameters, *user, **keys):
            value = parameters.NodesToWrite[0].Value.Value.Value  # the server also writes its own status
            if isinstance(value, float) and value > cap:
                return [ua.StatusCode(ua.StatusCodes.GoodClamped)]
            return await honest(parameters, *user, **keys)

        monkeypatch.setattr(service, "write", capped)
        await until(lambda: "GoodClamped" in watch.status() and "bad_output" in watch.alarms())
        assert watch.sample().output == pytest.approx(plc.get("ns=2;s=LV"), abs=0.05)
        monkeypatch.undo()
        await until(lambda: watch.status() == "ok")
        assert watch.sample().output == pytest.approx(cap, abs=1)


def beats(unit):
    return sum(request[:2] == (16, 9) for request in unit.requests)


async def test_a_heartbeat_that_has_worked_goes_on_when_it_is_ignored_and_raises_its_alarm(gateway, unit, scanning):
    async with scanning(gateway.device(timeout=0.1), heartbeat=HEARTBEAT) as watch:
        await until(lambda: unit.holding[9] >= 3)
        unit.ignored, unit.requests, last = {9}, [], unit.holding[9]
        await until(lambda: beats(unit) >= 6 and "heartbeat" in watch.alarms(), 20)  # a rest would take 30 s
        assert watch.status() != "ok"
        unit.ignored = set()
        await until(lambda: unit.holding[9] > last and watch.status() == "ok", 20)
    assert_smooth(unit.outputs)


async def test_a_heartbeat_that_was_always_ignored_leaves_the_device_to_the_loop(gateway, unit, scanning):
    unit.ignored = {9}
    async with scanning(gateway.device(timeout=0.1), heartbeat=HEARTBEAT) as watch:

        def undisturbed():
            return len(unit.requests) > 30 and all(address != 9 for _, address, _ in unit.requests[-30:])

        await until(undisturbed)
        assert beats(unit) >= 3 and "heartbeat" in watch.alarms() and watch.sample().state == "control"


async def test_a_heartbeat_on_a_coil_goes_on_and_off(gateway, unit, scanning):
    async with scanning(gateway.device(timeout=10), heartbeat={"table": "coil", "address": 9}):
        await until(lambda: [words for address, words in unit.writes if address == 9][:3] == [[1], [0], [1]])


@pytest.mark.parametrize(("timeout", "warned"), [(0.5, False), (1, True)])
def test_a_time_out_that_is_enough_to_trip_gets_a_warning(tmp_path, timeout, warned):
    path = write_config(tmp_path, {"level": loop_on("plc", output={"safe": 0})}, devices={"plc": {"timeout": timeout}})
    assert any("one lost reply" in text for _, text in warnings_for(load_config(path).config)) == warned


class OnModbus:
    """The points of a station with an interlock, two transmitters, a flow and a heater."""

    _FLOATS = {"valve": 0, "level": 200, "backup": 202, "flow": 204}  # noqa: RUF012

    def __init__(self, wire):
        self.device, self._unit = wire.device(timeout=10), wire.units[1]

    def point(self, name):
        if name in self._FLOATS:
            return {"device": "plc", "table": "holding", "address": self._FLOATS[name], "type": "float32"}
        return {"device": "plc", "table": "discrete" if name == "interlock" else "coil", "address": 3}

    def set(self, name, value):
        if name in self._FLOATS:
            self._unit.holding.update(enumerate(float_words(value), self._FLOATS[name]))
        else:
            self._unit.tables[2 if name == "interlock" else 1][3] = int(value)

    def written(self, name):
        return (
            self._unit.outputs if name == "valve" else [on for address, (on, *_) in self._unit.writes if address == 3]
        )


class OnOpcUa:
    def __init__(self, plc, cable):
        self.device, self._plc = cable.device(timeout=10), plc

    def point(self, name):
        return {"device": "plc", "node": f"ns=2;s={name}"}

    def set(self, name, value):
        self._plc.set(f"ns=2;s={name}", value, "Boolean" if isinstance(value, bool) else "Double")

    def written(self, name):
        return [
            each.Value.Value.Value for batch in self._plc.writes for each in batch if each.NodeId.Identifier == name
        ]


@pytest.fixture(params=["gateway", "bus", "serial_server", "opcua"])
def site(request):
    get = request.getfixturevalue
    return OnOpcUa(get("plc"), get("cable")) if request.param == "opcua" else OnModbus(get(request.param))


async def test_a_remote_setpoint_a_backup_an_interlock_and_a_relay(site, tmp_path):
    def analog(name, **more):
        return site.point(name) | {"range": [0, 100]} | more

    start = {"valve": 40.0, "level": 52.0, "backup": 54.0, "flow": 20.0, "interlock": False, "heater": False}
    for name, value in start.items():
        site.set(name, value)
    common = {"period": PERIOD, "setpoint": 50, "gains": GAINS["gains"]}
    level = common | {
        "pv": analog("level", valid=[-1, 101], backup=analog("backup")),
        "output": analog("valve", safe="hold"),
        "mode": "cascade",
        "remote_setpoint": analog("flow", ratio=2, bias=10),
        "track": {"when": site.point("interlock"), "value": 10},
    }
    heat = common | {"pv": analog("flow"), "output": analog("heater", safe=0, pulse={"cycle": 0.5}), "mode": "manual"}
    path = write_config(tmp_path, {"level": level, "heat": heat}, devices={"plc": keys(site.device)})
    async with bench(path, simulate=False) as running:
        sample, heater = running.sample, running.scanner.loops["heat"]
        await until(lambda: (sample().setpoint, sample().pv, sample().status) == (50, 52, "ok"))
        heater.set_output(30)
        site.set("flow", 20.5)
        await until(lambda: sample().setpoint == 51)

        site.set("level", -2.5)
        await until(lambda: sample().pv == 54 and sample().state == "control" and sample().status != "ok")
        site.set("level", 52.0)
        await until(lambda: sample().pv == 52 and sample().status == "ok")
        assert_smooth(site.written("valve"))

        site.set("interlock", True)
        await until(lambda: sample().state == "track" and site.written("valve")[-1] == 10)
        site.set("interlock", False)
        await until(lambda: site.written("valve")[-1] > 10)
        assert next(value for value in site.written("valve") if 10 < value < 39) < 10 + NO_BUMP

        def pulsed():
            states = site.written("heater")[-20:]
            return sum(before > after for before, after in pairwise(states)) == 2 and sum(states) == 6

        await until(pulsed)
        heater.set_output(100)
        await until(lambda: all(site.written("heater")[-4:]))
    assert not site.written("heater")[-1]


async def test_a_reload_leaves_the_other_units_of_a_line_alone(wire, unit, tmp_path):
    other = wire.units[2] = Tank()
    shared = {"shared_connection": True} if type(wire) is TcpGateway else {}
    well = wire.device(unit=2, timeout=10, **shared).model_dump(mode="json", exclude_defaults=True)
    wire.units[3], well["driver"] = Tank(), wire.device().driver

    def file(**edit):
        """With the device `plc` edited, or else without it."""
        loops = {"other": loop_on("well")} | ({"level": loop_on("plc")} if edit else {})
        plc = keys(wire.device(**{"timeout": 10} | shared | edit)) if edit else None
        return write_config(tmp_path, loops, devices={"plc": plc, "well": well})

    async with bench(file(unit=1), simulate=False) as running:
        scanner, states = running.scanner, set()
        running.station.on_samples.append(lambda new: states.update(s.status for s in new if s.loop == "other"))
        starts = scanner.state()
        for edit, served in (({"timeout": 9}, 1), ({"unit": 3}, 3), ({}, 2), ({"max_gap": 0}, 1)):
            config = load_config(file(**edit)).config
            kept = {name: name for name in config.loops if name in scanner.loops}
            await scanner.reload(config, {name: starts[name] for name in config.loops if name not in kept}, kept)
            counts = {each: len(each.outputs) + 3 for each in (other, wire.units[served])}
            await until(lambda counts=counts: all(len(each.outputs) >= count for each, count in counts.items()))
        assert states == {"ok"} and scanner.loops["other"].io_errors == 0
        assert getattr(wire, "connections", 1) == 1
    for each in wire.units.values():
        assert_smooth(each.outputs)
