"""A point of a simulated device, where a loop and its plant meet. Its key is its path below `loops`."""

import math
from collections.abc import Callable

from steadyloop.config.errors import Keys
from steadyloop.config.loop import LoopConfig
from steadyloop.config.output import Output
from steadyloop.config.point import Address, OnOff, Point
from steadyloop.control.curves import Curve
from steadyloop.loop.scale import Scale
from steadyloop.terms.driver import Fault

BROKEN = Fault("the simulated sensor is broken", answered=True)


class Wire:
    def __init__(self, name: str, loop: LoopConfig, path: Keys, point: Address) -> None:
        assert isinstance(point, Point | OnOff)
        self.path, self.point, self._scale = path, point, Scale(point)
        self.key = ".".join((name, *map(str, path)))
        self.on_off = isinstance(point, OnOff) or (isinstance(point, Output) and bool(point.pulse))
        self.silent = False
        self._no_answer = Fault("no answer in time", answered=not point.written)  # an input says nothing of the outputs
        #: For an input that is measured anew at each read.
        self.source: Callable[[], float | Fault] | None = None
        #: What the device holds.
        self.register: float | Fault = math.nan
        #: What an output does to the plant, in the units of its range. A contact is 1 when on, after `invert`.
        self.value = math.nan
        #: The same as the device has it, where an on/off point is a Boolean before `invert`.
        self.held = math.nan
        if point.written:
            self.write(self._scale.raw(_first_value(loop, point)))

    def raw(self, value: float | Fault) -> float | Fault:
        """What the device holds for this value. A register of whole numbers rounds it."""
        if type(value) is not float:
            if isinstance(value, Fault):
                return value
            value = float(value)  # numpy's narrow types would lose the controller's digits
        if not math.isfinite(value):
            return BROKEN if isinstance(self.point, Point) and self.point.count else value
        return value if self.on_off else self._scale.raw(value)

    def read(self) -> float | Fault:
        if self.silent:
            return self._no_answer
        return self.raw(self.source()) if self.source else self.register

    def write(self, raw: float | None) -> Fault | None:
        """None leaves it as it is."""
        if self.silent:
            return self._no_answer
        if raw is not None:
            self.register, self.value = raw, self._scale.value(bool(raw) if self.on_off else raw)
            self.held = bool(raw) if self.on_off else self.value
        return None


def wires(name: str, loop: LoopConfig) -> dict[str, Wire]:
    """By their keys."""
    made = (Wire(name, loop, path, point) for path, point in loop.points() if point.is_point)
    return {wire.key: wire for wire in made}


def first_demand(loop: LoopConfig, point: Output) -> float:
    """What balances the plant at the start."""
    for auxiliary in loop.auxiliaries.values():
        if point is auxiliary.output:
            return auxiliary.rest
    given = loop.simulation.initial.output
    return sum(point.range) / 2 if given is None else given


def _first_value(loop: LoopConfig, point: Point | OnOff) -> float:
    if isinstance(point, Output):
        return Curve(point.curve).forward(first_demand(loop, point))
    value = point.range[0] if isinstance(point, Point) else 0.0
    if pumps := loop.output.pumps:
        table = loop.output.pump_table
        count, flow = table.nearest(first_demand(loop, loop.output))
        for pump in pumps[:count]:
            value = 1.0 if point is pump.run else table.speed(count, flow) if point is pump.speed else value
    return value
