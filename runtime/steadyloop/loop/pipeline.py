"""One loop: a pass forward from the readings to the outputs, and a pass back.

A scan is: give the inputs and the channels their readings, `compute`, write what is pending, `finish`. `terminal.py`
has the steps before and between, which the live scan, `simulate` and the tests all take.
"""

from collections.abc import Callable
from typing import Any

from steadyloop.config.loop import LoopConfig
from steadyloop.control.controller import CONTROLLER, LIMITER, NOBODY, OTHER, Owner
from steadyloop.control.law import Law
from steadyloop.loop.causes import CauseTimers
from steadyloop.loop.decision import choose, decide
from steadyloop.loop.drive import CONTROL, FORCE, MOVE
from steadyloop.loop.parts import Parts
from steadyloop.loop.sources.bump import TESTING, BumpRun
from steadyloop.loop.sources.selector import Selector
from steadyloop.loop.stages.cascade import Inner
from steadyloop.terms.messages import BumpTestEnded, Changed, Operating
from steadyloop.terms.signals import OK, Cause, Kind, Mode, State, by_kind, cause_at

_CONTROLLERS = ("control", "guard", "standby")
_BLINDING = (Kind.PV, Kind.CONTROLLER)
_WATCHING = cause_at("watch", Kind.WATCH, "the loop only reads, and writes nothing")
_STOPPED = cause_at("steadyloop", Kind.STOP, "it has stopped")


class Pipeline(Parts):
    __slots__ = (
        "_now", "_owes_safe", "_source", "_tell", "_test", "_timers", "causes", "measured", "mode", "name", "notes",
        "state",
    )  # fmt: skip

    def __init__(
        self,
        name: str,
        config: LoopConfig,
        operating: Operating,
        law: Law | None,
        tell: Callable[[object], None],
        inner: Inner | None = None,
        previous: Parts | None = None,
    ) -> None:
        """`tell` gets what the loop changes by itself, to be stored."""
        super().__init__(config, operating, law, inner, previous)
        self.name, self._tell, self.mode = name, tell, operating.mode
        self._test: BumpRun | None = None
        #: The causes that no part holds, by their point.
        self.notes: dict[str, Cause] = {_WATCHING.point: _WATCHING} if config.watches else {}
        self._timers = CauseTimers(config.fault_time)
        self._owes_safe = False  # a trip has put the loop in manual, and `safe` has not got through yet
        self._now = 0.0
        self._source: State = "stopped"
        self.state: State = "stopped"
        self.causes: tuple[Cause, ...] = ()
        self.measured: float | None = None

    @property
    def status(self) -> str:
        return self.causes[0].text if self.causes else OK

    @property
    def held_back(self) -> bool:
        return self.regulator.held_back

    @property
    def operating(self) -> Operating:
        value, *others = (each.value for each in self._manuals)
        auxiliary = () if others.count(None) == len(others) else tuple(others)
        return Operating(self.mode, self.setpoint.target, value, self.setpoint.ratio, auxiliary, self._memory)

    def compute(self, now: float, missed: int = 0) -> None:
        """The pass forward. `now` is monotonic, and `missed` counts the scans skipped since the last."""
        regulator, setpoint, measurement, output = self.regulator, self.setpoint, self._measurement, self.output
        self._now = now

        # Measure.
        for each in self.outputs:
            each.begin(missed)
            if each.drive.moved:
                self._go_on_from_the_plant()
        if (missed or regulator.missed) and regulator.skip(missed):
            measurement.gaps.unseen += missed
            if self._test:
                self._test.abort("the scan was held up")
        self.measured = pv = measurement.take(now, output.position)
        if (setpoint.value != setpoint.target or setpoint.busy) and setpoint.advance(self.mode, self.state, pv):
            self._tell_change()

        # Find the demands.
        push = self._feedforward.step(self._signal.change()) if self._feedforward and self._signal else 0.0
        regulator.step(setpoint.value, pv, measurement.shift, push)
        if self._test:
            self._step_test(self._test)

        # Choose one, and shape it.
        self.causes = causes = self._find_causes()
        self.state = self._source = source = choose(self.mode, causes)
        if self._remembers:
            output.drive.control = regulator
        if self.selector and (limited := self._select(self.selector)) is not None:
            output.send(limited, CONTROL)
        elif source in _CONTROLLERS:
            output.send(regulator.demand, CONTROL)
        else:
            self._send_other(source)
        if self._auxiliaries and source != "watch":
            self._send_auxiliaries(source)

    def finish(self, time: float) -> tuple[Any, ...]:
        """The pass back, after the writes. Gives the fields of a `Sample`."""
        output, regulator, test = self.output, self.regulator, self._test
        for each in self.outputs:
            each.finish(time)
        plain = self._source == "control" and not (self._remembers or self._auxiliaries or self.selector)
        if not plain or self.causes or output.drive.cause or self._timers.running:
            self._feed_back(self._owner())
            self._report_causes()
        else:
            regulator.feed_back(CONTROLLER if output.drive.ready and regulator.demand is not None else NOBODY)
        if self._memory or not plain or self.causes:
            self._remember()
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
            test.feed_back(output.position, self._now) if test and output.position is not None else None,
            self.state,
            self.causes,
            self._details() if not plain or self.setpoint.remote else None,
        )

    def stop(self) -> None:
        """The channels have made their last writes, and `finish` gives the last sample."""
        self.notes[_STOPPED.point], self._source = _STOPPED, "stopped"

    # Forward

    def _go_on_from_the_plant(self) -> None:
        """An output is not where the controller was last told. It goes on from there by integral action alone."""
        self._feed_back(OTHER)
        if self.output.drive.ready:
            self._measurement.gaps.interrupt()
        if self.output.drive.foreign:
            self._end_test("something else moved the output")
            if self.cascade:
                self._drop_entry()

    def _step_test(self, test: BumpRun) -> None:
        if cause := self._measurement.cause or self.output.drive.cause:
            test.abort(cause.text)
        elif self._measurement.switched:
            test.abort("the loop changed to its other transmitter")
        elif self.regulator.urge:
            test.abort("the PV was heading for a bound of the guard")
        elif self.selector and (objector := self.selector.objector(test.demand)):
            test.abort(f"{objector} limits the output")
        if outcome := test.step(self.measured, self._now):
            self._end_test(outcome)

    def _select(self, selector: Selector) -> float | None:
        """Other loops limit the controller, and an output that holds for a fault. They limit nobody else."""
        source = self._source
        if source in _CONTROLLERS or source == "hold" or (source == "safe" and self.output.safe is None):
            selector.choose(self.regulator, self.output)
            self.state = self._source = "override" if selector.winner else source
        else:
            selector.rest()
        return selector.demand

    def _find_causes(self) -> tuple[Cause, ...]:
        causes: tuple[Cause, ...] = tuple(self.notes.values()) if self.notes else ()
        for part in self._parts[self.mode]:
            if cause := part.cause:
                causes += (cause,)
        # In manual the operator has the valve, and may need it most when the PV is bad.
        if causes and (self.mode != "manual" or self._owes_safe):
            for cause in causes:
                blind = cause.kind in _BLINDING or (cause.kind is Kind.REMOTE_SETPOINT and self.setpoint.in_ratio)
                if blind and self._timers.trips(cause, self._now):
                    return (*causes, self._trip())
        return causes

    def _trip(self) -> Cause:
        output = self.output
        if output.safe is None:
            outcome = "it is held where it is"
        elif output.drive.cause and output.shown != output.safe:
            outcome = f"it should go to safe ({output.safe:g}), but that has not got through"
        else:
            outcome = f"it is sent to safe ({output.safe:g})"
        return cause_at(output.label, Kind.TRIP, f"the fault has lasted, so {outcome}")

    def _send_other(self, source: State) -> None:
        output = self.output
        if source == "manual":
            output.send(self._manuals[0].demand(), MOVE)
        elif source == "test" and self._test:
            output.send(self._test.demand, MOVE)
        elif source == "watch":
            for each in self.outputs:
                each.settle()
        elif source == "track" and self._track:
            output.send(self._track.demand(*output.point.range), FORCE)
            self._end_test("the interlock came on")
            self._drop_entry()
        elif source == "safe":
            output.send(output.home if output.safe is None else output.safe, FORCE)
            self._end_test(self.status)
        else:
            output.send(None, MOVE)

    def _send_auxiliaries(self, source: State) -> None:
        controlled = source in _CONTROLLERS and self.output.drive.ready and self.regulator.demand is not None
        for place, output in enumerate(self._auxiliaries):
            if Kind.TRIP in by_kind(self.causes) or (self.mode != "manual" and self._output_is_lost()):
                output.send(output.safe, FORCE)
            elif self.mode == "manual":
                output.send(self._manuals[place + 1].demand(), MOVE)
            else:
                output.send(self.regulator.auxiliary[place] if controlled else None, CONTROL)

    # Back

    def _owner(self) -> Owner:
        drive = self.output.drive
        if (drive.stands_in and self._source in _CONTROLLERS) or (self.selector and self.selector.demand is not None):
            return LIMITER
        if self._source == "hold" or (self._source == "safe" and self.output.safe is None):
            return NOBODY
        if self._source not in _CONTROLLERS or (self._auxiliaries and self._output_is_lost()):
            return OTHER
        return CONTROLLER if drive.ready and not drive.cause and self.regulator.demand is not None else NOBODY

    def _feed_back(self, owner: Owner) -> None:
        self.regulator.feed_back(owner)
        if owner is OTHER:
            self._measurement.unheeded()

    def _report_causes(self) -> None:
        """A write that failed is a cause too. The state is what all of them add up to."""
        causes = self._find_causes()
        if self.selector and self.selector.cause and self._source == "override":
            causes += (self.selector.cause,)
        elif self.cascade and self._source in _CONTROLLERS and (cause := self.cascade.overridden):
            causes += (cause,)
        self.state = decide(self.mode, causes)
        tripped = self.state == "safe"
        gives_up = self.config.after_fault == "manual" and self.mode != "manual"
        if gives_up and (tripped or (self.state == "follow" and self._output_is_lost())):
            self._enter("manual")
            self._owes_safe = True
            self._tell_change()
        self._owes_safe &= tripped and any(each.safe not in (None, each.position) for each in self.outputs)
        self.causes = self._timers.tick(causes, self._now)

    def _output_is_lost(self) -> bool:
        cause = self.output.drive.cause
        return bool(cause and cause.kind in (Kind.OUTPUT, Kind.HELD) and self._timers.trips(cause, self._now))

    def _remember(self) -> None:
        memory = self._recall(stopped=self._source == "stopped", test=self._test.reach if self._test else None)
        if memory != self._memory:
            self._memory = memory
            self._tell_change()

    # Shared with the commands

    def _tell_change(self) -> None:
        self._tell(Changed(self.name, self.operating))

    def _drop_entry(self) -> None:
        """An interlock, or an inner loop that is not in cascade, is meant to move the output. It stays there."""
        entered = self._manuals[0].value is not None
        self._manuals[0].keep(None)
        if entered:
            self._tell_change()

    def _end_test(self, outcome: str) -> None:
        if self._test:
            self._test = self.output.home = None
            del self.notes[TESTING.point]
            self._tell(BumpTestEnded(self.name, outcome))

    def _enter(self, mode: Mode) -> None:
        self.setpoint.change_mode(self.mode, mode, self.measured)
        self.mode, self._owes_safe = mode, False
        for each in self._manuals:
            each.keep(None)
