"""`track`: an interlock or a local switch that takes the output away from the loop."""

from steadyloop.config.point import Input
from steadyloop.config.point import Track as TrackConfig
from steadyloop.control.ip import middle
from steadyloop.loop.inputs import Sensor, Switch
from steadyloop.loop.output import Output
from steadyloop.terms.signals import Cause, Kind, cause_at

_TRACKING = cause_at("track", Kind.TRACK, "the input is on, so the output follows the track value")


class Track:
    def __init__(self, config: TrackConfig) -> None:
        self.switch = Switch("track input", config.when)
        self._fixed = config.value if isinstance(config.value, float) else None
        self._source = (
            Sensor("track value", config.value, Kind.TRACK_SIGNAL) if isinstance(config.value, Input) else None
        )
        self.inputs: list[Sensor | Switch] = [self.switch, *filter(None, [self._source])]

    @property
    def cause(self) -> Cause | None:
        return _TRACKING if self.switch.value else None

    def drive(self, output: Output) -> None:
        """While a point for the value is bad, the output holds."""
        value = self._source.value if self._source else self._fixed
        output.force(None if value is None else middle(output.low, value, output.high))
