"""How far noise makes an output travel. Standard library only."""

from cmath import exp
from math import log, pi, sqrt

from steadyloop.control.ip import filter_share
from steadyloop.control.law import Law
from steadyloop.control.pid import derivative_filter

_STEP = 0.1  # between frequencies, as a fraction


def travel_of(rate: float) -> float:
    """The sum of the moves in an hour, where the rate is normally distributed with this standard deviation."""
    return 3600 * sqrt(2 / pi) * rate


def travel_at_rest(law: Law, period: float, noise: float) -> float:
    """The output's travel in an hour, for a reading with this standard deviation.

    It needs no model, as it leaves out the process's answer to such small, quick moves. `Tuning.travel` has that too.
    """
    share, lag = filter_share(law.pv_filter / law.filter_lags, period), derivative_filter(law)
    squares = 0.0
    for index in range(int(log(1e4 / share) / _STEP)):
        angle = pi * exp(-(index + 0.5) * _STEP).real
        d = 1 - exp(-1j * angle)
        move = law.ki * period + law.kp * d + law.kd * d * d / (period + lag * d)
        squares += abs(move * (share / (share + (1 - share) * d)) ** law.filter_lags) ** 2 * angle * _STEP
    return travel_of(noise * sqrt(squares / pi) / period)
