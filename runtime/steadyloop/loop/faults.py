"""How long a loop's fault has lasted, and what the log says of it."""

import logging

from steadyloop.terms.signals import OK

log = logging.getLogger(__name__)

_GOOD_SCANS = 3  # in a row, to end a fault that has interrupted control
_MOST_LINES = 10  # with less than _QUIET between them
_QUIET = 10.0  # s
_MOVES_APART = 60.0  # s between two lines about an output that something else moved


class FaultClock:
    """A good reading now and then is not control, so it does not put off `safe`."""

    def __init__(self, limit: float) -> None:
        self._limit = limit - 1e-9
        self._interrupted = False
        self._good = 0
        #: When the fault began; None while there is none.
        self.since: float | None = None
        #: Whether the log has been told that this fault lasts.
        self.told = False

    def bad(self, now: float, *, interrupted: bool) -> bool:
        """True if the fault counts as lasting."""
        if self.since is None:
            self.since = now
        self._good = 0
        self._interrupted |= interrupted
        return now - self.since >= self._limit

    def good(self) -> None:
        self._good += 1
        if self._good >= _GOOD_SCANS or not self._interrupted:
            self.since, self._interrupted, self.told = None, False, False


class StatusLog:
    """One line for each change of a loop's status, until it flaps."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._lines = 0
        self._changed = self._moved = float("-inf")
        self.status = OK
        #: While True, `note` must be called in every scan.
        self.muted = False

    def note(self, status: str, now: float) -> None:
        changed = status != self.status
        if now - self._changed >= _QUIET:
            changed, self._lines, self.muted = changed or self.muted, 0, False
        if not changed:
            return
        self.status, self._changed = status, now
        self._lines += 1
        if self._lines <= _MOST_LINES:
            log.log(logging.INFO if status == OK else logging.WARNING, "%s: %s", self._name, status)
        elif not self.muted:
            self.muted = True
            log.warning("%s: the status keeps changing, and is logged again once it is steady", self._name)

    def moved(self, output: float | None, now: float) -> None:
        if output is not None and now - self._moved >= _MOVES_APART:
            self._moved = now
            log.warning("%s: something else moved the output to %g; going on from there", self._name, output)
