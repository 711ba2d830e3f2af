"""The registers of simulated units, in the shape that pymodbus's servers ask for."""

import math
import struct
from collections import defaultdict
from collections.abc import Iterable

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import NoSuchIdException

from steadyloop.config.device import Signal
from steadyloop.terms.driver import Fault
from steadyloop_drivers.modbus import pdu
from steadyloop_drivers.modbus.codec import codec_of
from steadyloop_drivers.modbus.config import ModbusKeys


class _Point:
    def __init__(self, signal: Signal) -> None:
        location = signal.location
        self.signal = signal
        self.start, self.words = location.place[1], location.words
        self.codec = codec_of(location)
        self._limits = location.raw_limits() or (-math.inf, math.inf)
        self._whole = location.is_integer()
        self.bit = location.bit

    def read(self) -> bytes | None:
        """None for a failed point. Raises NoSuchIdException, which the server takes as an order to stay silent."""
        value = self.signal.read()
        if value is None:
            raise NoSuchIdException("silent")
        if isinstance(value, Fault) or (self._whole and math.isnan(value)):
            return None
        if self._whole or math.isfinite(value):
            value = min(max(value, self._limits[0]), self._limits[1])
        if self.bit is not None:
            value = round(value) << self.bit
            if self.signal.location.type.startswith("int") and self.bit == 16 * self.words - 1:
                value = -value  # it is the sign bit
        return self.codec.encode([value])


class Registers:
    """Each table reads from address 0 to the end of its last point, and gaps read as 0. Only outputs take writes.

    A coil or a discrete input is kept as a register that holds 0 or 1.
    """

    def __init__(self, units: Iterable[tuple[ModbusKeys, Iterable[Signal]]], *, gateway: bool) -> None:
        self._gateway = gateway
        self._written: list[int] = []
        self._units: dict[int, defaultdict[str, list[list[_Point]]]] = {}
        for device, signals in units:
            tables = self._units.setdefault(device.unit, defaultdict(list))
            for point in map(_Point, signals):
                table = tables[point.signal.location.place[0]]
                table += [[] for _ in range(point.start + point.words - len(table))]
                for cell in table[point.start : point.start + point.words]:
                    cell.append(point)

    async def async_getValues(self, unit: int, function: int, address: int, count: int = 1) -> list[int] | ExcCodes:
        cells = self._cells(unit, function, address, count)
        if isinstance(cells, ExcCodes):
            return cells
        if function in pdu.WRITE_ONE:
            return self._written  # pymodbus reads its echo back
        image = bytearray(2 * count + 12)  # three registers to spare at each end, for a value that is read in part
        # Of the points that share a register, the first is served, and every bit is added.
        for point in dict.fromkeys(p for cell in cells for p in cell if p is cell[0] or p.bit is not None):
            if (data := point.read()) is None:
                return ExcCodes.DEVICE_FAILURE
            for offset, byte in enumerate(data, 6 + 2 * (point.start - address)):
                image[offset] |= byte
        return list(struct.unpack_from(f">{count}H", image, 6))

    async def async_setValues(self, unit: int, function: int, address: int, values: list[int]) -> ExcCodes | None:
        cells = self._cells(unit, function, address, len(values))
        if isinstance(cells, ExcCodes):
            return cells
        outputs = [[point for point in cell if point.signal.write] for cell in cells]
        if not all(outputs):
            return ExcCodes.ILLEGAL_ADDRESS
        sent = struct.pack(f">{len(values)}H", *values)
        changes = []
        for point in dict.fromkeys(point for cell in outputs for point in cell):
            if (old := point.read()) is None:
                return ExcCodes.DEVICE_FAILURE
            offset = 2 * (point.start - address)
            new = (old[: max(-offset, 0)] + sent[max(offset, 0) :])[: len(old)]
            [value] = point.codec.decode(new + old[len(new) :])
            if not math.isfinite(value):
                return ExcCodes.ILLEGAL_VALUE
            changes.append((point.signal.write, value))
        for write, value in changes:
            assert write
            write(value)
        self._written = values
        return None

    def _cells(self, unit: int, function: int, address: int, count: int) -> list[list[_Point]] | ExcCodes:
        if self._gateway and unit in (0, 255) and len(self._units) == 1:
            (unit,) = self._units
        if unit not in self._units:
            if self._gateway:
                return ExcCodes.GATEWAY_NO_RESPONSE
            raise NoSuchIdException(f"no unit {unit}")
        if function not in pdu.TABLES:
            return ExcCodes.ILLEGAL_FUNCTION
        cells = self._units[unit][pdu.TABLES[function]][address : address + count]
        return cells if len(cells) == count else ExcCodes.ILLEGAL_ADDRESS
