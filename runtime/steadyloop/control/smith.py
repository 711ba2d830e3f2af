"""The I-P controller behind a Smith predictor, filtered on an integrating process (Normey-Rico and Camacho)."""

from collections.abc import Sequence
from math import isfinite, sqrt

from steadyloop.control.controller import Controller
from steadyloop.control.ip import Ip, filter_share
from steadyloop.control.law import Law
from steadyloop.control.models import Integrating, require_number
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

    def reset(self, pv: float, output: float, auxiliary: Sequence[float] = ()) -> None:
        pv, output = require_number("pv", pv), require_number("output", output)
        self._ip.reset(pv, output)
        self.output = self._ip.output
        self._predictor.reset(output)
        self._fed_forward = 0.0  # the part of the output that only cancels a measured load
        self._drift = -self._slope * output  # PV units a period that the model does not explain
        self._expected = pv  # the last PV seen, moved on by the model since
        self._unseen = 0  # periods since then
        self._resuming = False

    def step(self, setpoint: float, pv: float, feedforward: float = 0.0) -> float:
        setpoint, predicted = float(setpoint), self._predict(float(pv))
        if isfinite(predicted + setpoint + feedforward):
            self._fed_forward += feedforward
        self.output = self._ip.step(setpoint, predicted, feedforward)
        return self.output

    def follow(self, output: float, auxiliary: Sequence[float] = ()) -> None:
        self._ip.follow(output)
        self.output = self._ip.output

    def yield_to(self, output: float) -> None:
        self._ip.yield_to(output)
        self.output = self._ip.output

    def resume(self) -> None:
        self._ip.resume()
        self._resuming = True

    def track(self, pv: float | None, output: float, auxiliary: Sequence[float] = ()) -> None:
        self._ip.track(self._predict(float("nan") if pv is None else pv), output)
        self.output = self._ip.output

    def take_over(self, previous: Controller) -> None:
        previous = previous.core
        assert isinstance(previous, Smith)
        self._ip.take_over(previous._ip)
        self.output = self._ip.output
        self._predictor.take_over(previous._predictor)
        self._fed_forward, self._expected, self._unseen = previous._fed_forward, previous._expected, previous._unseen
        load = previous._drift / previous._slope if previous._slope else self._fed_forward - self._ip.output
        self._drift = self._slope * load
        self._ip.shift(self._correction() - previous._correction())  # a new prediction is no move of the PV

    def _correction(self) -> float:
        return self._predictor.lead + self._drift * self._periods_ahead

    def _predict(self, pv: float) -> float:
        """Pass the period that has just ended, and look ahead from `pv`. A PV that is not finite stays so."""
        self._predictor.advance(self._ip.output - self._fed_forward)
        self._expected += self._predictor.arrived
        self._unseen += 1
        if isfinite(unexplained := pv - self._expected):
            if self._slope and not (self._resuming and self._unseen == 1):  # or else another transmitter's offset
                share = 1 - (1 - self._share) ** self._unseen
                self._drift += share * (unexplained / self._unseen - self._drift)
            self._expected, self._unseen, self._resuming = pv, 0, False
        return pv + self._correction()
