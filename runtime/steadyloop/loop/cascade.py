"""Cascade: an inner loop's setpoint as the outer loop's output."""

from typing import Protocol

from steadyloop.config.loop import LoopConfig
from steadyloop.config.point import Output as OutputConfig
from steadyloop.control.ip import middle
from steadyloop.loop.output import Output
from steadyloop.loop.regulator import Regulator
from steadyloop.loop.setpoint import Setpoint
from steadyloop.terms.signals import Kind, Mode, State, cause_at

_TAKING_A_SETPOINT = ("control", "guard")


class Inner(Protocol):
    name: str
    config: LoopConfig
    mode: Mode
    state: State
    measured: float | None
    setpoint: Setpoint
    regulator: Regulator


class InnerSetpoint(Output):
    """Its path is open while the inner loop controls in cascade. Otherwise it gives a value to follow."""

    def __init__(self, point: OutputConfig, period: float, inner: Inner) -> None:
        super().__init__("cascade", point, period)
        self.inner = inner
        if inner.config.setpoint_ramp:
            self.max_move = min(self.max_move, inner.config.setpoint_ramp * period)

    def read_back(self) -> None:
        inner = self.inner
        idle = inner.mode == "manual" or inner.setpoint.value is None
        if (value := inner.measured if idle else inner.setpoint.value) is not None:
            value = middle(self.low, value, self.high)
            self.moved, self.value = value != self.value, value
        self.foreign = inner.mode != "cascade"
        self.ready = not self.foreign and inner.state in _TAKING_A_SETPOINT
        if self.foreign:
            self.cause = cause_at(self.label, Kind.CASCADE, f"tracking, as {inner.name} is in {inner.mode}")
        elif self.ready or inner.state == "stopped":  # which it is until its first scan
            self.cause = None
        else:
            trouble = {"track": "tracks its interlock", "manual": "is in manual"}.get(inner.state, "has a fault")
            self.cause = cause_at(self.label, Kind.CASCADE, f"tracking, as {inner.name} {trouble}")

    def control(self, wanted: float) -> None:
        setpoint, pv = self.inner.setpoint.value, self.inner.measured
        lag = setpoint - pv if self.inner.regulator.held_back and setpoint is not None and pv is not None else 0.0
        if self.value is not None and (wanted - self.value) * lag > 0:
            wanted = self.value  # the inner loop cannot follow further this way
        self.move(wanted)

    def _send(self, value: float) -> None:
        setpoint = self.inner.setpoint
        self.value = setpoint.value = middle(setpoint.low, value, setpoint.high)
