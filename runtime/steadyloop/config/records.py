"""The sections for alarms and history."""

from typing import Annotated

from pydantic import Field

from steadyloop.config.values import Number, Positive, Seconds, Section


class AlarmsConfig(Section):
    high_high: Number | None = None
    """The PV's second high level."""
    high: Number | None = None
    """The PV's first high level."""
    low: Number | None = None
    """The PV's first low level."""
    low_low: Number | None = None
    """The PV's second low level."""
    deviation: Positive | None = None
    """Largest distance between PV and setpoint."""
    deadband: Annotated[Number, Field(ge=0)] | None = None
    """How far the PV must come back for an alarm to clear. Default: 0.5% of its span."""
    delay: Seconds = 0.0
    """How long a condition must last to raise its alarm."""


class HistoryConfig(Section):
    max_size: Positive = 200.0
    """Largest size of the history, in MB."""
