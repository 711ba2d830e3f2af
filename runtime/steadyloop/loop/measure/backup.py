"""The choice between two transmitters. Where they go on disagreeing, the first is believed."""

import math

from steadyloop.config.loop import LoopConfig
from steadyloop.loop.measure.jumps import AGREEING
from steadyloop.loop.measure.transmitter import Transmitter
from steadyloop.terms.signals import Cause, Kind, cause_at

_TOLERANCE = 0.05  # of the span, unless the file gives one
_STEADY = 0.005  # of the span, by which their difference may change beside the noise
_SETTLING = 10.0  # s for which a first transmitter that is back must be steady, at most
_LONGEST = 60.0  # s after which it is taken back, steady or not


class Backup:
    def __init__(self, first: Transmitter, second: Transmitter, loop: LoopConfig) -> None:
        self._first, self._second = first, second
        self._given = loop.pv.backup.tolerance if loop.pv.backup else None
        self._tolerance = self._given or _TOLERANCE * loop.pv.span
        self._drift = _STEADY * loop.pv.span + first.point.count + second.point.count
        self._period = loop.period
        self._patience = min(loop.default_fault_time, loop.fault_time) - 1e-6  # it ends before a trip
        self._used = first  # the one that gave the last PV
        self._good, self._bad_since = 0, math.inf  # of the first: scans in a row, and as a trip counts it
        self._disagree = False  # when they were last compared
        #: Their last readings that agreed. None if the backup has failed since, or was the one that moved away.
        self._agreed: tuple[float, float] | None = None
        # On the backup: the first's good scans in all, their difference, and the scans since that last closed in.
        self._waited, self._mark, self._steady = 0, 0.0, 0
        #: What is wrong with the pair.
        self.cause: Cause | None = None

    def choose(self, now: float, output: float | None) -> tuple[Transmitter, bool]:
        """The one to believe, and whether the last PV came from the other."""
        first, second, before = self._first, self._second, self._used
        first.judge(now, output, second.value)
        second.judge(now, output, first.value)
        if first.value is None:
            self._good, self._bad_since = 0, min(self._bad_since, now)
        else:
            self._good += 1
            self._bad_since = math.inf if self._good >= AGREEING else self._bad_since
        if second.value is None:
            self.cause, self._agreed = second.cause and second.cause._replace(kind=Kind.BACKUP), None
            if first.value is None:
                return first, False
            self._used = first
            return first, before is second
        if first.value is None:  # a backup that is in doubt does not stand in for a brief fault
            waits = self._disagree and not self._agreed and now - self._bad_since < self._patience
            if before is first and not waits:
                self._used, self._waited = second, 0
        elif before is first or self._has_settled(first.value - second.value):
            self._used = first
            self._compare(first.value, second.value)
        self.cause = self._find_cause()
        return self._used, self._used is not before

    def _compare(self, first: float, second: float) -> None:
        """The default tolerance allows for noise, and for a transmitter that is a step behind the other."""
        beyond = abs(first - second) - self._tolerance
        if beyond > 0 and not self._given:
            scatters = self._first.scatter, self._second.scatter
            behind = (2 * abs(each.step) * (each.still < 2 * each.interval and each.lively > 0) for each in scatters)
            self._disagree = beyond > sum(behind) + self._noise
        else:
            self._disagree = beyond > 0
        if beyond <= 0:
            self._agreed = first, second
        elif self._agreed and abs(second - self._agreed[1]) > abs(first - self._agreed[0]):
            self._agreed = None

    def _has_settled(self, difference: float) -> bool:
        """A transmitter may come back through its damping, or read 0 while it boots. Only a sound backup shows that."""
        apart = abs(difference) > self._tolerance + self._noise
        if not self._waited or abs(difference - self._mark) > self._drift + self._noise:
            widens = self._waited and apart and abs(difference) > abs(self._mark)
            self._mark, self._steady = difference, self._steady if widens else 0
        self._waited, self._steady = self._waited + 1, self._steady + 1
        if self._good < AGREEING:
            return False
        if not self._agreed or self._waited * self._period >= _LONGEST:
            return True
        needed = math.inf if apart else max(self._waited - self._steady, AGREEING)
        return self._steady >= min(needed, _SETTLING / self._period)

    @property
    def _noise(self) -> float:
        return max(self._first.scatter.band, self._second.scatter.band)

    def _find_cause(self) -> Cause | None:
        if self._used is self._second:
            cause = self._first.cause
            why, silent = (cause.text, cause.device) if cause else ("PV: good again", None)
            return Cause(Kind.BACKUP, "PV", f"{why}; the loop is on its backup", False, silent)
        why = f"it and its backup disagree by more than {self._tolerance:g}; check both transmitters"
        return cause_at("PV", Kind.DISAGREE, why) if self._disagree else None
