"""An FMI 2 or 3 co-simulation unit as the plant, through FMPy."""

import math
import tempfile
from collections.abc import Callable, Collection, Iterator
from concurrent.futures.process import BrokenProcessPool
from contextlib import chdir, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from steadyloop.config.errors import Keys, nearest
from steadyloop.config.loop import LoopConfig
from steadyloop.config.point import OnOff
from steadyloop.config.scenario import FmuConfig
from steadyloop.config.schema import Config
from steadyloop.control.arithmetic import middle
from steadyloop.control.curves import Curve
from steadyloop.process.workers import workers
from steadyloop.simulation.equipment import Valve
from steadyloop.simulation.plant import NoPlant, Plant
from steadyloop.simulation.wire import wires
from steadyloop.terms.wording import figure, listed

_Result = TypeVar("_Result")
_FILE = ("fmu", "file")
_MOST_LISTED = 30
_LIVE_STEPS = 10  # in a period, since a live scan comes at any instant


class Fmu:
    """It takes steps of one size only, which every FMU can."""

    def __init__(self, config: FmuConfig, folder: Path, period: float, *, live: bool) -> None:
        try:
            import fmpy
        except ImportError:
            raise NoPlant(("fmu",), "needs FMPy: pip install 'steadyloop[fmu]'") from None
        self._config = config
        self._said: list[tuple[int, str]] = []  # in the latest call: each line, after its status
        with self._blamed("cannot be read as an FMU"):
            description = fmpy.read_model_description(config.file, validate=False)
            fmpy.extract(config.file, folder)
        if description.fmiVersion == "1.0" or description.coSimulation is None:
            raise NoPlant(_FILE, f"{config.file} is not for co-simulation with FMI 2 or 3; export it as that")
        self._fmi2 = description.fmiVersion == "2.0"
        needed = fmpy.platform if self._fmi2 else fmpy.platform_tuple
        if needed not in (built := sorted(each.name for each in folder.glob("binaries/*"))):
            problem = f"{config.file} has no binary for this computer, {needed}; it has {listed(built, 'and')}"
            raise NoPlant(_FILE, problem)
        self._variables = {variable.name: variable for variable in description.modelVariables}
        with self._blamed("cannot be loaded"), chdir(Path.cwd()):  # FMPy stays in the FMU's folder when it fails
            self._unit = fmpy.instantiate_fmu(str(folder), description, "CoSimulation", logger=self._log)
        finer = live and description.coSimulation.canHandleVariableCommunicationStepSize
        self._step, self._steps = period / _LIVE_STEPS if finer else period, 0

    def reader(self, key: str) -> Callable[[], float]:
        get, reference, variable = self._access(key, "get")

        def read() -> float:
            with self._blamed(f"did not give {variable.name}"):
                value = float(get(reference)[0])
            if not math.isfinite(value):
                now = figure(self._steps * self._step, "s", 9)
                raise NoPlant(("fmu", "points", key), f"the FMU's {variable.name} became {value} at {now}")
            return value

        return read

    def writer(self, key: str) -> Callable[[float], None]:
        put, reference, variable = self._access(key, "set")
        if variable.causality != "input" and variable.variability != "tunable":
            inputs = [name for name, each in self._variables.items() if each.causality == "input"]
            raise NoPlant(("fmu", "points", key), f"{variable.name} is not an input of the FMU; use {listed(inputs)}")
        cast = float if variable.type.startswith(("Real", "Float")) else round

        def write(value: float) -> None:
            with self._blamed(f"did not take {figure(value)} for {variable.name}"):
                put(reference, [cast(value)])

        return write

    @contextmanager
    def starting(self) -> Iterator[None]:
        """Inputs that are written meanwhile are its first."""
        with self._blamed("cannot start"):
            if self._fmi2:
                self._unit.setupExperiment(startTime=0.0)
            self._unit.enterInitializationMode()
            yield
            self._unit.exitInitializationMode()

    def advance(self, time: float) -> None:
        while (self._steps + 1 - 1e-6) * self._step <= time:
            now = self._steps * self._step
            with self._blamed(f"failed at {figure(now, 's', 9)}"):
                answer = self._unit.doStep(now, self._step)
                if not self._fmi2 and answer[1]:
                    raise ValueError("it ended the simulation")
            self._steps += 1

    def close(self) -> None:
        with suppress(Exception):  # one that has failed refuses
            self._unit.terminate()
        self._unit.freeInstance()

    def _access(self, key: str, verb: str) -> tuple[Any, list[int], Any]:
        keys, name = ("fmu", "points", key), self._config.points[key]
        if (variable := self._variables.get(name)) is None:
            raise NoPlant(keys, _unknown(f"the FMU has no variable {name}", name, self._variables))
        if variable.type in ("String", "Binary", "Clock") or variable.dimensions:
            raise NoPlant(keys, f"{name} must be one number or Boolean")
        kind = variable.type if variable.type != "Enumeration" else "Integer" if self._fmi2 else "Int64"
        return getattr(self._unit, verb + kind), [variable.valueReference], variable

    def _log(self, *arguments: Any) -> None:
        self._said.append((arguments[-3], (arguments[-1] or b"").decode(errors="replace").strip()))

    @contextmanager
    def _blamed(self, what: str) -> Iterator[None]:
        self._said.clear()
        try:
            yield
        except NoPlant:
            raise
        except Exception as error:  # FMPy raises plain ones
            lines = [line for status, line in self._said if status] or [line for _, line in self._said]
            why = getattr(error, "strerror", None) or "; ".join([*dict.fromkeys(lines)][-_MOST_LISTED:]) or error
            raise NoPlant(_FILE, f"{self._config.file} {what}: {why}") from None


class FmuPlant(Plant):
    """A loop's part of the FMU. The scenario's noise, faults, loads and worn valve come on top."""

    def __init__(self, name: str, loop: LoopConfig, fmu: Fmu, config: FmuConfig, repeat: bool) -> None:
        super().__init__(name, loop, math.nan, repeat)
        self._fmu, self.origin = fmu, f"the FMU {config.file.name}"
        needed = [key for key, wire in self.wires.items() if wire.point.written or wire.path[-1] in ("pv", "position")]
        if missing := [key for key in needed if key not in config.points]:
            raise NoPlant(("fmu", "points"), f"lacks {listed(missing, 'and')}; give the FMU's variable for each")
        self._read_pv, self._writers, self._readers = fmu.reader(f"{name}.pv"), {}, {}
        for key, wire in self.wires.items():
            if wire.point.written:
                self._writers[wire] = fmu.writer(key)
            elif key in config.points and wire.point is not loop.pv:
                self._readers[wire], wire.source = fmu.reader(key), None
        primary = self.wires.get(f"{name}.output")
        for keys, problem in _out_of_reach(loop, f"{name}.remote_setpoint" in config.points):
            raise NoPlant(("loops", name, "simulation", *keys), problem)
        self._valve = Valve(loop.simulation.valve, primary.value if primary else 0.0)
        self._curve, self._conversion = Curve(loop.output.curve), loop.pv.conversion
        self._positions = {wire: wire.held for wire in self._writers}  # of a valve that sticks
        #: Set once the valve's end has cut a load short. From then on the run is milder than the scenario.
        self.cut: NoPlant | None = None
        self.drive(0.0)

    def drive(self, time: float) -> None:
        self._fmu.advance(time)  # the steps until now have the inputs from before
        for wire, write in self._writers.items():
            stuck = self._fault == "stuck_valve" and wire.path[0] == "output"
            value = self._positions[wire] = self._positions[wire] if stuck else wire.held
            if isinstance(wire.point, OnOff) and (wire.path[2] == self._tripped or (stuck and self._loop.output.motor)):
                value = wire.point.invert  # off, which stops a pump or a motor
            elif wire.path == ("output",) and not wire.on_off:
                value = self._loaded(self._valve.position(value), time)
            write(value)

    def _loaded(self, position: float, time: float) -> float:
        if not self._load:
            return position
        wanted, (low, high) = self._curve.forward(self._curve.back(position) - self._load), self._loop.output.range
        if not (self.cut or low - 1e-9 <= wanted <= high + 1e-9):
            self.cut = NoPlant(
                ("loops", self._name, "simulation", "events"),
                f"at {figure(time, 's', 9)} the output less the load is {figure(wanted)}, which is outside its range, "
                "so the FMU cannot take it; make the load smaller or end it sooner, or build it into the FMU",
            )
        return middle(low, wanted, high)

    def _respond(self, time: float) -> float:
        self._fmu.advance(time)
        for wire, read in self._readers.items():
            value, point, own = read(), wire.point, self._signal(wire)
            if isinstance(point, OnOff):
                value = value if own == point.invert else own
            elif point is self._loop.feedforward:
                value += own - sum(point.range) / 2
            wire.register = wire.raw(value)
        return self._conversion.forward(self._read_pv())


def _out_of_reach(loop: LoopConfig, gives_setpoint: bool) -> Iterator[tuple[Keys, str]]:
    """What a scenario cannot do to an FMU. Its loads and its worn valve can only shift the value of an input."""
    analogue, valve = loop.has_output and loop.output.is_point and not loop.output.pulse, loop.simulation.valve
    advice = "remove it, and build it into the FMU"
    needs_a_valve = f"reaches an FMU only through an analogue output point, and this loop has none; {advice}"
    if (valve.stiction or valve.backlash) and not analogue:
        yield ("valve",), needs_a_valve
    if valve.curve:
        yield ("valve", "curve"), f"cannot replace the curve of an FMU's valve; {advice}"
    for index, event in enumerate(loop.simulation.events):
        if event.load and not analogue:
            yield ("events", index, "load"), needs_a_valve
        if event.setpoint is not None and gives_setpoint and loop.mode == "cascade":
            yield ("events", index, "setpoint"), f"cannot move a remote_setpoint that the FMU gives; {advice}"


def _unknown(problem: str, name: str, known: Collection[str]) -> str:
    if meant := nearest(name, tuple(known)):
        return f"{problem}; did you mean {meant}?"
    return f"{problem}; use {listed(known)}" if len(known) <= _MOST_LISTED else problem


@contextmanager
def open_fmu(file: Config, *, live: bool = False, repeat: bool = False) -> Iterator[dict[str, FmuPlant]]:
    config, loops = file.fmu, file.loops
    assert config
    known = [key for name, loop in loops.items() for key in wires(name, loop)]
    for key in config.points:
        if key not in known:
            raise NoPlant(("fmu", "points", key), _unknown("is no point of this file", key, known))
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        fmu = Fmu(config, Path(folder), min(loop.period for loop in loops.values()), live=live)
        try:
            with fmu.starting():
                plants = {name: FmuPlant(name, loop, fmu, config, repeat) for name, loop in loops.items()}
            for plant in plants.values():
                plant.advance(0.0)
            yield plants
        finally:
            fmu.close()


def apart(config: FmuConfig, work: Callable[[], _Result]) -> _Result:
    """In a process of its own, since an FMU may print, exit or crash."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, workers() as pool:
        try:
            return pool.submit(_with_files_in, folder, work).result()
        except BrokenProcessPool:
            raise NoPlant(_FILE, f"{config.file} crashed or called exit() before the simulation's end") from None


def _with_files_in(folder: str, work: Callable[[], _Result]) -> _Result:
    tempfile.tempdir = folder  # so that a crash leaves nothing behind
    return work()
