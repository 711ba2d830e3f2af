"""A reading that stands still is bad only once there is a sign that it should have moved."""

import math

from steadyloop.config.loop import LoopConfig
from steadyloop.config.point import Transmitter
from steadyloop.control.arithmetic import filter_share
from steadyloop.control.predictor import lags_of
from steadyloop.loop.measure.jumps import AGREEING
from steadyloop.loop.measure.scatter import NOISE_JUMP, Scatter

_SHORTEST = 10.0  # s: a gateway may pause for a moment
_NEVER_MOVED = 600.0  # s
_LIVELY = 0.1  # less than this is a last digit that flickers now and then
_ODDS = 12  # over `Scatter.lively`: that many usual intervals without a change come less than once in a year
# Shares of a span.
_MOVED = 0.005  # the output has left where it was
_MOVED_WITHOUT_MODEL = 0.02  # and far enough to shift any PV
_PAST_BACKLASH = 0.1  # and far enough for a worn valve and a coarse converter
_FINEST = 0.001  # change that a transmitter is expected to show
_APART = 0.02  # the other transmitter has left this one


def never_moved(scatter: Scatter, point: Transmitter, loop: LoopConfig, travel: float) -> bool:
    """Whether a reading with `noise` in the file has ignored the output's `travel` since the start.

    The file's word alone is too little: the noise may be less than a count of a converter that it does not name.
    """
    if scatter.step or (loop.pv.noise or 0.0) <= point.count or abs(travel) < _PAST_BACKLASH * loop.output.span:
        return False
    return scatter.still > _ODDS and scatter.still * loop.period >= (point.frozen_after or _NEVER_MOVED)


def lost_its_noise(scatter: Scatter, point: Transmitter, period: float) -> bool:
    """Whether a reading that was noisy has stood for far longer than noise or a slow transmitter explains."""
    if scatter.lively < _LIVELY or scatter.still * period < (point.frozen_after or _SHORTEST):
        return False
    return scatter.still > scatter.interval * _ODDS / scatter.lively


class Stillness:
    """`frozen_after`: the signs for a reading that has no noise."""

    def __init__(self, point: Transmitter, loop: LoopConfig) -> None:
        self._after = (point.frozen_after or math.inf) - 1e-9
        self._moved = _MOVED * loop.output.span
        if loop.model is None:
            self._gain, self._fading, self._wait = 1.0, 1.0, self._after / 2
            self._enough = _MOVED_WITHOUT_MODEL * loop.output.span
        else:
            model = loop.process(loop.model)
            lag = sum(lags_of(model))
            self._fading = filter_share(lag, loop.period) if lag else 0.0
            self._gain = model.gain * (self._fading or loop.period)
            self._wait = 2 * (model.dead_time + loop.period) + (loop.output.pulse.cycle if loop.output.pulse else 0)
            self._enough = 3 * max(point.count, _FINEST * point.span)
        tolerance = loop.pv.backup and loop.pv.backup.tolerance
        self._far = max(tolerance or _APART * point.span, 3 * point.count, NOISE_JUMP * (loop.pv.noise or 0.0))
        self.restart(0.0)

    def restart(self, now: float) -> None:
        """The reading has changed."""
        # The output is measured from its mean while the reading stood: its first move may only have cancelled a load.
        self._mean, self._scans, self._since = 0.0, 0, now
        self._expected = 0.0  # how far the PV should have moved
        self._left_at = self._due_at = math.inf  # when the output left, and when that became enough
        self._other_then = self._other = math.nan
        self._other_moves = 0

    def is_frozen(self, output: float, other: float | None, now: float) -> bool:
        """`other` is the reading of the other transmitter."""
        self._scans += 1
        self._mean += (output - self._mean) / self._scans
        move = output - self._mean if abs(output - self._mean) >= self._moved else 0.0
        self._expected += self._gain * move - self._fading * self._expected
        self._left_at = min(self._left_at, now) if move else math.inf
        self._due_at = min(self._due_at, now) if abs(self._expected) >= self._enough else math.inf
        self._expected *= bool(move)
        if other is not None and self._has_gone_away(other) and now - self._since >= self._after:
            return True
        return now - self._left_at >= self._after and now - self._due_at >= self._wait

    def _has_gone_away(self, other: float) -> bool:
        """Whether the other transmitter has moved far meanwhile, and not in one jump."""
        if not self._other_moves:
            self._other_then = other
        self._other_moves, self._other = self._other_moves + (other != self._other), other
        return self._other_moves > AGREEING and abs(other - self._other_then) > self._far
