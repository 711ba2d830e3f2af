"""Cascade: an inner loop's setpoint as the outer loop's output."""

from typing import Protocol

from steadyloop.config.loop import LoopConfig
from steadyloop.config.output import Output as OutputConfig
from steadyloop.control.arithmetic import middle
from steadyloop.loop.drive import CONTROL, Drive, Manner
from steadyloop.loop.setpoint import Setpoint
from steadyloop.terms.signals import Cause, Kind, Mode, State, cause_at

_TAKING_A_SETPOINT = ("control", "guard", "override")


class Inner(Protocol):
    name: str
    config: LoopConfig
    mode: Mode
    state: State
    measured: float | None
    setpoint: Setpoint

    @property
    def held_back(self) -> bool:
        """Whether a limit keeps its output from what its controller asks."""


class InnerSetpoint(Drive):
    """Its path is open while the inner loop controls in cascade. Otherwise it gives a value to follow."""

    def __init__(self, point: OutputConfig, inner: Inner) -> None:
        super().__init__()
        self.inner, self._range, self.known = inner, point.range, True

    @property
    def overridden(self) -> Cause | None:
        """The setpoint still goes out, but the inner loop cannot follow it."""
        if self.inner.state != "override" or not self.ready:
            return None
        return cause_at("override", Kind.OVERRIDE, f"the output of {self.inner.name} is limited")

    def begin(self, missed: int) -> None:
        inner = self.inner
        idle = inner.mode == "manual" or inner.setpoint.value is None
        if (value := inner.measured if idle else inner.setpoint.value) is not None:
            value = middle(self._range[0], value, self._range[1])
            self.moved, self.value = value != self.value, value
        self.foreign = inner.mode != "cascade"
        self.ready = not self.foreign and inner.state in _TAKING_A_SETPOINT
        if self.foreign:
            self.cause = cause_at("cascade", Kind.CASCADE, f"it follows, as {inner.name} is in {inner.mode}")
        elif self.ready or inner.state == "stopped":  # which it is until its first scan
            self.cause = None
        else:
            trouble = {"track": "has its interlock on", "manual": "is in manual"}.get(inner.state, "has a fault")
            self.cause = cause_at("cascade", Kind.CASCADE, f"it follows, as {inner.name} {trouble}")

    def send(self, value: float, manner: Manner) -> None:
        setpoint, pv = self.inner.setpoint, self.inner.measured
        if not self.ready or self.value is None or setpoint.value is None:
            return
        lag = setpoint.value - pv if manner is CONTROL and self.inner.held_back and pv is not None else 0.0
        if (value - self.value) * lag <= 0:  # or else the inner loop cannot follow further this way
            self.value = setpoint.value = middle(setpoint.low, value, setpoint.high)

    def hold(self) -> None:
        pass
