"""A simulated transmitter, with its noise and its faults."""

import math
import random

from steadyloop.config.point import Transmitter as Config
from steadyloop.loop.scale import Scale
from steadyloop.simulation.wire import BROKEN
from steadyloop.terms.driver import Fault

_FAR_OUT = 0.15  # of the span, past the end of the range
_SPIKE = 0.4  # of the span, towards the middle of the range


class Transmitter:
    def __init__(self, point: Config, noise: float, seed: str) -> None:
        self._point, self._scale = point, Scale(point)
        self._curve = point.conversion
        self._noise, self._random = noise, random.Random(seed)
        self._last: float | None = None

    def read(self, pv: float, fault: str = "none") -> float | Fault:
        """The reading for this true PV, before the point's curve."""
        pv = pv + self._random.gauss(0, self._noise) if self._noise else pv
        pv = self._curve.back(pv)
        if fault in ("none", "stuck_valve", "track", "pump", "frozen"):
            if fault != "frozen" or self._last is None:
                self._last = pv
            return self._last
        low, high = self._point.reading_range
        span = high - low
        if fault == "spike":
            return pv + math.copysign(_SPIKE * span, (low + high) / 2 - pv)
        if fault == "nan":
            return math.nan
        if fault == "out_of_range":
            for value in (high + _FAR_OUT * span, low - _FAR_OUT * span):
                if abs(self._scale.value(self._scale.raw(value)) - value) < 0.05 * span:
                    return value
        return BROKEN  # also where the register cannot hold the faulty value
