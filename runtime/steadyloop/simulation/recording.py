"""One loop's past, cleaned for a replay."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from steadyloop.config.loop import LoopConfig
from steadyloop.simulation.judge import bounds_of
from steadyloop.terms.wording import figure
from steadyloop.trendfiles import Array, Mask
from steadyloop.trendfiles.wild import good_rows, held

_FEWEST = 15  # good readings
_OUTSIDE = 0.05  # of a span: a value further outside its range is bad
_UNITS = "The record must be in the units of the file."
#: Units of a level. Others have too many spellings to compare, and a label's brackets may hold anything.
_PLAIN_UNITS = {"%", "m", "cm", "mm", "ft", "in", "m³", "l"}


class Unplayable(ValueError):
    """The message says why the record does not suit the loop."""


class NoGains(Unplayable):
    """The loop's limits are impossible, whatever the record."""


@dataclass(frozen=True, eq=False)
class Recording:
    """One loop's past. Once `cleaned`, time starts at 0, a bad PV is NaN, and the rest hold their last good value."""

    time: Array
    pv: Array
    output: Array
    setpoint: Array | None = None
    auto: Array | None = None  # 1 or 0
    gaps: Array | None = None  # as the fit takes them
    exact_from: float = -math.inf  # before this time, it has only the extremes of its scans
    warnings: Sequence[str] = ()
    unit: str = ""  # of the PV, where the record names one

    def cleaned(self, loop: LoopConfig) -> "Recording":
        """Raises Unplayable."""
        if loop.auxiliaries:
            raise Unplayable("A record has one output, so it cannot be played against a loop with auxiliaries.")
        if len({self.unit.lower(), loop.pv.unit.lower()} & _PLAIN_UNITS) == 2:
            raise Unplayable(f"The recorded PV is in {self.unit}, and the loop's in {loop.pv.unit}. {_UNITS}")
        pv, output, setpoint, auto = self.pv, self.output, self.setpoint, self.auto
        good, known, *given = good_rows(pv, output, *([] if setpoint is None else [setpoint]))
        good = _inside("PV", pv, good, loop.pv.range)
        known = _inside("output", output, known, loop.output.range)
        good &= np.logical_or.accumulate(known)
        times = self.time[good]
        if len(times) < _FEWEST or times[0] == times[-1]:
            raise Unplayable(f"A replay needs a good PV and output at {_FEWEST} times, and there are {len(times)}.")
        usual, warnings = float(np.median(pv[good])), list(self.warnings)
        if not np.ptp(pv[good]):
            raise Unplayable(f"The recorded PV is {figure(usual)} throughout. Is it saturated or frozen?")
        if past := [bound for bound in bounds_of(loop) if bound.excess(usual) > 0]:
            warnings.append(f"The recorded PV is mostly past {past[0].words}, at about {figure(usual)}. {_UNITS}")
        rows = slice(np.argmax(good), len(good) - np.argmax(good[::-1]))
        auto = held(auto, np.isfinite(auto)) if auto is not None and np.isfinite(auto).any() else None
        if setpoint is not None:  # in manual, a setpoint often just follows the PV
            meant = given[0] if auto is None else given[0] & (auto > 0)
            setpoint = held(setpoint, meant) if meant.any() else None
        pv, output = np.where(good, pv, np.nan), held(output, known)
        return replace(self, pv=pv, output=output, setpoint=setpoint, auto=auto, warnings=warnings)._part(rows)

    @property
    def duration(self) -> float:
        return float(self.time[-1])

    def setpoints(self, loop: LoopConfig) -> Array:
        """For each row. Where the record has none, it is the file's."""
        if self.setpoint is not None:
            return self.setpoint
        return np.full(len(self.time), np.nanmedian(self.pv) if loop.setpoint is None else loop.setpoint)

    def between(self, start: float, end: float) -> "Recording":
        good = np.flatnonzero(np.isfinite(self.pv))
        first, last = np.searchsorted(self.time[good], [start, end])
        first = max(min(first, len(good) - _FEWEST), 0)
        return self._part(slice(good[first], good[min(max(last, first + _FEWEST), len(good) - 1)] + 1))

    def _part(self, rows: slice) -> "Recording":
        start = self.time[rows][0]
        time, pv, output = self.time[rows] - start, self.pv[rows], self.output[rows]
        setpoint, auto = (None if each is None else each[rows] for each in (self.setpoint, self.auto))
        gaps = None if self.gaps is None else self.gaps - start
        return Recording(time, pv, output, setpoint, auto, gaps, max(self.exact_from - start, 0.0), self.warnings)


def _inside(name: str, values: Array, good: Mask, bounds: tuple[float, float]) -> Mask:
    low, high = bounds
    inside = good & (np.abs(values - (low + high) / 2) <= (0.5 + _OUTSIDE) * (high - low))
    if inside.sum() < 0.8 * good.sum():
        raise Unplayable(
            f"The recorded {name} goes from {figure(values[good].min())} to {figure(values[good].max())}, but the "
            f"loop's range is {figure(low)} to {figure(high)}. {_UNITS}"
        )
    return inside
