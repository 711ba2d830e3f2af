"""The `model` section: a process as the engineer describes it."""

from typing import Annotated, Literal

from pydantic import Field

from steadyloop.config.values import Number, Positive, PositiveSeconds, Seconds, Section
from steadyloop.control.models import FirstOrder, Integrating, Model, SecondOrder


class _Process(Section):
    dead_time: Seconds = 0.0
    """Time from a move of the output to the first response."""


class IntegratingConfig(_Process):
    kind: Literal["integrating"]
    gain: Number
    """PV units per second per output unit."""

    def build(self, pv_span: float, output_span: float) -> Model:
        return Integrating(self.gain, self.dead_time)


class FirstOrderConfig(_Process):
    kind: Literal["first_order"]
    gain: Number
    """PV units per output unit."""
    time_constant: PositiveSeconds
    """The lag."""

    def build(self, pv_span: float, output_span: float) -> Model:
        return FirstOrder(self.gain, self.time_constant, self.dead_time)


class SecondOrderConfig(_Process):
    kind: Literal["second_order"]
    gain: Number
    """PV units per output unit."""
    time_constants: tuple[PositiveSeconds, PositiveSeconds]
    """The two lags."""

    def build(self, pv_span: float, output_span: float) -> Model:
        return SecondOrder(self.gain, self.time_constants, self.dead_time)


class TankConfig(_Process):
    kind: Literal["tank"]
    area: Positive
    """Cross-section in m²."""
    span: Positive
    """Metres of level across the PV's range."""
    max_flow: Positive
    """m³/h across the output's range."""
    valve: Literal["outlet", "inlet"]
    """Whether opening the valve lowers or raises the level."""

    def build(self, pv_span: float, output_span: float) -> Model:
        metres_per_second = self.max_flow / 3600 / self.area / output_span
        sign = -1 if self.valve == "outlet" else 1
        return Integrating(sign * metres_per_second * pv_span / self.span, self.dead_time)


ModelConfig = Annotated[
    IntegratingConfig | FirstOrderConfig | SecondOrderConfig | TankConfig, Field(discriminator="kind")
]
