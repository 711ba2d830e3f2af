"""A process model, sampled exactly, that tells how much response is still on its way through the dead time."""

from collections import deque
from math import exp, expm1

from steadyloop.control.models import FirstOrder, Integrating, Model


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

    The dead time need not be a whole number of periods. A period costs the same whatever the dead time, and every state
    is bounded by the outputs, on an integrating model too.
    """

    def __init__(self, model: Model, period: float) -> None:
        self.model = model
        whole, self._fraction = divmod(model.dead_time / period, 1)
        self._length = int(whole) + 1
        self._slope = model.gain * period if isinstance(model, Integrating) else 0.0
        self._whole_period = _transition(lags_of(model), period)
        self._part_period = _transition(lags_of(model), (1 - self._fraction) * period)
        self.reset(0.0)

    def reset(self, output: float) -> None:
        """Start as if the output had always had this value."""
        self._start(deque([output] * self._length), (output, output))
        self._total = output * self._length
        #: The model without its dead time, less the model with it, in PV units.
        self.lead = self._slope * output * (self._length - 1 + self._fraction)
        #: Of an integrating model: how far the model with its dead time moved in the last period.
        self.arrived = self._slope * output

    def _start(self, outputs: deque[float], lags: tuple[float, float]) -> None:
        self._outputs = outputs  # oldest first
        self._behind = lags  # the lags' states, in output units, when the oldest output began
        self._now = lags

    def advance(self, output: float) -> None:
        """Pass one period at this output."""
        outputs = self._outputs
        gone = outputs.popleft()
        outputs.append(output)
        oldest = outputs[0]
        if self._slope:
            self._total += output - gone
            arriving = (1 - self._fraction) * oldest
            self.lead = self._slope * (self._total - arriving)
            self.arrived = self._slope * (self._fraction * gone + arriving)
        else:
            self._now = now = _after(self._whole_period, self._now, output)
            self._behind = _after(self._whole_period, self._behind, gone)
            self.lead = self.model.gain * (now[1] - _after(self._part_period, self._behind, oldest)[1])

    def take_over(self, previous: "Predictor") -> None:
        """Go on from the outputs that `previous` was fed, whatever its model and dead time."""
        outputs = list(previous._outputs)
        lags = (outputs[0], outputs[0])
        old, new = lags_of(previous.model), lags_of(self.model)
        if old and new:  # the delayed model keeps its value and its slope
            first, last = previous._behind
            lags = (last + ((first if len(old) == 2 else outputs[0]) - last) * min(new) / min(old), last)
        # A longer dead time reaches back beyond what is remembered: fill that with the output which gives this slope.
        outputs[:0] = [lags[0]] * (self._length - len(outputs))
        for output in outputs[: -self._length]:
            lags = _after(self._whole_period, lags, output)
        outputs = outputs[-self._length :]
        self._start(deque(outputs), lags)
        if self._slope:
            self._total = sum(outputs)
            self.lead = self._slope * (self._total - (1 - self._fraction) * outputs[0])
            return
        for output in outputs:
            self._now = _after(self._whole_period, self._now, output)
        self.lead = self.model.gain * (self._now[1] - _after(self._part_period, lags, outputs[0])[1])


def _after(transition: tuple[float, float, float], lags: tuple[float, float], output: float) -> tuple[float, float]:
    first = lags[0] - output
    return output + transition[0] * first, output + transition[1] * first + transition[2] * (lags[1] - output)
