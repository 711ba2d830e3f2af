"""One transmitter of the PV, with the checks that need its past."""

from steadyloop.config.loop import LoopConfig
from steadyloop.config.point import Transmitter as TransmitterConfig
from steadyloop.loop.measure.frozen import Stillness, lost_its_noise, never_moved
from steadyloop.loop.measure.inputs import Sensor
from steadyloop.loop.measure.jumps import Jumps
from steadyloop.loop.measure.scatter import Scatter
from steadyloop.terms.signals import Kind

_END = 0.01  # of the span. This near an end of its range, as on an empty tank, a reading stands still with good reason
_WILD = "it jumped further than the process can move; check the sensor and its wiring"
_FROZEN = "frozen, though it should have moved; check the sensor and the gateway"


class Transmitter(Sensor):
    __slots__ = ("_curve", "_first_output", "_jumps", "_loop", "_reading", "_stillness", "frozen_at")
    point: TransmitterConfig

    def __init__(self, label: str, point: TransmitterConfig, loop: LoopConfig, frozen_at: float | None) -> None:
        super().__init__(label, point, Kind.PV)
        self._curve = None if point.curve == "linear" else point.conversion
        self.scatter = Scatter(point.span) if self._curve else self.scatter
        self._reading: float | None = None  # until it has been judged
        self._first_output: float | None = None
        #: The reading at which it froze. It outlives a restart, after which its noise would be unknown.
        self.frozen_at = frozen_at
        self.expect(loop)

    def expect(self, loop: LoopConfig) -> None:
        """Take the model and the noise from the loop's keys."""
        self._loop = loop
        self._jumps = Jumps(self.point, loop)
        self._stillness = Stillness(self.point, loop) if self.point.frozen_after else None
        self.scatter.expect(loop.pv.noise or 0.0)

    def take_over(self, previous: "Transmitter") -> None:
        """After an edit, one at the same place is as noisy as it was."""
        if (self.point.device, self.point.location) == (previous.point.device, previous.point.location):
            self.scatter.lively = previous.scatter.lively
            self.scatter.interval = max(previous.scatter.interval * previous._loop.period / self._loop.period, 1.0)

    def judge(self, now: float, output: float | None, other: float | None) -> None:
        """Give this scan's `value` or `cause`. `other` is the reading of the other transmitter."""
        reading, self._reading, scatter = self._reading, None, self.scatter
        if reading is None:
            return
        if self._jumps.is_wild(reading, scatter, now):
            self._refuse(_WILD)
            return
        if reading == self.frozen_at:  # the scatter would take that time for its usual interval
            self._refuse(_FROZEN)
            return
        scatter.add(reading)
        if scatter.still and self._is_frozen(reading, now, output, other):
            self.frozen_at = reading
            self._refuse(_FROZEN)
            return
        if self._stillness and not scatter.still:
            self._stillness.restart(now)
        self.value, self.cause, self.frozen_at = reading, None, None

    def _accept(self, reading: float) -> None:
        if self._curve:
            self._as_read.add(reading)
            reading = self._curve.forward(reading)
        self._reading = reading

    def _is_frozen(self, reading: float, now: float, output: float | None, other: float | None) -> bool:
        frozen = lost_its_noise(self.scatter, self.point, self._loop.period)
        if output is not None:
            if self._first_output is None:
                self._first_output = output
            frozen |= never_moved(self.scatter, self.point, self._loop, output - self._first_output)
            frozen |= bool(self._stillness and self._stillness.is_frozen(output, other, now))
        if not frozen:
            return False
        (low, high), end = self.point.range, _END * self.point.span
        return low + end < reading < high - end
