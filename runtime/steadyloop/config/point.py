"""Points: where a value lives on a device, and how it is scaled."""

from typing import Any, Literal

from steadyloop.config.values import Number, Positive, Range, Seconds, Section


class Address(Section):
    """A place on a device. The driver's own keys stand beside `device`."""

    device: str | None = None
    """The name of a device."""
    location: Any = None  # the driver's keys as its Location, gathered on loading; None without a device


class Point(Address):
    range: Range
    """The low and the high end, in the plant's units."""
    raw: Range | None = None
    """The device's values at the two ends of `range`. Without it, the device holds the value itself."""
    unit: str = ""
    """The unit, for display."""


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
    """For a cascade, loading sets `range` and `unit` from the inner loop, and `safe` to `hold` unless it is given."""

    loop: str | None = None
    """Cascade: the loop whose setpoint this loop sets, in place of a device."""
    safe: Number | Literal["hold"] = "hold"
    """`hold` or a value: written on a lasting fault and on stop. Required on a device."""
    max_rate: Positive | None = None
    """A hard clamp on the output's speed, per second."""
