"""The simulated equipment of a loop: process, transmitter and valves, with the scenario's loads and faults.

It speaks raw values, as a device does. The caller says what time it is, so it serves virtual and real time alike.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial

from steadyloop.config.cascades import cascades
from steadyloop.config.loop import LoopConfig
from steadyloop.config.point import Address, Input, OnOff
from steadyloop.config.scenario import Event
from steadyloop.config.scenario import Valve as ValveConfig
from steadyloop.config.schema import Config
from steadyloop.loop.scale import Curve, Scale
from steadyloop.simulation.process import Process
from steadyloop.simulation.transmitter import Transmitter
from steadyloop.simulation.valve import Valve
from steadyloop.terms.driver import Fault

Read = Callable[[], float | Fault]


class NoPlant(ValueError):
    def __init__(self, loop: str) -> None:
        super().__init__("there is nothing to simulate: give this loop a `model`, or a `simulation.plant`")
        self.loop = loop


def timeline(events: tuple[Event, ...], cycle: float | None = None) -> Iterator[Event]:
    """The events in order, with the ends of faults among them; again and again, if there is a `cycle` time."""
    ends = [Event(at=e.at + e.duration, fault="none") for e in events if e.duration]
    ordered = sorted([*ends, *events], key=lambda event: event.at)
    for turn in itertools.count() if cycle and ordered else [0]:
        yield from (event.model_copy(update={"at": event.at + turn * (cycle or 0)}) for event in ordered)


class Plant:
    """In a cascade, the inner loop's PV is the outer process's input."""

    def __init__(self, name: str, loop: LoopConfig, events: Iterator[Event], inner: "Plant | None") -> None:
        scenario = loop.simulation
        model = scenario.plant or loop.model
        if model is None:
            raise NoPlant(name)
        self._loop, self._inner = loop, inner
        self._integrating = model.kind in ("integrating", "tank")
        self._processes = [Process(loop.process(model))]
        self._processes += [Process(loop.process(a.model, a.output)) for a in loop.auxiliaries.values()]
        self._output_scales = [Scale(output) for output in loop.outputs]
        self._transmitter = Transmitter(loop.pv, loop.simulated_noise, name)

        given = [scenario.initial.pv, loop.setpoint, sum(loop.pv.range) / 2]
        self.pv = self._rest_pv = next(value for value in given if value is not None)
        output = inner.pv if inner else scenario.initial.output
        outputs = [sum(loop.output.range) / 2 if output is None else output]
        outputs += [auxiliary.rest for auxiliary in loop.auxiliaries.values()]
        curves = [Curve(point.curve) for point in loop.outputs]
        positions = [curve.forward(value) for curve, value in zip(curves, outputs, strict=True)]
        #: What each output's register holds.
        self.registers = [scale.raw(position) for scale, position in zip(self._output_scales, positions, strict=True)]
        self._valves, self._rests = [], []
        #: The demands that balance the plant at the start.
        self.start_outputs = []
        for index, point in enumerate(loop.outputs):
            position = positions[index] if point.pulse else self._output_scales[index].value(self.registers[index])
            self._valves.append(Valve(ValveConfig() if index else scenario.valve, point, position))
            self._rests.append(self._valves[-1].flow(position))
            self.start_outputs.append(curves[index].back(position))
        self._valve = self._rests[0]
        self._setpoint = self.pv if loop.setpoint is None else loop.setpoint
        self._one_spike = False
        #: How each input is read, by the identity of its point.
        self.inputs = {id(point): read for keys, point in loop.points() if (read := self._reader(name, keys, point))}
        self._load = 0.0
        self._fault = "none"
        self._events = events
        self._next = next(events, None)

    @property
    def silent(self) -> bool:
        return self._fault == "timeout"

    @property
    def sound(self) -> bool:
        return self._fault == "none" and not self._one_spike

    def advance(self, time: float) -> None:
        """Bring `pv`, the true value, up to `time`."""
        while self._next and self._next.at <= time + 1e-9:
            event, self._next = self._next, next(self._events, None)
            self.apply(min(event.at, time), event)
        if self._inner:
            self._inner.advance(time)
            self._valve = self._inner.pv
            self._drive(time)
        self.pv = self._rest_pv
        for process in self._processes:
            self.pv += process.output(time)

    def apply(self, time: float, event: Event) -> None:
        self._load = self._load if event.load is None else event.load
        self._setpoint = self._setpoint if event.setpoint is None else event.setpoint
        if event.fault == "spike" and not event.duration:
            self._one_spike = True
        else:
            self._fault = event.fault or self._fault
        self._drive(time)

    def overflow(self) -> None:
        """Keep a tank that nobody controls within its transmitter's range, as a real one stays."""
        if self._integrating and len(self._processes) == 1:
            low, high = self._loop.pv.range
            self._processes[0].confine(low - self._rest_pv, high - self._rest_pv)

    def _reader(self, name: str, keys: tuple[str, ...], point: Address) -> Read | None:
        loop = self._loop
        if isinstance(point, OnOff):
            return lambda: float((self._fault == "track") != point.invert)
        if not isinstance(point, Input):
            return None
        raw = Scale(point).raw
        if keys == ("pv",):
            return self._measure
        if keys == ("pv", "backup"):  # the scenario's faults are the first transmitter's
            backup = Transmitter(point, loop.simulated_noise, f"{name} backup")
            return lambda: backup.read(self.pv)
        if (signal := loop.feedforward) and point is signal:  # its `gain` turns it into exactly the load
            return lambda: raw(sum(signal.range) / 2 + (self._load / signal.gain if signal.gain else 0))
        if (remote := loop.remote_setpoint) and point is remote:  # it gives the scenario's setpoint
            return lambda: raw((self._setpoint - remote.bias) / remote.ratio if remote.ratio else sum(remote.range) / 2)
        return partial(raw, sum(point.range) / 2)

    def _measure(self) -> float | Fault:
        spike, self._one_spike = self._one_spike, False
        return self._transmitter.read(self.pv, "spike" if spike else self._fault)

    def write(self, time: float, index: int, raw: float) -> None:
        """Set an output: 0 is the primary. Call `advance` first."""
        self.registers[index] = raw
        value = self._output_scales[index].value(raw)
        if not math.isfinite(value):
            return
        if index:
            self._processes[index].feed(time, self._valves[index].flow(value) - self._rests[index])
        elif self._fault != "stuck_valve":
            self._valve = self._valves[0].flow(value)
            self._drive(time)

    def _drive(self, time: float) -> None:
        self._processes[0].feed(time, self._valve - self._rests[0] - self._load)


def build_plants(config: Config, *, repeat: bool = False) -> dict[str, Plant]:
    """With `repeat`, each scenario starts again after its `duration`."""
    plants: dict[str, Plant] = {}
    for chain in cascades(config):
        inner = None
        for name in reversed(chain):
            loop = config.loops[name]
            events = timeline(loop.simulation.events, loop.simulation.duration if repeat else None)
            plants[name] = inner = Plant(name, loop, events, inner)
    return plants
