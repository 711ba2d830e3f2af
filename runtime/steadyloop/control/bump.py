"""The bump test: it moves the output out and back, so that a model can be fitted to the response.

It knows neither the process's time scale nor its sign, so the PV's own movement ends each leg.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from steadyloop.control.models import require_number

DONE = "done"
_BASELINE_SCANS = 30
_FEWEST_SCANS = 10  # of a baseline or a rest

# Fractions of the band.
_SMOOTH = 0.012  # noise left on the PV that decisions are made on
_ONSET = 0.07  # the PV has begun to respond
_HOME = 0.1  # the PV is back
_TURN = 0.55  # the peak aimed for
_EDGE = 0.8  # a drifting tank is brought back, or handed back, before it leaves the band

#: A response that would last for more than this many times the step's length is taken for a tank's.
_LONGEST_LAG = 30
_FALLEN = 0.7  # of its peak: the PV is coming back by itself
_ONE_LAG = 1 / math.e  # of its peak
_LAGS_WATCHED = 4


class _Window(NamedTuple):
    middle: float  # scans
    mean: float
    error: float  # of the mean


class _Trend:
    """The PV's means over windows that grow with the time since a move, so that they suit any time scale."""

    def __init__(self, noise: float) -> None:
        self.windows: list[_Window] = []
        self._noise, self._sum, self._count, self._scans, self._end = noise, 0.0, 0, 0, 4.0

    def add(self, moved: float) -> bool:
        """Whether that completes a window."""
        self._sum += moved
        self._count += 1
        self._scans += 1
        if self._scans < self._end:
            return False
        count = self._count
        self.windows.append(_Window(self._scans - count / 2, self._sum / count, self._noise / math.sqrt(count)))
        self._sum, self._count, self._end = 0.0, 0, max(1.3 * self._scans, self._scans + 3)
        return True

    def line(self, resolution: float) -> tuple[float, float, float]:
        """The latest slope for a scan, how far it is below the slope before it, and how wrong it may be."""
        if len(self.windows) < 3:
            return 0.0, 0.0, math.inf
        stride = min((len(self.windows) - 1) // 2, 3)
        first, second, last = self.windows[-1 - 2 * stride :: stride]
        before, slope = ((b.mean - a.mean) / (b.middle - a.middle) for a, b in ((first, second), (second, last)))
        error = 2 * math.hypot(second.error, last.error) + (resolution if self._noise < resolution / 2 else 0)
        return slope, before - slope, error / (last.middle - second.middle)


class BumpTest:
    """A baseline, `step` until the PV settles or heads for the band, and a watch on how the PV comes back.

    Only a tank gets the opposite step: one that is known for a tank, or whose PV does not come back by itself.

    `band` is how far the PV may go from its value at `reset`. `integrating` is None where nobody knows yet.
    `outcome` is None while the test runs, then "done" or the reason why it stopped; from then on `step` returns the
    starting output.
    """

    def __init__(
        self,
        *,
        step: float,
        band: float,
        time_limit: float,
        period: float,
        output_range: tuple[float, float],
        integrating: bool | None = None,
    ) -> None:
        require_number("step", step, sign="non-zero")
        for name, value in (("band", band), ("time_limit", time_limit), ("period", period)):
            require_number(name, value, sign="positive")
        self._low, self._high = sorted(output_range)
        if abs(step) > self._high - self._low:
            raise ValueError(f"step must be within the output's span of {self._high - self._low:g}, not {step:g}")
        shortest = 5 * _FEWEST_SCANS * period
        if time_limit < shortest:
            raise ValueError(f"time_limit must be at least {shortest:g} s at this period, not {time_limit:g} s")
        self.size, self._band, self._time_limit, self._integrating = step, band, time_limit, integrating
        self._last_scan = time_limit / period
        self.progress = 0.0
        self.phase = "not started"
        self.outcome: str | None = None

    def reset(self, pv: float, output: float) -> None:
        self.progress, self.outcome = 0.0, None
        self._start_pv = self._previous = self._smooth = self._origin = pv
        self._start_output = self._written = output
        self._scans = 0
        self._changes = self._squares = self._noise = self._sum = self._moment = 0.0
        self._resolution = math.inf  # the smallest change of the PV seen
        self._smoothing = 0.25
        self._area = 0.0  # of the output's move in the direction of `step`, in output units times scans
        self._responded = False
        self._onset: tuple[int, float] | None = None  # scans into the step, and the PV's movement by then
        self._slope = self._delay = 0.0  # of the response: per scan, and in scans
        self._enter(self._baseline, "measuring noise and drift", 0.0)
        if (self._clamp(output + self.size) - output) / self.size < 0.1:
            self._stop(f"the output is at {output:g}, with no room for a step of {self.size:+g}: step the other way")

    def step(self, pv: float) -> float:
        if self.outcome is None:
            self._scans += 1
            self._leg_scans += 1
            self._area += (self._written - self._start_output) * math.copysign(1, self.size)
            self._smooth += self._smoothing * (pv - self._smooth)
            if pv != self._previous:
                self._resolution = min(self._resolution, abs(pv - self._previous))
            if abs(pv - self._start_pv) <= self._band:
                self._leg(pv)
            else:
                self._stop(f"the PV left the band of {self._start_pv:g} ± {self._band:g}")
            if self.outcome is None and self._scans >= self._last_scan:
                self._stop(f"the time limit of {self._time_limit:g} s passed with no clear response of the PV")
            self._previous = pv
        self._written = self._clamp(self._start_output + self._move)
        return self._written

    def feed_back(self, applied: float) -> None:
        self._written = applied

    def _baseline(self, pv: float) -> None:
        scans, change = self._leg_scans, pv - self._previous
        self._changes += change
        self._squares += change * change
        self._noise = math.sqrt(max(self._squares / scans - (self._changes / scans) ** 2, 0) / 2)
        self._sum += pv - self._start_pv
        self._moment += scans * (pv - self._start_pv)
        self._advance(0.1 * scans / _BASELINE_SCANS)
        drifting = abs(self._smooth - self._start_pv) > _HOME * self._band + 3 * self._noise
        if scans < _FEWEST_SCANS:
            return
        spread = scans * (scans**2 - 1) / 12
        drift = (self._moment - self._sum * (scans + 1) / 2) / spread  # for a scan, by least squares
        error = self._noise / math.sqrt(spread)
        unclear = 2 * error < abs(drift) < 3 * error
        if drifting or scans >= min(_BASELINE_SCANS * (2 if unclear else 1), self._last_scan / 10):
            self._drift = drift if abs(drift) > 3 * error else 0.0
            self._origin = self._smooth
            self._smoothing = 2 / (1 + max((self._noise / (_SMOOTH * self._band)) ** 2, 1))
            self._trend = _Trend(self._noise)
            self._enter(self._out, "stepping the output", self.size)

    def _out(self, pv: float) -> None:
        scans, moved = self._leg_scans, self._smooth - self._origin
        if abs(moved) < _ONSET * self._band:
            self._onset, self._slope, self._delay = None, 0.0, 0.0
        elif self._onset is None:
            self._onset = (scans, moved)
        elif abs(moved - self._onset[1]) >= _ONSET * self._band:
            self._slope = (moved - self._onset[1]) / (scans - self._onset[0])
            self._delay = max(scans - moved / self._slope, 0)
        # After the turn the PV goes on for a dead time.
        peak = abs(self._smooth + self._slope * self._delay - self._start_pv) / (_TURN * self._band)
        late = self._scans / (0.4 * self._last_scan)
        settled = self._trend.add(pv - self._origin) and self._has_settled()
        self._advance(0.1 + 0.3 * min(max(peak, late), 1))
        if not settled and peak < 1 and late < 1:
            return
        self._responded |= peak >= 1 or self._onset is not None
        self._out_scans, self._out_area, self._direction = scans, self._area, math.copysign(1, moved)
        room = self._clamp(self._start_output - self.size) != self._start_output
        self._may_be_tank = room and (self._integrating or (self._integrating is None and not settled))
        self._trend, self._peak, self._lag = _Trend(self._noise), abs(moved), math.inf
        # A level that drifts outwards has no room for a watch, and then for the dead time of the way back.
        drifted = self._direction * self._drift * scans
        drifts_out = _HOME * self._band < drifted < 0.7 * abs(moved)
        if self._may_be_tank and (self._integrating or drifts_out):
            self._enter(self._back, "bringing the PV back", -self.size)
        else:
            self._enter(self._watch if self._responded and not settled else self._rest, "watching the PV settle", 0.0)

    def _has_settled(self) -> bool:
        means, (_, mean, error) = [window.mean for window in self._trend.windows[-3:]], self._trend.windows[-1]
        # The baseline's mean is uncertain too, and a slow ramp looks flat between two counts of a converter.
        self._responded = abs(mean) > 5 * error + 2 * self._noise + 4 * self._resolution
        return self._responded and len(means) == 3 and max(means) - min(means) + 3 * error < 0.05 * abs(mean)

    def _watch(self, pv: float) -> None:
        """After a step that was cut short. A PV with a lag comes back, and that shows the lag. A tank's level stays."""
        scans, moved = self._leg_scans, self._direction * (self._smooth - self._origin)
        if scans > self._delay and self._trend.add(self._direction * (pv - self._origin)):
            _, mean, error = self._trend.windows[-1]
            self._peak = max(self._peak, mean - 2 * error)
            if mean + 2 * error < _FALLEN * self._peak:
                self._may_be_tank = False
            if mean < _ONE_LAG * self._peak:
                self._lag = min(self._lag, scans)
        self._advance(0.4 + 0.2 * scans / (scans + 3 * self._out_scans) + 0.39 * scans / (_LAGS_WATCHED * self._lag))
        stays = self._lag == math.inf and self._stays(scans, moved)
        if stays and self._may_be_tank:
            self._enter(self._back, "bringing the PV back", -self.size)
        elif (
            stays
            or scans >= max(_LAGS_WATCHED * self._lag, 2 * _FEWEST_SCANS)
            or moved < -2 * _HOME * self._band  # past its start: the PV is drifting
            or self._scans >= self._last_scan
        ):
            self._stop(DONE)

    def _stays(self, scans: int, moved: float) -> bool:
        """Whether the PV goes on in a straight line that does not lead back, as a tank's level does."""
        slope, bend, error = self._trend.line(self._resolution)
        drifts_on = error < slope < 1.5 * self._direction * self._drift and bend < error
        if drifts_on and moved + slope * self._delay > (_EDGE - _HOME) * self._band:
            return True
        falling = self._peak / (_LONGEST_LAG * self._out_scans)
        if self._scans + 1.2 * self._out_scans > self._last_scan:  # the last moment for the way back
            return scans > self._delay + 0.2 * self._out_scans and slope - error > -3 * falling
        return scans > self._delay + 1.5 * self._out_scans and min(slope, -bend) - error > -falling

    def _back(self, pv: float) -> None:
        """Cancel the first leg's area. A tank that is out of balance needs less or more, which its level shows."""
        scans = self._leg_scans
        share = min((self._start_output - self._written) / self.size, 1)
        coming = abs(self._slope) * share * min(scans, self._delay)
        ahead = (self._direction * (self._smooth - self._start_pv) - coming) / self._band
        self._advance(0.6 + 0.2 * min(scans / self._out_scans, 1))
        cancelled = self._area <= 0 and (ahead <= _HOME or self._area <= -2 * self._out_area)
        if cancelled or ahead <= -_HOME or self._scans >= 0.95 * self._last_scan:
            self._enter(self._rest, "watching the PV settle", 0.0)

    def _rest(self, pv: float) -> None:
        scans = self._leg_scans
        needed = max(self._out_scans + self._delay, 2 * _FEWEST_SCANS)
        self._advance(0.8 + 0.19 * min(scans / needed, 1))
        near_edge = scans > self._delay and abs(self._smooth - self._start_pv) > _EDGE * self._band
        if self._responded and (scans >= needed or near_edge or self._scans >= self._last_scan):
            self._stop(DONE)

    def _enter(self, leg: Callable[[float], None], phase: str, move: float) -> None:
        self._leg, self.phase, self._move, self._leg_scans = leg, phase, move, 0

    def _advance(self, progress: float) -> None:
        self.progress = max(self.progress, min(progress, 0.99))

    def _stop(self, outcome: str) -> None:
        self.outcome, self.phase, self._move = outcome, DONE if outcome == DONE else "stopped", 0.0
        if outcome == DONE:
            self.progress = 1.0

    def _clamp(self, output: float) -> float:
        return min(max(output, self._low), self._high)
