"""What a loop moves. A demand goes forward through its stages to the drive, and what the plant got comes back."""

from collections.abc import Sequence

from steadyloop.config.output import Output as OutputConfig
from steadyloop.loop.channel import Channel
from steadyloop.loop.drive import CONTROL, FORCE, Drive, Manner, Stage


class Output:
    __slots__ = (
        "_backwards", "_held", "_stages", "applied", "channels", "drive", "home", "label", "point", "position", "safe",
    )  # fmt: skip

    def __init__(self, label: str, point: OutputConfig, stages: Sequence[Stage], drive: Drive) -> None:
        self.label, self.point, self.drive = label, point, drive
        self._stages, self._backwards = tuple(stages), tuple(reversed(stages))
        self.channels = [each for each in drive.points if isinstance(each, Channel)]
        for channel in self.channels:
            channel.on_stop = self._stop
        self.safe = None if point.safe == "hold" else float(point.safe)
        #: What `safe: hold` means at a stop or a trip, where that is not the present value.
        self.home: float | None = None
        #: What the plant has, and what the controller is told. They differ while a valve rests. None until known.
        self.position: float | None = None
        self.applied: float | None = None
        self._held: float | None = None  # the drive's value behind them

    @property
    def shown(self) -> float | None:
        drive = self.drive
        if not drive.known or drive.elsewhere is None:
            return self.position if drive.known else None
        return self.from_drive(drive.elsewhere)

    def from_drive(self, value: float) -> float:
        for stage in self._backwards:
            value = stage.back(value, False) if stage.converts else value
        return value

    def to_drive(self, value: float) -> float:
        for stage in self._stages:
            value = stage.forward(value, FORCE) if stage.converts else value
        return value

    def begin(self, missed: int) -> None:
        """After the reads."""
        drive = self.drive
        if drive.active:
            drive.begin(missed)
        if drive.moved or drive.value != self._held:
            self._pass_back(afresh=drive.moved or self._held is None)

    def send(self, demand: float | None, manner: Manner) -> None:
        """None holds."""
        drive = self.drive
        if demand is None or not (manner is FORCE or (drive.ready and self.applied is not None)):
            drive.hold()
            return
        if manner is not CONTROL and self.applied != self.position:
            self._pass_back(afresh=True)
        for stage in self._stages:
            demand = stage.forward(demand, manner)
        drive.send(demand, manner)

    def finish(self, time: float) -> None:
        """After the writes."""
        drive = self.drive
        if drive.active:
            drive.finish(time)
        self._pass_back(afresh=False)
        drive.moved = drive.foreign = False

    def settle(self) -> None:
        self.drive.settle()
        self._pass_back(afresh=True)

    @property
    def excess(self) -> float:
        """How far the plant is from the position by the drive's own design."""
        shown = self.shown
        return 0.0 if shown is None or self.position is None or self.drive.cause else shown - self.position

    def _stop(self, hold: bool) -> bool:
        """With `hold`, only a bump test's step is taken back."""
        value = self.home if hold or self.safe is None else self.safe
        return self.drive.park(None if value is None else self.to_drive(value))

    def _pass_back(self, *, afresh: bool) -> None:
        value = self._held = position = self.drive.value
        if value is not None:
            for stage in self._backwards:
                value = stage.back(value, afresh)
                if stage.converts:
                    position = value
        self.applied, self.position = value, position
