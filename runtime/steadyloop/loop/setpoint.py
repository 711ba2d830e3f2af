"""A loop's setpoint: the operator's, an outer loop's or a remote one, through its limits and its ramp."""

import math

from steadyloop.config.loop import LoopConfig
from steadyloop.control.arithmetic import middle, towards
from steadyloop.control.law import Law
from steadyloop.loop.measure.inputs import Sensor
from steadyloop.terms.messages import Operating
from steadyloop.terms.signals import Cause, Kind, Mode, State

_PAUSE = 1.0  # s, or three periods if that is more. After a longer time out of control, a ramp starts from the PV again
_PAUSED = ("track", "safe", "follow", "test", "hold")


class Setpoint:
    __slots__ = (
        "_config", "_from_pv", "_most", "_paused", "busy", "cause", "high", "low", "ratio", "remote", "target", "value",
    )  # fmt: skip

    def __init__(self, config: LoopConfig, operating: Operating) -> None:
        self._config = config
        self._most = config.setpoint_ramp * config.period if config.setpoint_ramp else math.inf
        self._from_pv = bool(config.setpoint_ramp) and not config.output.overrides  # whose setpoint is a limit
        self.low, self.high = config.setpoint_range
        remote = config.remote_setpoint
        self.remote = Sensor("remote setpoint", remote, Kind.REMOTE_SETPOINT) if remote else None
        self.ratio = operating.ratio
        #: The operator's value.
        self.target = operating.setpoint
        #: What the loop controls to now. It starts from the PV in cascade and on a ramp.
        self.value = None if operating.mode == "cascade" or self._from_pv else self.target
        #: Whether `advance` has work to do while the value is at the target.
        self.busy = bool(remote or config.setpoint_ramp) or self.value is None
        self._paused = 0  # scans in a row
        #: Why an outer loop never sets it.
        self.cause: Cause | None = None

    @property
    def in_ratio(self) -> bool:
        """Whether it is a share of another flow, so that it means nothing once that is unknown."""
        point = self._config.remote_setpoint
        return point is not None and ("ratio" in point.model_fields_set or self.ratio is not None)

    def take_over(self, previous: "Setpoint") -> None:
        self.value, self._paused = self._nearest(previous.value), previous._paused

    def keep_inside(self, law: Law | None) -> None:
        """A setpoint from another loop or a point cannot be refused, so it stops at the guard."""
        self.low, self.high = low, high = self._config.setpoint_range
        if guard := law and law.guard:
            self.low = low if guard.low is None else middle(low, guard.low, high)
            self.high = high if guard.high is None else middle(low, guard.high, high)

    def advance(self, mode: Mode, state: State, pv: float | None) -> bool:
        """Find this scan's value, after a scan in `state`. True if the loop had no target, and has taken the PV."""
        self._paused = self._paused + 1 if state in _PAUSED and mode != "manual" and self._from_pv else 0
        if self._paused >= 3 and self._paused * self._config.period >= _PAUSE:
            self.value = self.value if pv is None else self._nearest(pv)
            return False
        asked = self._from_point() if mode == "cascade" or (state == "watch" and self.remote) else self.target
        if self.value is None:
            self.value = asked if asked is not None and not self._from_pv else self._nearest(pv)
        if self.value is None:
            return False
        if asked is not None:
            self.value = towards(self.value, asked, math.inf if mode == "manual" else self._most)
        elif mode != "cascade" and self.target is None:
            self.target = self.value
            return True
        return False

    def change_mode(self, old: Mode, new: Mode, pv: float | None) -> None:
        if old == "cascade" and self.value is not None:
            self.target = self.value
        if old == "manual" and (new == "cascade" or self._from_pv):
            self.value = None if self._config.output.overrides else self._nearest(pv)

    def _from_point(self) -> float | None:
        """None leaves the setpoint where it is: the point is bad, or an outer loop sets `value` itself."""
        point = self._config.remote_setpoint
        if not (point and self.remote) or self.remote.value is None:
            return None
        return self._nearest((point.ratio if self.ratio is None else self.ratio) * self.remote.value + point.bias)

    def _nearest(self, value: float | None) -> float | None:
        return None if value is None else middle(self.low, value, self.high)
