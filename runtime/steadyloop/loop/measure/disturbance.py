"""The signal for feedforward. Only its changes count, so half of a wrong excursion must not be left over."""

import math

from steadyloop.config.point import Feedforward
from steadyloop.control.feedforward import BRIEF_FAULT
from steadyloop.loop.measure.gaps import Gaps
from steadyloop.loop.measure.inputs import Sensor
from steadyloop.terms.signals import Kind


class Disturbance(Sensor):
    __slots__ = ("_gaps", "_period", "_was_good")

    def __init__(self, point: Feedforward, period: float) -> None:
        super().__init__("feedforward", point, Kind.FEEDFORWARD)
        self._gaps, self._period = Gaps(period, point.range), period
        self._was_good = True

    def change(self) -> float:
        """In this scan. What it did while it was bad is left to the feedback, unless it is back where it was before."""
        gaps, confirmed, self._was_good = self._gaps, self._was_good, self.value is not None
        if self.value is None:
            gaps.unseen += 1
            if gaps.unseen * self._period > BRIEF_FAULT:  # the feedback has taken over from its last readings
                gaps.unheeded(math.inf)
            return 0.0
        if not confirmed:  # one reading between bad ones is not believed
            return 0.0
        was_bad, shift = gaps.unseen, gaps.take(self.value)
        return 0.0 if was_bad and shift and abs(shift) > abs(gaps.change) / 4 else gaps.change
