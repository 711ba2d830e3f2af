"""The PID controller: a weighted setpoint, and a filtered derivative on the PV alone."""

from collections.abc import Sequence
from math import inf
from typing import Self

from steadyloop.control.arithmetic import middle, towards
from steadyloop.control.controller import CONTROLLER, LIMITER, OTHER, Owner
from steadyloop.control.ip import Ip
from steadyloop.control.law import Law

FILTER_RATIO = 10  # derivative time over its filter's, unless the law gives the filter


def derivative_filter(law: Law) -> float:
    """The time constant of the derivative's filter."""
    if law.derivative_filter is not None:
        return law.derivative_filter
    return abs(law.kd / law.kp) / FILTER_RATIO if law.kp else 0.0


class Pid(Ip):
    """The I-P, plus `kp·setpoint_weight·Δsetpoint`, plus a derivative term.

    That term is added to the I-P's demand in each scan, and taken out of the feedback. So a limit, a gap or a retune
    can leave nothing of it behind.
    """

    def __init__(self, law: Law, period: float, output_range: tuple[float, float] | None = None) -> None:
        super().__init__(law, period, output_range)
        self._setpoint_gain = law.kp * law.setpoint_weight
        self._left = 1 - period / (derivative_filter(law) + period)  # backward Euler: it never rings
        # A term whose noise meets a limit only blocks the way for P and I, so it is then filtered as hard as it bears.
        self._left_in_noise = (
            max(self._left, abs(law.kd) / (abs(law.kd) + abs(law.kp) * period)) if law.kp else self._left
        )
        self._kd = self._final_kd = law.kd / period  # for each unit that the PV moves in a period
        self._kd_pace = abs(law.kp) / 2 or inf  # on a ramp, a new kd then moves the output by less than P does

    def reset(self, pv: float, output: float, auxiliary: Sequence[float] = ()) -> None:
        self._slope = 0.0  # of the PV, filtered, in a period
        self._periods = 1  # since the last PV
        self._applied_derivative = 0.0  # how much of the term is in the output
        self._setpoint: float | None = None  # None until a step has run, so that the first one does not kick
        super().reset(pv, output)

    def step(self, setpoint: float, pv: float, shift: float | None = None, feedforward: float = 0.0) -> float:
        change = self._filter(pv, shift)
        move = feedforward - self._kp * change
        if shift is None:
            self._slope = self._next_slope(change)
            move += 0.0 if self._setpoint is None else self._setpoint_gain * (setpoint - self._setpoint)
        else:  # the term keeps only what the PV still bears out
            self._slope = middle(0.0, self._next_slope(change + shift), self._slope)
        self._setpoint, self._periods = setpoint, 1
        self._kd = towards(self._kd, self._final_kd, self._kd_pace)
        self._demand = self.windup.add(move, self._ki_period * (setpoint - self._filtered)) - self._kd * self._slope
        return middle(self._low, self._demand, self._high)

    def wait(self) -> None:
        self._periods += 1

    def take_over(self, previous: Self) -> None:
        super().take_over(previous)
        self._setpoint, self._slope, self._periods = previous._setpoint, previous._slope, previous._periods
        self._applied_derivative = previous._applied_derivative
        self._kd = previous._kd if previous._slope else self._final_kd

    def _next_slope(self, change: float) -> float:
        """After a gap, the PV is taken to have made its change at an even pace."""
        pace = change / self._periods
        left = self._left_in_noise if self.windup.meets_noise else self._left
        return pace + (self._slope - pace) * left**self._periods

    def _own_part(self, applied: float, demand: float | None, owner: Owner) -> float:
        """A limit takes from the derivative term first. An output that cannot be reached keeps what it has of it."""
        inside, derivative = super()._own_part(applied, demand, owner), -self._kd * self._slope
        if owner is OTHER or owner is LIMITER:
            self._slope = self._applied_derivative = 0.0
            self._setpoint = None if owner is OTHER else self._setpoint
        elif applied == demand:
            self._applied_derivative = derivative
        elif owner is CONTROLLER:
            self._applied_derivative = middle(0.0, inside - self.windup.demand, derivative)
        return inside - self._applied_derivative
