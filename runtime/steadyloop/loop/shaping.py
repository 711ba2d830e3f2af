"""Actuators that do not follow each demand as it comes: a valve that rests, and a relay."""

from steadyloop.config.point import Output as OutputConfig
from steadyloop.control.ip import towards
from steadyloop.loop.actuator import Actuator
from steadyloop.loop.pulse import Pulse
from steadyloop.terms.driver import Fault


def make_actuator(label: str, point: OutputConfig, period: float, *, auxiliary: bool = False) -> Actuator:
    kind = PulsedActuator if point.pulse else RestingActuator if point.min_move else Actuator
    return kind(label, point, period, auxiliary=auxiliary)


class RestingActuator(Actuator):
    """`min_move`: `value` follows the controller, and the valve follows `value` in steps."""

    _resting_at = _sent_to = _goal = 0.0

    @property
    def shown(self) -> float | None:
        shown = super().shown
        return self._resting_at if shown is not None and self._elsewhere is None else shown

    def control(self, wanted: float) -> None:
        if not self.ready or self.value is None:
            return
        demand = towards(self.value, wanted, self.max_move)
        if abs(demand - self._goal) >= (self.point.min_move or 0) or demand in self.point.control_range:
            self._goal = demand
        self._go(towards(self._resting_at, self._goal, self.max_move), demand)

    def move(self, wanted: float) -> None:
        self.settle()
        super().move(wanted)

    def hold(self) -> None:
        demand, goal = self.value, self._goal
        self.settle()
        super().hold()
        if demand is not None:
            self.value = self._sent = demand
            self._goal = goal

    def settle(self) -> None:
        if self.value is not None:
            self.value = self._goal = self._resting_at

    def written(self, fault: Fault | None) -> None:
        if fault is None:
            self._resting_at = self._sent_to
        super().written(fault)

    def written_beside_the_scan(self, value: float) -> None:
        self._resting_at = self._goal = value
        super().written_beside_the_scan(value)

    def _go(self, position: float, demand: float) -> None:
        goal = self._goal
        self._send(position)
        self._sent, self._goal = demand, goal

    def _send(self, value: float, *, forced: bool = False) -> None:
        self._sent_to = self._goal = value
        super()._send(value, forced=forced)

    def _adopt(self, found: float, *, held: bool) -> None:
        super()._adopt(found, held=held)
        self._resting_at = self._goal = self.value or 0.0

    def _confirm(self, found: float) -> None:
        if self._write_failure and abs(found - self._sent_to) < abs(found - self._resting_at):
            self._resting_at, self.value = self._sent_to, self._sent
        self._write_failure, failure = None, self._write_failure
        super()._confirm(found)
        self._write_failure = failure


class PulsedActuator(Actuator):
    """`pulse`: `value` is the share of the time for which an on/off point is on."""

    def __init__(self, label: str, point: OutputConfig, period: float, *, auxiliary: bool = False) -> None:
        assert point.pulse
        super().__init__(label, point, period, auxiliary=auxiliary)
        self.pulse = Pulse(point.pulse, period)
        #: The share to go on from at the start, since the point's state says nothing of it.
        self.first: float | None = None

    def control(self, wanted: float) -> None:
        super().control(wanted if self._elsewhere is None or self.value is None else self.value)

    def written(self, fault: Fault | None) -> None:
        if fault is None and self.pending is not None:
            self.pulse.switch(self._scale.value(self.pending) > self.low)
        super().written(fault)

    def stop(self, *, hold: bool) -> None:
        """Nothing pulses once the program has stopped, so the point is never left as it is."""
        self.pending = None
        self.force(self.low if self.safe is None else self.safe, unheard=True)

    def _adopt(self, found: float, *, held: bool) -> None:
        """The point's state is no share. One that was switched over is switched back, and a held one waits."""
        self.pulse.switch(found > self.low)
        if self.value is None:
            self.value = found if self.first is None else self.first
        self.foreign = held and self.home is not None  # which ends a bump test
        self._elsewhere = found if held else None

    def _confirm(self, found: float) -> None:
        if self._elsewhere is not None:
            self._elsewhere = None
            self.pulse.forget()
        if self._write_failure:
            self.pulse.switch(found > self.low)

    def _raw(self, value: float, *, forced: bool) -> float:
        share = (self._position(value) - self.low) / (self.high - self.low)
        return self._scale.raw(self.high if self.pulse.wanted(share, at_once=forced) else self.low)
