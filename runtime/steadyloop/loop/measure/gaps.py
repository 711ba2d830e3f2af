"""Which part of the PV's change was no move of the process that the controller should answer."""

import math

from steadyloop.control.arithmetic import middle
from steadyloop.control.controller import brief_gap

_TREND_HOLDS = 1.0  # s without a PV, across which it is expected to go on as before
# A damped transmitter fails, and comes back, through several wrong readings. They take about this long, or this many.
_SLIDE, _SLIDE_SCANS = 2.0, 3
_BOOT = 10.0  # s for which one that is back may show zero, and then jump to the right value
_ZERO, _JUMP = 0.02, 0.1  # of the span


def slide_scans(period: float) -> int:
    return max(round(_SLIDE / period), _SLIDE_SCANS)


class Gaps:
    """After a gap, P does not act on what it missed. But what wrong readings did on either side of it is undone."""

    __slots__ = (
        "_boot", "_booting", "_brief", "_broken", "_last", "_low", "_next_mark", "_old", "_older", "_skipped",
        "_slide", "_span", "_step", "_trend_holds", "_watch", "change", "unseen",
    )  # fmt: skip

    def __init__(self, period: float, ends: tuple[float, float]) -> None:
        self._boot, self._low, self._span = max(round(_BOOT / period), _SLIDE_SCANS), ends[0], ends[1] - ends[0]
        self._brief, self._slide, self._trend_holds = brief_gap(period), slide_scans(period), _TREND_HOLDS / period
        #: Scans in a row without a PV.
        self.unseen, self._broken = 0, False
        #: The part of the last change that was a move.
        self.change, self._last = 0.0, math.nan
        self._old = self._older = math.nan  # the PV at two marks, up to one and two slides ago
        self._next_mark = 0  # scans
        self._skipped, self._watch = 0.0, 0  # a change that P did not act on, and the scans in which it may yet go back
        self._step = 0.0  # the least on that way. While they shrink, as behind a filter, the scans are not counted
        self._booting = 0  # scans in which it may yet jump back

    def interrupt(self) -> None:
        """The next PV does not go on from the last, though no scan is lost."""
        self._broken = True

    def take(self, pv: float) -> float | None:
        """The part of this PV's change that P must not act on, or None if the readings had no break."""
        change, shift = pv - self._last, None
        if self._booting:
            self._look_for_its_return(change)
        if math.isnan(change):
            change, self._old = 0.0, pv
        elif self._broken or self.unseen > self._brief:
            shift = self._skipped = change - self._real_move(pv)
            self._watch, self._old, self._next_mark = self._slide if self.unseen else 1, pv, 0
            self._step = abs(shift)
            self._booting = self._boot * (min(abs(pv), abs(pv - self._low)) < _ZERO * self._span)
        elif self._watch:  # P did not act on that change, so it must not act on the way straight back either
            shift = middle(0.0, change, -self._skipped) or None
            self._skipped += shift or 0.0
            slows, self._step = abs(change) < self._step, min(abs(change), self._step)
            self._watch, self._old, self._next_mark = self._watch - (not slows) if shift == change else 0, pv, 0
        self._next_mark -= 1
        if self._next_mark <= 0:
            self._older, self._old, self._next_mark = self._old, pv, self._slide
        self._last, self.change, self.unseen, self._broken = pv, change - shift if shift else change, 0, False
        return shift

    def unheeded(self, noise: float) -> None:
        """The controller did not have the output in this scan, so it has nothing to undo."""
        if abs(self.change) > noise:
            self._skipped, self._watch = self.change, 1
        self._old = self._older = self._last
        self.change = 0.0

    def _look_for_its_return(self, change: float) -> None:
        """Only the first jump after a gap can be that."""
        jumps = abs(change) > _JUMP * self._span
        self._booting = 0 if jumps else self._booting - 1
        if jumps and abs(change + self._skipped) < abs(self._skipped) / 5:
            self._watch = self._slide

    def _real_move(self, pv: float) -> float:
        """The way back from wrong readings before the gap, and what goes on from the trend across a short one."""
        last, earlier = self._last, self._last - self.change
        came_back = abs(pv - self._older) < min(abs(pv - last) / 4, abs(pv - earlier))
        trend = self.change * (self.unseen + 1) if self.unseen <= self._trend_holds else 0.0
        before = self._older if came_back else earlier
        return middle(0.0, pv - last, before - last) + middle(0.0, pv - last, trend)
