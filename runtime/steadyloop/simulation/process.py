"""A process model in continuous time, solved exactly between changes of its input.

It shares no code with the controllers' predictors, so that a simulation can catch their mistakes.
"""

import math
from collections import deque

from steadyloop.control.models import FirstOrder, Integrating, Model


class Process:
    """Input and output are distances from the steady state at time 0. Time never goes back."""

    def __init__(self, model: Model) -> None:
        self._gain, self._dead_time = model.gain, model.dead_time
        self._on_its_way: deque[tuple[float, float]] = deque()  # arrival time, and input
        self._latest = self._input = self._time = self._middle = self._output = 0.0
        if isinstance(model, Integrating):
            self._run = self._integrate
        elif isinstance(model, FirstOrder):
            self._fast = self._slow = model.time_constant
            self._run = self._one_lag
        else:
            self._fast, self._slow = sorted(model.time_constants)
            self._run = self._two_lags

    def feed(self, time: float, value: float) -> None:
        if value != self._latest:
            self._latest = value
            self._on_its_way.append((time + self._dead_time, value))

    def output(self, time: float) -> float:
        arrivals = self._on_its_way
        while arrivals and arrivals[0][0] <= time:
            arrival, value = arrivals.popleft()
            if arrival > self._time:
                self._run(arrival - self._time)
                self._time = arrival
            self._input = value
        if time > self._time:
            self._run(time - self._time)
            self._time = time
        return self._output

    def confine(self, low: float, high: float) -> None:
        """A tank runs over, or runs empty."""
        self._output = min(max(self._output, low), high)

    def _integrate(self, span: float) -> None:
        self._output += self._gain * self._input * span

    def _one_lag(self, span: float) -> None:
        self._output -= (self._gain * self._input - self._output) * math.expm1(-span / self._slow)

    def _two_lags(self, span: float) -> None:
        final = self._gain * self._input
        # The fast lag feeds the slow one. This form stays exact as the two approach each other.
        apart = span * (1 / self._fast - 1 / self._slow)
        passed_on = span / self._slow * (-math.expm1(-apart) / apart if apart else 1.0)
        decay = math.exp(-span / self._slow)
        self._output = final + (self._output - final + (self._middle - final) * passed_on) * decay
        self._middle = final + (self._middle - final) * math.exp(-span / self._fast)
