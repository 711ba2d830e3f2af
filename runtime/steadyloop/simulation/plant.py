"""The simulated equipment of a loop: process, transmitter and valves, with the scenario's loads and faults.

It speaks raw values, as a device does. The caller says what time it is, so it serves virtual and real time alike.
"""

import itertools
import math
import random
from collections.abc import Iterator

from steadyloop.config.cascades import cascades
from steadyloop.config.loop import LoopConfig
from steadyloop.config.scenario import Event
from steadyloop.config.schema import Config
from steadyloop.loop.scale import Scale
from steadyloop.simulation.process import Process
from steadyloop.terms.driver import Fault

_BROKEN = Fault("the simulated sensor is broken", answered=True)
_FAR_OUT = 0.15  # of the span, past the end of the range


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
        self._pv_scale = Scale(loop.pv)
        self._signal_scale = Scale(loop.feedforward) if loop.feedforward else None
        self._output_scales = [Scale(output) for output in loop.outputs]
        self._noise, self._random = scenario.noise, random.Random(name)

        given = [scenario.initial.pv, loop.setpoint, sum(loop.pv.range) / 2]
        self.pv = self._rest_pv = next(value for value in given if value is not None)
        output = inner.pv if inner else scenario.initial.output
        outputs = [sum(loop.output.range) / 2 if output is None else output]
        outputs += [auxiliary.rest for auxiliary in loop.auxiliaries.values()]
        #: What each output's register holds.
        self.registers = [scale.raw(value) for scale, value in zip(self._output_scales, outputs, strict=True)]
        self._rests = [scale.value(raw) for scale, raw in zip(self._output_scales, self.registers, strict=True)]
        self._valve = self.start_output = self._rests[0]
        self._load = 0.0
        self._fault = "none"
        self._events = events
        self._next = next(events, None)

    @property
    def silent(self) -> bool:
        return self._fault == "timeout"

    @property
    def sound(self) -> bool:
        return self._fault == "none"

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
        self._fault = event.fault or self._fault
        self._drive(time)

    def overflow(self) -> None:
        """Keep a tank that nobody controls within its transmitter's range, as a real one stays."""
        if self._integrating and len(self._processes) == 1:
            low, high = self._loop.pv.range
            self._processes[0].confine(low - self._rest_pv, high - self._rest_pv)

    def measure(self) -> float | Fault:
        pv = self.pv + self._random.gauss(0, self._noise) if self._noise else self.pv
        if self._fault in ("none", "stuck_valve"):
            return self._pv_scale.raw(pv)
        if self._fault == "nan" and not self._pv_scale.count:
            return math.nan
        if self._fault == "out_of_range":
            low, high = self._loop.pv.range
            for value in (high + _FAR_OUT * (high - low), low - _FAR_OUT * (high - low)):
                if abs(self._pv_scale.value(raw := self._pv_scale.raw(value)) - value) < 0.05 * (high - low):
                    return raw
        return _BROKEN  # also where the register cannot hold the faulty value

    def disturbance(self) -> float:
        """The feedforward signal that its `gain` turns into exactly the load."""
        signal = self._loop.feedforward
        assert signal and self._signal_scale
        return self._signal_scale.raw(sum(signal.range) / 2 + (self._load / signal.gain if signal.gain else 0))

    def write(self, time: float, index: int, raw: float) -> None:
        """Set an output: 0 is the primary. Call `advance` first."""
        self.registers[index] = raw
        value = self._output_scales[index].value(raw)
        if not math.isfinite(value):
            return
        if index:
            self._processes[index].feed(time, value - self._rests[index])
        elif self._fault != "stuck_valve":
            self._valve = value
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
