"""Between a device's raw values and the plant's units."""

import math
from bisect import bisect_left
from collections.abc import Sequence

from steadyloop.config.point import Output, Point


class Scale:
    __slots__ = ("_greatest", "_integer", "_least", "_raw_low", "_slope", "_value_low")

    def __init__(self, point: Point) -> None:
        pulsed = isinstance(point, Output) and point.pulse is not None
        raw = ((1, 0) if point.invert else (0, 1)) if isinstance(point, Output) and pulsed else point.raw
        raw_low, raw_high = raw or point.range
        self._slope = point.span / (raw_high - raw_low)
        # Without `raw` the value must pass unchanged to the last bit.
        self._value_low, self._raw_low = (point.range[0], raw_low) if raw else (0.0, 0.0)
        self._integer = pulsed or bool(point.count)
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
        return round(raw) if self._integer else raw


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
