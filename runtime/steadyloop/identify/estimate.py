"""One kind of model, fitted by output error.

The gain and the initial state enter linearly and are solved for at each trial (variable projection, Golub and Pereyra
1973), so the search is over the dead time and the lags alone. These are its `shape`: the dead time in sample
intervals, then the logarithm of the lags' sum, then 4·τ1·τ2/(τ1 + τ2)², which stays smooth where the lags are equal.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.optimize import least_squares

from steadyloop.control.models import FirstOrder, Integrating, Model, SecondOrder
from steadyloop.identify.response import Moves, free_response
from steadyloop.trendfiles import Array

_GRID_SAMPLES = 1_500
_GRID_MOVES = 20_000
_FIT_SAMPLES = 20_000
_LONGEST_LAG = 100  # record lengths; the same as an integrator
BALANCE = (1e-4, 1 - 1e-6)


@dataclass(frozen=True)
class Samples:
    """The good PV values of a record, and all of its output's moves."""

    moves: Moves
    time: Array
    pv: Array
    interval: float  # s, the usual time between two PV values

    @property
    def watched(self) -> float:
        """Seconds from the first move to the end."""
        return float(self.time[-1] - self.moves.time[1])

    def sketch(self) -> "Samples":
        """Small enough to search on: with small moves merged or, where none is small, just the first part."""
        moves, small = self.moves, self
        if len(moves.time) > _GRID_MOVES:
            small = replace(self, moves=moves.merged(_GRID_MOVES))
            early = self.time < moves.time[_GRID_MOVES]
            lost = moves.level - small.moves.at(moves.time)
            if lost.var() > 0.2 * moves.level.var() and early.sum() > _GRID_SAMPLES:
                first = Moves(moves.time[:_GRID_MOVES], moves.level[:_GRID_MOVES])
                small = replace(self, moves=first, time=self.time[early], pv=self.pv[early])
        return small.thinned(_GRID_SAMPLES)

    def thinned(self, most: int) -> "Samples":
        """Half of them evenly spread, and half soon after the largest moves, where a fast process shows itself."""
        count = len(self.time)
        if count <= most:
            return self
        sizes = np.abs(np.diff(self.moves.level))
        few = min(most // 300, len(sizes))
        largest = np.argpartition(sizes, -few)[-few:] + 1
        starts = np.searchsorted(self.time, self.moves.time[largest])
        after = starts[:, None] + np.geomspace(1, count / len(starts), most // 2 // len(starts)) - 1
        spread = np.random.default_rng(0).random(most // 2) + np.arange(most // 2)  # jitter, against aliasing
        keep = np.unique(np.concatenate((after.ravel(), spread * count / (most // 2), [count - 1])).astype(int))
        keep = keep[keep < count]
        return replace(self, time=self.time[keep], pv=self.pv[keep])


def lags_of(shape: Array) -> list[Array]:
    """Longest first, for one shape or for many side by side."""
    if len(shape) < 3:
        return list(np.exp(shape[1:]))
    split = np.sqrt(1 - np.clip(shape[2], *BALANCE))
    return [np.exp(shape[1]) * (1 + sign * split) / 2 for sign in (1, -1)]


class Estimate:
    """The best gain and initial state for a shape."""

    def __init__(self, samples: Samples, shape: Array, at_rest: bool = False) -> None:
        self.samples, self.shape, self.at_rest = samples, shape, at_rest
        self.dead_time = float(shape[0]) * samples.interval
        self.lags = tuple(float(lag) for lag in lags_of(shape))
        self.columns = self.columns_at(samples.time)
        scale = np.maximum(np.abs(self.columns).max(axis=0), 1e-100)
        self.weights: Array = np.linalg.lstsq(self.columns / scale, samples.pv, rcond=1e-10)[0] / scale
        self.gain = float(self.weights[0])
        self.residual: Array = samples.pv - self.columns @ self.weights

    def columns_at(self, time: Array) -> Array:
        forced = self.samples.moves.response(self.lags, time - self.dead_time)
        first, last = self.samples.time[[0, -1]]
        return np.column_stack((forced, free_response(self.lags, np.maximum(time - first, 0), last, self.at_rest)))

    def predict(self, time: Array) -> Array:
        return self.columns_at(time) @ self.weights

    @cached_property
    def squares(self) -> float:
        return float(self.residual @ self.residual)


def model_of(gain: float, shape: Array, interval: float) -> Model:
    lags = [float(lag) for lag in lags_of(shape)]
    dead_time = round(float(shape[0]), 3) * interval  # the search only comes close to zero
    if not lags:
        return Integrating(gain, dead_time)
    return FirstOrder(gain, lags[0], dead_time) if len(lags) == 1 else SecondOrder(gain, (lags[0], lags[1]), dead_time)


def estimate(samples: Samples, most_lags: int, at_rest: bool = False) -> list[Estimate]:
    """The best integrating model, then the best with one lag, and so on."""
    coarse, fine = samples.sketch(), samples.thinned(_FIT_SAMPLES)
    delays = _delays(samples)
    found: list[Estimate] = []
    for count in range(most_lags + 1):
        starts = _grid(coarse, delays, count, at_rest) if count < 2 else splits(found[1].shape, samples.interval)
        best = min((refine(coarse, start, at_rest) for start in starts), key=lambda one: one.squares)
        found.append(best if fine is coarse else refine(fine, best.shape, at_rest, trials=8))
    return found


def _delays(samples: Samples) -> Array:
    """Dead times to try, in intervals. The peak of the correlation finds one that is long beside the output's holds."""
    longest = max(0.8 * samples.watched / samples.interval, 1)
    count = int(min(samples.time[-1] / samples.interval + 1, 2**16))
    time = np.linspace(0, count * samples.interval, count, endpoint=False)
    held = samples.moves.at(time)
    moves, changes = (fft.rfft(np.diff(x), 2 * count) for x in (held, np.interp(time, samples.time, samples.pv)))
    peak = np.abs(fft.irfft(changes * moves.conj())[: int(min(longest, count))]).argmax()
    return np.unique([0, peak, *np.geomspace(0.5, longest, 50)])


def _grid(samples: Samples, delays: Array, count: int, at_rest: bool) -> list[Array]:
    """Starting shapes: the three deepest valleys along the dead time."""
    sums = np.geomspace(samples.interval / 2, 5 * samples.time[-1], 16)
    choices = [(float(lag),) for lag in sums] if count else [()]
    time = samples.time - delays[:, None] * samples.interval
    squares = np.empty((len(choices), len(delays)))
    for row, lags in enumerate(choices):
        free = np.linalg.qr(free_response(lags, samples.time - samples.time[0], samples.time[-1], at_rest)).Q
        forced, pv = (x - x @ free @ free.T for x in (samples.moves.response(lags, time), samples.pv))
        squares[row] = pv @ pv - (forced @ pv) ** 2 / np.maximum((forced**2).sum(axis=1), 1e-200)
    floor = np.pad(squares.min(axis=0), 1, constant_values=np.inf)
    valleys = np.flatnonzero((floor[1:-1] <= floor[:-2]) & (floor[1:-1] <= floor[2:]))
    deepest = sorted(valleys, key=lambda at: floor[at + 1])[:3]
    close = [at for at in deepest if floor[at + 1] <= 3 * abs(floor.min())]
    return [np.array([delays[at], *np.log(choices[squares[:, at].argmin()])]) for at in close]


def splits(first_order: Array, interval: float = 1.0) -> list[Array]:
    """Shapes with two lags, from one with a single lag. The second hides in that one's dead time."""
    delay, log_lag = first_order
    lag, second = math.exp(log_lag), (delay / 2 + 1) * interval
    balance = min(4 * lag * second / (lag + second) ** 2, 0.9)
    return [np.array([delay / 2, log_lag, balance]), np.array([0.8 * delay, log_lag, balance / 2])]


def refine(samples: Samples, start: Array, at_rest: bool, trials: int = 30) -> Estimate:
    """The nearest best fit to the shape `start`."""
    low = np.array([0, math.log(samples.interval / 10), BALANCE[0]])[: len(start)]
    longest = math.log(_LONGEST_LAG * samples.time[-1])
    high = np.array([max(0.9 * samples.watched / samples.interval, 1), longest, BALANCE[1]])[: len(start)]
    spread = samples.pv.std() or 1
    inside = np.array([0.01, 0.01, 1e-4])[: len(start)]
    with np.errstate(divide="ignore", invalid="ignore"):  # the solver divides by a gradient that may be zero
        result = least_squares(
            lambda shape: Estimate(samples, shape, at_rest).residual / spread,
            np.clip(start, low + inside, high - inside),
            bounds=(low, high),
            x_scale="jac",
            ftol=1e-6,
            xtol=1e-7,
            max_nfev=trials,
        )
    return Estimate(samples, result.x, at_rest)
