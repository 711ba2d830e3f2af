"""Process models. Times are in seconds; a gain is in PV units per output unit."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar


def require_number(name: str, value: object, *, sign: str = "any") -> float:
    """`value` as a float. Raises a ValueError that names `name` unless it is finite and of the given sign."""
    try:
        number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    except OverflowError:
        value = number = math.inf
    if not math.isfinite(number):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    if not {"any": True, "non-zero": number != 0, "positive": number > 0, "zero or positive": number >= 0}[sign]:
        raise ValueError(f"{name} must be {sign}, not {number:g}")
    return number


def keep_floats(frozen: object) -> None:
    """Make a checked dataclass's numbers plain floats: numpy's narrow types would wrap round or lose digits."""
    for name, value in vars(frozen).items():
        if type(value) is not float and isinstance(value, Real):
            object.__setattr__(frozen, name, float(value))


@dataclass(frozen=True)
class Integrating:
    """`gain·e^(−dead_time·s)/s`, such as a tank's level. `gain` is in PV units per second per output unit."""

    kind: ClassVar[str] = "integrating"
    gain: float
    dead_time: float = 0.0

    def __post_init__(self) -> None:
        require_number("gain", self.gain, sign="non-zero")
        require_number("dead_time", self.dead_time, sign="zero or positive")
        keep_floats(self)


@dataclass(frozen=True)
class FirstOrder:
    """`gain·e^(−dead_time·s)/(time_constant·s + 1)`."""

    kind: ClassVar[str] = "first_order"
    gain: float
    time_constant: float
    dead_time: float = 0.0

    def __post_init__(self) -> None:
        require_number("gain", self.gain, sign="non-zero")
        require_number("time_constant", self.time_constant, sign="positive")
        require_number("dead_time", self.dead_time, sign="zero or positive")
        keep_floats(self)


@dataclass(frozen=True)
class SecondOrder:
    """`gain·e^(−dead_time·s)` over two first-order lags, which may be equal and in either order."""

    kind: ClassVar[str] = "second_order"
    gain: float
    time_constants: tuple[float, float]
    dead_time: float = 0.0

    def __post_init__(self) -> None:
        require_number("gain", self.gain, sign="non-zero")
        try:
            first, second = self.time_constants
        except (TypeError, ValueError):
            raise ValueError(f"time_constants must be two numbers, not {self.time_constants!r}") from None
        lags = tuple(require_number("time_constants", lag, sign="positive") for lag in (first, second))
        object.__setattr__(self, "time_constants", lags)
        require_number("dead_time", self.dead_time, sign="zero or positive")
        keep_floats(self)


Model = Integrating | FirstOrder | SecondOrder
