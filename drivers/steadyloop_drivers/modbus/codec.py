"""Values to register bytes and back."""

import math
import struct
from array import array
from collections.abc import Iterable, Sequence
from typing import Any

from steadyloop_drivers.modbus.location import ModbusLocation

_FORMATS = {"int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "float32": "f", "float64": "d"}


def swap_bytes(data: bytes) -> bytes:
    """The same registers with the two bytes of each exchanged."""
    words = array("H", data)
    words.byteswap()
    return words.tobytes()


class Codec:
    """One type in one order. Each order is big- or little-endian, with or without the bytes of each word swapped."""

    def __init__(self, location: ModbusLocation) -> None:
        self.low_word_first = location.order in ("CDAB", "DCBA")
        self.swapped = location.order in ("CDAB", "BADC")
        self.layout = struct.Struct(("<" if self.low_word_first else ">") + _FORMATS[location.type])
        self._whole = location.is_integer()
        self._on_off = location.is_on_off()

    def decode(self, data: bytes) -> float:
        return float(self.layout.unpack(swap_bytes(data) if self.swapped else data)[0])

    def encode(self, value: float) -> bytes:
        data = self.layout.pack(round(value) if self._whole else value)
        return swap_bytes(data) if self.swapped else data

    def encode_if_fit(self, value: float) -> bytes | None:
        """None for a value that is not finite or does not fit."""
        if self._on_off and value not in (0, 1):
            return None
        try:
            return self.encode(value) if math.isfinite(value) else None
        except (struct.error, OverflowError):
            return None


class Row:
    """Many numbers of one type and order, back to back. They are converted in one step, at a fraction of the cost."""

    def __init__(self, location: ModbusLocation, count: int) -> None:
        one = Codec(location)
        self._layout = struct.Struct(f"{one.layout.format[0]}{count}{one.layout.format[1]}")
        self._swapped, self._whole = one.swapped, location.is_integer()

    def decode(self, reply: bytes) -> Iterable[float]:
        values = self._layout.unpack_from(swap_bytes(reply) if self._swapped else reply, 2)
        return map(float, values) if self._whole else values

    def encode_if_fit(self, values: Sequence[Any]) -> bytes | None:
        """None if any value is None, is not finite or does not fit."""
        try:
            if not math.isfinite(sum(values)):
                return None
            data = self._layout.pack(*(map(round, values) if self._whole else values))
        except (TypeError, struct.error, OverflowError):
            return None
        return swap_bytes(data) if self._swapped else data
