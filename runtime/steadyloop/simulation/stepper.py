"""The live scan's own loops in virtual time, with no I/O latency. The caller is the plant."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from steadyloop.config.schema import Config
from steadyloop.control.curves import Curve
from steadyloop.control.law import Law
from steadyloop.loop.loop import Loop
from steadyloop.loop.terminal import Terminal, scan
from steadyloop.loop.wiring import build_loops
from steadyloop.settings.operating import first_operating
from steadyloop.simulation.wire import Wire, first_demand, wires
from steadyloop.terms.driver import Fault
from steadyloop.terms.messages import Sample


def scan_at(time: float, period: float) -> int:
    """The first scan at or after `time`."""
    return math.ceil((time - 1e-9) / period)


class Stepper:
    def __init__(
        self,
        config: Config,
        laws: Mapping[str, Law | None],
        tell: Callable[[object], None] = lambda _: None,
        points: Mapping[str, Mapping[str, Wire]] | None = None,
    ) -> None:
        """`points` are each loop's wires to a simulated plant. Without them, use `step`."""
        starts = {}
        for name, loop in config.loops.items():
            # The points of a relay or a motor do not show where the output is, so it is as if a stop had stored that.
            memory: dict[str, Any] = {}
            for label, point in loop.labelled_outputs.items():
                first = first_demand(loop, point)
                memory |= {label: {"left": [first, first]}} if point.pulse else {}
                memory |= {label: {"motor": {"at": Curve(point.curve).forward(first)}}} if point.motor else {}
            starts[name] = (replace(first_operating(loop), memory=memory), laws[name])
        self.loops = build_loops(config, starts, tell)
        self.period = min(loop.period for loop in config.loops.values())
        self.time = 0.0
        points = points or {name: wires(name, loop) for name, loop in config.loops.items()}
        self._rigs = [_Rig(loop, points[name]) for name, loop in self.loops.items()]
        self.inputs = {wire.key: wire for rig in self._rigs for wire in rig.inputs}
        self.outputs = {wire.key: wire for rig in self._rigs for wire in rig.outputs}
        #: What each output holds, for a caller that gives the readings.
        self.held = {key: wire.held for key, wire in self.outputs.items()}
        self._steps = 0

    def step(self, readings: Mapping[str, float | None]) -> list[Sample]:
        """With a plant of the caller's own. A reading of None is no answer, and one for an output overwrites it."""
        for key, wire in self.inputs.items():
            value = readings[key]
            wire.silent = value is None
            if value is not None:
                wire.register = wire.raw(value)
        for key, wire in self.outputs.items():
            value = readings.get(key)
            wire.silent = value is None and key in readings
            if value is not None and not isinstance(raw := wire.raw(value), Fault):
                wire.write(raw)
        samples = self.scan()
        for key, wire in self.outputs.items():
            self.held[key] = wire.held
        return samples

    def scan(self) -> list[Sample]:
        """Scan the loops that are due, and let one period pass."""
        time, scanned, samples = self.time, [], []
        for rig in self._rigs:
            if rig.due <= time:
                scanned.append(rig.scan(time))
        for loop in scanned:
            samples.append(Sample._make(loop.finish(time)))
        self._steps += 1
        self.time = round(self._steps * self.period * 1e9) / 1e9  # so that 3 × 0.1 is 0.3
        return samples


class _Rig:
    """The device of one loop."""

    def __init__(self, loop: Loop, points: Mapping[str, Wire]) -> None:
        self._loop, self._period = loop, loop.config.period
        by_point = {id(wire.point): wire for wire in points.values()}
        self.inputs = [by_point[id(each.point)] for each in loop.inputs]
        self.outputs = [by_point[id(each.point)] for each in loop.actuators]
        self._terminal = Terminal(loop.inputs, loop.actuators, self._period)
        self._scans = 0
        self.due = 0.0

    def scan(self, time: float) -> Loop:
        for wire in self.outputs:
            if wire.silent:
                self._terminal.doubt()
        scan(self._loop, self._terminal, self, time)
        self._scans += 1
        self.due = (self._scans - 1e-6) * self._period
        return self._loop

    def read(self, outputs_too: bool) -> Sequence[float | Fault]:
        results = []
        for wire in self.inputs + self.outputs if outputs_too else self.inputs:  # quicker than a comprehension
            results.append(wire.read())
        return results

    def write(self, values: Sequence[float | None]) -> Sequence[Fault | None]:
        faults = []
        for place, raw in enumerate(values):
            faults.append(self.outputs[place].write(raw))
        return faults
