import pytest

from tests.drivers.devices import Unit, at, holding

LEVEL = [0x4236, 0x6666]  # 45.6
FLOAT = {"type": "float32"}


@pytest.mark.parametrize(
    ("words", "missing", "keys", "advice"),
    [
        (LEVEL[::-1], (), {"register": 40001, **FLOAT}, "try `order: CDAB`, which reads 45.6"),
        ([0, 0x4248], (), {"register": 40001, **FLOAT}, "try `order: CDAB`, which reads 50"),
        ([0x3642, 0x6666], (), {"register": 40001, **FLOAT}, "try `order: BADC`, which reads 45.6"),
        ([*LEVEL, 0x7777], (), {"register": 40002, **FLOAT}, "try `register: 40001`, which reads 45.6"),
        ([42], [(3, 1)], {"table": "holding", "address": 1}, "try `address: 0`, which reads 42"),
        ([42], [(4, 0), (4, 1)], {"table": "input", "address": 0}, "try `table: holding`, which reads 42"),
        ([42], [(4, 0), (4, 1)], {"register": 30001}, "try `register: 40001`, which reads 42"),
        ([], [(1, 0), (1, 1)], {"table": "coil", "address": 0}, "try `table: discrete`, which reads 0"),
        ([], [(2, 8), (2, 9)], {"register": 10009}, "try `register: 10008`, which reads 0"),
        ([], (), {"table": "coil", "address": 0}, None),
        ([4], [(3, 1)], {"register": 40002, "bit": 2}, "try `register: 40001`, which reads 1"),
        ([65534], (), {"register": 40001}, "try `type: int16`, which reads -2"),
        (LEVEL, (), {"register": 40001}, "try `type: float32`, which reads 45.6"),
        (LEVEL, (), {"register": 40001, **FLOAT}, None),
        ([0x7777] * 3, (), {"register": 40001, **FLOAT}, None),
    ],
)
async def test_the_usual_mistakes_get_advice(gateway, opened, words, missing, keys, advice):
    unit = gateway.units[1] = Unit(*words)
    unit.missing = set(missing)
    device = gateway.device(timeout=10)
    found = await device.diagnose(opened(device), at(**keys), lambda value: -5 <= value <= 105)
    assert found == advice or found.startswith(f"{advice};")
    assert not unit.writes


async def test_a_wrong_unit_is_found(wire, opened):
    device = wire.device(unit=2, timeout=0.5)
    assert "but unit 1 does" in await device.diagnose(opened(device), holding(0), bool)


async def test_other_serial_settings_are_tried_once_for_a_silent_unit(bus, unit, opened, monkeypatch):
    import termios

    monkeypatch.setattr("steadyloop_drivers.modbus.silent_unit._BAUDRATES", (9600,))
    bus.only_at = (termios.B9600, True)
    device = bus.device(timeout=0.15)
    driver = opened(device)
    assert await device.diagnose(driver, holding(0), bool) == "the unit answers with `baudrate: 9600` and `stopbits: 2`"
    unit.requests.clear()
    assert "9600" in await device.diagnose(driver, holding(1), bool) and not unit.requests and not unit.writes


async def test_a_serial_server_is_recognised(serial_server, opened):
    device = serial_server.device().model_copy(update={"framing": "tcp"})
    assert await device.diagnose(opened(device), holding(0), bool) == "the unit answers with `framing: rtu`"
