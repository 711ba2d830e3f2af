"""Whether the sensor is noisier, and the valve busier, than the design allows for."""

import math
from collections import deque
from statistics import median

from steadyloop.config.loop import LoopConfig
from steadyloop.health.filters import noise_of
from steadyloop.station.health.design import Expected
from steadyloop.station.health.memory import ROWS, Memory
from steadyloop.terms.wording import figure, significant

_NOISE_EVERY = 128  # scans
_NOISE_ON, _NOISE_OFF = 1.5, 1.25  # times the design's
_LEAST_NOISE = 1e-4  # of the PV's span
_TRAVEL_ON, _TRAVEL_OFF = 3.0, 2.0  # times the design's
_SPELLS = 7  # whose median is judged, so that one large move counts for nothing
_SPELL_SCANS, _SPELL_TIME = 60, 3.0  # at least; s


class NoiseWatch:
    def __init__(self, config: LoopConfig, memory: Memory) -> None:
        self._pv, self._memory = config.pv, memory
        self._due = _NOISE_EVERY
        self.measured: float | None = None
        self.exceeded = False

    def look(self, expected: Expected) -> None:
        memory = self._memory
        if memory.scans >= self._due:
            self._due = memory.scans + (_NOISE_EVERY if memory.scans < ROWS else 2 * _NOISE_EVERY)
            pv = memory.tiers[0].last(ROWS)[1]
            if (pv == pv).sum() >= 0.75 * _NOISE_EVERY:
                self.measured = noise_of(pv)
                self.judge(expected)

    def judge(self, expected: Expected) -> None:
        if self.measured is None or expected.noise is None:
            self.exceeded = False
            return
        # A quiet reading that sits between two counts flickers by up to half a count.
        allowed = max(expected.noise, 0.45 * self._pv.count, _LEAST_NOISE * self._pv.span)
        self.exceeded = self.measured > allowed * (_NOISE_OFF if self.exceeded else _NOISE_ON)

    def draft(self) -> float | None:
        """The value for `pv.noise`, to which the tuner adds the converter's step again."""
        return significant(math.sqrt(max((self.measured or 0.0) ** 2 - self._pv.count**2 / 12, 0)), 3)

    def advice(self, expected: Expected) -> str:
        unit = self._pv.unit
        allowed = f"only {figure(expected.noise, unit, 3)}" if expected.noise else "none"
        cure = "retune with the measured noise" if expected.tuned else "use a longer pv.filter"
        return (
            f"The PV's noise is {figure(self.measured or 0, unit, 3)}, and the design allows for {allowed}. "
            f"Check the sensor and its wiring, or {cure}."
        )


class TravelWatch:
    """Upsets and setpoint changes are the valve's proper work. It is blamed only for going to and fro."""

    def __init__(self, config: LoopConfig) -> None:
        self._period, self._output = config.period, config.output
        self._spell_scans = max(_SPELL_SCANS, _SPELL_TIME / config.period)
        self._spells: deque[tuple[float, float]] = deque(maxlen=_SPELLS)  # travel an hour, reversals a scan
        self._travel, self._reversals, self._scans = 0.0, 0, 0
        self.recent = 0.0  # travel an hour
        self.exceeded = False

    def add(self, travel: float, reversals: int, scans: int, expected: Expected, noisy: bool) -> None:
        self._travel += travel
        self._reversals += reversals
        self._scans += scans
        if self._scans < self._spell_scans:
            return
        self._spells.append((3600 * self._travel / (self._scans * self._period), self._reversals / self._scans))
        self._travel, self._reversals, self._scans = 0.0, 0, 0
        if len(self._spells) == _SPELLS:
            self.recent, turning = (median(each) for each in zip(*self._spells, strict=True))
            allowed = self._allowed(expected, noisy) * (_TRAVEL_OFF if self.exceeded else _TRAVEL_ON)
            self.exceeded = self.recent > allowed and (noisy or turning > 0.05)

    def _allowed(self, expected: Expected, noisy: bool) -> float:
        """The travel in an hour that is in order."""
        span = self._output.span
        if noisy and expected.travel is not None:
            return max(expected.travel, 0.1 * span)
        if expected.output_rate:
            return max(expected.travel or 0.0, 0.05 * 3600 * expected.output_rate)
        return max(expected.travel or 0.0, span * max(20, 0.001 * 3600 / self._period))

    def advice(self, expected: Expected) -> str:
        unit = self._output.unit
        design = f"its design expects {figure(expected.travel, unit, 3)}" if expected.travel else "that wears it out"
        return (
            f"The valve travels {figure(self.recent, unit, 3)} an hour, and {design}. "
            "Look for noise on the PV, and retune with pv.noise set."
        )
