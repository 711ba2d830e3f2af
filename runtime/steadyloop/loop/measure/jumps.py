"""A reading that the process cannot have reached is left out."""

import math

from steadyloop.config.loop import LoopConfig
from steadyloop.config.point import Transmitter
from steadyloop.control.predictor import lags_of
from steadyloop.loop.measure.scatter import NOISE_JUMP, Scatter

AGREEING = 3  # readings in a row, to believe a jump
_RESERVE = 3  # times what all outputs could do together, for a load that is stronger or a model that is wrong
_LEARNING = 50  # readings, until a noise that was not declared is known
_DYING = 4.0  # s in which such readings would leave the range
_SHAPE_SHOWS = 0.6  # s, after which it is clear through the noise where they will come to rest
# Shares of the span.
_SMALLEST, _SMALLEST_AT_FIRST = 0.01, 0.1  # jump that is left out without a `max_rate`
_NO_CURRENT, _NEAR = -0.25, 0.2  # the reading at 0 mA
_STAIR = 0.02  # step of a coarse or slow transmitter, before any has been seen


def model_rate(loop: LoopConfig) -> float:
    """A speed of the PV that the model rules out."""
    if loop.model is None:
        return math.inf
    paths = [(loop.model, loop.output), *((each.model, each.output) for each in loop.auxiliaries.values())]
    models = [(loop.process(model, output), output.span) for model, output in paths]
    return _RESERVE * sum(abs(model.gain) * span / max(lags_of(model), default=1.0) for model, span in models)


class Jumps:
    """With a `max_rate`, it waits for readings that agree. With only the model's word, it leaves out two at most,
    unless they look like a broken wire.
    """

    __slots__ = (
        "_believed_at", "_doubted", "_doubts", "_given", "_learning", "_low", "_period", "_rate", "_second", "_slack",
        "_span",
    )  # fmt: skip

    def __init__(self, point: Transmitter, loop: LoopConfig) -> None:
        self._given, self._span, self._period = point.max_rate is not None, point.span, loop.period
        self._low = point.range[0]
        self._rate = point.max_rate or model_rate(loop)
        self._slack = NOISE_JUMP * (loop.pv.noise or 0.0) + point.count + 1e-6 * point.span
        self._learning = 0 if loop.pv.noise else _LEARNING
        self._believed_at = -math.inf
        self._doubted, self._doubts = (0.0, -math.inf), 0  # the last reading that was left out, and its time
        self._second = 0.0, 0.0  # of those in a row, and its step

    def is_wild(self, reading: float, scatter: Scatter, now: float) -> bool:
        reach = self._rate * (now - self._believed_at) + self._slack
        beyond = abs(reading - scatter.last) - reach
        if self._learning:
            self._learning -= 1
        if beyond > 0 and beyond > self._allowance(scatter):
            value, time = self._doubted
            agrees = not self._given or abs(reading - value) <= self._rate * (now - time) + self._slack
            self._doubted, self._doubts = (reading, now), self._doubts + 1 if agrees else 1
            self._second = (reading, reading - value) if self._doubts == 2 else self._second
            if self._doubts < AGREEING or self._is_dying(reading, reading - value, now - time):
                return True
        self._believed_at, self._doubts = now, 0
        return False

    def _is_dying(self, reading: float, step: float, passed: float) -> bool:
        """Whether it falls as a broken wire's does behind an input's filter: ever slower, to rest at about 0 mA.

        If P answered that, the output would be held where it went. A real surge must not be taken for it.
        """
        start, first = self._second
        quick = max(step, first) < -self._rate * passed - self._slack
        if not quick or reading + step * max(_DYING / self._period, AGREEING) > self._low:
            return False
        rest = reading + step * (reading - start) / (first - step) if first < step else -math.inf
        return self._doubts * self._period <= _SHAPE_SHOWS or abs((rest - self._low) / self._span - _NO_CURRENT) < _NEAR

    def _allowance(self, scatter: Scatter) -> float:
        """A slow or coarse transmitter shows a ramp as stairs. And a model is believed less than the readings are."""
        step = abs(scatter.step)
        stair = (
            min(self._rate * self._period * scatter.still, max(_STAIR * self._span, 3 * step)) if scatter.still else 0
        )
        if self._given:
            return stair
        smallest = (_SMALLEST_AT_FIRST if self._learning else _SMALLEST) * self._span
        return max(stair + scatter.band, smallest, 0.0 if scatter.still else 2 * step)
