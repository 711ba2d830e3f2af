"""The signal for feedforward. Only its changes count, so half of an excursion must not be left over."""

import math

from steadyloop.config.point import Feedforward
from steadyloop.control.feedforward import BRIEF_FAULT
from steadyloop.loop.measure.gaps import Gaps
from steadyloop.loop.measure.inputs import Sensor
from steadyloop.terms.signals import Kind

_BRIDGED = 3  # lost readings, across which a change still counts
_FLICKERING = 12  # the same, if single good ones come between them


class Disturbance(Sensor):
    __slots__ = ("_bad", "_gaps", "_period", "_unused")

    def __init__(self, point: Feedforward, period: float) -> None:
        super().__init__("feedforward", point, Kind.FEEDFORWARD)
        self._gaps, self._period = Gaps(period, point.range), period
        self._bad = self._unused = 0  # scans in a row

    def change(self) -> float:
        """In this scan. What it did during a fault is left to the feedback, unless it is back where it was before."""
        gaps, confirmed = self._gaps, not self._bad  # one reading between bad ones is not believed
        self._bad = self._bad + 1 if self.value is None else 0
        self._unused = self._unused + 1 if self._bad or not confirmed else 0
        if self._bad > _BRIDGED or self._unused > _FLICKERING:
            gaps.unseen = self._unused
        if self._unused * self._period > BRIEF_FAULT:  # the feedback has answered its last readings
            gaps.unheeded(math.inf)
        if self.value is None or self._unused:
            return 0.0
        was_bad, shift = gaps.unseen, gaps.take(self.value)
        return 0.0 if was_bad and shift and abs(shift) > abs(gaps.change) / 4 else gaps.change
