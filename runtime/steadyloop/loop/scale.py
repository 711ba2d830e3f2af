"""Between a device's raw values and the plant's units."""

import math

from steadyloop.config.output import Output
from steadyloop.config.point import OnOff, Point


class Scale:
    """An on/off point is at the low end of its range when off. One with no range is 0 or 1."""

    __slots__ = ("_greatest", "_least", "_raw_low", "_slope", "_value_low", "count", "integer", "range")

    def __init__(self, point: Point | OnOff) -> None:
        raw: tuple[float, float] | None
        if isinstance(point, OnOff) or (isinstance(point, Output) and point.pulse):
            raw, self.count, self.integer = (1, 0) if point.invert else (0, 1), 0.0, True
        else:
            raw, self.count, self.integer = point.raw, point.count, bool(point.count)
        self.range = low, high = (0.0, 1.0) if isinstance(point, OnOff) else point.reading_range
        raw_low, raw_high = raw or self.range
        self._slope = (high - low) / (raw_high - raw_low)
        # Without `raw` the value must pass unchanged to the last bit.
        self._value_low, self._raw_low = (low, raw_low) if raw else (0.0, 0.0)
        limits: tuple[float, float] | None = None if point.location is None else point.location.raw_limits()
        self._least, self._greatest = limits or (-math.inf, math.inf)

    def value(self, raw: float) -> float:
        return self._value_low + (raw - self._raw_low) * self._slope

    def raw(self, value: float) -> float:
        """The nearest raw value that the device can hold."""
        raw = self._raw_low + (value - self._value_low) / self._slope
        if raw < self._least:
            return self._least
        if raw > self._greatest:
            return self._greatest
        return round(raw) if self.integer else raw
