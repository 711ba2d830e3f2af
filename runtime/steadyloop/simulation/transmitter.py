"""A simulated transmitter, with its noise, its converter and its faults."""

import math
import random

from steadyloop.config.point import Input
from steadyloop.loop.scale import Scale
from steadyloop.terms.driver import Fault

_BROKEN = Fault("the simulated sensor is broken", answered=True)
_FAR_OUT = 0.15  # of the span, past the end of the range
_SPIKE = 0.4  # of the span, towards the middle of the range


class Transmitter:
    def __init__(self, point: Input, noise: float, seed: str) -> None:
        self._point, self._scale = point, Scale(point)
        self._noise, self._random = noise, random.Random(seed)
        self._last: float | None = None

    def read(self, pv: float, fault: str = "none") -> float | Fault:
        """The raw value for this true PV."""
        pv = pv + self._random.gauss(0, self._noise) if self._noise else pv
        point, (low, high) = self._point, self._point.range
        if fault in ("none", "stuck_valve", "track", "frozen"):
            if fault != "frozen" or self._last is None:
                self._last = self._scale.raw(pv)
            return self._last
        if fault == "spike":
            return self._scale.raw(pv + math.copysign(_SPIKE * point.span, (low + high) / 2 - pv))
        if fault == "nan" and not point.count:
            return math.nan
        if fault == "out_of_range":
            for value in (high + _FAR_OUT * point.span, low - _FAR_OUT * point.span):
                if abs(self._scale.value(raw := self._scale.raw(value)) - value) < 0.05 * point.span:
                    return raw
        return _BROKEN  # also where the register cannot hold the faulty value
