"""Time proportioning: a share of each cycle on, with least times on and off."""

import math

from steadyloop.config.point import Pulse as PulseConfig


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
