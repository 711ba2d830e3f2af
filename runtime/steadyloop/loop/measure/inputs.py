"""The points that a loop reads: each has its latest value, or the cause of having none."""

import math
import struct
from contextlib import suppress

from steadyloop.config.point import Input, OnOff
from steadyloop.loop.measure.scatter import Scatter
from steadyloop.loop.scale import Scale
from steadyloop.terms.driver import Fault
from steadyloop.terms.signals import Cause, Kind, cause_at

# Of the span. By NAMUR NE 43, a working 4-20 mA transmitter stays between 3.8 and 20.5 mA.
_BELOW, _ABOVE = 0.0125, 0.03125
_EXCUSED = 20  # readings in a row that noise may put past those, once in a million


class Sensor:
    __slots__ = (
        "_as_read", "_bad_values", "_highest", "_kind", "_lowest", "_outside", "_scale", "cause", "errors", "label",
        "point", "scatter", "value",
    )  # fmt: skip

    def __init__(self, label: str, point: Input, kind: Kind) -> None:
        self.point = point
        self.label, self._kind = label, kind
        self._scale = Scale(point)
        self._bad_values = point.bad_values
        for value in point.bad_values:  # 999.9 from a 32-bit float is not quite the 999.9 of the file
            with suppress(OverflowError):
                self._bad_values += struct.unpack("f", struct.pack("f", value)) if not point.count else ()
        low, high = point.reading_range
        span = high - low
        low, high = point.valid or (low - _BELOW * span, high + _ABOVE * span)
        self._lowest, self._highest = low - 1e-6 * span, high + 1e-6 * span  # a bound is good, however it is rounded
        self._outside = 0  # readings in a row
        self.scatter = self._as_read = Scatter(span)  # they are two if there is a curve
        self.value: float | None = None
        self.cause: Cause | None = None
        self.errors = 0

    def take(self, raw: float | Fault) -> None:
        if isinstance(raw, Fault):
            self.errors += 1
            self._refuse(raw.cause, None if raw.answered else self.point.device)
        elif raw in self._bad_values:
            self._refuse(f"the device reports a broken sensor (raw value {raw:g})")
        elif self._lowest <= (reading := self._scale.value(raw)) <= self._highest:
            self._outside = 0
            self._accept(reading)
        elif self._is_noise(reading):
            self._accept(reading)
        elif math.isnan(reading):
            self._refuse("the value is not a number (NaN); check the sensor")
        else:
            low, high = self.point.valid or self.point.reading_range
            side = "infinite" if math.isinf(reading) else f"below {low:g}" if reading < low else f"above {high:g}"
            self._refuse(f"out of range, {side}; check the sensor, its wiring and the scaling")

    def _is_noise(self, reading: float) -> bool:
        """Whether a reading outside the default bounds is only the noise on one inside, as of a flow near zero."""
        scatter = self._as_read
        self._outside += 1
        beyond = max(self._lowest - reading, reading - self._highest)
        near = beyond <= 0.7 * scatter.band and not abs(reading - scatter.last) > scatter.band
        return near and self._outside <= _EXCUSED * scatter.interval and not self.point.valid

    def _accept(self, reading: float) -> None:
        self.scatter.add(reading)
        self.value, self.cause = reading, None

    def _refuse(self, why: str, silent: str | None = None) -> None:
        self.value, self.cause = None, cause_at(self.label, self._kind, why, device=silent)


class Switch:
    """An on/off point. While it cannot be read it keeps its last value, which is None before the first."""

    def __init__(self, label: str, point: OnOff, unread: Kind, never_read: Kind) -> None:
        self.point, self._label, self._kinds = point, label, (unread, never_read)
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
        self.cause = cause_at(self._label, self._kinds[self.value is None], why, device=silent)
