"""The PID controller: a weighted setpoint, and a filtered derivative on the PV alone."""

from collections.abc import Sequence
from math import inf, isfinite

from steadyloop.control.controller import Controller
from steadyloop.control.ip import Ip, middle, towards
from steadyloop.control.law import Law

FILTER_RATIO = 10  # derivative time over its filter's, unless the law gives the filter


def derivative_filter(law: Law) -> float:
    """The time constant of the derivative's filter."""
    if law.derivative_filter is not None:
        return law.derivative_filter
    return abs(law.kd / law.kp) / FILTER_RATIO if law.kp else 0.0


class Pid(Ip):
    """The I-P, plus `kp·setpoint_weight·Δsetpoint`, plus a derivative term.

    That term is added to the I-P's output in each scan, and taken out again before the next. So a limit, a gap or a
    retune can leave nothing of it behind.
    """

    def __init__(self, law: Law, period: float, output_range: tuple[float, float] | None = None) -> None:
        super().__init__(law, period)
        self._range = output_range or (-inf, inf)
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
        self._derivative = self._derivative_out = 0.0  # the term, and how much of it is in the output
        self._setpoint: float | None = None  # None until a step has run, so that the first one does not kick
        super().reset(pv, output)

    def step(self, setpoint: float, pv: float, feedforward: float = 0.0) -> float:
        setpoint, pv = float(setpoint), float(pv)
        if not isfinite(setpoint + self._kp * pv + feedforward):
            self._unseen += 1
            return self.output
        if self._resuming:
            self._calm_slope(pv)
            change = self._filter(pv)
        else:
            periods, change = self._unseen + 1, self._filter(pv)
            self._slope = self._next_slope(change, periods)
        move = feedforward - self._kp * change
        if self._setpoint is not None:
            move += self._setpoint_gain * (setpoint - self._setpoint)
        self._setpoint = setpoint
        if self._kd != self._final_kd:
            self._kd = towards(self._kd, self._final_kd, self._kd_pace)
        self.output = self._inside(self.output) - self._derivative_out
        self._derivative = self._derivative_out = -self._kd * self._slope
        self.output = output = self._move(move, setpoint) + self._derivative
        low, high = self._range
        if output > high or output < low:
            self.follow(high if output > high else low)
        return self.output

    def yield_to(self, output: float) -> None:
        if output != self.output:
            self._slope = self._derivative = self._derivative_out = 0.0
        super().yield_to(output)

    def track(self, pv: float | None, output: float, auxiliary: Sequence[float] = ()) -> None:
        if pv is not None and isfinite(pv):
            self._calm_slope(pv)
            self._derivative = self._derivative_out = -self._kd * self._slope
            self._setpoint = None
        super().track(pv, output)

    def resume(self) -> None:
        self._setpoint = None
        super().resume()

    def take_over(self, previous: Controller) -> None:
        old = previous.core
        assert isinstance(old, Pid)
        super().take_over(old)
        self._setpoint, self._slope = old._setpoint, old._slope
        self._derivative, self._derivative_out = old._derivative, old._derivative_out
        self._kd = old._kd if old._slope else self._final_kd

    def _next_slope(self, change: float, periods: int) -> float:
        """After a gap, the PV is taken to have made its change at an even pace."""
        pace = change / periods
        left = self._left_in_noise if self._scans < self._noisy_until else self._left
        return pace + (self._slope - pace) * left**periods

    def _calm_slope(self, pv: float) -> None:
        """While the PV's changes are not acted on, the term keeps only what they still bear out."""
        self._slope = middle(0.0, self._next_slope(pv - self.filtered, self._unseen + 1), self._slope)

    def _keep_cut(self, output: float) -> None:
        """A limit takes from the derivative term first."""
        self._derivative_out = middle(0.0, output - self._demand, self._derivative)
        if self._derivative_out == output - self._demand:
            self._cut = 0.0
        else:
            super()._keep_cut(output - self._derivative_out)
