"""Whether a running loop keeps cycling. A quick look at the spectrum finds suspects, and `diagnose` judges them.

Each tier of the memory is looked at through windows of three lengths, so that a cycle of any period fills one of them
after 5 to 10 cycles.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from steadyloop.config.loop import LoopConfig
from steadyloop.health.cycle import amplitude
from steadyloop.health.diagnosis import Diagnosis, diagnose
from steadyloop.station.health.design import Expected
from steadyloop.station.health.job import Job
from steadyloop.station.health.memory import ROWS, Memory, Tier
from steadyloop.trendfiles import Array
from steadyloop.trendfiles.wild import held

_WINDOWS = (ROWS // 4, ROWS // 2, ROWS)
_TAPERS = {rows: np.hanning(rows) ** 0.5 for rows in _WINDOWS}
_FEWEST_CYCLES = 5
_LEAST_PV, _LEAST_OUTPUT = 0.001, 0.0025  # amplitudes, as shares of the spans; a cycle must pass one of them
_CONFIRM_AFTER = 3.5  # cycles
_CHANCE = 2.4  # over the root of the number of cycles: the swing that a calm loop does not reach in a week
_AGAIN_AFTER = 4  # cycles, after which the cause is looked for again; it doubles each time
_ENOUGH = 7  # cycles for that look. More would take a coarser tier, which hides a sticking valve's corners


@dataclass(frozen=True)
class _Sighting:
    period: float  # scans
    at: int  # scans since the start


class CycleWatch:
    def __init__(self, config: LoopConfig, memory: Memory, submit: Callable[[Job[Diagnosis]], None]) -> None:
        self._period, self._memory, self._submit = config.period, memory, submit
        self._least_pv = max(_LEAST_PV * config.pv.span, config.pv.count)
        # A loop with a least move hunts by that much on purpose, and pulses leave a ripple of their own.
        self._least_output = max(_LEAST_OUTPUT * config.output.span, 1.5 * (config.output.min_move or 0.0))
        self._on_purpose = config.output.min_move is not None
        self._ripple = 1.5 * config.output.pulse.cycle / config.period if config.output.pulse else 0.0
        self._looked = [0] * len(memory.tiers)
        self._sightings: dict[int, _Sighting] = {}  # by tier
        self._since = 0  # scans; what came before belongs to another design, or to a cycle that has ended
        self._working = self._doubted = False
        self._not_before = 0.0  # scans
        self._patience = _AGAIN_AFTER
        self._sizes = (0.0, 0.0)  # of the cycle in the error and in the output
        self._checked = self._found_at = 0  # scans
        self._sticky: deque[Diagnosis] = deque(maxlen=9)
        self.found: Diagnosis | None = None

    def forget(self) -> None:
        self._since, self.found, self._not_before, self._patience = self._memory.scans, None, 0.0, _AGAIN_AFTER
        self._doubted = False
        self._sightings.clear()
        self._sticky.clear()

    def look(self, expected: Expected) -> None:
        if self.found is not None:
            self._look_for_its_end(expected)
            return
        for place, tier in enumerate(self._memory.tiers):
            if tier.count - self._looked[place] < (_WINDOWS[0] // 8 if place in self._sightings else _WINDOWS[0] // 4):
                continue
            self._looked[place] = tier.count
            period, first = self._suspect(tier), self._sightings.pop(place, None)
            if not period:
                continue
            if first is None or abs(period / first.period - 1) > 0.3:
                first = _Sighting(period, self._memory.scans)
            self._sightings[place] = first
            if self._memory.scans - first.at >= _CONFIRM_AFTER * period:
                self._ask(period, self._memory.scans - first.at + 3 * period, expected)

    def _suspect(self, tier: Tier) -> float:
        """The period, in scans, of a line that holds most of a window's spectrum; or 0."""
        available = min(tier.count, (self._memory.scans - self._since) // tier.scans)
        if available < _WINDOWS[0]:
            return 0.0
        signals = _signals(tier.last(min(available, ROWS)))
        for rows in _WINDOWS:
            part = signals[:, -rows:]
            if part.shape[1] < rows:
                break
            if not self._large(*(np.ptp(part, axis=1) / 2).tolist()):
                continue
            taper = _TAPERS[rows]
            power = np.abs(np.fft.rfft((part - part.mean(axis=1, keepdims=True)) * taper)) ** 2
            # The shortest window takes all quick cycles. The others take those that are too slow for the one before.
            last = rows // 3 if tier.scans == 1 and rows == _WINDOWS[0] else 13
            lines = power[:, _FEWEST_CYCLES - 1 : last - 1] + power[:, _FEWEST_CYCLES:last]
            lines += power[:, _FEWEST_CYCLES + 1 : last + 1]
            shares = lines / (power[:, 3 : 3 * last].sum(axis=1, keepdims=True) + 1e-300)
            signal, line = divmod(int(shares.argmax()), shares.shape[1])
            if shares[signal, line] < 0.6:
                continue
            near = power[signal, line + _FEWEST_CYCLES - 1 : line + _FEWEST_CYCLES + 2]
            period = tier.scans * rows / (line + _FEWEST_CYCLES + (near[2] - near[0]) / near.sum())
            if period > self._ripple and self._large(*(2 * np.sqrt(lines[:, line] / (rows * taper @ taper))).tolist()):
                return float(period)
        return 0.0

    def _large(self, error: float, output: float) -> bool:
        return output > self._least_output or (error > self._least_pv and not self._on_purpose)

    def _ask(self, period: float, scans: float, expected: Expected) -> None:
        memory = self._memory
        if self._working or memory.scans < self._not_before:
            return
        scans = min(scans, memory.scans - self._since, 24 * period)
        tier = memory.finest(min(scans, _ENOUGH * period) if self.found else scans)
        setpoint, pv, output = tier.last(min(int(scans / tier.scans), ROWS))
        pv[np.isnan(setpoint)] = np.nan
        time = tier.interval * np.arange(len(pv), dtype=float)
        self._working = True
        work = partial(diagnose, time, setpoint, pv, output, expected.known)
        self._submit(Job(work, partial(self._take_verdict, self._since, period)))

    def _take_verdict(self, since: int, period: float, found: Diagnosis | None) -> None:
        self._working = False
        if since != self._since:
            return
        now = self._memory.scans
        if found and found.trend and found.period:
            samples = found.period / found.trend.interval
            sizes = (amplitude(found.trend.error, samples), amplitude(found.trend.output, samples))
            lasts = self.found or self._lasts(found.period / self._period, sizes, 0.6, cycles=2)
            if lasts and self._believes(found, len(found.trend) / samples):
                self._found_at = self._found_at if self.found else now
                self.found, self._sizes, self._checked = self._steadied(found.without_evidence()), sizes, now
        if self.found:
            self._not_before, self._patience = now + self._patience * period, min(2 * self._patience, 200)
        else:
            self._not_before = now + min(period, 8 * ROWS)

    def _steadied(self, found: Diagnosis) -> Diagnosis:
        """A few cycles give a rough band, most often too small. So the upper quartile of the last verdicts is shown."""
        if found.band is None:
            return found
        self._sticky.append(found)
        return sorted(self._sticky, key=lambda one: one.band or 0.0)[3 * len(self._sticky) // 4]

    def _believes(self, found: Diagnosis, cycles: float) -> bool:
        """In a week, a wandering load looks regular now and then. So it takes more evidence than in one record."""
        swing, misfit = found.cycle.swing if found.cycle else 0.0, found.valve.misfit if found.valve else 1.0
        if found.cause == "stiction" and (misfit < 0.65 or cycles > 8):
            return True
        if swing < min(max(_CHANCE / math.sqrt(cycles), 0.55), 0.85):
            return False
        if found.cause == "disturbance" and misfit < 0.99 and not (self.found or self._doubted):
            self._doubted = True  # the upset that began the cycle may have spoilt the valve's fit: later cycles decide
            self._sightings.clear()
            return False
        return True

    def _look_for_its_end(self, expected: Expected) -> None:
        assert self.found is not None and self.found.period is not None
        period, now = self.found.period / self._period, self._memory.scans
        if now - self._checked < max(period / 2, 32):
            return
        self._checked = now
        if self._lasts(period, self._sizes, 0.35, cycles=4):
            surely_cycling = now - self._found_at + _CONFIRM_AFTER * period  # its onset misleads every fit
            self._ask(period, min(16 * period, surely_cycling), expected)
        else:
            self.forget()

    def _lasts(self, period: float, sizes: tuple[float, float], share: float, *, cycles: int) -> bool:
        """Whether the last few cycles still have that share of the size. Ringing after an upset does not."""
        tier = self._memory.finest(cycles * period)
        signals = _signals(tier.last(max(round(cycles * period / tier.scans), 12)))
        now = [amplitude(each, period / tier.scans) for each in signals]
        return all(new >= share * old for new, old in zip(now, sizes, strict=True))


def _signals(rows: Array) -> Array:
    """The error and the output. Where the loop was not in control, they stay as they were."""
    setpoint, pv, output = rows
    signals = np.array((setpoint - pv, output))
    good = np.isfinite(signals[0] + output)
    return signals if good.all() else np.nan_to_num([held(each, good) for each in signals])
