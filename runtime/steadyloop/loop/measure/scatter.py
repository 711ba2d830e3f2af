"""What an input's own readings show: how noisy it is, and how often it has a new value."""

import math

NOISE_JUMP = 7  # standard deviations between two readings, which noise passes once in a million
_BAND = 6  # mean steps of white noise, which is a little more than that
_MEMORY = 20  # changes
_LEAST_GROWTH = 0.005  # of the span: one odd reading counts as no more noise than the band and this
_FORGET = 1.05  # for each change, so that one odd step does not hide a converter's counts for good


class Scatter:
    __slots__ = (
        "_changes", "_declared", "_growth", "_least", "_noise", "band", "interval", "last", "lively", "step", "still",
    )  # fmt: skip

    def __init__(self, span: float) -> None:
        self._growth = _LEAST_GROWTH * span
        self._changes, self._least, self._noise, self._declared = 0, math.inf, 0.0, 0.0
        #: The last reading, its last change, and the readings since that.
        self.last, self.step, self.still = math.nan, 0.0, 0
        #: The usual number of readings from one change to the next.
        self.interval = 1.0
        #: How far apart noise alone may put two readings.
        self.band = 0.0
        #: The share of changes that turn back by more than one count: about 0.7 for noise, and 0 for a last digit.
        self.lively = 0.0

    def expect(self, noise: float) -> None:
        self._declared = NOISE_JUMP * noise
        self.band = max(self._declared, _BAND * self._noise)

    def add(self, reading: float) -> None:
        step, self.last = reading - self.last, reading
        size = abs(step)
        if not size > 0:
            self.still += 1
            return
        if self._changes < _MEMORY:
            self._changes += 1
        share, least = 1 / self._changes, _FORGET * self._least
        self._least = size if size < least else least
        self.interval += share * (self.still + 1 - self.interval)
        turned = step * self.step < 0
        if turned or size < self._noise:  # a quicker ramp only hides the noise
            self.lively += 0.5 / _MEMORY * ((turned and size > 1.5 * self._least) - self.lively)
        if turned:
            most = self.band + self._growth
            self._noise += share * ((size if size < most else most) - self._noise)
            band = _BAND * self._noise
            self.band = band if band > self._declared else self._declared
        self.step, self.still = step, 0
