"""How a loop has spent the last day: its states, its time at a limit, and the valve's work."""

from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from steadyloop.terms.signals import STATES
from steadyloop.trendfiles import Array

_HOURS = 24
_AT_LIMIT, _TRAVEL, _REVERSALS = range(len(STATES), len(STATES) + 3)


class Usage:
    def __init__(self, period: float, ends: tuple[float, float]) -> None:
        self._period = period
        margin = 1e-4 * (ends[1] - ends[0])
        self._low, self._high = ends[0] + margin, ends[1] - margin
        self._hours: deque[Array] = deque(maxlen=_HOURS - 1)
        self._earlier, self._hour = np.zeros((2, _REVERSALS + 1))
        self._scans = 0  # in this hour
        self._output = np.nan
        self._rising = np.empty(0, bool)  # of the last move, once there is one

    def add(self, output: Array, states: NDArray[np.intp]) -> tuple[float, int]:
        """Count these scans. Returns the output's travel and reversals in them."""
        moves = output - np.concatenate(((self._output,), output[:-1]))
        sizes = np.abs(moves)
        moved = sizes > 0
        rising = np.concatenate((self._rising, moves[moved] > 0))
        travel, reversals = float(sizes[moved].sum()), int(np.count_nonzero(rising[1:] != rising[:-1]))
        self._output, self._rising = output[-1], rising[-1:]

        hour = self._hour
        hour += np.bincount(states, minlength=len(hour))
        hour[_AT_LIMIT:] += np.array(
            (np.count_nonzero((output <= self._low) | (output >= self._high)), travel, reversals)
        )
        self._scans += len(output)
        if self._scans * self._period >= 3600:
            self._hours.append(hour)
            self._earlier, self._hour, self._scans = np.sum(self._hours, axis=0), np.zeros_like(hour), 0
        return travel, reversals

    def as_json(self) -> dict[str, Any]:
        *states, at_limit, travel, reversals = (self._earlier + self._hour).tolist()
        scans = sum(states)
        hours = scans * self._period / 3600
        return {
            "watched": round(scans * self._period, 3),
            "states": {
                name: round(count / scans, 4) if count else 0.0 for name, count in zip(STATES, states, strict=True)
            },
            "at_limit": round(at_limit / scans, 4) if scans else 0.0,
            "travel": round(travel / hours, 2) if scans else None,
            "reversals": round(reversals / hours, 1) if scans else None,
        }
