"""An input of a loop: its latest value, or why there is none."""

import math

from steadyloop.config.point import Input
from steadyloop.loop.scale import Scale
from steadyloop.terms.driver import Fault

MARGIN = 0.05  # of the span: a healthy 4-20 mA transmitter reads a little outside its range


class Sensor:
    __slots__ = ("_bad_values", "_highest", "_label", "_lowest", "_scale", "errors", "fault", "point", "value")

    def __init__(self, label: str, point: Input) -> None:
        self.point = point
        self._label = label
        self._scale = Scale(point)
        self._bad_values = point.bad_values
        low, high = point.range
        self._lowest, self._highest = low - MARGIN * (high - low), high + MARGIN * (high - low)
        self.value: float | None = None
        self.fault: str | None = f"{label}: not read yet"
        self.errors = 0

    def take(self, raw: float | Fault) -> None:
        if isinstance(raw, Fault):
            self.errors += 1
            cause = raw.cause
        else:
            value = self._scale.value(raw)
            if self._lowest <= value <= self._highest and raw not in self._bad_values:
                self.value, self.fault = value, None
                return
            cause = self._why_bad(raw, value)
        self.value, self.fault = None, f"{self._label}: {cause}"

    def _why_bad(self, raw: float, value: float) -> str:
        if raw in self._bad_values:
            return f"the device reports a broken sensor (raw value {raw:g})"
        if math.isnan(value):
            return "the value is not a number (NaN); check the sensor"
        low, high = self.point.range
        side = "infinite" if math.isinf(value) else f"below {low:g}" if value < low else f"above {high:g}"
        return f"out of range, {side}; check the sensor, its wiring and the scaling"
