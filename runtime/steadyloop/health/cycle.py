"""Whether a loop cycles: regular zero crossings of an autocorrelation (Thornhill and others, 2003) that swings deeply.

The error and the output are each tried as they are, and without slower and slower drift. Taking drift away can make
noise look regular, and so can chance in a record of few cycles. The swing that is asked for allows for both.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from steadyloop.health.filters import autocorrelation, block_means, detrended, high_passed
from steadyloop.health.trend import Trend
from steadyloop.trendfiles import Array

_LEAST_SWING = 0.3
_CHANCE = 1.75  # over the root of the number of cycles: the swing that a calm loop's wandering seldom passes
_FEWEST_CYCLES = 2.8
_RIPPLE = 0.15  # a cycle that is a smaller share of all that a signal does is not worth a word
_CROSSINGS = 8  # that are looked at
_MOST_SAMPLES = 50_000  # in one search. That is hundreds of cycles, so the end of a longer record will do
_WIDTH = 256  # samples of the moving mean that is taken away; a longer one is made of block means


@dataclass(frozen=True, eq=False)
class Cycle:
    period: float  # s
    swing: float  # half the way from the autocorrelation's first trough to its next peak; 1 for a clean cycle
    regular: bool  # if not, `period` is only the pace at which the loop wanders
    signal: str  # "error" or "output"
    shifts: Array  # s
    correlation: Array


def find_cycle(trend: Trend) -> Cycle:
    """The clearest cycle, regular if there is one."""
    found = [cycle for cycle in _candidates(trend) if not _is_setpoint_steps(trend, cycle.period)]

    def merit(cycle: Cycle) -> tuple[bool, float]:
        # A controller makes slow cycles look larger in the output.
        return cycle.regular, cycle.swing + 0.1 * (cycle.signal == ("error" if cycle.regular else "output"))

    return max(found, key=merit, default=None) or _wandering(trend)


def amplitude(values: Array, period: float) -> float:
    """Of the sine that is as strong as what `values` do near a period of so many samples."""
    size = max(int(period / 12), 1)
    return math.sqrt(2) * float(high_passed(block_means(values, size), 2 * period / size).std())


def exact_frequency(values: Array, period: float) -> float:
    """In cycles a sample: the strongest one near a period of so many samples."""
    size = 1 << (64 * len(values)).bit_length()
    first, last = int(0.8 * size / period), int(1.2 * size / period)
    return float(first + np.abs(np.fft.rfft(values * np.hanning(len(values)), size))[first:last].argmax()) / size


def _candidates(trend: Trend) -> Iterator[Cycle]:
    width = 2.0 * len(trend)
    while width >= 12:
        size = max(int(min(width, len(trend) / 4) / _WIDTH), 1)
        thin = trend.thinned(size)[-_MOST_SAMPLES:]
        for signal, values in (("error", thin.error), ("output", thin.output)):
            fast = high_passed(values, width / size) * thin.known
            if not thin.known.any():
                continue
            usual, whole = (np.quantile(np.abs(each[thin.known]), 0.75) for each in (fast, detrended(values)))
            if usual <= _RIPPLE * whole + 1e-9 * np.abs(values).max():
                continue
            fast = np.clip(fast, -1.5 * usual, 1.5 * usual)  # one large upset that rings must not outweigh the rest
            correlation = autocorrelation((fast - fast.mean()) * thin.known)[: int(0.7 * len(thin))]
            period, swing, even = _measure(correlation)
            if 3 <= period <= width / size / 1.5 and swing >= _LEAST_SWING / 2:
                cycles = int(thin.known.sum()) / period
                deep = swing >= min(max(_LEAST_SWING, _CHANCE / math.sqrt(cycles)), 0.85)
                regular = even and deep and cycles >= _FEWEST_CYCLES
                shown = correlation[: math.ceil(6 * period)]
                yield Cycle(period * thin.interval, swing, regular, signal, thin.time[: len(shown)] - thin.start, shown)
        width /= 3


def _wandering(trend: Trend) -> Cycle:
    correlation = autocorrelation(detrended(trend.output) * trend.known)[: len(trend) // 2]
    period = min(max(4 * int(np.argmax(correlation <= 0)), 8), len(trend) / 2) * trend.interval
    return Cycle(period, 0.0, False, "output", trend.time[: len(correlation)] - trend.start, correlation)


def _measure(correlation: Array) -> tuple[float, float, bool]:
    """The period in samples, the swing, and whether the crossings are evenly spaced."""
    # A crossing counts once the curve is clearly on the other side, so that noise adds none.
    clear = np.flatnonzero(np.abs(correlation) > 0.04)
    turns = np.flatnonzero(np.diff(correlation[clear] > 0))[:_CROSSINGS]
    if len(turns) < 3:
        return 0.0, 0.0, False
    before, after = clear[turns], clear[turns + 1]
    crossings = before + (after - before) * correlation[before] / (correlation[before] - correlation[after])
    swing = float(correlation[after[1] : after[2]].max() - correlation[after[0] : after[1]].min()) / 2
    # A cycle whose period wanders fades from the later crossings. The fewer that agree, the deeper it must swing.
    for count in range(len(crossings), 3 if swing > 1.5 * _LEAST_SWING else 5, -1):
        halves, periods = np.diff(crossings[:count]), crossings[2:count] - crossings[: count - 2]
        if halves.mean() > 3 * halves.std() and periods.mean() > 8 * periods.std():
            return float(periods.mean()), swing, True
    return float(after[1] + correlation[after[1] : after[2]].argmax()), swing, False


def _is_setpoint_steps(trend: Trend, period: float) -> bool:
    """A loop that follows regular steps of its setpoint, as in a test or a recipe, does not cycle."""
    if trend.setpoint is None:
        return False
    moves = np.diff(trend.setpoint)
    steps = np.flatnonzero(moves)
    cycles = len(trend) * trend.interval / period
    if not max(cycles / 3, 3) <= len(steps) <= min(6 * cycles, len(trend) / 5):
        return False
    beat = np.exp(2j * np.pi * steps * trend.interval / period)
    return bool(abs(beat @ moves[steps]) > 0.7 * np.abs(moves).sum())
