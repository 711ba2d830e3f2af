"""For `check --connect`: the settings with which a silent unit would answer. It only reads."""

from collections.abc import Iterator
from typing import Any
from weakref import WeakKeyDictionary

from steadyloop.terms.driver import Fault
from steadyloop_drivers.modbus.config import ModbusKeys, RtuKeys, TcpKeys
from steadyloop_drivers.modbus.driver import ModbusDriver

_BAUDRATES = (9600, 19200, 38400, 115200, 57600, 4800)
_FORMATS = (("E", 1), ("N", 1), ("N", 2), ("O", 1))  # parity and stop bits; the first is the specification's default
_SHORT_TIMEOUT = 0.25  # s for each of the many serial settings

# The search takes seconds, and is the same for each of a unit's points.
_advice: WeakKeyDictionary[ModbusDriver, str | None] = WeakKeyDictionary()


async def find_silent_unit(driver: ModbusDriver, request: bytes) -> str | None:
    if driver not in _advice:
        _advice[driver] = await _search(driver, request)
    return _advice[driver]


async def _search(driver: ModbusDriver, request: bytes) -> str | None:
    device = driver.device
    for unit in _other_units(device):
        if await _answers(driver, request, unit=unit):
            return f"unit {device.unit} does not answer, but unit {unit} does: check `unit`"
    if isinstance(device, RtuKeys):
        for change in _other_serial_settings(device):
            if await _answers(driver, request, timeout=min(device.timeout, _SHORT_TIMEOUT), **change):
                return "the unit answers with " + " and ".join(f"`{key}: {value}`" for key, value in change.items())
    elif isinstance(device, TcpKeys):
        framing = "rtu" if device.framing == "tcp" else "tcp"
        other = device.model_copy(update={"framing": framing, "unit": device.unit or 1}).open({})
        assert isinstance(other, ModbusDriver)
        try:
            if await _answers(other, request):
                return f"the unit answers with `framing: {framing}`"
        finally:
            await other.close()
    return None


async def _answers(driver: ModbusDriver, request: bytes, **change: Any) -> bool:
    device = driver.device.model_copy(update=change)
    driver.link.forget_failures(device.unit)
    return not isinstance(await driver.link.ask(device, request), Fault)


def _other_units(device: ModbusKeys) -> list[int]:
    """The usual defaults, and the neighbours. On a serial bus, 0 would be a broadcast."""
    defaults = (1, 255, 0) if isinstance(device, TcpKeys) and device.framing == "tcp" else (1, 247)
    neighbours = (other for other in (device.unit - 1, device.unit + 1) if 1 <= other <= 247)
    return [other for other in dict.fromkeys((*defaults, *neighbours)) if other != device.unit]


def _other_serial_settings(device: RtuKeys) -> Iterator[dict[str, Any]]:
    """The keys to change, the fewest first."""
    changes = []
    for baudrate in dict.fromkeys((device.baudrate, *_BAUDRATES)):
        for parity, stopbits in dict.fromkeys(((device.parity, device.stopbits), *_FORMATS)):
            settings = {"baudrate": baudrate, "parity": parity, "stopbits": stopbits}
            changes.append({key: value for key, value in settings.items() if value != getattr(device, key)})
    return filter(None, sorted(changes, key=len))
