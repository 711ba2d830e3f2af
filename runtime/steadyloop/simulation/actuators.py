"""Simulated equipment: from what an output's points hold to the flow that it gives, in the output's units."""

from collections.abc import Mapping

from steadyloop.config.output import Output
from steadyloop.config.scenario import Valve as ValveConfig
from steadyloop.control.arithmetic import middle
from steadyloop.control.curves import Curve
from steadyloop.loop.scale import Scale


class Valve:
    """It may be worn."""

    def __init__(self, config: ValveConfig, output: Output, position: float) -> None:
        self._stiction, self._slack = config.stiction, config.backlash / 2
        self._flow = Curve(config.curve).forward if config.curve else Curve(output.curve).back
        self._actuator = self._stem = position

    def flow(self, position: float) -> float:
        return self._flow(self.position(position))

    def position(self, position: float) -> float:
        """Where the stem really goes."""
        if abs(position - self._actuator) > self._stiction:
            self._actuator = position
        self._stem = min(max(self._stem, self._actuator - self._slack), self._actuator + self._slack)
        return self._stem


class Actuator:
    def __init__(self, key: str, point: Output, valve: ValveConfig, demand: float, held: Mapping[str, float]) -> None:
        """`key` is the output's, `demand` what balances the plant at the start, and `held` what its points hold."""
        self._key, self._point, self._held, self._time = key, point, held, 0.0
        exact = point.pulse or not point.is_point
        self.position = Curve(point.curve).forward(demand) if exact else held[key]
        self._valve = Valve(valve, point, self.position)
        #: The flow that balances the plant.
        self.rest = self._valve.flow(self.position)

    def flow(self, time: float, *, stuck: bool = False, tripped: int | None = None) -> float:
        """Call it before and after each write."""
        passed, self._time, point, key = time - self._time, time, self._point, self._key
        if stuck:
            pass
        elif point.pumps:
            running = [index for index in running_pumps(key, point, self._held) if index != tripped]
            speeds = [self._held.get(f"{key}.pumps.{index}.speed", 1.0) for index in running]
            self.position = point.pump_table.flow(len(running), sum(speeds) / len(speeds)) if speeds else 0.0
        elif motor := point.motor:
            contacts = {"raise": motor.raise_, "lower": motor.lower}
            up, down = (self._held[f"{key}.motor.{name}"] != each.invert for name, each in contacts.items())
            moved = self.position + (up - down) * passed * point.span / motor.travel_time
            self.position = middle(point.range[0], moved, point.range[1])
        else:
            self.position = Scale(point).value(self._held[key]) if point.pulse else self._held[key]
        return self._valve.flow(self.position)


def running_pumps(key: str, point: Output, held: Mapping[str, float]) -> list[int]:
    return [index for index, pump in enumerate(point.pumps) if held[f"{key}.pumps.{index}.run"] != pump.run.invert]
