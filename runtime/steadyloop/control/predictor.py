"""A process model, sampled exactly, that tells how much response is still on its way through the dead time."""

from collections.abc import Iterable
from math import exp, expm1

from steadyloop.control.models import FirstOrder, Integrating, Model
from steadyloop.control.past import Past


def lags_of(model: Model) -> tuple[float, ...]:
    """The model's time constants: none, one or two."""
    if isinstance(model, Integrating):
        return ()
    return (model.time_constant,) if isinstance(model, FirstOrder) else model.time_constants


def _transition(lags: tuple[float, ...], time: float) -> tuple[float, float, float]:
    """Over `time` at a constant input: what is left of the first lag's distance, its pull, and the last's."""
    if len(lags) < 2:
        return 0.0, 0.0, exp(-time / lags[0]) if lags else 0.0
    slow, fast = max(lags), min(lags)
    gap = time / fast - time / slow
    left = exp(-time / slow)
    return left, left * time / fast * (-expm1(-gap) / gap if gap else 1.0), exp(-time / fast)


class Predictor:
    """Feed it each period's output with `advance`, and add `lead` to the PV to see one dead time ahead.

    The dead time need not be a whole number of periods. A period costs the same whatever the dead time, and a retune
    hardly more. Every state is bounded by the outputs, on an integrating model too.
    """

    def __init__(self, model: Model, period: float) -> None:
        self.model, self._period = model, period
        whole, self._fraction = divmod(model.dead_time / period, 1)
        self._length = int(whole) + 1
        self._slope = model.gain * period if isinstance(model, Integrating) else 0.0
        self._whole_period = _transition(lags_of(model), period)
        self._part_period = _transition(lags_of(model), (1 - self._fraction) * period)
        self.reset(0.0)

    def reset(self, output: float) -> None:
        """Start as if the output had always had this value."""
        self._past = Past(self._length, output)
        self._oldest, self._total = output, output * self._length
        # The lags' states, in output units: now, and when the oldest output began.
        self._now = self._behind = (output, output)
        #: The model without its dead time, less the model with it, in PV units.
        self.lead = self._slope * output * (self._length - 1 + self._fraction)
        #: Of an integrating model: how far the model with its dead time moved in the last period.
        self.arrived = self._slope * output

    @property
    def response(self) -> float:
        """Of a model with lags: its value, with its dead time."""
        return self.model.gain * self._now[1] - self.lead

    def advance(self, output: float) -> None:
        """Pass one period at this output."""
        self._past.add(output)
        gone, self._oldest = self._oldest, self._past.at(self._length)
        if self._slope:
            self._total += output - gone
            self.arrived = self._slope * (self._fraction * gone + (1 - self._fraction) * self._oldest)
        else:
            self._now = _after(self._whole_period, self._now, output)
            self._behind = _after(self._whole_period, self._behind, gone)
        self.lead = self._lead()

    def take_over(self, previous: "Predictor") -> None:
        """Go on from the outputs that `previous` was fed, whatever its model and dead time."""
        lags = (previous._oldest, previous._oldest)
        old, new = lags_of(previous.model), lags_of(self.model)
        if old and new:  # the delayed model keeps its value and its slope
            first, last = previous._behind
            lags = (last + ((first if len(old) == 2 else previous._oldest) - last) * min(new) / min(old), last)
        # A longer dead time reaches back beyond what is remembered: fill that with the output which gives this slope.
        self._past = past = previous._past.resized(self._length, lags[0])
        self._oldest, self._total = past.at(self._length), past.total(self._length)
        if (old, previous._length) == (new, self._length):
            self._behind, self._now = previous._behind, previous._now
        elif new:
            self._behind = self._replay(lags, previous._past.stretches(previous._length, self._length + 1))
            self._now = self._replay(self._behind, past.stretches(self._length))
        self.lead = self._lead()

    def _lead(self) -> float:
        if self._slope:
            return self._slope * (self._total - (1 - self._fraction) * self._oldest)
        return self.model.gain * (self._now[1] - _after(self._part_period, self._behind, self._oldest)[1])

    def _replay(self, lags: tuple[float, float], stretches: Iterable[tuple[int, float]]) -> tuple[float, float]:
        time_constants = lags_of(self.model)
        for count, output in stretches:
            lags = _after(_transition(time_constants, count * self._period), lags, output)
        return lags


def _after(transition: tuple[float, float, float], lags: tuple[float, float], output: float) -> tuple[float, float]:
    first = lags[0] - output
    return output + transition[0] * first, output + transition[1] * first + transition[2] * (lags[1] - output)
