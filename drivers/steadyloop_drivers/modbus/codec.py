"""Values to register bytes and back."""

import math
import struct
from array import array
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

from steadyloop_drivers.modbus.location import ModbusLocation, Order, Type

_FORMATS = {"int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "float32": "f", "float64": "d"}


def _swap_bytes(data: bytes) -> bytes:
    """The same registers with the two bytes of each exchanged."""
    words = array("H", data)
    words.byteswap()
    return words.tobytes()


class Codec:
    """Numbers of one type and order, back to back. Many are converted in one step, at a fraction of the cost.

    Each order is big- or little-endian, with or without the bytes of each word swapped.
    """

    def __init__(self, kind: Type, order: Order, count: int) -> None:
        self.low_word_first = order in ("CDAB", "DCBA")
        self._swapped = order in ("CDAB", "BADC")
        self._layout = struct.Struct(f"{'<' if self.low_word_first else '>'}{count}{_FORMATS[kind]}")
        self._whole = "int" in kind

    def decode(self, data: bytes, offset: int = 0) -> Iterable[float]:
        values = self._layout.unpack_from(_swap_bytes(data) if self._swapped else data, offset)
        return map(float, values) if self._whole else values

    def encode(self, values: Sequence[float]) -> bytes:
        data = self._layout.pack(*(map(round, values) if self._whole else values))
        return _swap_bytes(data) if self._swapped else data

    def encode_if_fit(self, values: Sequence[Any]) -> bytes | None:
        """None if any value is None, is not finite or does not fit."""
        try:
            return self.encode(values) if math.isfinite(sum(values)) else None
        except (TypeError, struct.error, OverflowError):
            return None


_shared = cache(Codec)


def codec_of(location: ModbusLocation, count: int = 1) -> Codec:
    return _shared(location.type, location.order, count)
