"""The PV of a loop: a value or its cause, from one transmitter or two, and the part of its change that was no move."""

from collections.abc import Mapping
from typing import Any

from steadyloop.config.loop import LoopConfig
from steadyloop.loop.measure.backup import Backup
from steadyloop.loop.measure.gaps import Gaps
from steadyloop.loop.measure.transmitter import Transmitter
from steadyloop.terms.signals import Cause


class Measurement:
    __slots__ = ("_backup", "_first", "cause", "gaps", "shift", "switched", "transmitters", "value")

    def __init__(self, loop: LoopConfig, memory: Mapping[str, Any]) -> None:
        frozen = memory.get("frozen", {})
        points = {"PV": loop.pv, "backup PV": loop.pv.backup}
        self.transmitters = [
            Transmitter(name, point, loop, frozen.get(name)) for name, point in points.items() if point
        ]
        for each in self.transmitters:  # one may freeze while the program is stopped
            each.scatter.lively, each.scatter.interval = memory.get("noisy", {}).get(each.label, (0.0, 1.0))
        self._first = self.transmitters[0]
        self._backup = Backup(self._first, self.transmitters[1], loop) if loop.pv.backup else None
        self.gaps = Gaps(loop.period, loop.pv.range)
        self.value: float | None = None
        self.cause: Cause | None = None
        #: As `Controller.step` takes it.
        self.shift: float | None = None
        #: Whether this scan's PV is from another transmitter than the last.
        self.switched = False

    @property
    def parts(self) -> list[Any]:
        """Whatever may have a cause."""
        return [self, self._backup] if self._backup else [self]

    def take_over(self, previous: "Measurement") -> None:
        for new, old in zip(self.transmitters, previous.transmitters, strict=False):
            new.take_over(old)

    def expect(self, loop: LoopConfig) -> None:
        """The model or the noise has changed."""
        for each in self.transmitters:
            each.expect(loop)

    def take(self, now: float, output: float | None) -> float | None:
        """Judge this scan's readings, and give the PV."""
        used = self._first
        if self._backup:
            used, self.switched = self._backup.choose(now, output)
            if self.switched:
                self.gaps.interrupt()
        else:
            used.judge(now, output, None)
        self.value, self.cause = used.value, used.cause
        if self.value is None:
            self.gaps.unseen += 1
        else:
            self.shift = self.gaps.take(self.value)
        return self.value

    def unheeded(self) -> None:
        """Somebody else had the output in this scan."""
        self.gaps.unheeded(self._first.scatter.band)

    def memory(self, *, stopped: bool) -> dict[str, Any]:
        frozen = {each.label: each.frozen_at for each in self.transmitters if each.frozen_at is not None}
        noisy = {
            each.label: [each.scatter.lively, each.scatter.interval]
            for each in self.transmitters
            if each.scatter.lively
        }
        return ({"frozen": frozen} if frozen else {}) | ({"noisy": noisy} if noisy and stopped else {})
