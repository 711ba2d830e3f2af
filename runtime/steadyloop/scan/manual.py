"""The output in manual: the operator's value, and the gentle way back to it after a restart or a bump test."""

import logging

from steadyloop.config.loop import LoopConfig
from steadyloop.scan.actuator import Actuator, towards

log = logging.getLogger(__name__)

# Shares of the output's span.
_GLIDE_PER_SECOND = 0.05
_GLIDE_PER_SCAN = 0.005
_SAME = 0.001


class ManualOutput:
    def __init__(self, name: str, config: LoopConfig, output: Actuator, value: float | None) -> None:
        self._name, self._output = name, output
        #: None: stay wherever the output is.
        self.value = value
        #: An operator's own entry goes out at once, as far as `max_rate` allows. Any other move glides.
        self.gliding = True
        self._glide = (output.high - output.low) * min(_GLIDE_PER_SECOND * config.period, _GLIDE_PER_SCAN)
        if rate := config.tuning and config.tuning.limits.output_rate:
            self._glide = min(self._glide, rate * config.period)

    def drive(self, *, starting: bool) -> bool:
        """Demand this scan's output. False if the value was given up, since something else has the output."""
        output = self._output
        if self.value is None or output.value is None:
            return True
        if output.moved and not starting and abs(output.value - self.value) > _SAME * (output.high - output.low):
            log.warning("%s: something else moved the output to %g, and it stays there", self._name, output.value)
        elif not (output.point.loop and output.fault):
            output.demand(towards(output.value, self.value, self._glide) if self.gliding else self.value)
            return True
        self.value = None
        return False
