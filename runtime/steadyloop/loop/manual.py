"""The outputs in manual: the operator's value, and the gentle way back to it after a restart."""

from collections.abc import Sequence

from steadyloop.config.loop import LoopConfig
from steadyloop.control.ip import towards
from steadyloop.loop.output import Output

# Shares of an output's span.
_GLIDE_PER_SECOND = 0.05
_GLIDE_PER_SCAN = 0.005


class ManualOutput:
    def __init__(self, config: LoopConfig, outputs: Sequence[Output], value: float | None) -> None:
        self._period = config.period
        self._output, *self._auxiliaries = outputs
        #: None: stay wherever the output is.
        self.value = value
        self._entered = False
        self._auxiliary_targets: Sequence[float | None] = ()
        self._glide = (self._output.high - self._output.low) * min(_GLIDE_PER_SECOND * config.period, _GLIDE_PER_SCAN)
        if rate := config.tuning and config.tuning.limits.output_rate:
            self._glide = min(self._glide, rate * config.period)

    def keep(self, value: float | None) -> None:
        """Glide to `value` if the output is not there, and leave the auxiliaries alone."""
        self.value, self._entered, self._auxiliary_targets = value, False, ()

    def enter(self, value: float, auxiliaries: Sequence[float | None]) -> None:
        """An operator's own entry goes out at once, as far as `max_rate` allows. The auxiliaries glide after it."""
        self.value, self._entered, self._auxiliary_targets = value, True, auxiliaries

    def enter_auxiliary(self, place: int, value: float) -> None:
        targets = [*self._auxiliary_targets] or [None] * len(self._auxiliaries)
        targets[place] = value
        self._auxiliary_targets = targets

    def drive(self) -> None:
        output = self._output
        output.settle()
        if self.value is not None and output.value is not None:
            output.move(self.value if self._entered else towards(output.value, self.value, self._glide))
        for auxiliary, target in zip(self._auxiliaries, self._auxiliary_targets, strict=False):
            if target is not None and auxiliary.value is not None:
                most = (auxiliary.high - auxiliary.low) * _GLIDE_PER_SECOND * self._period
                auxiliary.move(towards(auxiliary.value, target, most))
