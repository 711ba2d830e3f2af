"""A scenario in virtual time: the live scan's own loops, on the simulated plants, with no I/O latency."""

import heapq
import itertools
import math
from array import array
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from steadyloop.config.cascades import cascades
from steadyloop.config.schema import Config
from steadyloop.control.law import Law
from steadyloop.loop.pipeline import Loop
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
    """What `scan.port` does for a device, done for a simulated plant."""

    def __init__(self, loop: Loop, plant: Plant) -> None:
        self._loop, self._plant = loop, plant
        config = loop.config
        self._period = config.period
        self._wired = [(index, a) for index, a in enumerate(loop.actuators) if a.point.loop is None]
        self._setpoints = deque(
            (scan_at(event.at, config.period), event.setpoint)
            for event in timeline(config.simulation.events)
            if event.setpoint is not None
        )
        self.trace = Trace(config.period, plant.pv, plant.start_output)
        self.trace.auxiliary = {side: array("d") for side in config.auxiliaries}

    def scan(self, index: int) -> None:
        loop, plant, trace, time = self._loop, self._plant, self.trace, index * self._period
        while self._setpoints and self._setpoints[0][0] <= index:
            setpoint = self._setpoints.popleft()[1]
            if loop.mode != "cascade":
                loop.set_setpoint(setpoint)
        plant.advance(time)
        silent = plant.silent
        loop.pv.take(_SILENCE if silent else plant.measure())
        if len(loop.sensors) > 1:
            loop.sensors[1].take(_SILENCE if silent else plant.disturbance())
        for place, actuator in self._wired:
            if silent:
                actuator.lose(_SILENCE)
            elif not actuator.ready:
                actuator.read_back(plant.registers[place])
        loop.compute(time)
        for place, actuator in self._wired:
            if actuator.pending is not None:
                plant.write(time, place, actuator.pending)
                actuator.written(None)
        _, _, setpoint, pv, _, mode, *_ = loop.finish(time)
        trace.setpoint.append(math.nan if setpoint is None else setpoint)
        trace.pv.append(math.nan if pv is None else pv)
        trace.true_pv.append(plant.pv)
        trace.output.append(trace.start_output if loop.output.value is None else loop.output.value)
        if trace.auxiliary:
            for values, actuator in zip(trace.auxiliary.values(), loop.actuators[1:], strict=True):
                values.append(math.nan if actuator.value is None else actuator.value)
        if mode != "auto" or pv is None or not plant.sound:
            trace.uncontrolled.append(index)
