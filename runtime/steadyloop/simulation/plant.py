"""The simulated equipment of a loop: process, transmitters and valves, with the scenario's loads and faults.

The caller says what time it is, so it serves virtual and real time alike.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

from steadyloop.config.loop import LoopConfig
from steadyloop.config.point import Input, OnOff, Output
from steadyloop.config.scenario import Event
from steadyloop.config.scenario import Valve as ValveConfig
from steadyloop.loop.scale import Curve, Scale
from steadyloop.simulation.process import Process
from steadyloop.simulation.transmitter import Transmitter
from steadyloop.simulation.valve import Valve
from steadyloop.simulation.wire import Wire, first_demand, first_raw, wires
from steadyloop.terms.driver import Fault

Read = Callable[[], float | Fault]


class NoPlant(ValueError):
    """The file's plant cannot be simulated. `keys` say where in the file the cause is."""

    def __init__(self, keys: tuple[str, ...], message: str) -> None:
        super().__init__(message)
        self.keys = keys


def timeline(events: tuple[Event, ...], cycle: float | None = None) -> Iterator[Event]:
    """The events in order, with the ends of faults among them; again and again, if there is a `cycle` time."""
    ends = [Event(at=e.at + e.duration, fault="none") for e in events if e.duration]
    ordered = sorted([*ends, *events], key=lambda event: event.at)
    for turn in itertools.count() if cycle and ordered else [0]:
        yield from (event.model_copy(update={"at": event.at + turn * (cycle or 0)}) for event in ordered)


class Plant(ABC):
    """The instruments and the events. A subclass adds the process."""

    origin = ""

    def __init__(self, name: str, loop: LoopConfig, events: Iterator[Event], pv: float) -> None:
        self._loop = loop
        #: The true value.
        self.pv = pv
        #: The demand that balances the plant at the start.
        self.start_output = first_demand(loop, loop.output)
        self.wires = wires(name, loop)
        #: How each input is read, by its key.
        self.inputs = {wire.key: read for wire in self.wires if (read := self._reader(name, wire))}
        self.outputs = {wire.key: wire for wire in self.wires if wire.key not in self.inputs}
        self.silent = False
        self._transmitter = Transmitter(loop.pv, loop.simulated_noise, name)
        self._setpoint = pv if loop.setpoint is None else loop.setpoint
        self._load = 0.0
        self._fault, self._one_spike = "none", False
        self._events = events
        self._next = next(events, None)

    @property
    def sound(self) -> bool:
        return self._fault == "none" and not self._one_spike

    def advance(self, time: float) -> None:
        """Bring `pv` up to `time`."""
        while self._next and self._next.at <= time + 1e-9:
            event, self._next = self._next, next(self._events, None)
            self.apply(min(event.at, time), event)
        self.pv = self._respond(time)

    def apply(self, time: float, event: Event) -> None:
        self._setpoint = self._setpoint if event.setpoint is None else event.setpoint
        if event.fault == "spike" and not event.duration:
            self._one_spike = True
        else:
            self._fault = event.fault or self._fault
        self.silent = self._fault == "timeout"
        if event.load is not None:
            self.set_load(time, event.load)

    def set_load(self, time: float, load: float) -> None:
        self._load = load
        self._drive(time)

    @abstractmethod
    def write(self, time: float, key: str, value: float) -> None:
        """Set an output point. Call `advance` first."""

    def overflow(self) -> None:  # noqa: B027 - only a linear process needs it
        """Keep a tank that nobody controls within its transmitter's range, as a real one stays."""

    @abstractmethod
    def _respond(self, time: float) -> float: ...

    @abstractmethod
    def _drive(self, time: float) -> None:
        """The valve or the load has changed."""

    def _reader(self, name: str, wire: Wire) -> Read | None:
        loop, point = self._loop, wire.point
        if isinstance(point, OnOff):
            return lambda: (self._fault == "track") != point.invert
        if not isinstance(point, Input):
            return None
        middle = sum(point.range) / 2
        if point is loop.pv:
            return self._measure
        if point is loop.pv.backup:  # the scenario's faults are the first transmitter's
            backup = Transmitter(point, loop.simulated_noise, f"{name} backup")
            return lambda: backup.read(self.pv)
        if (signal := loop.feedforward) and point is signal and signal.gain:  # which turns it into exactly the load
            return lambda: middle + self._load / signal.gain
        if (remote := loop.remote_setpoint) and point is remote and remote.ratio:  # it gives the scenario's setpoint
            return lambda: (self._setpoint - remote.bias) / remote.ratio
        return lambda: middle

    def _measure(self) -> float | Fault:
        spike, self._one_spike = self._one_spike, False
        return self._transmitter.read(self.pv, "spike" if spike else self._fault)


class LinearPlant(Plant):
    """The loop's `simulation.plant`, or its model. In a cascade, the inner loop's PV is the outer process's input."""

    def __init__(self, name: str, loop: LoopConfig, events: Iterator[Event], inner: Plant | None) -> None:
        scenario = loop.simulation
        model = scenario.plant or loop.model
        if model is None:
            raise NoPlant(
                ("loops", name), "there is nothing to simulate: give this loop a `model`, or a `simulation.plant`"
            )
        given = [scenario.initial.pv, loop.setpoint, sum(loop.pv.range) / 2]
        super().__init__(name, loop, events, next(value for value in given if value is not None))
        self._inner, self._rest_pv = inner, self.pv
        self._integrating = model.kind in ("integrating", "tank")
        self._process = Process(loop.process(model))
        helping = {
            id(each.output): Process(loop.process(each.model, each.output)) for each in loop.auxiliaries.values()
        }
        self._processes = [self._process, *helping.values()]
        #: For each output, its valve, the flow at the start, and an auxiliary's process.
        self._valves: dict[str, tuple[Valve, float, Process | None]] = {}
        self._flow = self._rest = self.start_output = inner.pv if inner else self.start_output
        for key, wire in self.outputs.items():
            point = wire.point
            assert isinstance(point, Output)
            curve = Curve(point.curve)
            position = curve.forward(first_demand(loop, point)) if wire.on_off else wire.value(first_raw(loop, point))
            valve = Valve(scenario.valve if point is loop.output else ValveConfig(), point, position)
            self._valves[key] = (valve, valve.flow(position), helping.get(id(point)))
            if point is loop.output:
                self._flow = self._rest = valve.flow(position)
                self.start_output = curve.back(position)

    def write(self, time: float, key: str, value: float) -> None:
        (valve, rest, auxiliary), wire = self._valves[key], self.outputs[key]
        if wire.on_off and isinstance(wire.point, Output):
            value = Scale(wire.point).value(value)
        if not math.isfinite(value):
            return
        if auxiliary:
            auxiliary.feed(time, valve.flow(value) - rest)
        elif self._fault != "stuck_valve":
            self._flow = valve.flow(value)
            self._drive(time)

    def overflow(self) -> None:
        if self._integrating and len(self._processes) == 1:
            low, high = self._loop.pv.range
            self._process.confine(low - self._rest_pv, high - self._rest_pv)

    def _respond(self, time: float) -> float:
        if self._inner:
            self._inner.advance(time)
            self._flow = self._inner.pv
            self._drive(time)
        pv = self._rest_pv
        for process in self._processes:
            pv += process.output(time)
        return pv

    def _drive(self, time: float) -> None:
        self._process.feed(time, self._flow - self._rest - self._load)
