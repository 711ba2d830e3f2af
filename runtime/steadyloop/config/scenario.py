"""The sections `simulation` and `fmu`: a plant, and what happens to it."""

from typing import Literal

from pydantic import Field, field_validator

from steadyloop.config import spelling
from steadyloop.config.process import ModelConfig
from steadyloop.config.values import FilePath, NotNegative, Number, Pair, PositiveSeconds, Seconds, Section

FaultName = Literal[
    "bad_pv", "nan", "out_of_range", "timeout", "stuck_valve", "frozen", "spike", "track", "pump", "none"
]


class Initial(Section):
    pv: Number | None = None
    """The PV at the start. Default: the setpoint, or else the middle of the range."""
    output: Number | None = None
    """The output that balances the plant at the start. Default: the middle of the range."""


class Event(Section):
    at: Seconds
    """Time from the start."""
    load: Number | None = None
    """The load's new level, as the output move that cancels it."""
    setpoint: Number | None = None
    """The new setpoint."""
    fault: FaultName | None = None
    """A fault that lasts for `duration`, or until `fault: none`. A `spike` without `duration` is one reading. `pump`
    trips a running pump. `true` is `bad_pv`, and `false` is `none`."""
    duration: PositiveSeconds | None = None
    """How long the fault lasts."""

    @field_validator("fault", mode="before")
    @classmethod
    def _on_or_off(cls, fault: object) -> object:
        on = spelling.switch(fault)
        return fault if on is None else "bad_pv" if on else "none"


class Valve(Section):
    stiction: NotNegative = 0.0
    """The valve sticks until the output is this far from it, and then jumps there."""
    backlash: NotNegative = 0.0
    """How far the output must move after a reversal before the valve follows."""
    curve: tuple[Pair, ...] = ()
    """Rising pairs of [position, flow], with the flow in the output's units. Default: the valve that `output.curve`
    makes linear."""


class Scenario(Section):
    plant: ModelConfig | None = None
    """The simulated process. Default: the loop's own model."""
    initial: Initial = Field(default_factory=Initial)
    """The steady state at the start."""
    valve: Valve = Field(default_factory=Valve)
    """What is wrong with the valve."""
    noise: NotNegative = 0.0
    """Standard deviation of the PV's noise, in its units. Unless it is given, `pv.noise` is used."""
    duration: PositiveSeconds | None = None
    """How long `simulate` runs. Default: until the loop has had time to settle after the last event."""
    events: tuple[Event, ...] = ()
    """What happens, and when. With none, `simulate` tries the steps that the loop was tuned for."""


class FmuConfig(Section):
    file: FilePath
    """An FMI 2 or 3 co-simulation unit."""
    duration: PositiveSeconds | None = None
    """How long `simulate` runs. Default: the longest `simulation.duration`."""
    points: dict[str, str]
    """For each point, such as `level.pv`, the FMU's variable. Every PV and every output needs one."""
