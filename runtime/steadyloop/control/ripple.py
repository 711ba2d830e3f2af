"""The part of a PV that comes from an output which is, by design, not at its demand.

Pumps cannot give every flow, and a motor valve rests between its pulses. A controller that saw what this does to the
PV would hunt. So it is shown the PV as it would be if the output were exact.
"""

from math import copysign, inf

from steadyloop.control.arithmetic import filter_share, middle
from steadyloop.control.law import Law
from steadyloop.control.models import FirstOrder, Integrating, Model
from steadyloop.control.predictor import Predictor


class Ripple:
    def __init__(
        self, law: Law, model: Model | None, reach: float, most: float, period: float, old: "Ripple | None"
    ) -> None:
        """`reach` is the output move for a unit of PV, and `most` how far the output lets a tank swing."""
        integral_time = max(abs(law.kp / law.ki), 10 * period) if law.ki else 100 * period
        if model is None or (isinstance(model, Integrating) and most == inf):  # this gives a dead band
            model = FirstOrder(copysign(1 / reach, law.ki or law.kp), integral_time)
        self._predictor, self._adds_up = Predictor(model, period), isinstance(model, Integrating)
        self._most, self._fading = most, filter_share(integral_time, period)
        self.value: float = old.value if old else 0.0
        if old:
            self._predictor.take_over(old._predictor)
        self._left = 0.0 if self._adds_up else self.value - self._predictor.response  # by another model

    def step(self, excess: float) -> float:
        """Pass a period with the output this far above its demand. Gives the PV's move by that."""
        predictor, before = self._predictor, self.value
        predictor.advance(excess)
        if not self._adds_up:
            self._left *= 1 - self._fading
            self.value = predictor.response + self._left
            return self.value - before
        kept = before if excess else before * (1 - self._fading)  # what is left is handed to the controller gently
        self.value = middle(-self._most, kept + predictor.arrived, self._most)
        return predictor.arrived
