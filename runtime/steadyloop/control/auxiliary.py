"""One slow actuator of a flexible loop: the decision function, the PD behind it, and its path of the predictor."""

from math import exp, isfinite

from steadyloop.control.law import AuxiliaryLaw
from steadyloop.control.leadlag import LeadLag
from steadyloop.control.predictor import Predictor, lags_of


def glide_time(law: AuxiliaryLaw) -> float:
    """The time constant with which an auxiliary leaves a value that the law did not ask for: slow to its process."""
    return 2 * max(sum(lags_of(law.model)) + law.model.dead_time, law.filter)


class AuxiliaryPath:
    """Turns the primary's unclamped demand into this actuator's output.

    The call is 0 up to `start`, `share` of the demand beyond it, and all of the demand past the primary's limit. The
    output is `rest + kp·(td·s + 1)/(filter·s + 1)·call`.

    `direction` is 1 at the primary's high limit and −1 at its low limit. Demands are multiplied by it on the way in, so
    that the rest reads as for the high limit.
    """

    def __init__(self, law: AuxiliaryLaw, period: float, limit: float, direction: int) -> None:
        self._direction = direction
        self._limit = direction * limit
        self._start = min(direction * law.start, self._limit)
        self._share = law.share
        self._gain = direction * law.kp
        self._rest = law.rest
        self._limits = low, high = law.output_range
        self._low, self._high = min(low, law.rest), max(high, law.rest)
        self._first = LeadLag(law.td, law.filter, period)
        self._second = LeadLag(law.lead, law.lag, period)
        self._fade = exp(-period / glide_time(law))
        self._call = 0.0  # the decision function's value
        self._wanted = law.rest  # what the law asks for, unclamped
        self._offset = 0.0  # where the actuator is, less where the law wants it; it fades
        self._before = self.output = law.rest
        self.predictor = Predictor(law.model, period)

    def step(self, demand: float) -> float:
        """Set `output`. Returns the demand, less what neither the primary nor this actuator can meet."""
        self._call = self._decide(demand)
        self._wanted = self._rest + self._gain * self._second.step(self._first.step(self._call))
        self._offset *= self._fade
        self._before = self.output
        output = self._clamp(self._clamp(self._wanted) + self._offset)
        self.output = self._at_rest_or_in_limits(output, self._call)
        return self._give_up(demand, self._wanted + self._offset - output)

    def follow(self, demand: float, output: float) -> float:
        """The actuator got `output` instead. Returns the demand as `step` does."""
        self._amend(demand)
        if isfinite(output) and output != self.output:
            demand = self._give_up(demand, self._clamp(self._clamp(self._wanted) + self._offset) - output)
            self.output = output
            if output == self._before:  # it is not moving at all, and must not jump when it does again
                self._offset = output - self._clamp(self._wanted)
        return demand

    def demand_for(self, output: float) -> float:
        """The demand, at or past the primary's limit, that holds this actuator nearest to `output`."""
        beyond = (self._clamp(output) - self._rest) / self._gain - self._share * (self._limit - self._start)
        return self._direction * (self._limit + max(beyond, 0.0))

    def steady(self, demand: float) -> float:
        """The output at which this demand holds the actuator."""
        call = self._decide(demand)
        return self._at_rest_or_in_limits(self._clamp(self._rest + self._gain * call), call)

    def settle(self, demand: float, output: float) -> None:
        """Go on from `output`, as if the demand had always had this value."""
        self._call = self._decide(demand)
        self._first.reset(self._call)
        self._second.reset(self._call)
        self._wanted = self._rest + self._gain * self._call
        self._offset = self._clamp(output) - self._clamp(self._wanted)
        self._before = self.output = output

    def _decide(self, demand: float) -> float:
        demand *= self._direction
        if demand <= self._start:
            return 0.0
        if demand <= self._limit:
            return self._share * (demand - self._start)
        return self._share * (self._limit - self._start) + (demand - self._limit)

    def _give_up(self, demand: float, shortfall: float) -> float:
        """Anti-windup: take the actuator's shortfall out of the demand, as far as that is past the primary's limit."""
        beyond = self._direction * demand - self._limit
        if beyond > 0 and shortfall * self._gain > 0:
            unmet = shortfall / (self._gain * self._first.feedthrough * self._second.feedthrough)
            demand = self._direction * (self._limit + max(beyond - unmet, 0.0))
            self._amend(demand)
        return demand

    def _amend(self, demand: float) -> None:
        """Make it as if the last `step` had had this demand."""
        change = self._decide(demand) - self._call
        self._call += change
        self._wanted += self._gain * self._second.amend(self._first.amend(change))

    def _at_rest_or_in_limits(self, output: float, call: float) -> float:
        """One that rests outside its limits starts when half of its least help is wanted, and stops when none is."""
        low, high = self._limits
        least = min(max(output, low), high)
        runs = abs(output - self._rest) >= abs(least - self._rest) / 2 or (call > 0 and self.output != self._rest)
        return least if runs else self._rest

    def _clamp(self, output: float) -> float:
        return self._high if output > self._high else self._low if output < self._low else output
