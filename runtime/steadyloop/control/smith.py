"""The I-P controller behind a Smith predictor, filtered on an integrating process (Normey-Rico and Camacho)."""

from collections.abc import Sequence
from math import sqrt
from typing import Self

from steadyloop.control.arithmetic import filter_share
from steadyloop.control.controller import Controller, Owner
from steadyloop.control.ip import Ip
from steadyloop.control.law import Law
from steadyloop.control.models import Integrating
from steadyloop.control.predictor import Predictor


def predictor_filter(law: Law) -> float:
    """The time constant with which an integrating process's load is estimated: the mean of dead time and τc."""
    assert law.model is not None
    if law.predictor_filter is not None:
        return law.predictor_filter
    pace = sqrt(abs(law.model.gain * law.ki)) or abs(law.model.gain * law.kp)
    return (law.model.dead_time + (1 / pace if pace else 0.0)) / 2


class Smith(Controller):
    """Acts on the PV that the model predicts for one dead time ahead.

    On an integrating process a load would leave that prediction off for ever. So the part of the PV's slope that the
    model does not explain is filtered, and carried forward over the dead time too.
    """

    def __init__(self, law: Law, period: float, output_range: tuple[float, float] | None = None) -> None:
        if law.model is None:
            raise ValueError("model is needed: the smith controller predicts with it")
        self._ip = Ip(law, period, output_range)
        self._predictor = Predictor(law.model, period)
        integrating = isinstance(law.model, Integrating)
        self._slope = law.model.gain * period if integrating else 0.0
        self._share = filter_share(predictor_filter(law), period)
        self._periods_ahead = law.model.dead_time / period
        self.reset(0.0, 0.0)

    @property
    def unsettled(self) -> float:
        return self._ip.unsettled

    def reset(self, pv: float, output: float, auxiliary: Sequence[float] = ()) -> None:
        self._ip.reset(pv, output)
        self._predictor.reset(output)
        self._applied = output
        self._fed_forward = 0.0  # the part of the output that only cancels a measured load
        self._drift = -self._slope * output  # PV units a period that the model does not explain
        self._expected = pv  # the last PV seen, moved on by the model since
        self._periods = 0  # since then
        self._lead = 0.0  # what was added to that PV

    def step(self, setpoint: float, pv: float, shift: float | None = None, feedforward: float = 0.0) -> float:
        self.wait()
        if self._slope and (shift is None or self._periods > 1):  # or else the change is another transmitter's offset
            share = 1 - (1 - self._share) ** self._periods
            self._drift += share * ((pv - self._expected) / self._periods - self._drift)
        self._expected, self._periods = pv, 0
        self._fed_forward += feedforward
        last, self._lead = self._lead, self._correction()
        return self._ip.step(
            setpoint, pv + self._lead, None if shift is None else shift + self._lead - last, feedforward
        )

    def wait(self) -> None:
        self._predictor.advance(self._applied - self._fed_forward)
        self._expected += self._predictor.arrived
        self._periods += 1

    def feed_back(self, applied: float, auxiliary: Sequence[float], owner: Owner) -> None:
        self._applied = applied
        self._ip.feed_back(applied, auxiliary, owner)

    def take_over(self, previous: Self) -> None:
        self._ip.take_over(previous._ip)
        self._predictor.take_over(previous._predictor)
        self._applied, self._fed_forward = previous._applied, previous._fed_forward
        self._expected, self._periods = previous._expected, previous._periods
        load = previous._drift / previous._slope if previous._slope else self._fed_forward - self._applied
        self._drift = self._slope * load
        change = self._correction() - previous._correction()  # a new prediction is no move of the PV
        self._lead = previous._lead + change
        self._ip.shift(change)

    def _correction(self) -> float:
        return self._predictor.lead + self._drift * self._periods_ahead
