"""Whether a sticking valve explains the PV better than a free one: a Hammerstein fit.

The output goes through each of a grid of stick-slip valves, and then through a lag and a dead time. The valve is blamed
when that fit is good and clearly better than a free valve's, and when a one-step (ARX) fit prefers a sticky valve too.

In a cycle, any signal predicts any other after some delay. So the free valve may have either sign and a dead time of
half the period, and the sticky one only the controller's sign and a quarter. It can then win only by the PV's shape.
The other sign with a short dead time is left out: that is the controller read backwards, which fits any record.
"""

import math
from dataclasses import dataclass

import numpy as np

from steadyloop.health.cycle import Cycle, exact_frequency
from steadyloop.health.filters import block_means, high_passed, lagged, noise_of
from steadyloop.health.trend import Trend
from steadyloop.trendfiles import Array, Mask

_GOOD_FIT = 0.35  # of the PV's variance
_MOST_MISFIT, _CLEAR_MISFIT = 0.95, 0.93  # of a free valve's
_BEYOND_CHANCE = 20  # variances; the best of some hundred valves gains about 15 in a one-step fit by chance
_SAMPLES_A_CYCLE = 40
_MOST_SAMPLES = 1_600
_LAGS = (0.0, 0.015, 0.04, 0.08, 0.16, 0.4, 10.0)  # periods; the last is as good as a tank
_SHARES = (0.0, 0.1, 0.25, 0.5, 0.75, 1.0)  # of the band, by which a valve slips


@dataclass(frozen=True, eq=False)
class ValveFit:
    band: float  # how far the output must go back before the valve follows
    period: float | None  # s in which the valve usually goes there and back; None if it seldom turns
    explained: float  # the share of the PV's variance
    misfit: float  # as a share of a free valve's
    sticks: bool  # the verdict
    may_stick: bool  # both fits prefer it in a regular cycle, even if the PV's shape does not
    time: Array
    pv: Array  # without its drift, like the two fits
    sticky: Array
    free: Array


def fit_valve(trend: Trend, cycle: Cycle, *, integrating: bool) -> ValveFit | None:
    """The best sticky valve, or None if the record has too little to fit."""
    found = _fit(trend, cycle.period, cycle.regular, integrating)
    if cycle.regular or (found and found.sticks) or cycle.period < 36 * trend.interval:
        return found
    # Slips that keep no time are often much quicker than the pace at which the loop wanders.
    closer = _fit(trend, cycle.period / 3, False, integrating)
    return closer if closer and closer.sticks else found


def _fit(trend: Trend, seconds: float, regular: bool, integrating: bool) -> ValveFit | None:
    noiseless = np.median(np.abs(np.diff(trend.pv, 4))) < 0.01 * trend.pv.std()  # then a valve keeps exact time too
    dither = 4 * noise_of(trend.output)  # a smaller band than this is shaken loose by the output's noise
    trend = trend.thinned(round(seconds / trend.interval / _SAMPLES_A_CYCLE))
    period = seconds / trend.interval
    trend = _liveliest(trend, period)
    output = trend.output - trend.output.mean()
    reach = float(np.ptp(np.quantile(high_passed(output, 2 * period), [0.005, 0.995])))
    fitter = _Fitter(trend, period, integrating)
    used, count = fitter.used, np.count_nonzero(fitter.used)
    if not (np.ptp(output) and reach and fitter.total) or count < 20:
        return None

    bands, shares, coarse = _valves(output, reach * np.linspace(0.06, 1.1, 14), np.array(_SHARES))
    chosen = fitter.best(coarse)[0]
    near = np.unique(np.clip(shares[chosen] + np.linspace(-0.12, 0.12, 5), 0, 1))
    bands, _, fine = _valves(output, bands[chosen] + reach * np.linspace(-0.05, 0.05, 9), near)
    chosen, sticky = fitter.best(fine)
    band, free = float(bands[chosen]), fitter.best(output[None], free=True)[1]
    moves = np.diff(fine[chosen])
    turns = trend.time[np.flatnonzero(moves)[1:][np.diff(moves[moves != 0] > 0)]]
    pace = float(np.median(turns[2:] - turns[:-2])) if len(turns) >= 5 else None
    left, free_left = (float(np.sum((fitter.pv - fit) ** 2)) for fit in (sticky, free))
    noise = min(count * noise_of((fitter.pv - sticky)[used]) ** 2, 0.6 * left)  # which no valve can explain
    explained, misfit = 1 - left / fitter.total, math.sqrt((left - noise) / max(free_left - noise, 1e-6 * fitter.total))

    def one_step_agrees() -> bool:
        gained = 1 - fitter.one_step(np.vstack((coarse, fine))).min() / fitter.one_step(output[None])[0]
        return bool(gained * count > _BEYOND_CHANCE or (misfit < 0.8 and gained > 0.02))

    if regular:
        plausible = misfit < 0.2 or noiseless or not _keeps_exact_time(fitter.pv, sticky, used, period, misfit)
    else:
        # One upset in a healthy loop can be fitted by one slip. A stuck valve also leaves the PV off its setpoint.
        jumps = np.abs(trend.pv[2:] - trend.pv[:-2]).max() > 0.35 * np.ptp(trend.pv)
        stuck = not integrating and jumps and explained > 0.5 and band > 0.5 * reach and _error_lasts(trend)
        steps = len(trend.setpoint_steps())  # each sends even a free valve there and back
        wide = band > max((0.3 if steps else 0.15) * reach, dither)
        plausible = stuck or (explained > 0.45 and wide and len(turns) >= 4 + 3 * steps)
    better = plausible and explained > _GOOD_FIT and misfit < _MOST_MISFIT and one_step_agrees()
    sticks = better and _shape_agrees(fitter.pv, sticky, period)
    sticks = sticks and (regular or _left_by_a_linear_process(trend, fitter, period) > left)
    may_stick = better and regular and misfit < _CLEAR_MISFIT
    curves = (trend.time, fitter.pv, sticky, free)
    return ValveFit(band, pace, explained, misfit, sticks, may_stick, *(each[used] for each in curves))


def _left_by_a_linear_process(trend: Trend, fitter: "_Fitter", period: float) -> float:
    """The squares that a free valve leaves, from any state at the start. A warm-up is beyond the coarser fit."""
    from steadyloop.identify.estimate import Samples, estimate  # with scipy, which most verdicts do not need
    from steadyloop.identify.response import Moves

    time = np.arange(len(trend), dtype=float)
    fits = estimate(Samples(Moves(time, trend.output), time, trend.pv, 1.0), most_lags=2)
    left = (high_passed(one.residual, 2 * period)[fitter.used] for one in fits if one.gain * fitter.sign >= 0)
    return min((float(one @ one) for one in left), default=math.inf)


def _shape_agrees(pv: Array, fit: Array, period: float) -> bool:
    """Whether the fit also has the PV's corners, which are its harmonics. Any model can fit a sine."""
    harmonic = np.fft.rfftfreq(len(pv)) * period
    taper = np.hanning(len(pv)) ** 0.25
    ours, theirs = (np.fft.rfft(each * taper)[(harmonic > 1.7) & (harmonic < 9)] for each in (fit, pv))
    return bool(np.vdot(ours, theirs).real > 0.2 * np.linalg.norm(ours) * np.linalg.norm(theirs))


def _keeps_exact_time(pv: Array, fit: Array, used: Mask, period: float, misfit: float) -> bool:
    """Whether a clock explains the PV better than the valve does. A valve slips early or late; a timer does not.

    The smaller the valve's `misfit`, the more clearly the clock must win.
    """
    if np.count_nonzero(used) < 6 * period:
        return False
    turns = 2 * np.pi * exact_frequency(pv, period) * np.flatnonzero(used)[:, None] * np.arange(1, min(10, period / 2))
    clock = np.linalg.qr(np.hstack((np.cos(turns), np.sin(turns)))).Q
    pv, fit = pv[used], fit[used]
    pv_left, fit_left = (each - clock @ (clock.T @ each) for each in (pv, fit))
    exact = pv_left @ pv_left < min(0.04 * pv @ pv, min(misfit + 0.1, 0.8) * np.sum((pv - fit) ** 2))
    return bool(exact and pv_left @ fit_left < 0.76 * np.linalg.norm(pv_left) * np.linalg.norm(fit_left))


def _error_lasts(trend: Trend) -> bool:
    error = block_means(trend.error, max(len(trend) // 20, 1))
    large = np.median(np.abs(error)) > max(0.2 * np.abs(error).max(), noise_of(trend.pv), 0.05 * np.ptp(trend.pv))
    return bool(large and 1 <= np.count_nonzero(np.diff(error > 0)) <= 5)


def _valves(output: Array, bands: Array, shares: Array) -> tuple[Array, Array, Array]:
    """Three kinds of valve for each band and share: the band, the share, and a row of positions for each."""
    band, share = (each.ravel() for each in np.meshgrid(bands, shares))
    slipping = _stick_slip(output, np.tile(band, 2), np.tile(band * share, 2), np.repeat([False, True], len(band)))
    return np.tile(band, 3), np.tile(share, 3), np.vstack((slipping, _ladder(output, band, share)))


def _stick_slip(output: Array, band: Array, jump: Array, slides: Mask) -> Array:
    """After a slip, a valve that `slides` follows until the output turns; the others stick again."""
    static, moving = (band + jump) / 2, (band - jump) / 2
    eased = np.where(slides, moving, static)
    positions = np.empty((len(output), len(band)))
    position, direction = np.full(len(band), output[0]), np.zeros(len(band))
    for place, demand in enumerate(output):
        pull = demand - position
        direction = np.sign(pull) * (np.abs(pull) > np.where(pull * direction > 0, eased, static))
        position = positions[place] = np.where(direction, demand - direction * moving, position)
    return np.ascontiguousarray(positions.T)


def _ladder(output: Array, band: Array, share: Array) -> Array:
    """Valves that slip by their whole band, and so rest on the last rung of a ladder that the output has passed.

    Such a valve never forgets where it stood at first. `share` tries that out, as the height of the rungs.
    """
    rungs = np.floor(output / band[:, None] + share[:, None])
    moves = np.diff(rungs, prepend=rungs[:, :1])
    latest = np.maximum.accumulate((moves != 0) * np.arange(len(output)), axis=1)
    return np.asarray(band[:, None] * np.take_along_axis(rungs + (moves < 0), latest, axis=1))


def _action(trend: Trend, period: float) -> int:
    """The sign of the controller's gain, which is that of the process, or 0 if the record does not show it."""
    error, output = (lagged(high_passed(each, period), period / 12) for each in (trend.error, trend.output))
    # Half proportional and half integral action at this period is within 45° of any PI.
    expected, moves = np.diff(error) + error[1:] * 2 * np.pi / period, np.diff(output)
    together = float(expected @ moves)
    return int(np.sign(together)) if together**2 > 0.15 * (expected @ expected) * (moves @ moves) else 0


def _liveliest(trend: Trend, period: float) -> Trend:
    """Of a long record, the part in which the output swings most steadily."""
    if len(trend) <= _MOST_SAMPLES:
        return trend
    sums = np.cumsum(np.sqrt(np.abs(high_passed(trend.output, 2 * period))) * trend.known)
    first = int(np.argmax(sums[_MOST_SAMPLES:] - sums[:-_MOST_SAMPLES]))
    return trend[first : first + _MOST_SAMPLES]


class _Fitter:
    """Fits the PV to many valves' positions at once."""

    def __init__(self, trend: Trend, period: float, integrating: bool) -> None:
        self._period = period
        self._lags = _LAGS[-3:] if integrating else _LAGS
        self.sign = _action(trend, period)
        self.used = trend.known.copy()
        self.used[: int(period / 2) + 3] = False  # where the valve stood at the start is not known
        self._whole_pv = high_passed(trend.pv, 2 * period)
        self.pv = self._whole_pv * self.used
        self.total = float(self.pv @ self.pv)

    def best(self, positions: Array, *, free: bool = False) -> tuple[int, Array]:
        """Which row fits best, through the best lag and dead time, and the PV that it gives."""
        delays = range(int(self._period / (2 if free else 4)) + 1)
        pv, used = (np.array([np.roll(each, -delay) for delay in delays]).T for each in (self.pv, self.used * 1.0))
        positions = positions - positions.mean(axis=1, keepdims=True)
        any_sign = free & (np.array(delays) >= self._period / 8)
        most, chosen, fit = -1.0, 0, self.pv
        for lag in self._lags:
            responses = high_passed(lagged(positions, lag * self._period), 2 * self._period)
            products, squares = responses @ pv, responses**2 @ used + 1e-200
            products *= (products * self.sign >= 0) | any_sign
            scores = products**2 / squares
            row, delay = np.unravel_index(scores.argmax(), scores.shape)
            if scores[row, delay] > most:
                most, chosen = scores[row, delay], int(row)
                fit = np.roll(responses[row], delay) * self.used * products[row, delay] / squares[row, delay]
        return chosen, fit

    def one_step(self, positions: Array) -> Array:
        """For each row, the least squares left when the PV is predicted from its last two values and two positions."""
        rows, pv = np.flatnonzero(self.used), self._whole_pv
        past = np.linalg.qr(np.column_stack((np.ones(len(rows)), pv[rows - 1], pv[rows - 2]))).Q
        news = pv[rows] - past @ (past.T @ pv[rows])
        positions = high_passed(positions, 2 * self._period)

        def delayed(delay: int) -> Array:
            values = positions[:, rows - delay]
            return np.asarray(values - values @ past @ past.T)

        # A dead time of 0 is left out: the controller answers the PV within the same sample.
        least, newer = np.full(len(positions), np.inf), delayed(1)
        for delay in range(2, int(self._period / 4) + 3):
            older = delayed(delay)
            aa, ab, bb = (np.einsum("ij,ij->i", *pair) for pair in ((newer, newer), (newer, older), (older, older)))
            a, b = newer @ news, older @ news
            gained = (bb * a**2 - 2 * ab * a * b + aa * b**2) / (aa * bb * (1 + 1e-9) - ab**2 + 1e-200)
            least, newer = np.minimum(least, news @ news - gained), older
        return np.asarray(np.maximum(least, 1e-9 * self.total))
