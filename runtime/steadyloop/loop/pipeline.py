"""One loop: it measures, decides who has the output, and asks that one for its demand.

A scan is: give the inputs and actuators their readings, `compute`, write what is pending, `finish`. `terminal.py` has
the steps before and between, which the live scan, `simulate` and the tests all take.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

from steadyloop.config.loop import LoopConfig
from steadyloop.config.point import Output as OutputConfig
from steadyloop.control.bump import BumpTest
from steadyloop.control.feedforward import Feedforward
from steadyloop.control.ip import middle
from steadyloop.control.law import Law
from steadyloop.loop.actuator import Actuator
from steadyloop.loop.bump import BumpRun
from steadyloop.loop.cascade import InnerSetpoint
from steadyloop.loop.causes import CauseTimers
from steadyloop.loop.decision import decide
from steadyloop.loop.inputs import Sensor, Switch
from steadyloop.loop.manual import ManualOutput
from steadyloop.loop.measurement import Measurement
from steadyloop.loop.output import Output
from steadyloop.loop.regulator import Regulator
from steadyloop.loop.setpoint import Setpoint
from steadyloop.loop.shaping import PulsedActuator, make_actuator
from steadyloop.loop.track import Track
from steadyloop.terms.messages import BumpTestEnded, Changed, Operating
from steadyloop.terms.signals import MODES, OK, Cause, Kind, Mode, State, cause_at

T = TypeVar("T")

_USUAL = {mode: decide(mode, ()) for mode in MODES}
_NOT_THE_CONTROLLERS = frozenset(("stopped", "track", "safe", "test", "manual"))
_STOPPED = cause_at("steadyloop", Kind.STOP, "it has stopped")
_TESTING = cause_at("bump test", Kind.TEST, "it has the output")


class Refused(Exception):
    """A command does not fit the loop's present state."""


class Loop:
    # With hundreds of loops, a scan mostly waits for memory. Slots and tuples keep each loop and its parts compact.
    __slots__ = (
        "_auxiliaries", "_feedforward", "_made", "_manual", "_measurement", "_now", "_outputs", "_overridden",
        "_owes_safe", "_parts", "_pulsed", "_push", "_pv", "_signal", "_tell", "_test", "_timers", "_track",
        "actuators", "cascade", "causes", "config", "inputs", "measured", "mode", "name", "notes", "output",
        "regulator", "setpoint", "state",
    )  # fmt: skip

    def __init__(
        self,
        name: str,
        config: LoopConfig,
        operating: Operating,
        law: Law | None,
        tell: Callable[[object], None],
        inner: "Loop | None" = None,
        previous: "Loop | None" = None,
    ) -> None:
        """`tell` gets what the loop changes by itself, to be stored.

        After an edit of the file, `previous` is the loop as it was. Its parts whose keys are the same serve on.
        """
        self.name, self.config, self._tell, period = name, config, tell, config.period
        self._made: dict[str, tuple[object, Any]] = {}

        def part(label: str, keys: object, make: Callable[[], T]) -> T:
            old = previous._made.get(label) if previous else None
            self._made[label] = old if old and old[0] == (period, keys) else ((period, keys), make())
            return cast(T, self._made[label][1])

        def actuator(label: str, point: OutputConfig) -> Actuator:
            return part(label, point, lambda: make_actuator(label, point, period, auxiliary=label != "output"))

        checked = Measurement.is_needed(config)
        self._measurement = part("PV", (config.pv, config.model), lambda: Measurement(config)) if checked else None
        self._pv = self._measurement or part("PV", config.pv, lambda: Sensor("PV", config.pv, Kind.PV))
        self.cascade = inner and InnerSetpoint(config.output, period, inner)
        self.output: Output = self.cascade or actuator("output", config.output)
        self._auxiliaries = tuple(actuator(f"{side} output", each.output) for side, each in config.auxiliaries.items())
        self._outputs = [self.output, *self._auxiliaries]
        self.actuators = [each for each in self._outputs if isinstance(each, Actuator)]
        self._pulsed = tuple(each for each in self.actuators if isinstance(each, PulsedActuator))
        self.setpoint = Setpoint(config, operating)
        self.setpoint.keep_inside(law)
        self._track = (track := config.track) and part("track", track, partial(Track, track))
        self._signal = self._feedforward = None
        if signal := config.feedforward:
            self._signal = Sensor("feedforward", signal, Kind.FEEDFORWARD)
            times = (signal.lead, signal.lag, signal.delay, period)
            self._feedforward = part("feedforward", signal, partial(Feedforward, signal.gain, *times))
        others = [*filter(None, [self._signal, self.setpoint.remote]), *(self._track.inputs if self._track else ())]
        transmitters = self._pv.sensors if isinstance(self._pv, Measurement) else [self._pv]
        self.inputs: list[Sensor | Switch] = [*transmitters, *others]
        self.regulator = Regulator(config, law, self.output, self._auxiliaries)
        manual = operating.mode == "manual"
        self._manual = ManualOutput(config, self._outputs, operating.manual_output if manual else None)
        self._test: BumpRun | None = None
        for each in () if manual else self._pulsed:
            held = operating.manual_output if each is self.output else None
            each.first = held if held is not None else each.low if each.safe is None else each.safe

        pair = self._measurement and self._measurement.pair
        #: Whatever may have a cause.
        self._parts: tuple[Any, ...] = (
            self._pv,
            self.regulator,
            *self._outputs,
            *others,
            *filter(None, [pair, self._track]),
        )
        #: The causes that no part holds, by their point.
        self.notes: dict[str, Cause] = {}
        self._timers = CauseTimers(config.fault_time)
        self._owes_safe = False  # a trip has put the loop in manual, and `safe` has not got through yet
        self._overridden = False
        self._now = self._push = 0.0
        self.mode = operating.mode
        self.state: State = "stopped"
        self.causes: tuple[Cause, ...] = ()
        self.measured: float | None = None

    @property
    def status(self) -> str:
        return self.causes[0].text if self.causes else OK

    @property
    def operating(self) -> Operating:
        return Operating(self.mode, self.setpoint.target, self._manual.value, self.setpoint.ratio)

    @property
    def io_errors(self) -> int:
        return sum(each.errors for each in self.inputs) + sum(each.errors for each in self.actuators)

    def compute(self, now: float, missed: int = 0) -> None:
        """Decide this scan's outputs. `now` is monotonic, and `missed` counts the scans skipped since the last."""
        regulator, setpoint = self.regulator, self.setpoint
        self._now, regulator.cause = now, None
        if self.cascade:
            self.cascade.read_back()
        if self._measurement and self._measurement.check(self.output.shown, now):
            regulator.resume()
        self.measured = pv = self._pv.value
        if (missed or regulator.missed) and regulator.skip(missed) and self._test:
            self._test.abort("the scan was held up")
        for each in self._pulsed:
            each.pulse.advance(missed + 1)
        if (setpoint.value != setpoint.target or setpoint.value is None or setpoint.remote) and setpoint.advance(
            self.mode, pv
        ):
            self._tell(Changed(self.name, self.operating))
        if self._feedforward and self._signal:
            self._push = self._feedforward.step(self._signal.value)
        if self.output.foreign:
            self._give_up_output("something else moved the output")
        # A source that turns out to have ended or failed gives a new cause, and so a new decision.
        while not self._ask(causes := self._find_causes()):
            pass
        self.causes = causes

    def finish(self, time: float) -> tuple[Any, ...]:
        """After the writes: tell the controller what the plant got, and give the fields of a `Sample`."""
        output, regulator, timers = self.output, self.regulator, self._timers
        regulator.finish(self.measured, overridden=self._overridden)
        output.moved = output.foreign = False
        if self.causes or output.cause or regulator.cause or timers.running or self._auxiliaries:
            self._report_causes()
        return (
            self.name,
            time,
            self.setpoint.value,
            self.measured,
            output.shown,
            self.mode,
            self.causes[0].text if self.causes else OK,
            regulator.saturated,
            tuple([each.shown for each in self._auxiliaries]) if self._auxiliaries else (),
            self._test and self._test.finish(self._now),
            self.state,
            self.causes,
            None,
        )

    def _find_causes(self) -> tuple[Cause, ...]:
        causes: tuple[Cause, ...] = tuple(self.notes.values()) if self.notes else ()
        for part in self._parts:
            if part.cause:
                causes += (part.cause,)
        if not causes:
            return causes
        if self.mode != "cascade":
            causes = tuple(cause for cause in causes if cause.kind is not Kind.REMOTE_SETPOINT)
        blind = [cause for cause in causes if cause.kind in (Kind.PV, Kind.CONTROLLER)]
        # In manual the operator has the valve, and may need it most when the PV is bad.
        if (self.mode != "manual" or self._owes_safe) and any(self._timers.trips(cause, self._now) for cause in blind):
            safe = self.output.safe
            outcome = "it is held where it is" if safe is None else f"it is sent to safe ({safe:g})"
            causes += (cause_at(self.output.label, Kind.TRIP, f"the fault has lasted, so {outcome}"),)
        return causes

    def _ask(self, causes: tuple[Cause, ...]) -> bool:
        """Have the source that the state names set the outputs. False if the decision must be made again."""
        source = self.state = decide(self.mode, causes) if causes else _USUAL[self.mode]
        if source == "follow":  # only a write can show that the path is open again
            source = decide(self.mode, causes, without="follow")
        self._overridden = source in _NOT_THE_CONTROLLERS
        if source == "control" and self.setpoint.value is not None and self.measured is not None:
            if self.regulator.step(self.setpoint.value, self.measured, self._push):
                return True
            if self.regulator.cause:
                return False
        lost = self.mode != "manual" and self._output_is_lost()
        for each in self._outputs:
            each.force(each.safe if source == "safe" or (lost and each is not self.output) else None)
        if source == "manual":
            self._manual.drive()
        elif source == "test" and self._test and (outcome := self._test.step(self._pv, self._now)):
            self._end_test(outcome)
            return False
        elif source == "track" and self._track:
            self._give_up_output("the track input came on")
            self._track.drive(self.output)
        elif source == "safe" and self._test:
            self.output.force(self.output.home if self.output.safe is None else self.output.safe)
            self._end_test(self.status)
        return True

    def _report_causes(self) -> None:
        """The write, or the controller, may have changed the causes since the decision."""
        causes = self._find_causes()
        self.state = decide(self.mode, causes)
        tripped = self.state == "safe"
        gives_up = self.config.after_fault == "manual" and self.mode != "manual"
        if gives_up and (tripped or (self.state == "follow" and self._output_is_lost())):
            self._enter("manual")
            self._owes_safe = True
            self._tell(Changed(self.name, self.operating))
        self._owes_safe &= tripped and any(each.safe not in (None, each.value) for each in self._outputs)
        self.causes = self._timers.tick(causes, self._now)
        for each in self._auxiliaries:
            each.moved = False

    def _output_is_lost(self) -> bool:
        cause = self.output.cause
        return bool(cause and cause.kind in (Kind.OUTPUT, Kind.HELD) and self._timers.trips(cause, self._now))

    def _give_up_output(self, why: str) -> None:
        """Neither a bump test nor an operator's entry may take the output back from where it has been put."""
        self._end_test(why)
        if self._manual.value is not None:
            self._manual.keep(None)
            self._tell(Changed(self.name, self.operating))

    def _end_test(self, outcome: str) -> None:
        if self._test:
            self._test = self.output.home = None
            del self.notes[_TESTING.point]
            self._tell(BumpTestEnded(self.name, outcome))

    def _enter(self, mode: Mode) -> None:
        self.setpoint.change_mode(self.mode, mode, self.measured)
        self.mode, self._owes_safe = mode, False
        self._manual.keep(None)

    def stop(self) -> None:
        """The actuators have made their last writes, and `finish` gives the last sample."""
        self.notes[_STOPPED.point], self._overridden, self.causes = _STOPPED, True, (_STOPPED,)

    def take_over(self, previous: "Loop") -> None:
        """Go on from the loop that this one was made in place of, between two of its scans."""
        previous._end_test("the file was edited")
        self._timers.take_over(previous._timers)
        self.state, self.causes, self.measured = previous.state, previous.causes, previous.measured
        self.setpoint.take_over(previous.setpoint)
        for new, old in zip(self._outputs, previous._outputs, strict=False):
            if isinstance(new, PulsedActuator) and new.point.location == old.point.location:
                new.first = old.value and middle(new.low, old.value, new.high)
        if self._pv is previous._pv and all(map(operator.is_, self.actuators, previous.actuators)):
            self.regulator.take_over(previous.regulator)

    # Commands, named as in `messages.Action`. Their values were validated by the service.

    def set_setpoint(self, setpoint: float) -> None:
        if self.mode == "cascade":
            raise Refused("in cascade, the setpoint comes from outside the loop")
        if self._test:
            self._test.abort("an operator changed the setpoint")
        self.setpoint.target = setpoint

    def set_ratio(self, ratio: float) -> None:
        self.setpoint.ratio = ratio

    def set_mode(self, mode: Mode) -> None:
        if mode != "manual" and self.regulator.law is None:
            raise Refused("this loop has no gains yet")
        if mode != "manual" and self.mode == "manual":
            remote = self.setpoint.remote if mode == "cascade" else None
            if cause := self._pv.cause or (remote and remote.cause):
                raise Refused(f"the loop cannot leave manual with a bad signal ({cause.text})")
            self._timers.give_time()
        testing = self._test is not None
        self._end_test("an operator chose a mode")
        if mode != self.mode or testing:
            self._enter(mode)
            if mode == "manual" and self.output.ready:
                self.output.settle()
                self._manual.keep(self.output.value)

    def set_output(self, output: float) -> None:
        if self.mode != "manual":
            raise Refused("the output can be set in manual only")
        if self.state == "track" or not self.output.accept_entry(output):
            raise Refused(f"the output cannot be set now ({self._obstacle()})")
        self._end_test("an operator set the output")
        self._manual.enter(output, self.regulator.auxiliaries_for(output))
        self._owes_safe = False

    def set_auxiliary(self, entry: tuple[str, float]) -> None:
        """`entry` is the auxiliary's side, high or low, and its value."""
        if self.mode != "manual":
            raise Refused("the output can be set in manual only")
        self._manual.enter_auxiliary(list(self.config.auxiliaries).index(entry[0]), entry[1])

    def set_law(self, law: Law) -> None:
        self.regulator.set_law(law)
        self.setpoint.keep_inside(law)

    def start_bump_test(self, test: BumpTest) -> None:
        if self.measured is None or not self.output.ready or self.state not in ("control", "manual"):
            raise Refused(f"a bump test needs a good PV, and the output to itself ({self._obstacle()})")
        if self.mode == "cascade":
            raise Refused("take the loop out of cascade first")
        self.output.settle()
        low, high = self.config.output.control_range
        if self.output.value is None or not low <= self.output.value <= high:
            raise Refused(f"bring the output inside its limits first, {low:g} to {high:g}")
        self._test, self.notes[_TESTING.point] = BumpRun(test, self.output, self.config.period), _TESTING
        self.output.home = self.output.value
        if self.mode == "manual" and self._manual.value is None:
            self._manual.keep(self.output.value)  # to come back to after a restart
            self._tell(Changed(self.name, self.operating))

    def stop_bump_test(self, reason: str) -> None:
        if self._test is None:
            raise Refused("no bump test is running")
        self._test.abort(reason)

    def _obstacle(self) -> str:
        return self.status if self.causes else "the loop is starting"
