"""Points: where a value lives on a device, and how it is scaled."""

from typing import Annotated, Any, Literal, Self

from pydantic import model_validator

from steadyloop.config.values import (
    NOT_A_KEY,
    TWO,
    NotNegative,
    Number,
    Positive,
    PositiveSeconds,
    Range,
    Seconds,
    Section,
)


class Address(Section):
    """A place on a device. The driver's own keys stand beside `device`."""

    device: str | None = None
    """The name of a device."""
    location: Annotated[Any, NOT_A_KEY] = None  # the driver's keys as its Location; None without a device


class Point(Address):
    range: Range
    """The low and the high end, in the plant's units, such as [0, 100]."""
    raw: Range | None = None
    """The device's values at the two ends of `range`. Without it, the device holds the value itself."""
    unit: str = ""
    """The unit, for display."""

    @model_validator(mode="after")
    def _low_end_first(self) -> Self:
        if self.raw and self.range[0] > self.range[1]:  # the same straight line, from its other end
            vars(self).update(range=self.range[::-1], raw=self.raw[::-1])
        return self

    @property
    def span(self) -> float:
        return self.range[1] - self.range[0]

    @property
    def count(self) -> float:
        """One raw count in the plant's units, or 0 where the device holds a float."""
        if self.location is None or not self.location.is_integer():
            return 0.0
        return abs(self.span / (self.raw[1] - self.raw[0])) if self.raw else 1.0


class OnOff(Address):
    """A coil, a discrete input, a bit of a register or a Boolean node."""

    invert: bool = False
    """Whether 0 on the device means on."""


class Input(Point):
    bad_values: tuple[Number, ...] = ()
    """Raw values by which the device reports a broken sensor, such as 32767."""
    valid: Range | None = None
    """Outside these two values the reading is bad. Default: 5% of the span past `range`. For NAMUR NE 43 on a range of
    0 to 100, give [-1.25, 103.125]."""


class Transmitter(Input):
    max_rate: Positive | None = None
    """The fastest that the process can move, per second. A reading that jumps further is a bad scan, until three in a
    row agree."""
    frozen_after: PositiveSeconds | None = None
    """A reading is bad once it has stood exactly still for this long, although the output moved enough to shift it."""


class Backup(Transmitter):
    tolerance: Positive | None = None
    """The largest difference between the two transmitters that raises no alarm."""


class Pv(Transmitter):
    filter: Seconds = 0.0
    """Time constant of a first-order filter, which the tuner allows for. With `noise`, leave it out to have the tuner
    choose."""
    filter_lags: Literal[1, 2] = 1
    """With 2, `filter` is two lags of half that time each, like a filter that the tuner chooses."""
    noise: NotNegative | None = None
    """The standard deviation of the reading. The limits then hold with that noise."""
    backup: Backup | None = None
    """A second transmitter, which is used while the first is bad."""


class RemoteSetpoint(Input):
    ratio: Number = 1.0
    """In `cascade` the setpoint is `ratio` times the point's value, plus `bias`. An operator can change it."""
    bias: Number = 0.0
    """Added to the setpoint, in the PV's units."""


class Track(Section):
    when: OnOff
    """While this on/off point is on, the output is `value`, in any mode."""
    value: Number | Literal["hold"] | Input
    """A number, `hold`, or a point to take the value from."""


class Feedforward(Input):
    gain: Number
    """Output move for each unit that the signal moves."""
    lead: Seconds = 0.0
    """Lead time."""
    lag: Seconds = 0.0
    """Lag time."""
    delay: Seconds = 0.0
    """Delay."""


class Pulse(Section):
    cycle: PositiveSeconds
    """The time from one pulse to the next."""
    min_on: Seconds = 0.0
    """The shortest time on. What this holds back is carried over to the next cycles."""
    min_off: Seconds = 0.0
    """The shortest time off."""


class Output(Point):
    """An actuator. With `loop`, `range` and `unit` default to those of that loop's setpoint, and `safe` to `hold`."""

    loop: str | None = None
    """Cascade: the loop whose setpoint this loop sets, in place of a device."""
    safe: Number | Literal["hold"] = "hold"
    """`hold` or a value: written on a lasting fault and on stop. Required on a device."""
    max_rate: Positive | None = None
    """A hard clamp on the output's speed, per second."""
    limits: Range | None = None
    """Where the controller may go. Manual, `track` and `safe` have the whole `range`."""
    curve: tuple[Annotated[tuple[Number, Number], TWO], ...] = ()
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

    @property
    def control_range(self) -> tuple[float, float]:
        return self.limits or self.range
