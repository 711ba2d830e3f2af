"""Simulated transmitters with their noise and faults, and actuators with their wear."""

import math
import random
from collections.abc import Mapping

from steadyloop.config.output import Output
from steadyloop.config.point import Transmitter as TransmitterConfig
from steadyloop.config.scenario import Valve as ValveConfig
from steadyloop.control.arithmetic import middle
from steadyloop.control.curves import Curve
from steadyloop.loop.scale import Scale
from steadyloop.simulation.wire import BROKEN, Wire
from steadyloop.terms.driver import Fault

_FAR_OUT = 0.15  # of the span, past the end of the range
_SPIKE = 0.4  # of the span, towards the middle of the range


class Transmitter:
    def __init__(self, point: TransmitterConfig, noise: float, seed: str) -> None:
        self._point, self._scale = point, Scale(point)
        self._curve = None if point.curve == "linear" else point.conversion
        self._noise, self._random = noise, random.Random(seed)
        self._last: float | None = None

    def read(self, pv: float, fault: str = "none") -> float | Fault:
        """The reading for this true PV, before the point's curve."""
        pv = pv + self._random.gauss(0, self._noise) if self._noise else pv
        pv = self._curve.back(pv) if self._curve else pv
        if fault in ("none", "stuck_valve", "track", "pump", "frozen"):
            if fault != "frozen" or self._last is None:
                self._last = pv
            return self._last
        low, high = self._point.reading_range
        span = high - low
        if fault == "spike":
            return pv + math.copysign(_SPIKE * span, (low + high) / 2 - pv)
        if fault == "nan":
            return math.nan
        if fault == "out_of_range":
            for value in (high + _FAR_OUT * span, low - _FAR_OUT * span):
                if abs(self._scale.value(self._scale.raw(value)) - value) < 0.05 * span:
                    return value
        return BROKEN  # also where the register cannot hold the faulty value


class Valve:
    """It may be worn."""

    def __init__(self, config: ValveConfig, position: float) -> None:
        self._stiction, self._slack = config.stiction, config.backlash / 2
        self._actuator = self._stem = position

    def position(self, position: float) -> float:
        """Where the stem really goes."""
        if abs(position - self._actuator) > self._stiction:
            self._actuator = position
        self._stem = middle(self._actuator - self._slack, self._stem, self._actuator + self._slack)
        return self._stem


class Actuator:
    """From what an output's points hold to the flow that it gives, in the output's units."""

    def __init__(self, key: str, point: Output, valve: ValveConfig, demand: float, wires: Mapping[str, Wire]) -> None:
        """`key` is the output's, and `demand` is what balances the plant at the start."""
        self._key, self._point, self._wires, self._time = key, point, wires, 0.0
        exact = point.pulse or not point.is_point
        self.position = Curve(point.curve).forward(demand) if exact else wires[key].value
        self._valve = Valve(valve, self.position) if valve.stiction or valve.backlash else None
        self._curve = Curve(valve.curve).forward if valve.curve else Curve(point.curve).back if point.curve else None
        self._table = point.pump_table if point.pumps else None
        self._pumps = pump_wires(key, point, wires)
        #: The flow that balances the plant.
        self.rest = self._curve(self.position) if self._curve else self.position

    def flow(self, time: float, stuck: bool = False, tripped: int | None = None) -> float:
        """Call it before and after each write."""
        passed, self._time, point = time - self._time, time, self._point
        if stuck:
            pass
        elif self._table:
            running = [speed for index, run, speed in self._pumps if run.value and index != tripped]
            speeds = [speed.value if speed else 1.0 for speed in running]
            self.position = self._table.flow(len(speeds), sum(speeds) / len(speeds)) if speeds else 0.0
        elif motor := point.motor:
            up, down = (self._wires[f"{self._key}.motor.{name}"].value for name in ("raise", "lower"))
            moved = self.position + (up - down) * passed * point.span / motor.travel_time
            self.position = middle(point.range[0], moved, point.range[1])
        else:
            self.position = self._wires[self._key].value
        stem = self._valve.position(self.position) if self._valve else self.position
        return self._curve(stem) if self._curve else stem


def pump_wires(key: str, point: Output, wires: Mapping[str, Wire]) -> list[tuple[int, Wire, Wire | None]]:
    """Each pump's number, its contact, and its speed if it has one."""
    pumps = range(len(point.pumps))
    return [(n, wires[f"{key}.pumps.{n}.run"], wires.get(f"{key}.pumps.{n}.speed")) for n in pumps]
