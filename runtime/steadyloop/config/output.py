"""A loop's output: a point, or the equipment that stands in its place, and what its keys mean to the tuner."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import ClassVar, Literal, Self

from pydantic import Field, model_validator

from steadyloop.config.point import Input, OnOff, Point
from steadyloop.config.values import Number, Pair, Positive, PositiveSeconds, Range, Rising, Seconds, Section
from steadyloop.control.pumping import PumpTable
from steadyloop.tuning.problem import Clamp, Stage

_LEAST_PULSE = 0.01  # of the travel time


class Contact(OnOff):
    """An on/off point that is written."""

    written: ClassVar[bool] = True


class Speed(Point):
    """A drive's speed reference."""

    written: ClassVar[bool] = True


class Pump(Section):
    run: Contact
    """On while the pump is to run."""
    speed: Speed | None = None
    """Its speed. Without it, the pump is on or off."""
    fault: OnOff | None = None
    """On while the pump has tripped."""


class Staging(Section):
    speed: Range | None = None
    """The least and the full speed."""
    flow: tuple[Pair | Positive, ...]
    """The flow at those two speeds with one pump, with two, and so on. Further pumps stand by. For pumps with no
    `speed`, one number each."""
    band: Positive | None = None
    """How far the PV may swing each way when no number of pumps gives the demand. Default: 10% of its span."""
    min_on: Seconds = 0.0
    """A pump's shortest run."""
    min_off: Seconds = 0.0
    """A pump's shortest rest."""


class Motor(Section):
    raise_: Contact = Field(alias="raise")
    """On to move the output up."""
    lower: Contact
    """On to move it down."""
    travel_time: PositiveSeconds
    """From one end to the other."""
    min_pulse: Seconds | None = None
    """The shortest time for which a contact is on, or off. Default: 1% of `travel_time`."""
    position: Input | None = None
    """The valve's position, in the output's units. Without it, the position is estimated."""

    def least_move(self, period: float) -> float:
        """As a share of the travel. A contact is on for whole periods."""
        pulse = _LEAST_PULSE * self.travel_time if self.min_pulse is None else self.min_pulse
        return max(math.ceil(pulse / period - 1e-6), 1) * period / self.travel_time


class Pulse(Section):
    cycle: PositiveSeconds
    """The time from one pulse to the next."""
    min_on: Seconds = 0.0
    """The shortest time on. What this holds back is carried over to the next cycles."""
    min_off: Seconds = 0.0
    """The shortest time off."""


#: An output has one of these keys at most, and then no device.
IN_PLACE_OF_A_POINT = ("loop", "overrides", "pumps", "motor")


class Output(Point):
    """An actuator. With `loop` or `overrides`, `range` and `unit` come from the other loop, and `safe` is `hold`."""

    written: ClassVar[bool] = True

    loop: str | None = None
    """Cascade: the loop whose setpoint this loop sets, in place of a device."""
    overrides: str | None = None
    """The loop whose output this loop limits, in place of a device."""
    select: Literal["low", "high"] | None = None
    """With `overrides`: which of the two demands wins."""
    pumps: tuple[Pump, ...] = ()
    """Pumps that work together, in place of a device. The output is then their flow."""
    staging: Staging | None = None
    """What the `pumps` deliver, and when they start and stop."""
    motor: Motor | None = None
    """A valve on two on/off points, in place of a device."""
    safe: Number | Literal["hold"] = "hold"
    """`hold` or a value: written on a lasting fault and on stop. Required on a device."""
    max_rate: Positive | None = None
    """A hard clamp on the output's speed, per second."""
    limits: Rising | None = None
    """Where the controller may go. Manual, `track` and `safe` have the whole `range`."""
    curve: tuple[Pair, ...] = ()
    """Rising pairs of [demand, position], joined by straight lines. Every other key, and the output that is shown, is
    in demand."""
    min_move: Positive | None = None
    """The valve rests until the controller's demand is this far from it."""
    pulse: Pulse | None = None
    """Time proportioning on an on/off point: the low end of `range` is always off, and the high end always on."""
    invert: bool = False
    """With `pulse`: whether 0 on the device means on."""
    read_back: bool = True
    """Whether the point reads back what was written. With `false`, it is read only at the start and after a fault, so
    nobody sees when something else holds it."""
    refresh: PositiveSeconds | Literal["never"] | None = None
    """The time between writes of an unchanged value. Default: each scan."""

    @model_validator(mode="after")
    def _no_faster_than_its_motor(self) -> Self:
        if self.motor:
            vars(self).update(max_rate=min(self.max_rate or math.inf, abs(self.span) / self.motor.travel_time))
        return self

    @property
    def is_point(self) -> bool:
        return not any(getattr(self, key, None) for key in IN_PLACE_OF_A_POINT)

    @property
    def pump_table(self) -> PumpTable:
        assert self.staging
        flows = [flow if isinstance(flow, tuple) else (flow, flow) for flow in self.staging.flow]
        return PumpTable(flows, self.staging.speed if self.pumps[0].speed else None)

    @property
    def control_range(self) -> tuple[float, float]:
        return self.limits or self.range

    @property
    def no_limit(self) -> float | None:
        """With `overrides`: the value at which it limits nothing."""
        return self.control_range[self.select == "low"] if self.overrides else None

    @property
    def count_in_demand(self) -> float:
        """The most that one count of the device is worth in demand."""
        slopes = [(x1 - x0) / (y1 - y0) for (x0, y0), (x1, y1) in pairwise(self.curve) if y1 > y0]
        return 0.0 if self.pulse else self.count * max(slopes, default=1.0)

    def clamps(self) -> Iterator[Clamp]:
        """How far and how fast it can move."""
        low, high = self.control_range
        yield Clamp("output.limits" if self.limits else "output.range", "output", abs(high - low))
        if self.max_rate:
            by_motor = self.motor and self.max_rate >= abs(self.span) / self.motor.travel_time
            yield Clamp("output.motor.travel_time" if by_motor else "output.max_rate", "output_rate", self.max_rate)

    def stages(self, period: float) -> Iterator[Stage]:
        """How late and how roughly it follows the demand. A new stage tells the tuner here, and nowhere else."""
        if self.min_move:
            yield Stage("output.min_move", error=self.min_move)
        if pulse := self.pulse:
            least = max(pulse.min_on, pulse.min_off)
            yield Stage("output.pulse.cycle", delay=pulse.cycle, pulse_span=self.span, pulse_least=least)
        if motor := self.motor:
            yield Stage("output.motor.min_pulse", error=motor.least_move(period) * abs(self.span), unseen=True)
