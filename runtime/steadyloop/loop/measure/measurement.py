"""The PV of a loop: a value or its cause, from one transmitter or two, and the part of its change that was no move."""

from collections.abc import Mapping
from typing import Any

from steadyloop.config.loop import LoopConfig
from steadyloop.loop.measure.gaps import Gaps
from steadyloop.loop.measure.jumps import AGREEING
from steadyloop.loop.measure.transmitter import Transmitter
from steadyloop.terms.signals import Cause, Kind, cause_at

_TOLERANCE = 0.05  # of the span, unless the file gives one


class Measurement:
    __slots__ = ("_backup", "_first", "cause", "gaps", "shift", "transmitters", "value")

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
        self.gaps = Gaps(loop.period)
        self.value: float | None = None
        self.cause: Cause | None = None
        #: As `Controller.step` takes it.
        self.shift: float | None = None

    @property
    def parts(self) -> list[Any]:
        """Whatever may have a cause."""
        return [self, self._backup] if self._backup else [self]

    def expect(self, loop: LoopConfig) -> None:
        """The model or the noise has changed."""
        for each in self.transmitters:
            each.expect(loop)

    def take(self, now: float, output: float | None) -> float | None:
        """Judge this scan's readings, and give the PV."""
        used = self._first
        if self._backup:
            used, switched = self._backup.choose(now, output)
            if switched:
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


class Backup:
    """The choice between two transmitters."""

    def __init__(self, first: Transmitter, second: Transmitter, loop: LoopConfig) -> None:
        self._first, self._second = first, second
        self._given = loop.pv.backup.tolerance if loop.pv.backup else None
        self._tolerance = self._given or _TOLERANCE * loop.pv.span
        self._used = first  # the one that gave the last PV
        self._good = 0  # scans in a row, of the first
        #: What is wrong with the pair.
        self.cause: Cause | None = None

    def choose(self, now: float, output: float | None) -> tuple[Transmitter, bool]:
        """The one to believe, and whether the last PV came from the other."""
        first, second, before = self._first, self._second, self._used
        first.judge(now, output, second.value)
        second.judge(now, output, first.value)
        self._good = 0 if first.cause else self._good + 1
        if second.value is None:
            self.cause = second.cause and second.cause._replace(kind=Kind.BACKUP)
            if first.value is None:
                return first, False
            self._used = first
        elif first.value is None or (before is second and self._good < AGREEING):
            why, silent = (first.cause.text, first.cause.device) if first.cause else ("PV: good again", None)
            self._used, self.cause = (
                second,
                Cause(Kind.BACKUP, "PV", f"{why}; the loop is on its backup", False, silent),
            )
        else:
            self._used, self.cause = first, self._disagreement(abs(first.value - second.value))
        return self._used, self._used is not before

    def _disagreement(self, apart: float) -> Cause | None:
        """The default tolerance allows for noise, and for a transmitter that is a step behind the other."""
        if apart <= self._tolerance:
            return None
        scatters = self._first.scatter, self._second.scatter
        behind = (2 * abs(each.step) * (each.still < 2 * each.interval and each.lively > 0) for each in scatters)
        if not self._given and apart <= self._tolerance + sum(behind) + max(each.band for each in scatters):
            return None
        why = f"it and its backup disagree by more than {self._tolerance:g}; check both transmitters"
        return cause_at("PV", Kind.DISAGREE, why)
