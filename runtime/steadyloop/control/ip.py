"""The I-P controller: integral action on the error, proportional action on the PV alone."""

from collections.abc import Sequence
from math import expm1, inf, isfinite

from steadyloop.control.controller import Controller
from steadyloop.control.law import Law
from steadyloop.control.models import require_number


def filter_share(time_constant: float, period: float) -> float:
    """The share of the way to its input that a first-order filter goes in one period."""
    return -expm1(-period / time_constant) if time_constant else 1.0


class Ip(Controller):
    """`Δoutput = ki·period·(setpoint − pv) − kp·Δpv`, on the filtered PV.

    The last output is the only memory of past errors, so a clamp cannot wind it up and new gains cannot bump it.
    """

    def __init__(self, law: Law, period: float, output_range: tuple[float, float] | None = None) -> None:
        self._kp = law.kp
        self._ki_period = law.ki * period
        self._share = filter_share(law.pv_filter, period)
        self._low, self._high = output_range or (-inf, inf)
        self.filtered = 0.0
        self.output = 0.0

    def reset(self, pv: float, output: float, auxiliary: Sequence[float] = ()) -> None:
        self.filtered, self.output = require_number("pv", pv), require_number("output", output)

    def step(self, setpoint: float, pv: float, feedforward: float = 0.0) -> float:
        setpoint, pv = float(setpoint), float(pv)  # in numpy's float32, a slow loop's small moves would be lost
        change = self._share * (pv - self.filtered)
        filtered = self.filtered + change
        output = self.output + (self._ki_period * (setpoint - filtered) - self._kp * change + feedforward)
        if isfinite(output):
            self.filtered = filtered
        else:
            output = self.output
        self.output = output = self._high if output > self._high else self._low if output < self._low else output
        return output

    def follow(self, output: float, auxiliary: Sequence[float] = ()) -> None:
        if isfinite(output):
            self.output = output

    def track(self, pv: float | None, output: float, auxiliary: Sequence[float] = ()) -> None:
        if pv is not None and isfinite(pv):
            self.filtered = pv  # a filter that still had to catch up would kick through kp
        self.follow(output)

    def take_over(self, previous: Controller) -> None:
        assert isinstance(previous, Ip)
        self.filtered = previous.filtered
        self.output = previous.output
