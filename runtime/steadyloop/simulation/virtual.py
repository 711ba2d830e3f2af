"""Loops on simulated plants in virtual time, with the operator's part of the scenario, traced and judged."""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from steadyloop.config.loop import LoopConfig
from steadyloop.config.schema import Config
from steadyloop.control.law import Law
from steadyloop.simulation.judge import Judge, Outcome, Step, broken_limits
from steadyloop.simulation.plant import Plants, timeline
from steadyloop.simulation.stepper import Stepper, scan_at
from steadyloop.terms.messages import Sample

MAX_SCANS = 20_000_000  # in one simulation: about 800 MB of trace


@dataclass
class Trace:
    """One loop, scan by scan. NaN stands for a bad or unknown value."""

    period: float
    start_output: float
    setpoint: "array[float]" = field(default_factory=lambda: array("d"))
    pv: "array[float]" = field(default_factory=lambda: array("d"))  # as measured
    true_pv: "array[float]" = field(default_factory=lambda: array("d"))
    output: "array[float]" = field(default_factory=lambda: array("d"))
    auxiliary: "dict[str, array[float]]" = field(default_factory=dict)
    guarded: int = 0  # scans in which the guard had the output

    def add(self, sample: Sample, true_pv: float) -> None:
        setpoint, pv, output = sample.setpoint, sample.pv, sample.output
        self.setpoint.append(math.nan if setpoint is None else setpoint)
        self.pv.append(math.nan if pv is None else pv)
        self.true_pv.append(true_pv)
        self.output.append((self.output[-1] if self.output else self.start_output) if output is None else output)
        if self.auxiliary:
            for values, value in zip(self.auxiliary.values(), sample.auxiliary, strict=True):
                values.append(math.nan if value is None else value)
        self.guarded += sample.state == "guard"


@dataclass(frozen=True)
class Run:
    loop: LoopConfig
    trace: Trace
    outcomes: list[Outcome]
    crossings: list[str]  # of the range, the guard and the outer alarm levels
    plant: str  # in words. Empty for the scenario's linear one

    @property
    def broken(self) -> list[str]:
        """A sentence for each thing that fails the run."""
        return [*self.crossings, *broken_limits(self.loop, self.outcomes)]


def play(
    config: Config,
    laws: Mapping[str, Law | None],
    plants: Plants,
    judges: Mapping[str, Judge],
    duration: float,
    setpoints: Mapping[int, float] = {},
) -> dict[str, Run]:
    """All of the file's loops together. An event of one of them ends the others' windows too.

    `setpoints` are for a file of one loop, by the number of the step.
    """
    stepper = Stepper(config, laws, points={name: plant.wires for name, plant in plants.items()})
    traces = {}
    for name, loop in config.loops.items():
        sides = {side: array("d") for side in loop.auxiliaries}
        traces[name] = Trace(loop.period, plants[name].start_output, auxiliary=sides)
    cues = _cues(config, plants, stepper.period)
    for index in range(int(duration / stepper.period + 1e-6) + 1):
        time = stepper.time
        for name, plant in plants.items():
            plant.advance(time)
            judges[name].faulty = not plant.sound
        if index in cues:
            for name, steps in cues.pop(index).items():
                judges[name].begin(steps or [Step(time, "sequel")])
                for step in steps:
                    if step.setpoint is not None and stepper.loops[name].mode != "cascade":
                        stepper.loops[name].set_setpoint(step.setpoint)
        if index in setpoints:
            next(iter(stepper.loops.values())).set_setpoint(setpoints[index])
        for sample in stepper.scan():
            name = sample.loop
            plant = plants[name]
            traces[name].add(sample, plant.pv)
            judges[name].take(sample, plant.pv)
            plant.drive(time)
    runs = {}
    for name, loop in config.loops.items():
        left = (step for index in sorted(cues) for step in cues[index].get(name, ()))
        late = [Outcome(*step[:3], unjudged="it comes after the simulation's end") for step in left]
        runs[name] = Run(loop, traces[name], judges[name].outcomes + late, judges[name].crossings, plants[name].origin)
    return runs


def _cues(config: Config, plants: Plants, period: float) -> dict[int, dict[str, list[Step]]]:
    """What comes just before each scan: by the number of the period, and then by the loop."""
    cues: dict[int, dict[str, list[Step]]] = defaultdict(dict)

    def cue(name: str, at: float) -> list[Step]:
        own = config.loops[name].period
        return cues[scan_at(scan_at(at, own) * own, period)].setdefault(name, [])

    times = {event.at for loop in config.loops.values() for event in timeline(loop.simulation)}
    for name, loop in config.loops.items():
        pv = plants[name].pv
        for at in times:
            cue(name, at)
        for step in _steps(loop, pv):
            cue(name, step.at).append(step)
        if not cue(name, 0.0):
            cue(name, 0.0).append(Step(0.0, "start", 0.0 if loop.setpoint is None else loop.setpoint - pv))
    return dict(cues)


def _steps(loop: LoopConfig, pv: float) -> Iterator[Step]:
    load, setpoint = 0.0, pv if loop.setpoint is None else loop.setpoint
    for event in timeline(loop.simulation):
        if event.load is not None:
            yield Step(event.at, "load", event.load - load)
            load = event.load
        if event.setpoint is not None:
            yield Step(event.at, "setpoint", event.setpoint - setpoint, event.setpoint)
            setpoint = event.setpoint
        if event.fault not in (None, "none"):
            yield Step(event.at, "fault")
