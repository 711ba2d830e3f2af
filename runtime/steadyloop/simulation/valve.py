"""A simulated valve, from the position that it is sent to the flow that it gives. It may be worn."""

from steadyloop.config.point import Output
from steadyloop.config.scenario import Valve as ValveConfig
from steadyloop.loop.scale import Curve


class Valve:
    def __init__(self, config: ValveConfig, output: Output, position: float) -> None:
        self._stiction, self._slack = config.stiction, config.backlash / 2
        self._flow = Curve(config.curve).forward if config.curve else Curve(output.curve).back
        self._actuator = self._stem = position

    def flow(self, position: float) -> float:
        return self._flow(self.position(position))

    def position(self, position: float) -> float:
        """Where the stem really goes."""
        if abs(position - self._actuator) > self._stiction:
            self._actuator = position
        self._stem = min(max(self._stem, self._actuator - self._slack), self._actuator + self._slack)
        return self._stem
