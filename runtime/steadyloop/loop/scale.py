"""Between a device's raw values and the plant's units."""

import math

from steadyloop.config.point import Point


class Scale:
    __slots__ = ("_greatest", "_integer", "_least", "_raw_low", "_slope", "_value_low", "count")

    def __init__(self, point: Point) -> None:
        low, high = point.range
        raw_low, raw_high = point.raw or point.range
        self._slope = (high - low) / (raw_high - raw_low)
        # Without `raw` the value must pass unchanged to the last bit.
        self._value_low, self._raw_low = (low, raw_low) if point.raw else (0.0, 0.0)
        location = point.location
        self._integer: bool = location is not None and location.is_integer()
        limits: tuple[float, float] | None = None if location is None else location.raw_limits()
        self._least, self._greatest = limits or (-math.inf, math.inf)
        #: One raw count in the plant's units, or 0 where the device holds a float.
        self.count = abs(self._slope) if self._integer else 0.0

    def value(self, raw: float) -> float:
        return self._value_low + (raw - self._raw_low) * self._slope

    def raw(self, value: float) -> float:
        """The nearest raw value that the device can hold."""
        raw = self._raw_low + (value - self._value_low) / self._slope
        if raw < self._least:
            return self._least
        if raw > self._greatest:
            return self._greatest
        return round(raw) if self._integer else raw
