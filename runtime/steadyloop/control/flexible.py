"""Flexible-structure control (Giovanini, 2004): a split range that allows for each actuator's dynamics."""

from collections.abc import Sequence
from math import inf, isfinite
from typing import Self

from steadyloop.control.arithmetic import middle
from steadyloop.control.auxiliary import AuxiliaryPath
from steadyloop.control.controller import LIMITER, OTHER, Controller, Owner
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
        self.reset(0.0, low)

    @property
    def unsettled(self) -> float:
        return self._pi.unsettled

    def reset(self, pv: float, output: float, auxiliary: Sequence[float] = ()) -> None:
        """Auxiliaries that are not given are taken to be where the law wants them for this output."""
        auxiliary = auxiliary or [path.steady(output) for path in self._paths]
        if len(auxiliary) != len(self._paths):
            raise ValueError(f"auxiliary must hold {len(self._paths)} outputs, not {len(auxiliary)}")
        for path, value in zip(self._paths, auxiliary, strict=True):
            path.predictor.reset(require_number("auxiliary", value))
        self._predictor.reset(output)
        self._fed_forward = 0.0  # the part of the demand that only cancels a measured load
        self._lead = 0.0  # what was added to the last PV
        self._pi.reset(pv, self._settle(output, auxiliary))

    def step(self, setpoint: float, pv: float, shift: float | None = None, feedforward: float = 0.0) -> float:
        self.wait()
        self._fed_forward += feedforward
        last, self._lead = self._lead, self._correction()
        demand = self._pi.step(
            setpoint, pv + self._lead, None if shift is None else shift + self._lead - last, feedforward
        )
        for path in self._paths:
            demand = path.step(demand)
        self._demand, self.auxiliary = demand, [path.output for path in self._paths]
        self._primary = middle(self._low, demand, self._high)
        return self._primary

    def wait(self) -> None:
        self._predictor.advance(self._primary - self._fed_forward)
        for path in self._paths:
            path.predictor.advance(path.output)

    def feed_back(self, applied: float, auxiliary: Sequence[float], owner: Owner) -> None:
        if owner is OTHER or owner is LIMITER:
            self._settle(applied, auxiliary)
        elif applied != self._primary or list(auxiliary) != self.auxiliary:
            if self._low < self._demand < self._high or abs(applied - self._primary) > self._rounding:
                self._demand = applied
            for path, value in zip(self._paths, auxiliary, strict=True):
                self._demand = path.follow(self._demand, value)
            self._primary, self.auxiliary = applied, list(auxiliary)
        self._pi.feed_back(self._demand, (), owner)

    def take_over(self, previous: Self) -> None:
        self._pi.take_over(previous._pi)
        self._predictor.take_over(previous._predictor)
        for path, old in zip(self._paths, previous._paths, strict=True):
            path.predictor.take_over(old.predictor)
        self._fed_forward = previous._fed_forward
        change = self._correction() - previous._correction()  # a new prediction is no move of the PV
        self._lead = previous._lead + change
        self._pi.shift(change)
        self._pi.windup.output = self._settle(previous._primary, previous.auxiliary)

    def _settle(self, output: float, auxiliary: Sequence[float]) -> float:
        """Go on from these outputs. Returns the demand that explains them best; the rest fades away."""
        self._demand = self._primary = output
        for path, limit, value in zip(self._paths, self._limits, auxiliary, strict=True):
            if abs(middle(self._low, output, self._high) - limit) <= self._rounding:
                self._demand = path.demand_for(value)
        for path, value in zip(self._paths, auxiliary, strict=True):
            path.settle(self._demand, value)
        self.auxiliary = list(auxiliary)
        return self._demand

    def _correction(self) -> float:
        lead = self._predictor.lead
        for path in self._paths:
            lead += path.predictor.lead
        return lead
