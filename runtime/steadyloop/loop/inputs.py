"""The points that a loop reads: each has its latest value, or the cause of having none."""

import math
import struct
from contextlib import suppress

from steadyloop.config.point import Input, OnOff
from steadyloop.loop.scale import Scale
from steadyloop.terms.driver import Fault
from steadyloop.terms.signals import Cause, Kind, cause_at

MARGIN = 0.05  # of the span: a healthy 4-20 mA transmitter reads a little outside its range


class Sensor:
    __slots__ = ("_bad_values", "_highest", "_kind", "_label", "_lowest", "_scale", "cause", "errors", "point", "value")

    def __init__(self, label: str, point: Input, kind: Kind) -> None:
        self.point = point
        self._label, self._kind = label, kind
        self._scale = Scale(point)
        self._bad_values = point.bad_values
        for value in point.bad_values:  # 999.9 from a 32-bit float is not quite the 999.9 of the file
            with suppress(OverflowError):
                self._bad_values += struct.unpack("f", struct.pack("f", value)) if not point.count else ()
        low, high = point.range
        self._lowest, self._highest = point.valid or (low - MARGIN * point.span, high + MARGIN * point.span)
        if point.valid:  # a reading right on a bound is good, however its scaling rounds
            self._lowest, self._highest = self._lowest - 1e-9 * point.span, self._highest + 1e-9 * point.span
        self.value: float | None = None
        self.cause: Cause | None = None
        self.errors = 0

    def take(self, raw: float | Fault) -> None:
        silent = None
        if isinstance(raw, Fault):
            self.errors += 1
            why, silent = raw.cause, None if raw.answered else self.point.device
        else:
            value = self._scale.value(raw)
            if self._lowest <= value <= self._highest and raw not in self._bad_values:
                self.value, self.cause = value, None
                return
            why = self._why_bad(raw, value)
        self.value, self.cause = None, cause_at(self._label, self._kind, why, device=silent)

    def _why_bad(self, raw: float, value: float) -> str:
        if raw in self._bad_values:
            return f"the device reports a broken sensor (raw value {raw:g})"
        if math.isnan(value):
            return "the value is not a number (NaN); check the sensor"
        low, high = self.point.valid or self.point.range
        side = "infinite" if math.isinf(value) else f"below {low:g}" if value < low else f"above {high:g}"
        return f"out of range, {side}; check the sensor, its wiring and the scaling"


class Switch:
    """An on/off point. While it cannot be read it keeps its last value, which is None before the first."""

    def __init__(self, label: str, point: OnOff) -> None:
        self.point, self._label = point, label
        self.value: bool | None = None
        self.cause: Cause | None = None
        self.errors = 0

    def take(self, raw: float | Fault) -> None:
        if isinstance(raw, Fault) and raw.value is not None:
            raw = raw.value  # someone has forced the switch, and means it
        if raw in (0, 1):
            self.value, self.cause = bool(raw) != self.point.invert, None
            return
        self.errors += 1
        why = raw.cause if isinstance(raw, Fault) else "it is neither 0 nor 1; check that it is an on/off point"
        silent = self.point.device if isinstance(raw, Fault) and not raw.answered else None
        kind = Kind.TRACK_UNKNOWN if self.value is None else Kind.TRACK_SIGNAL
        self.cause = cause_at(self._label, kind, why, device=silent)
