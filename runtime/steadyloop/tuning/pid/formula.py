"""What the rules share: the three gains, and the law that they make."""

from typing import NamedTuple

from steadyloop.control.law import Law
from steadyloop.control.pid import derivative_filter
from steadyloop.tuning.problem import Problem

SCAN_DELAY = 1.5  # periods: half of one for the hold, and up to one of I/O latency


class Gains(NamedTuple):
    """In parallel form."""

    kp: float
    ki: float
    kd: float
    filter: float | None = None  # s; only where the rule itself says how to filter the derivative


def law_of(problem: Problem, gains: Gains) -> Law:
    """The law with these gains, and with the derivative's filter filled in."""
    chosen = gains.filter if problem.derivative_filter is None else problem.derivative_filter
    if chosen is None and problem.period is None and not (problem.limits.output_rate or problem.max_rate):
        chosen = 0.0  # the papers' ideal PID; its output may jump, so it is of no use under a rate limit
    kp, ki, kd = (float(gain) + 0.0 for gain in gains[:3])  # never −0
    return Law(
        "pid",
        kp,
        ki,
        kd,
        pv_filter=problem.pv_filter,
        filter_lags=problem.filter_lags,
        derivative_filter=derivative_filter(Law("pid", kp, ki, kd, derivative_filter=chosen)),
        setpoint_weight=problem.setpoint_weight or 0.0,
    )
