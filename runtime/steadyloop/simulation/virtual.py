"""A scenario in virtual time: the live scan's own loops, on the simulated plants, with no I/O latency."""

import heapq
import itertools
import math
from array import array
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from steadyloop.config.cascades import cascades
from steadyloop.config.schema import Config
from steadyloop.control.law import Law
from steadyloop.loop.pipeline import Loop
from steadyloop.loop.shaping import PulsedActuator
from steadyloop.loop.terminal import Terminal, scan
from steadyloop.loop.wiring import build_loops
from steadyloop.simulation.plant import Plant, build_plants, timeline
from steadyloop.terms.driver import Fault
from steadyloop.terms.messages import Operating

MAX_SCANS = 20_000_000  # in one simulation: about 800 MB of trace

_SILENCE = Fault("no answer in time")


@dataclass
class Trace:
    """One loop, scan by scan. NaN stands for a bad or unknown value."""

    period: float
    start_pv: float
    start_output: float
    setpoint: "array[float]" = field(default_factory=lambda: array("d"))
    pv: "array[float]" = field(default_factory=lambda: array("d"))  # as measured
    true_pv: "array[float]" = field(default_factory=lambda: array("d"))
    output: "array[float]" = field(default_factory=lambda: array("d"))
    auxiliary: "dict[str, array[float]]" = field(default_factory=dict)
    uncontrolled: list[int] = field(default_factory=list)  # the scans that were not in auto, or had a fault
    guarded: list[int] = field(default_factory=list)  # those in which the guard had the output


def scan_at(time: float, period: float) -> int:
    """The first scan at or after `time`."""
    return math.ceil((time - 1e-9) / period)


def play(config: Config, laws: Mapping[str, Law | None]) -> dict[str, Trace]:
    """Each loop's `simulation.duration` must be set. The loops of a cascade all run for the longest of theirs."""
    starts = {name: (Operating(loop.mode, loop.setpoint), laws[name]) for name, loop in config.loops.items()}
    loops, plants = build_loops(config, starts, lambda _: None), build_plants(config)
    durations = {
        name: max(config.loops[member].simulation.duration or 0.0 for member in chain)
        for chain in cascades(config)
        for name in chain
    }
    scans = {name: int(durations[name] / loop.period + 1e-6) + 1 for name, loop in config.loops.items()}
    if sum(scans.values()) > MAX_SCANS:
        raise ValueError(
            f"the scenario takes {sum(scans.values()):,} scans, and the most is {MAX_SCANS:,}: "
            "set a shorter simulation.duration"
        )
    rigs = {name: _Rig(loops[name], plants[name]) for name in config.loops}
    for chain in cascades(config):
        if len(chain) == 1:
            for index in range(scans[chain[0]]):
                rigs[chain[0]].scan(index)
            continue
        turns = [
            zip(_instants(config.loops[name].period, scans[name]), itertools.repeat(rank), itertools.count())
            for rank, name in enumerate(chain)
        ]
        for _, rank, index in heapq.merge(*turns):
            rigs[chain[rank]].scan(index)
    return {name: rig.trace for name, rig in rigs.items()}


def _instants(period: float, count: int) -> Iterator[float]:
    """Rounded, so that scans of different periods that fall together do so exactly."""
    return (round(index * period, 9) for index in range(count))


class _Rig:
    """A loop, and its simulated plant as the device."""

    def __init__(self, loop: Loop, plant: Plant) -> None:
        self._loop, self._plant = loop, plant
        config = loop.config
        self._period, self._time = config.period, 0.0
        self._terminal = Terminal(loop.inputs, loop.actuators, config.period)
        self._inputs = [plant.inputs[id(each.point)] for each in loop.inputs]
        self._first_wired = 1 if loop.cascade else 0
        for actuator, start in zip(loop.actuators, plant.start_outputs[self._first_wired :], strict=True):
            if isinstance(actuator, PulsedActuator):
                actuator.first = start
        self._setpoints = deque(
            (scan_at(event.at, config.period), event.setpoint)
            for event in timeline(config.simulation.events)
            if event.setpoint is not None
        )
        self.trace = Trace(config.period, plant.pv, plant.start_outputs[0])
        self.trace.auxiliary = {side: array("d") for side in config.auxiliaries}

    def read(self, outputs_too: bool) -> Sequence[float | Fault]:
        registers = self._plant.registers[self._first_wired :] if outputs_too else []
        if self._plant.silent:
            return [_SILENCE] * (len(self._inputs) + len(registers))
        return [read() for read in self._inputs] + registers

    def write(self, values: Sequence[float | None]) -> Sequence[Fault | None]:
        for place, value in enumerate(values, self._first_wired):
            if value is not None:
                self._plant.write(self._time, place, value)
        return [None] * len(values)

    def scan(self, index: int) -> None:
        loop, plant, trace = self._loop, self._plant, self.trace
        time = self._time = index * self._period
        while self._setpoints and self._setpoints[0][0] <= index:
            setpoint = self._setpoints.popleft()[1]
            if loop.mode != "cascade":
                loop.set_setpoint(setpoint)
        plant.advance(time)
        sound = plant.sound
        scan(loop, self._terminal, self, time)
        _, _, setpoint, pv, output, mode, _, _, _, _, state, _ = loop.finish(time)
        trace.setpoint.append(math.nan if setpoint is None else setpoint)
        trace.pv.append(math.nan if pv is None else pv)
        trace.true_pv.append(plant.pv)
        trace.output.append((trace.output[-1] if index else trace.start_output) if output is None else output)
        if trace.auxiliary:
            for values, actuator in zip(trace.auxiliary.values(), loop.actuators[-len(trace.auxiliary) :], strict=True):
                values.append(math.nan if actuator.value is None else actuator.value)
        if state == "guard":
            trace.guarded.append(index)
        if mode == "manual" or (mode == "cascade" and not loop.setpoint.remote) or pv is None or not sound:
            trace.uncontrolled.append(index)
