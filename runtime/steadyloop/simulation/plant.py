"""The simulated equipment of a loop: process, transmitters and valves, with the scenario's loads and faults.

The caller says what time it is, so it serves virtual and real time alike.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping

from steadyloop.config.cascades import together
from steadyloop.config.errors import Keys
from steadyloop.config.loop import LoopConfig
from steadyloop.config.output import Output
from steadyloop.config.point import OnOff
from steadyloop.config.process import FirstOrderConfig
from steadyloop.config.scenario import Event, Scenario
from steadyloop.config.scenario import Valve as ValveConfig
from steadyloop.config.schema import Config
from steadyloop.control.curves import Curve
from steadyloop.simulation.equipment import Actuator, Transmitter, pump_wires
from steadyloop.simulation.process import Process
from steadyloop.simulation.wire import Wire, first_demand, wires
from steadyloop.terms.driver import Fault

_STANDS_STILL = FirstOrderConfig(kind="first_order", gain=1, time_constant=1)  # for a loop that only reads
_IDLE = 0.2  # of the way from its setpoint to the end of its range: where the PV of a loop that limits another starts


class NoPlant(ValueError):
    """The file's plant cannot be simulated. `keys` say where in the file the cause is."""

    def __init__(self, keys: Keys, message: str) -> None:
        super().__init__(message)
        self.keys = keys

    def __reduce__(self) -> tuple[type, tuple[Keys, str]]:
        return NoPlant, (self.keys, str(self))


def timeline(scenario: Scenario, repeat: bool = False) -> Iterator[Event]:
    """The events in order, with the ends of faults among them. With `repeat`, again after each `duration`."""
    ends = [Event(at=e.at + e.duration, fault="none") for e in scenario.events if e.duration]
    ordered, cycle = sorted([*ends, *scenario.events], key=lambda event: event.at), scenario.duration or 0.0
    for turn in itertools.count() if repeat and cycle and ordered else [0]:
        yield from (event.model_copy(update={"at": event.at + turn * cycle}) for event in ordered)


class Plant(ABC):
    """The instruments and the events. A subclass adds the process."""

    origin = ""

    def __init__(self, name: str, loop: LoopConfig, pv: float, repeat: bool) -> None:
        self._name, self._loop = name, loop
        for index, event in enumerate(loop.simulation.events):
            if event.fault == "stuck_valve" and (owner := loop.output.loop or loop.output.overrides):
                keys = ("loops", name, "simulation", "events", index, "fault")
                raise NoPlant(keys, f"this loop has no valve of its own; move the event to {owner}")
        #: The true value, at `time`.
        self.pv, self.time = pv, 0.0
        #: The demand that balances the plant at the start.
        self.start_output = first_demand(loop, loop.output)
        self.wires = wires(name, loop)
        self._tripped: int | None = None  # a pump
        self._setpoint = pv if loop.setpoint is None else loop.setpoint
        self._load = 0.0
        self._fault, self._one_spike = "none", False
        self._events = timeline(loop.simulation, repeat)
        self._next = next(self._events, None)
        self._transmitter = Transmitter(loop.pv, loop.simulated_noise, name)
        self.wires[f"{name}.pv"].source = self._measure
        if loop.pv.backup:  # the scenario's faults are the first transmitter's
            backup = Transmitter(loop.pv.backup, loop.simulated_noise, f"{name} backup")
            self.wires[f"{name}.pv.backup"].source = lambda: backup.read(self.pv)
        self._set_signals()

    @property
    def sound(self) -> bool:
        return self._fault == "none" and not self._one_spike

    def advance(self, time: float) -> None:
        """Bring `pv` up to `time`."""
        while self._next and self._next.at <= time + 1e-9:
            event, self._next = self._next, next(self._events, None)
            self.apply(min(event.at, time), event)
        self.pv, self.time = self._respond(time), time

    def apply(self, time: float, event: Event) -> None:
        self._setpoint = self._setpoint if event.setpoint is None else event.setpoint
        if event.fault == "spike" and not event.duration:
            self._one_spike = True
        else:
            self._fault = event.fault or self._fault
        if event.fault:
            pumps = pump_wires(f"{self._name}.output", self._loop.output, self.wires)
            self._tripped = next((index for index, run, _ in pumps if run.value), 0) if event.fault == "pump" else None
        self._load = self._load if event.load is None else event.load
        self._set_signals()
        self.drive(time)

    @abstractmethod
    def drive(self, time: float) -> None:
        """An output or the load has changed. Call `advance` first."""

    def overflow(self) -> None:  # noqa: B027 - only a linear process needs it
        """Keep a tank that nobody controls within its transmitter's range, as a real one stays."""

    @abstractmethod
    def _respond(self, time: float) -> float: ...

    def _set_signals(self) -> None:
        for wire in self.wires.values():
            wire.silent = self._fault == "timeout"
            if not wire.point.written:
                wire.register = wire.raw(self._signal(wire))

    def _signal(self, wire: Wire) -> float:
        """What an input with no `source` shows until the next event."""
        loop, point = self._loop, wire.point
        if isinstance(point, OnOff):
            on = self._fault == "track" if wire.path[0] == "track" else self._tripped == wire.path[2]
            return on != point.invert
        if (signal := loop.feedforward) and point is signal and signal.gain:  # which turns it into exactly the load
            return sum(point.range) / 2 + self._load / signal.gain
        if (remote := loop.remote_setpoint) and point is remote and remote.ratio:  # it gives the scenario's setpoint
            return (self._setpoint - remote.bias) / remote.ratio
        return sum(point.range) / 2

    def _measure(self) -> float | Fault:
        spike, self._one_spike = self._one_spike, False
        return self._transmitter.read(self.pv, "spike" if spike else self._fault)


Plants = Mapping[str, Plant]  # by the loop's name


class LinearPlant(Plant):
    """The loop's `simulation.plant`, or its model.

    The input of an outer loop's process is the PV of the `other` loop. That of a loop which limits it is its flow.
    """

    def __init__(self, name: str, loop: LoopConfig, other: "LinearPlant | None" = None, repeat: bool = False) -> None:
        scenario = loop.simulation
        model = scenario.plant or loop.model or (_STANDS_STILL if loop.watches else None)
        if model is None:
            raise NoPlant(
                ("loops", name), "there is nothing to simulate: give this loop a `model`, or a `simulation.plant`"
            )
        self._process = Process(loop.process(model))
        pv = loop.resting_pv
        if select := loop.output.select:
            rises = (loop.process(model).gain > 0) == (select == "low")
            pv += _IDLE * (loop.pv.range[not rises] - pv)
        super().__init__(name, loop, pv if scenario.initial.pv is None else scenario.initial.pv, repeat)
        self._other, self._rest_pv = other, self.pv
        self._integrating = model.kind in ("integrating", "tank")
        self._helpers = [
            (self._actuator(f"auxiliary.{side}.output", each.output), Process(loop.process(each.model, each.output)))
            for side, each in loop.auxiliaries.items()
        ]
        self._moves_by_itself = other is not None or any(point.motor for point in loop.outputs)
        self._rest: float  # the flow that balances it
        has_points = any(wire.point.written for wire in self.wires.values())
        self._primary = self._actuator("output", loop.output) if has_points else None
        if self._primary:
            self.flow = self._rest = self._primary.rest
            self.start_output = Curve(loop.output.curve).back(self._primary.position)
        else:
            self.start_output = (other.pv if loop.output.loop else other._rest) if other else self.start_output
            self.flow = self._rest = self.start_output

    def overflow(self) -> None:
        if self._integrating and not self._helpers:
            low, high = self._loop.pv.range
            self._process.confine(low - self._rest_pv, high - self._rest_pv)

    def _actuator(self, path: str, point: Output) -> Actuator:
        key, loop = f"{self._name}.{path}", self._loop
        valve = loop.simulation.valve if point is loop.output else ValveConfig()
        actuator = Actuator(key, point, valve, first_demand(loop, point), self.wires)
        if point.motor and point.motor.position:
            self.wires[f"{key}.motor.position"].source = lambda: actuator.position
        return actuator

    def _respond(self, time: float) -> float:
        if self._other:
            self._other.advance(time)
        if self._moves_by_itself:
            self.drive(time)
        pv = self._rest_pv + self._process.output(time)
        for _, process in self._helpers:
            pv += process.output(time)
        return pv

    def drive(self, time: float) -> None:
        if self._primary:
            self.flow = self._primary.flow(time, self._fault == "stuck_valve", self._tripped)
        elif self._other:
            self.flow = self._other.pv if self._loop.output.loop else self._other.flow
        self._process.feed(time, self.flow - self._rest - self._load)
        for actuator, process in self._helpers:
            process.feed(time, actuator.flow(time) - actuator.rest)


def linear_plants(config: Config, repeat: bool = False) -> Plants:
    """With `repeat`, each scenario starts again after its `duration`. Raises NoPlant."""
    plants: dict[str, LinearPlant] = {}
    for name in itertools.chain(*together(config)):
        output = config.loops[name].output
        plants[name] = LinearPlant(name, config.loops[name], plants.get(output.loop or output.overrides or ""), repeat)
    return plants
