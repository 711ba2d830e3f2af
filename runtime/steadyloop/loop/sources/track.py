"""`track`: an interlock or a local switch that takes the output away from the loop."""

from steadyloop.config.point import Input
from steadyloop.config.point import Track as TrackConfig
from steadyloop.control.arithmetic import middle
from steadyloop.loop.measure.inputs import Sensor, Switch
from steadyloop.terms.signals import Cause, Kind, cause_at

_ON = cause_at("track", Kind.TRACK, "the interlock is on, so the output follows the track value")


class Track:
    def __init__(self, config: TrackConfig) -> None:
        self._switch = Switch("track input", config.when, Kind.TRACK_SIGNAL, Kind.TRACK_UNKNOWN)
        self._fixed = config.value if isinstance(config.value, float) else None
        self._source = (
            Sensor("track value", config.value, Kind.TRACK_SIGNAL) if isinstance(config.value, Input) else None
        )
        self.inputs: list[Sensor | Switch] = [self._switch, *filter(None, [self._source])]

    @property
    def cause(self) -> Cause | None:
        return _ON if self._switch.value else None

    def demand(self, low: float, high: float) -> float | None:
        """While a point for the value is bad, the output holds."""
        value = self._source.value if self._source else self._fixed
        return None if value is None else middle(low, value, high)
