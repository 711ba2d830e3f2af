"""The PID controller: a weighted setpoint, and a filtered derivative on the PV alone."""

from collections.abc import Sequence
from math import isfinite

from steadyloop.control.controller import Controller
from steadyloop.control.ip import Ip
from steadyloop.control.law import Law

FILTER_RATIO = 10  # derivative time over its filter's, unless the law gives the filter


def derivative_filter(law: Law) -> float:
    """The time constant of the derivative's filter."""
    if law.derivative_filter is not None:
        return law.derivative_filter
    return abs(law.kd / law.kp) / FILTER_RATIO if law.kp else 0.0


class Pid(Ip):
    """The I-P's move, plus `kp·setpoint_weight·Δsetpoint`, plus the change of the derivative term.

    What a clamp or a rate limit cuts off a derivative pulse is taken out of that term. Left in, the pulse's decay would
    drag the output the other way by a move that the valve never made.
    """

    def __init__(self, law: Law, period: float, output_range: tuple[float, float] | None = None) -> None:
        super().__init__(law, period, output_range)
        self._setpoint_gain = law.kp * law.setpoint_weight
        self._decay = period / (derivative_filter(law) + period)  # backward Euler: it never rings
        self._derivative_gain = law.kd * self._decay / period
        self._derivative = 0.0
        self._setpoint: float | None = None  # None until a step has run, so that the first one does not kick
        self._unseen = 0  # periods without a PV

    def reset(self, pv: float, output: float, auxiliary: Sequence[float] = ()) -> None:
        super().reset(pv, output)
        self._derivative, self._setpoint, self._unseen = 0.0, None, 0

    def step(self, setpoint: float, pv: float, feedforward: float = 0.0) -> float:
        setpoint, pv = float(setpoint), float(pv)
        change = self._share * (pv - self.filtered)
        filtered = self.filtered + change
        move = self._ki_period * (setpoint - filtered) - self._kp * change + feedforward
        if self._setpoint is None:
            change /= self._unseen + 1  # the slope across the gap
        else:
            move += self._setpoint_gain * (setpoint - self._setpoint)
        pulse = -self._decay * self._derivative - self._derivative_gain * change
        output = self.output + (move + pulse)
        if isfinite(output):
            self.filtered, self._setpoint, self._unseen, self.output = filtered, setpoint, 0, output
            self._derivative += pulse
        if self.output > self._high:
            self.follow(self._high)
        elif self.output < self._low:
            self.follow(self._low)
        return self.output

    def follow(self, output: float, auxiliary: Sequence[float] = ()) -> None:
        if isfinite(output):
            cut = self.output - output
            if cut * self._derivative > 0:
                self._derivative -= min(cut, self._derivative, key=abs)
            self.output = output

    def track(self, pv: float | None, output: float, auxiliary: Sequence[float] = ()) -> None:
        super().track(pv, output)
        self._setpoint = None
        if pv is not None and isfinite(pv):
            self._derivative, self._unseen = 0.0, 0
        else:
            self._unseen += 1

    def take_over(self, previous: Controller) -> None:
        assert isinstance(previous, Pid)
        super().take_over(previous)
        self._setpoint, self._unseen = previous._setpoint, previous._unseen
        # The slope that the term stands for carries over. The output does not move for it.
        old = previous._derivative_gain / previous._decay
        self._derivative = previous._derivative * self._derivative_gain / self._decay / old if old else 0.0
