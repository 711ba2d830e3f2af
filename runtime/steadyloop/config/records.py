"""The sections for alarms, messages and history."""

import re
from typing import Annotated

from pydantic import BeforeValidator, Field, SecretStr, field_validator

from steadyloop.config.values import NotNegative, Number, Positive, Seconds, Secret, Section, one_of
from steadyloop.terms.alarms import ALARMS, Priority

#: The alarms that every loop has without asking, and that may be a nuisance on some.
Standing = one_of(name for name, alarm in ALARMS.items() if alarm.optional)


def _names(value: object) -> object:
    names = value if isinstance(value, list | tuple) else [value]
    return [name.strip().lower().replace("-", "_") if isinstance(name, str) else name for name in names]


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
    deadband: NotNegative | None = None
    """How far the PV must come back for an alarm to clear. Default: 0.5% of its span, or five times its noise."""
    delay: Seconds = 0.0
    """How long the PV must be past a level, or `deviation`, to raise the alarm."""
    disabled: Annotated[tuple[Standing, ...], BeforeValidator(_names)] = ()  # type: ignore[valid-type]
    """Alarms that this loop never raises, such as `[saturated]`."""


class Target(Section):
    url: Secret
    """Where messages go, in [Apprise's form](notify.md): mail, ntfy, Teams, MQTT, or `json://` for a webhook."""
    priority: Priority = "high"
    """The least urgent alarm that is sent."""

    @field_validator("url")
    @classmethod
    def _has_a_scheme(cls, url: SecretStr) -> SecretStr:
        text = url.get_secret_value().strip()
        if not re.match(r"[A-Za-z0-9]{1,20}://", text):
            raise ValueError("must start with the kind of target, such as mailtos://, ntfys://, mqtt:// or json://")
        return SecretStr(text)

    def label(self, place: int) -> str:
        """For messages, which must not hold the URL."""
        return f"notify[{place}] ({self.url.get_secret_value().partition(':')[0]})"


class HistoryConfig(Section):
    max_size: Annotated[Number, Field(ge=1)] = 200.0
    """Largest size of the history, in MB."""
