"""The choice between two transmitters. The loop keeps to the one that it has, unless the other is to be believed."""

import math

from steadyloop.config.loop import LoopConfig
from steadyloop.loop.measure.jumps import AGREEING
from steadyloop.loop.measure.transmitter import Transmitter
from steadyloop.terms.signals import Cause, Kind, cause_at

_TOLERANCE = 0.05  # of the span, unless the file gives one
_STEADY = 0.005  # of the span, by which the two may drift apart beside their noise
_SETTLING = 10.0  # s in which a damped transmitter dies, or comes back


class Backup:
    def __init__(self, first: Transmitter, second: Transmitter, loop: LoopConfig) -> None:
        self._first, self._second = first, second
        self._given = loop.pv.backup.tolerance if loop.pv.backup else None
        self._tolerance = self._given or _TOLERANCE * loop.pv.span
        self._drift = _STEADY * loop.pv.span + first.point.count + second.point.count
        self._settling, self._patience = _SETTLING / loop.period, loop.fault_time / loop.period
        self._used = first  # the one that gave the last PV
        self._suspect: Transmitter | None = None  # the one that was not in use when they had long disagreed
        # Scans in a row: with the one in use bad, with both good, with their difference at the mark, and disagreeing.
        self._bad = self._good = self._steady = self._apart = 0
        self._mark = math.nan
        #: What is wrong with the pair.
        self.cause: Cause | None = None

    def choose(self, now: float, output: float | None) -> tuple[Transmitter, bool]:
        """The one to believe, and whether the last PV came from the other."""
        first, second, before = self._first, self._second, self._used
        first.judge(now, output, second.value)
        second.judge(now, output, first.value)
        other = second if before is first else first
        self._bad = self._bad + 1 if before.value is None else 0
        if first.value is not None and second.value is not None:
            changes = self._compare(first.value - second.value, other)
        else:
            self._good = 0
            # A suspect stands in only for a fault that would trip the loop.
            changes = other.value is not None and (other is not self._suspect or self._bad > self._patience)
        self._used = other if changes else before
        self.cause = self._find_cause()
        return first if self._used.value is None and other.value is None else self._used, changes

    def _compare(self, difference: float, other: Transmitter) -> bool:
        """Whether to change to the `other`. The first is taken back once its difference has stopped changing."""
        noise = max(self._first.scatter.band, self._second.scatter.band)
        if not self._good or abs(difference - self._mark) > self._drift + noise:
            self._mark, self._steady = difference, 0
        self._good, self._steady = self._good + 1, self._steady + 1
        self._apart = self._apart + 1 if self._disagree(abs(difference), noise) else 0
        self._suspect = self._suspect or other if self._apart > self._settling else None
        if self._suspect is self._used:
            return self._good >= AGREEING
        settled = self._steady >= max(AGREEING, min(self._good - self._steady, self._settling))
        return other is self._first and settled and abs(difference) <= self._tolerance + noise

    def _disagree(self, apart: float, noise: float) -> bool:
        """The default tolerance allows for noise, and for a transmitter that is a step behind the other."""
        if self._given or apart <= self._tolerance:
            return apart > self._tolerance
        scatters = self._first.scatter, self._second.scatter
        behind = (2 * abs(each.step) * (each.still < 2 * each.interval and each.lively > 0) for each in scatters)
        return apart > self._tolerance + sum(behind) + noise

    def _find_cause(self) -> Cause | None:
        first, second = self._first, self._second
        if second.value is None:
            return second.cause and second.cause._replace(kind=Kind.BACKUP)
        if self._used is second and (first.cause or not self._apart):
            why, silent = (first.cause.text, first.cause.device) if first.cause else ("PV: good again", None)
            return Cause(Kind.BACKUP, "PV", f"{why}; the loop is on its backup", False, silent)
        where = "the loop stays on its backup. Check" if self._used is second else "check"
        why = f"it and its backup disagree by more than {self._tolerance:g}; {where} both transmitters"
        return cause_at("PV", Kind.DISAGREE, why) if self._apart else None
