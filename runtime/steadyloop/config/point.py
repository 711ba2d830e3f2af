"""Points: where a value lives on a device, and how it is scaled."""

from typing import Annotated, Any, Literal, Self

from pydantic import model_validator

from steadyloop.config.values import NOT_A_KEY, Number, Positive, Range, Seconds, Section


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


class Input(Point):
    bad_values: tuple[Number, ...] = ()
    """Raw values by which the device reports a broken sensor, such as 32767."""


class Pv(Input):
    filter: Seconds = 0.0
    """Time constant of a first-order filter, which the tuner allows for."""


class Feedforward(Input):
    gain: Number
    """Output move for each unit that the signal moves."""
    lead: Seconds = 0.0
    """Lead time."""
    lag: Seconds = 0.0
    """Lag time."""
    delay: Seconds = 0.0
    """Delay."""


class Output(Point):
    """An actuator. With `loop`, `range` and `unit` default to those of that loop's setpoint, and `safe` to `hold`."""

    loop: str | None = None
    """Cascade: the loop whose setpoint this loop sets, in place of a device."""
    safe: Number | Literal["hold"] = "hold"
    """`hold` or a value: written on a lasting fault and on stop. Required on a device."""
    max_rate: Positive | None = None
    """A hard clamp on the output's speed, per second."""
