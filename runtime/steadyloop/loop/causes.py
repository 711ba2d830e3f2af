"""How long each of a loop's causes has lasted. Each has a timer of its own, which serves its trip and its alarm."""

from collections.abc import Iterable
from dataclasses import dataclass

from steadyloop.terms.alarms import ALARM_OF
from steadyloop.terms.signals import Cause, Kind, remembered

_GOOD_SCANS = 3  # in a row, after which a fault no longer counts towards a trip
_GOOD_TIME = 1.0  # s, and as many scans, after which it no longer counts towards its alarm
_RANKS = {kind: rank for rank, kind in enumerate(Kind)}


@dataclass(slots=True)
class _Timer:
    #: The time for which it has been bad, less the good times between. A trip needs this to reach `fault_after`.
    net: float = 0.0
    #: All of its bad time. So a link that drops every other scan raises the alarm, and control goes on.
    total: float = 0.0
    good_scans: int = 0
    good_time: float = 0.0


class CauseTimers:
    __slots__ = ("_limit", "_then", "running")

    def __init__(self, fault_after: float) -> None:
        self._limit = fault_after - 1e-9
        self._then = 0.0
        #: While there are any, `tick` must be called in every scan.
        self.running: dict[tuple[str, str], _Timer] = {}

    def trips(self, cause: Cause, now: float) -> bool:
        """Whether a cause that is there now has lasted for `fault_after`."""
        timer = self.running.get(_key(cause)) or _Timer(good_scans=1)
        return timer.net + (0.0 if timer.good_scans else now - self._then) >= self._limit

    def take_over(self, previous: "CauseTimers") -> None:
        self.running, self._then = previous.running, previous._then

    def give_time(self) -> None:
        """No fault from before now may trip the loop. Its alarm stays."""
        for timer in self.running.values():
            timer.net = 0.0

    def tick(self, causes: Iterable[Cause], now: float) -> tuple[Cause, ...]:
        """Count a scan with these causes. Returns them in their order, with those that last marked so."""
        passed, self._then = now - self._then, now
        absent, timed = dict(self.running), []
        for cause in causes:
            if cause.kind in ALARM_OF and not cause.lasting:
                if timer := absent.pop(_key(cause), None):
                    timer.net += 0.0 if timer.good_scans else passed
                    timer.total, timer.good_scans, timer.good_time = timer.total + passed, 0, 0.0
                else:
                    timer = self.running.setdefault(_key(cause), _Timer())
                cause = _lasting(cause) if timer.total >= self._limit else cause
            timed.append(cause)
        for key, timer in absent.items():
            timer.good_scans, timer.good_time = timer.good_scans + 1, timer.good_time + passed
            timer.net = max(timer.net - passed, 0.0) if timer.good_scans < _GOOD_SCANS else 0.0
            if timer.good_scans >= _GOOD_SCANS and timer.good_time >= _GOOD_TIME:
                del self.running[key]
        return _in_order(*timed)


@remembered
def _lasting(cause: Cause) -> Cause:
    return cause._replace(lasting=True)


@remembered
def _in_order(*causes: Cause) -> tuple[Cause, ...]:
    """Loops with the same causes share one tuple, which goes to the service only once in a batch."""
    return tuple(sorted(causes, key=lambda cause: _RANKS[cause.kind]))


def _key(cause: Cause) -> tuple[str, str]:
    """An output that fails in several ways by turns has one fault."""
    return ALARM_OF.get(cause.kind, ""), cause.point
