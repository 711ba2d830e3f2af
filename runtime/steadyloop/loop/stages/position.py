"""A motor valve's position signal, which is believed only while it follows the pulses."""

from steadyloop.config.point import Input
from steadyloop.control.arithmetic import filter_share, middle
from steadyloop.loop.measure.inputs import Sensor
from steadyloop.terms.driver import Fault
from steadyloop.terms.signals import Kind, cause_at

# Shares of the travel.
_SEEN = 0.015  # the least move that shows that it follows
_APART = 0.12  # by which it may differ from the pulses since then
_ASTRAY = "it does not follow the pulses, so the position is estimated; check the valve and its signal"


class Position(Sensor):
    """Nobody can tell a stuck valve from a stuck signal. Driving on could take a sound valve to its end."""

    def __init__(self, label: str, point: Input, travel_time: float, period: float) -> None:
        super().__init__(label, point, Kind.POSITION)
        self._shares = [filter_share(max(travel_time / part, 2 * period), period) for part in (20, 5)]
        self.astray = False
        self._mark: tuple[float, float] | None = None  # the signal and the estimate, when it was last seen to follow
        self._driven = 0.0  # since then

    def take(self, raw: float | Fault) -> None:
        super().take(raw)
        if self.astray and not self.cause:
            self.cause = cause_at(self.label, Kind.POSITION, _ASTRAY)

    def corrected(self, estimate: float, move: float) -> float:
        """After a `move` by the pulses. The estimate has no noise and no lag, so it is only drawn to the signal."""
        if self.value is None:
            self._mark = None
            return estimate
        (low, high), span = self.point.range, self.point.span
        found = middle(low, self.value, high)
        if self._mark is None:
            estimate = estimate if self.astray else found
            self._mark, self._driven = (found, estimate), 0.0
            return estimate
        self._driven = self._driven + move if self._driven * move >= 0 else self._driven / 2 + move
        seen, least = found - self._mark[0], max(_SEEN * span, self.scatter.band)
        if not self.astray and abs(seen - self._driven) > _APART * span:
            self.astray, estimate = True, middle(low, self._mark[1] + self._driven, high)
        elif self.astray:
            follows = abs(seen) > _APART * span and abs(seen - self._driven) < abs(seen) / 2
            self.astray = not (follows or abs(found - estimate) < least)
            if self.astray and abs(seen - self._driven) < _APART * span:
                return estimate
        elif abs(seen) < least:
            return estimate + self._shares[bool(move)] * (found - estimate)
        self._mark, self._driven = (found, estimate), 0.0
        return estimate if self.astray else estimate + self._shares[bool(move)] * (found - estimate)
