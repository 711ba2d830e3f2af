"""How far noise makes an output travel. Standard library only."""

from cmath import rect
from math import exp, log, pi, sqrt

from steadyloop.control.arithmetic import filter_share
from steadyloop.control.law import Law
from steadyloop.control.models import Integrating
from steadyloop.control.pid import derivative_filter
from steadyloop.control.smith import predictor_filter

_STEP = 0.1  # between frequencies, as a fraction


def travel_of(rate: float) -> float:
    """The sum of the moves in an hour, where the rate is normally distributed with this standard deviation."""
    return 3600 * sqrt(2 / pi) * rate


def travel_at_rest(law: Law, period: float, noise: float) -> float:
    """The output's travel in an hour, for a reading with this standard deviation.

    It needs no model, as it leaves out the process's answer to such small, quick moves. `Tuning.travel` has that too.
    """
    share, lag = filter_share(law.pv_filter / law.filter_lags, period), derivative_filter(law)
    ahead, drift_share = 0.0, 1.0
    if isinstance(law.model, Integrating):  # its predictor carries the PV's slope forward, noise and all
        ahead, drift_share = law.model.dead_time / period, filter_share(predictor_filter(law), period)
    squares = 0.0
    for index in range(int(log(1e4 / share) / _STEP)):
        angle = pi * exp(-(index + 0.5) * _STEP)
        d = 1 - rect(1, -angle)
        seen = _lag(share, d) ** law.filter_lags * (1 + ahead * d * _lag(drift_share, d))
        move = law.ki * period + law.kp * d + law.kd * d * d / (period + lag * d)
        squares += abs(move * seen) ** 2 * angle * _STEP
    return travel_of(noise * sqrt(squares / pi) / period)


def _lag(share: float, d: complex) -> complex:
    return share / (share + (1 - share) * d)
