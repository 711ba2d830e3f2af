"""The exact response of a lag or an integrator to a held output, at any times and with no common sample interval."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.blas import dtbsv

from steadyloop.trendfiles import Array


class Moves:
    """An output as the times at which it changed, and its distance from its first value. Time starts at 0."""

    def __init__(self, time: Array, output: Array) -> None:
        changed = np.concatenate(([True], output[1:] != output[:-1]))
        self.time, self.level = time[changed], output[changed] - output[0]
        self._holds = np.diff(self.time)
        self._area = np.concatenate(([0.0], np.cumsum(self.level[:-1] * self._holds)))
        self._bands = np.zeros((2, len(self.time)), order="F")
        self._states: dict[float, Array] = {}

    def response(self, lags: Sequence[float], time: Array) -> Array:
        """From rest, at unit gain. No lags is an integrator; two lags must differ."""
        time = np.maximum(time, 0)
        last = np.searchsorted(self.time, time, side="right") - 1
        level, since = self.level[last], time - self.time[last]
        if not lags:
            return np.asarray(self._area[last] + level * since)
        parts: list[Array] = [level + (self._state(lag)[last] - level) * decay(since, lag) for lag in lags]
        if len(lags) == 1:
            return parts[0]
        return (lags[0] * parts[0] - lags[1] * parts[1]) / (lags[0] - lags[1])

    def merged(self, most: int) -> "Moves":
        """The largest moves as they are, and the means between them."""
        largest = np.argpartition(np.abs(np.diff(self.level)), -most // 2)[-most // 2 :] + 1
        keep = np.union1d(largest, [1, *np.linspace(0, len(self.time) - 1, most // 2).astype(int)])
        means = np.diff(self._area[keep]) / np.maximum(np.diff(self.time[keep]), 1e-100)
        return Moves(self.time[keep], np.append(means, self.level[-1]))

    def at(self, time: Array) -> Array:
        return np.take(self.level, np.searchsorted(self.time, time, side="right") - 1)

    def _state(self, lag: float) -> Array:
        """The lag's state at each move. Its recurrence is a bidiagonal system, which BLAS solves in one pass."""
        if lag not in self._states:
            if len(self._states) == 4:
                del self._states[next(iter(self._states))]
            kept = decay(self._holds, lag)
            np.negative(kept, out=self._bands[1, :-1])
            added = np.zeros(len(self.time))
            np.multiply(np.subtract(1, kept, out=kept), self.level[:-1], out=added[1:])
            self._states[lag] = dtbsv(1, self._bands, added, lower=1, diag=1, overwrite_x=1)
        return self._states[lag]


def decay(time: Array, lag: float) -> Array:
    power = time * (-1 / lag)
    np.maximum(power, -200, out=power)  # further down, numbers are denormal and slow
    return np.exp(power, out=power)


def free_response(lags: Sequence[float], time: Array, duration: float, at_rest: bool) -> Array:
    """Columns that span what the PV does with the output left alone: an offset, and a drift or a settling."""
    columns = [np.ones_like(time)]
    if not at_rest:
        columns += [decay(time, lag) for lag in lags] or [time / duration]
    return np.column_stack(columns)
