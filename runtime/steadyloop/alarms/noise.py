"""How far noise alone may take a running loop's PV and output."""

import math
from collections.abc import Iterable
from itertools import pairwise

from steadyloop.config.loop import LoopConfig
from steadyloop.control.law import Law

SIGMAS = 5.0
RECENT = 33  # readings that `deviation_of` should get
_SCANS = 50.0  # over which roughness is averaged
_ROUGHNESS = math.sqrt(12 / math.pi)  # mean size of white noise's second difference, in standard deviations
_MOST_COLOUR = 8.0  # whatever is smoother than this is the process moving


def deviation_of(readings: Iterable[float]) -> float:
    """The standard deviation of their noise, from the median second difference, which ignores ramps and a few steps."""
    changes = [after - before for before, after in pairwise(readings)]
    bends = sorted(abs(after - before) for before, after in pairwise(changes))
    return bends[len(bends) // 2] / (0.6745 * math.sqrt(6)) if len(bends) >= 5 else 0.0


class Noise:
    """Second differences see noise at once, and hardly any of a smooth response.

    They also miss most of the noise from a damped transmitter. That factor, its colour, is learned in steady times.
    """

    __slots__ = ("_colour", "_count", "_filtered", "_gain", "_last", "_output", "_pv")

    def __init__(self, config: LoopConfig, law: Law) -> None:
        period, pv = config.period, config.pv
        self._count = pv.span / max(abs(pv.raw[1] - pv.raw[0]), 1000) if pv.raw else 0.0  # `raw` may also scale a float
        self._gain = abs(law.kp) + abs(law.ki) * period
        self._filtered = math.sqrt(period / (period + 2 * law.pv_filter))  # the share of white noise that passes
        self._colour = _MOST_COLOUR / 2
        self._pv = self._output = 0.0  # mean second differences
        self._last = (0.0, 0.0, 0.0, 0.0)

    def resume(self, pv: float, output: float) -> None:
        self._last = (pv, 0.0, output, 0.0)

    def take(self, pv: float, output: float) -> float:
        """Returns the output's move since the scan before."""
        last_pv, pv_change, last_output, last_move = self._last
        move = output - last_output
        self._last = (pv, pv - last_pv, output, move)
        self._pv += (abs(pv - last_pv - pv_change) - self._pv) / _SCANS
        self._output += (abs(move - last_move) - self._output) / _SCANS
        return move

    def learn(self, rms_error: float) -> None:
        """Take the error of a time in which nothing but noise moved the PV."""
        if self._pv:
            self._colour += (min(max(rms_error * _ROUGHNESS / self._pv, 1), _MOST_COLOUR) - self._colour) / 4

    def reach(self, scans: int = 1) -> tuple[float, float]:
        """For the PV and for the output, each averaged over `scans`."""
        scale = SIGMAS / _ROUGHNESS * min(1, self._colour / math.sqrt(scans))
        pv = scale * self._colour * self._pv
        passed = pv * min(1, self._colour * self._filtered) + self._count
        return pv + self._count, scale * self._output + self._gain * passed
