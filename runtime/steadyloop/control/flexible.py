"""Flexible-structure control (Giovanini, 2004): a split range that allows for each actuator's dynamics."""

from collections.abc import Sequence
from math import inf, isfinite, nan

from steadyloop.control.auxiliary import AuxiliaryPath
from steadyloop.control.controller import Controller
from steadyloop.control.law import Law
from steadyloop.control.models import require_number
from steadyloop.control.pid import Pid
from steadyloop.control.predictor import Predictor

ROUNDING = 1e-4  # of the span: an output that is read back this close to a value is at it


class Flexible(Controller):
    """A PI behind a Smith predictor computes a demand, which may pass the primary's limit where an auxiliary helps.

    The primary gets the clamped demand. Each auxiliary gets a share of it beyond `start`, and all of it past the limit.
    """

    def __init__(self, law: Law, period: float, output_range: tuple[float, float] | None) -> None:
        if law.model is None or not (law.high or law.low):
            raise ValueError("a flexible controller needs a model and an auxiliary")
        if output_range is None or not isfinite(output_range[1] - output_range[0]):
            raise ValueError("output_range is needed: a flexible controller calls on its auxiliaries at the limits")
        self._low, self._high = low, high = output_range
        self._rounding = ROUNDING * (high - low)
        self._pi = Pid(law, period, (-inf if law.low else low, inf if law.high else high))
        self._predictor = Predictor(law.model, period)
        sides = [(law.high, high, 1), (law.low, low, -1)]
        self._paths = [AuxiliaryPath(side, period, limit, direction) for side, limit, direction in sides if side]
        self._limits = [limit for side, limit, _ in sides if side]
        self.output = low
        self.reset(0.0, low)

    def reset(self, pv: float, output: float, auxiliary: Sequence[float] = ()) -> None:
        """Auxiliaries that are not given are taken to be where the law wants them for this output."""
        require_number("output", output)
        auxiliary = auxiliary or [path.steady(output) for path in self._paths]
        if len(auxiliary) != len(self._paths):
            raise ValueError(f"auxiliary must hold {len(self._paths)} outputs, not {len(auxiliary)}")
        for path, value in zip(self._paths, auxiliary, strict=True):
            require_number("auxiliary", value)
            path.predictor.reset(value)
        self._predictor.reset(output)
        self._fed_forward = 0.0  # the part of the demand that only cancels a measured load
        self._pi.reset(pv, self._settle(output, auxiliary))

    def step(self, setpoint: float, pv: float, feedforward: float = 0.0) -> float:
        predicted = pv + self._advance()
        if not isfinite(predicted + setpoint + feedforward):
            self._pi.track(None, self._pi.output)
            return self.output
        self._fed_forward += feedforward
        demand = self._pi.step(setpoint, predicted, feedforward)
        for path in self._paths:
            demand = path.step(demand)
        self._pi.follow(demand)
        self.auxiliary = [path.output for path in self._paths]
        self.output = self._high if demand > self._high else self._low if demand < self._low else demand
        return self.output

    def follow(self, output: float, auxiliary: Sequence[float] = ()) -> None:
        demand = self._pi.output
        if isfinite(output):
            if self._low < demand < self._high or abs(output - self.output) > self._rounding:
                demand = output
            self.output = output
        for path, value in zip(self._paths, auxiliary or self.auxiliary, strict=True):
            demand = path.follow(demand, value)
        self._pi.follow(demand)

    def yield_to(self, output: float) -> None:
        self._pi.yield_to(self._settle(output, [path.output for path in self._paths]))

    def resume(self) -> None:
        self._pi.resume()

    def track(self, pv: float | None, output: float, auxiliary: Sequence[float] = ()) -> None:
        predicted = (nan if pv is None else pv) + self._advance()
        held = [self.output, *(path.output for path in self._paths)]
        given = zip([output, *(auxiliary or held[1:])], held, strict=True)
        outputs = [value if isfinite(value) else last for value, last in given]
        paused = pv is None and outputs == held  # a short gap in the PV should not cut a move short
        self._pi.track(predicted, self._pi.output if paused else self._settle(outputs[0], outputs[1:]))

    def take_over(self, previous: Controller) -> None:
        assert isinstance(previous, Flexible)
        self._pi.take_over(previous._pi)
        self._predictor.take_over(previous._predictor)
        for path, old in zip(self._paths, previous._paths, strict=True):
            path.predictor.take_over(old.predictor)
        self._fed_forward = previous._fed_forward
        self._pi.shift(self._lead() - previous._lead())  # a new prediction is no move of the PV
        self._pi.go_on_from(self._settle(previous.output, [path.output for path in previous._paths]))

    def auxiliary_for(self, output: float) -> list[float | None]:
        """Where a steady `output` has the auxiliaries. At its limit the demand may be any further, so there: None."""
        paths = zip(self._paths, self._limits, strict=True)
        return [None if output == limit else path.steady(output) for path, limit in paths]

    def _settle(self, output: float, auxiliary: Sequence[float]) -> float:
        """Go on from these outputs. Returns the demand that explains them best; the rest fades away."""
        demand = self.output = output
        for path, limit, value in zip(self._paths, self._limits, auxiliary, strict=True):
            if abs(min(max(output, self._low), self._high) - limit) <= self._rounding:
                demand = path.demand_for(value)
        for path, value in zip(self._paths, auxiliary, strict=True):
            path.settle(demand, value)
        self.auxiliary = list(auxiliary)
        return demand

    def _advance(self) -> float:
        """Pass the period that has just ended, with the outputs that were really written, and look ahead."""
        self._predictor.advance(self.output - self._fed_forward)
        for path in self._paths:
            path.predictor.advance(path.output)
        return self._lead()

    def _lead(self) -> float:
        lead = self._predictor.lead
        for path in self._paths:
            lead += path.predictor.lead
        return lead
