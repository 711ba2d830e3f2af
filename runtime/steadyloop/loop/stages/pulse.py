"""Time proportioning: a share of each cycle on, with least times on and off."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from steadyloop.config.output import Output as OutputConfig
from steadyloop.config.output import Pulse as PulseConfig
from steadyloop.loop.channel import Channel
from steadyloop.loop.drive import CONTROL, FORCE, MOVE, Drive, Manner


class Pulse:
    """A cycle has one pulse at most, as early as can be. Times are counted in scans."""

    def __init__(self, config: PulseConfig, period: float) -> None:
        self._cycle = max(round(config.cycle / period), 1)
        self._min_on = max(math.ceil(config.min_on / period - 1e-6), 1)
        self._min_off = max(math.ceil(config.min_off / period - 1e-6), 1)
        self.on = False
        self._since = math.inf  # scans since it last switched
        self._phase = 0
        self._pulsed = False  # in this cycle
        self._share = 0.0
        self._owed = 0.0  # time on that was asked for and not given; it carries over, so that the mean is right

    def advance(self, scans: int) -> None:
        self._since += scans
        self._owed = min(max(self._owed + (self._share - self.on) * scans, -self._cycle), self._cycle)
        self._phase += scans
        if self._phase >= self._cycle:
            self._phase, self._pulsed = self._phase % self._cycle, self.on

    def switch(self, on: bool) -> None:
        """The point is now in this state."""
        if on != self.on:
            self.on, self._since, self._pulsed = on, 0, self._pulsed or on

    def rest(self) -> None:
        """It may only just have been switched off."""
        self._since = 0

    def forget(self) -> None:
        """Time in which something else had the point is not made up for."""
        self._owed = 0.0

    def wanted(self, share: float, *, at_once: bool) -> bool:
        """Whether to be on in this scan. With `at_once`, fully on or off does not wait for a least time."""
        self._share = share
        waiting = self._since < (self._min_on if self.on else self._min_off)
        if share <= 0 or share >= 1:
            self._owed = 0.0
            return self.on if waiting and not at_once else share >= 1
        if waiting:
            return self.on
        left = self._cycle - self._phase
        due = self._owed + share * left  # time on, in the rest of this cycle
        if self.on:
            return due >= 0.5 or left - due < self._min_off - 0.5
        return not self._pulsed and due >= self._min_on - 0.5


class Relay(Drive):
    """`pulse`: its value is the share of the time for which an on/off point is on."""

    forgets = True

    def __init__(
        self, channel: Channel, point: OutputConfig, period: float, first: float, memory: Mapping[str, Any]
    ) -> None:
        """`first` is the share to start from, since the point's state says nothing of it."""
        assert point.pulse
        super().__init__()
        self._channel = channel
        self._pulse = Pulse(point.pulse, period)
        self._low, self._high = point.range
        self._at_stop = self._channel.first = self._high if point.safe == self._high else self._low
        self._sent = self._first = first
        self._memory = {"ran": True} if point.pulse.min_off else {}
        if memory.get("ran"):
            self._pulse.rest()

    @property
    def points(self) -> Sequence[Any]:
        return (self._channel,)

    def begin(self, missed: int) -> None:
        """A point that was switched over is switched back, and a held one waits."""
        held = self.elsewhere is not None
        self._copy_channel()
        if held and self.elsewhere is None:
            self._pulse.forget()
        self._pulse.advance(missed + 1)

    def send(self, value: float, manner: Manner) -> None:
        if manner is CONTROL and self.elsewhere is not None and self.value is not None:
            value = self.value
        self._sent = value
        on = self._pulse.wanted((value - self._low) / (self._high - self._low), at_once=manner is FORCE)
        self._channel.send(self._high if on else self._low, manner)

    def hold(self) -> None:
        if self.ready and self.value is not None:
            self.send(self.value, MOVE)
        else:
            self._channel.hold()

    def finish(self, time: float) -> None:
        self._copy_channel()

    def park(self, value: float | None) -> bool:
        """Nothing pulses once the program has stopped, so the point is never left as it is."""
        self._sent = self._sent if value is None else value
        return self._channel.park(self._at_stop)

    def accept_entry(self, value: float) -> bool:
        return self._channel.accept_entry(self._at_stop)

    def memory(self) -> dict[str, Any]:
        return self._memory

    def _copy_channel(self) -> None:
        channel = self._channel
        if channel.value is not None:
            self._pulse.switch(channel.value > self._low)
            self.value = self._sent if channel.arrived else self._first if self.value is None else self.value
        self.known, self.ready, self.cause, self.elsewhere = (
            channel.known,
            channel.ready,
            channel.cause,
            channel.elsewhere,
        )
