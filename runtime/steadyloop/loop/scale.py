"""Between a device's raw values and the plant's units."""

import math
from bisect import bisect_left
from collections.abc import Sequence

from steadyloop.config.point import OnOff, Output, Point


class Scale:
    """An on/off point is at the low end of its range when off. One with no range is 0 or 1."""

    __slots__ = ("_greatest", "_least", "_raw_low", "_slope", "_value_low", "count", "integer", "range")

    def __init__(self, point: Point | OnOff) -> None:
        raw: tuple[float, float] | None
        if isinstance(point, OnOff) or (isinstance(point, Output) and point.pulse):
            raw, self.count, self.integer = (1, 0) if point.invert else (0, 1), 0.0, True
        else:
            raw, self.count, self.integer = point.raw, point.count, bool(point.count)
        self.range = low, high = (0.0, 1.0) if isinstance(point, OnOff) else point.range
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


class Curve:
    """Rising pairs, joined by straight lines. Past the ends it rises one for one, and so does one without pairs."""

    def __init__(self, pairs: Sequence[tuple[float, float]]) -> None:
        self._inputs, self._outputs = [pair[0] for pair in pairs], [pair[1] for pair in pairs]

    def forward(self, value: float) -> float:
        return _along(self._inputs, self._outputs, value)

    def back(self, value: float) -> float:
        return _along(self._outputs, self._inputs, value)


def _along(inputs: Sequence[float], outputs: Sequence[float], value: float) -> float:
    if not inputs:
        return value
    place = bisect_left(inputs, value)
    if place in (0, len(inputs)):
        end = -1 if place else 0
        return outputs[end] + (value - inputs[end])
    share = (inputs[place] - value) / (inputs[place] - inputs[place - 1])
    return outputs[place] - share * (outputs[place] - outputs[place - 1])
