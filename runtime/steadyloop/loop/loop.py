"""A loop, as the scan sees it: its pipeline, and what may change it between two scans."""

import operator

from steadyloop.config.loop import LoopConfig
from steadyloop.control.bump import BumpTest
from steadyloop.control.law import Law
from steadyloop.loop.pipeline import Pipeline
from steadyloop.loop.scale import Scale
from steadyloop.loop.sources.bump import TESTING, BumpRun
from steadyloop.loop.stages.pumps import Pumps
from steadyloop.terms.signals import Mode


class Refused(Exception):
    """A command does not fit the loop's present state."""


class Loop(Pipeline):
    """A `messages.Command` names one of its methods. The service has validated the value."""

    __slots__ = ()

    def set_setpoint(self, setpoint: float) -> None:
        if self.mode == "cascade":
            raise Refused("in cascade, the setpoint comes from outside the loop")
        if self._test:
            self._test.abort("an operator changed the setpoint")
        self.setpoint.target = setpoint

    def set_ratio(self, ratio: float) -> None:
        self.setpoint.ratio = ratio

    def set_mode(self, mode: Mode) -> None:
        if self.config.watches:
            raise Refused(self.status)
        if mode != "manual" and self.regulator.law is None:
            raise Refused("this loop has no gains yet")
        if mode != "manual" and self.mode == "manual":
            remote = self.setpoint.remote if mode == "cascade" else None
            if cause := self._measurement.cause or (remote and remote.cause):
                raise Refused(f"the loop cannot leave manual with a bad signal ({cause.text})")
            self._timers.give_time()
            if self.selector and self.state == "manual" and self.output.applied is not None:
                for limit in self.selector.limits.values():
                    limit.allow(self.output.applied)
        if mode != self.mode or self._test or any(each.cause for each in self._manuals):
            self._end_test("an operator chose a mode")
            for output in self.outputs if mode == "manual" != self.mode else ():
                output.settle()
            self._enter(mode)
            for output, manual in zip(self.outputs, self._manuals, strict=True):
                manual.keep(output.position if mode == "manual" and output.drive.ready else None)

    def set_output(self, output: float) -> None:
        self._enter_value(0, output)

    def set_auxiliary(self, entry: tuple[str, float]) -> None:
        """`entry` is the auxiliary's side, high or low, and its value."""
        self._enter_value(1 + list(self.config.auxiliaries).index(entry[0]), entry[1])

    def set_pump(self, entry: tuple[int, bool]) -> None:
        """`entry` is a pump's number, and whether it is in service."""
        assert isinstance(self.output.drive, Pumps)
        self.output.drive.set_in_service(*entry)
        self._remember()

    def set_law(self, law: Law) -> None:
        self.regulator.set_law(law)
        self.setpoint.keep_inside(law)

    def set_design(self, design: tuple[LoopConfig, Law | None]) -> None:
        """Take up keys that are no points, such as the model and the noise, with the law that goes with them."""
        config, law = design
        if law:
            self.set_law(law)
        self._expect(config, self.config)

    def start_bump_test(self, test: BumpTest) -> None:
        output = self.output
        if self.measured is None or not output.drive.ready or self.state not in ("control", "manual"):
            raise Refused(f"a bump test needs a good PV, and the output to itself ({self._obstacle()})")
        if self.mode == "cascade":
            raise Refused("take the loop out of cascade first")
        if main := self.config.output.overrides:
            raise Refused(f"the output is that of {main}: step it there, and let `identify` read this loop's history")
        low, high = self.config.output.control_range
        if output.position is None or not low <= output.position <= high:
            raise Refused(f"bring the output inside its limits first, {low:g} to {high:g}")
        if any(output.drive.nearest(value) != value for value in (output.position, output.position + test.size)):
            raise Refused("no number of pumps gives the output now, or after the step: try another flow, in manual")
        self._test, self.notes[TESTING.point] = BumpRun(test, output.position, self.config.period), TESTING
        output.home = output.position
        if self.mode == "manual":
            self._manuals[0].keep(output.position)  # to come back to after a restart

    def stop_bump_test(self, reason: str) -> None:
        if self._test is None:
            raise Refused("no bump test is running")
        self._test.abort(reason)

    def take_over(self, previous: "Loop") -> None:
        """Go on from the loop that this one was made in place of."""
        home = previous.output.home
        previous._end_test("the file was edited")
        self._timers.take_over(previous._timers)
        self.state, self.causes = previous.state, previous.causes
        if self.config.pv.range == previous.config.pv.range:  # on another scale it begins from the PV, as at a start
            self.measured = previous.measured
            self.setpoint.take_over(previous.setpoint)
        self.selector = previous.selector
        self._expect(self.config, previous.config)
        for output, before in zip(self.outputs, previous.outputs, strict=False):
            if output is not before:
                output.drive.take_over(before.drive)
        for new, old in zip(self._manuals, previous._manuals, strict=False):
            new.take_over(old)
        if home is not None:
            self._take_step_back(previous, home)
        if self._measurement is not previous._measurement:
            self._measurement.take_over(previous._measurement)
        elif all(map(operator.is_, self.actuators, previous.actuators)):
            self.regulator.take_over(previous.regulator)

    def _take_step_back(self, previous: "Loop", home: float) -> None:
        """A bump test's step is taken back in the device's own units, whatever the edit has done to the scale."""
        new, old = self.output, previous.output
        if (new.point.device, new.point.location) != (old.point.device, old.point.location):
            old.home = home  # for its last write
        elif self.mode == "manual":
            raw = Scale(old.point).raw(old.to_drive(home))
            same_scale = new is old or not new.channels or new.drive.forgets
            self._manuals[0].go_back(home if same_scale else new.from_drive(Scale(new.point).value(raw)))
            self._tell_change()

    def _expect(self, config: LoopConfig, before: LoopConfig) -> None:
        self.config = config
        self.regulator.expect(config)
        if (config.model, config.pv.noise, config.output) != (before.model, before.pv.noise, before.output):
            self._measurement.expect(config)

    def _enter_value(self, place: int, value: float) -> None:
        output = self.outputs[place]
        if self.mode != "manual":
            raise Refused("the output can be set in manual only")
        value = output.drive.nearest(value)
        if (
            self.config.watches
            or (self.state == "track" and not place)
            or not output.drive.accept_entry(output.to_drive(value))
        ):
            raise Refused(f"the output cannot be set now ({self._obstacle()})")
        self._end_test("an operator set the output")
        sent, there = output.position, output.shown
        if output.channels and sent is not None and there is not None and (value - sent) * (sent - there) < 0:
            output.settle()  # or a ramp from where it was last sent would first take the plant the wrong way
        self._manuals[place].enter(value)
        self._owes_safe = False

    def _obstacle(self) -> str:
        return self.status if self.causes else "the loop is starting"
