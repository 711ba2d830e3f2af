"""One loop's modes and faults. It does no I/O and reads no clock: the live scan and `simulate` both drive it.

A scan is: give the sensors and actuators their readings, `compute`, write what is pending, `finish`.
"""

import logging
from collections.abc import Callable
from typing import Any

from steadyloop.config.loop import LoopConfig
from steadyloop.control.bump import BumpTest
from steadyloop.control.feedforward import Feedforward
from steadyloop.control.law import Law
from steadyloop.loop.actuator import Actuator, towards
from steadyloop.loop.bump import BumpRun
from steadyloop.loop.cascade import InnerSetpoint
from steadyloop.loop.faults import FaultClock, StatusLog
from steadyloop.loop.manual import ManualOutput
from steadyloop.loop.regulator import Regulator
from steadyloop.loop.sensor import Sensor
from steadyloop.terms.messages import BumpTestEnded, Changed, Operating
from steadyloop.terms.signals import OK, Mode

log = logging.getLogger(__name__)


class Refused(Exception):
    """A command does not fit the loop's present state."""


class Loop:
    def __init__(
        self,
        name: str,
        config: LoopConfig,
        operating: Operating,
        law: Law | None,
        tell: Callable[[object], None],
        inner: "Loop | None" = None,
    ) -> None:
        """`tell` gets what the loop changes by itself, to be stored."""
        self.name, self.config, self._tell = name, config, tell
        period = config.period
        self.pv = Sensor("PV", config.pv)
        self._link = inner and InnerSetpoint(config.output, period, inner)
        self.output = self._link or Actuator("output", config.output, period)
        self._auxiliaries = [Actuator(f"{side} output", a.output, period) for side, a in config.auxiliaries.items()]
        self.actuators = [self.output, *self._auxiliaries]
        self.sensors = [self.pv]
        self._feedforward = None
        if signal := config.feedforward:
            self._feedforward = Feedforward(signal.gain, signal.lead, signal.lag, signal.delay, period)
            self.sensors.append(Sensor("feedforward", signal))
        self.points: list[Sensor | Actuator] = [self.pv, *self.actuators, *self.sensors[1:]]
        self.regulator = Regulator(config, law, self.actuators)

        self.mode = operating.mode
        self._target = operating.setpoint
        #: What the loop controls to now. It starts from the PV in cascade and on a ramp.
        self.setpoint = None if self.mode == "cascade" or config.setpoint_ramp else self._target
        self._manual = ManualOutput(config, self.actuators, operating.manual_output)
        self._test: BumpRun | None = None
        self._clock = FaultClock(config.fault_time)
        self._tripped = False  # whether the outputs are kept at `safe`
        self._log = StatusLog(name)
        self._now = 0.0

    @property
    def status(self) -> str:
        return self._log.status

    @property
    def operating(self) -> Operating:
        return Operating(self.mode, self._target, self._manual.value)

    @property
    def io_errors(self) -> int:
        return sum(point.errors for point in self.points)

    @property
    def faulted(self) -> bool:
        return self._clock.since is not None

    @property
    def controlling(self) -> bool:
        return self.regulator.stepped and self._test is None

    @property
    def lagging(self) -> float:
        """The control error while the output's range or rate keeps the loop from closing it, and otherwise 0."""
        if self.setpoint is None or self.pv.value is None or not (self.regulator.saturated or self.regulator.limited):
            return 0.0
        return self.setpoint - self.pv.value

    def compute(self, now: float, missed: int = 0) -> None:
        """Decide this scan's outputs. `now` is monotonic, and `missed` counts the scans skipped since the last."""
        pv, output, regulator = self.pv.value, self.output, self.regulator
        if self._link:
            self._link.refresh()
        elif output.foreign:
            self._log.moved(output.known, now)
        self._now = now
        if (missed or regulator.missed) and regulator.skip(missed) and self._test:
            self._test.abort("the scan was held up")
        if self.setpoint != self._target or self._target is None:
            self._move_setpoint(pv)
        push = self._feedforward.step(self.sensors[1].value) if self._feedforward else 0.0

        if self._test and (outcome := self._test.step(now)):
            self._end_test(outcome)
        if self._test is None and self.mode != "manual" and pv is not None and self.setpoint is not None:
            regulator.step(self.setpoint, pv, push)
        else:
            regulator.stepped = False

        blind = pv is None or regulator.failure is not None
        if blind or (output.fault and not self._link):
            self._ride_fault(now, blind)
        else:
            self._tripped = False
            if self._clock.since is not None:
                self._clock.good()
        if not regulator.stepped:
            self._stand_by(blind)

    def finish(self, time: float) -> tuple[Any, ...]:
        """After the writes: tell the controller what the plant got, and give the fields of a `Sample`."""
        output, regulator = self.output, self.regulator
        regulator.finish(self.pv.value)
        status = regulator.failure or OK
        for point in self.points:
            if point.fault:
                status = point.fault
                break
        if status != self._log.status or self._log.muted:
            self._log.note(status, self._now)
        return (
            self.name,
            time,
            self.setpoint,
            self.pv.value,
            output.value if self._link else output.known,
            self.mode,
            status,
            regulator.saturated,
            tuple([a.known for a in self._auxiliaries]) if self._auxiliaries else (),
            self._test and self._test.finish(self._now),
            "test" if self._test else "manual" if self.mode == "manual" else "control",
            (),
        )

    def _move_setpoint(self, pv: float | None) -> None:
        if self.setpoint is None:
            if pv is None:
                return
            self.setpoint = self._nearest_setpoint(pv)
        if self.mode == "cascade":
            return
        if self._target is None:
            self._target = self.setpoint
            self._tell(Changed(self.name, self.operating))
        ramp = self.config.setpoint_ramp
        most = ramp * self.config.period if ramp and self.mode == "auto" else float("inf")
        self.setpoint = towards(self.setpoint, self._target, most)

    def _nearest_setpoint(self, pv: float) -> float:
        low, high = self.config.setpoint_range
        return min(max(pv, low), high)

    def _ride_fault(self, now: float, blind: bool) -> None:
        lasting = self._clock.bad(now, interrupted=self.regulator.interrupted)
        # In manual the operator has the valve, and may need it most when the PV is bad.
        if self._tripped or self.mode == "manual" or not lasting:
            return
        self._tripped, safe = True, self.output.safe
        if blind and safe is not None:
            self._end_test(self.status)
            if not self._clock.told:
                self._clock.told = True
                proviso = "" if self.output.ready else ", but only if its device answers"
                log.warning("%s: the fault lasts, so the output goes to safe (%g)%s", self.name, safe, proviso)
        if self.config.after_fault == "manual":
            log.warning("%s: the fault lasts, so the loop is now in manual", self.name)
            self._enter("manual")
            self._tell(Changed(self.name, self.operating))

    def _stand_by(self, blind: bool) -> None:
        """The outputs that no controller and no bump test set in this scan."""
        for actuator in self._auxiliaries if self._test else self.actuators:
            if self._tripped and (blind or actuator is not self.output):
                actuator.go_safe()
            else:
                actuator.hold()
        if not (self._test or self._tripped or self._manual.drive()):
            self._tell(Changed(self.name, self.operating))

    def _end_test(self, outcome: str) -> None:
        if self._test:
            self._test = self.output.home = None
            self._tell(BumpTestEnded(self.name, outcome))

    def _enter(self, mode: Mode) -> None:
        pv = self.pv.value
        if self.mode == "cascade" and self.setpoint is not None:
            self._target = self.setpoint
        if self.mode == "manual" and (mode == "cascade" or self.config.setpoint_ramp):
            self.setpoint = None if pv is None else self._nearest_setpoint(pv)
        self.mode = mode
        self._manual.keep(None)

    # Commands, named as in `messages.Action`. Their values were validated by the service.

    def set_setpoint(self, setpoint: float) -> None:
        if self.mode == "cascade":
            raise Refused("in cascade, the setpoint comes from the outer loop")
        if self._test:
            self._test.abort("an operator changed the setpoint")
        self._target = setpoint

    def set_mode(self, mode: Mode) -> None:
        if mode != "manual" and self.regulator.law is None:
            raise Refused("this loop has no gains yet")
        testing = self._test is not None
        self._end_test("an operator chose a mode")
        if mode != self.mode or testing:
            self._enter(mode)
            self._tripped = False
            if mode == "manual" and self.output.ready:
                self._manual.keep(self.output.value)

    def set_output(self, output: float) -> None:
        if self.mode != "manual":
            raise Refused("the output can be set in manual only")
        if self.output.holds_garbage:
            self.output.overrule(output)
        elif not self.output.ready and (self.output.errors or self._link):  # or else the loop is just starting
            raise Refused(f"the output cannot be set now ({self.output.fault or 'the loop is starting'})")
        self._end_test("an operator set the output")
        self._manual.enter(output, self.regulator.auxiliaries_for(output))
        self._tripped = False

    def set_law(self, law: Law) -> None:
        self.regulator.set_law(law)

    def start_bump_test(self, test: BumpTest) -> None:
        if self.pv.value is None or not self.output.ready or self.output.fault:
            raise Refused(f"a bump test needs a good PV and output ({self.status})")
        if self.mode == "cascade":
            raise Refused("take the loop out of cascade first")
        self._test = BumpRun(test, self.pv, self.output, self.config.period)
        self.output.home = self.output.value
        if self.mode == "manual" and self._manual.value is None:
            self._manual.keep(self.output.value)  # to come back to after a restart
            self._tell(Changed(self.name, self.operating))

    def stop_bump_test(self, reason: str) -> None:
        if self._test is None:
            raise Refused("no bump test is running")
        self._test.abort(reason)
