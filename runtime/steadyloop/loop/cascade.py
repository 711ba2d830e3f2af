"""Cascade: an inner loop's setpoint as the outer loop's actuator."""

from typing import TYPE_CHECKING

from steadyloop.config.point import Output
from steadyloop.loop.actuator import Actuator

if TYPE_CHECKING:
    from steadyloop.loop.pipeline import Loop


class InnerSetpoint(Actuator):
    """Ready while the inner loop is controlling in cascade. Otherwise it shows the outer loop a value to track."""

    def __init__(self, point: Output, period: float, inner: "Loop") -> None:
        super().__init__("cascade", point, period)
        self._inner = inner
        if inner.config.setpoint_ramp:
            self.max_move = min(self.max_move, inner.config.setpoint_ramp * period)

    def refresh(self) -> None:
        """In place of a read-back, before each scan of the outer loop."""
        inner = self._inner
        value = inner.pv.value if inner.mode == "manual" or inner.setpoint is None else inner.setpoint
        if value is not None:
            value = min(max(value, self.low), self.high)
            self.moved = value != self.value
            self.value = value
        self.ready = inner.mode == "cascade" and inner.controlling
        self.foreign = inner.mode != "cascade"
        if self.foreign:
            self.fault = f"cascade: tracking, as {inner.name} is in {inner.mode}"
        elif inner.faulted:
            self.fault = f"cascade: tracking, as {inner.name} has a fault"
        else:
            self.fault = None

    def demand(self, wanted: float) -> None:
        if self.value is not None and (wanted - self.value) * self._inner.lagging > 0:
            wanted = self.value  # the inner loop cannot follow further this way
        super().demand(wanted)

    def go_safe(self, *, stopping: bool = False) -> None:
        if not stopping:
            super().go_safe()

    def _queue(self, value: float) -> None:
        self.value = self._inner.setpoint = value
