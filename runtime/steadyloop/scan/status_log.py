"""What the log says of a loop: a line for each change of its status, until that flaps."""

import logging

from steadyloop.loop.loop import Loop
from steadyloop.terms.alarms import ALARM_OF
from steadyloop.terms.signals import OK, Kind, by_kind

log = logging.getLogger(__name__)

_MOST_LINES = 10  # with less than _QUIET between them
_QUIET = 10.0  # s
_MOVES_APART = 60.0  # s between two lines about an output that something else moved


class StatusLog:
    def __init__(self) -> None:
        self._lines = 0
        self._changed = self._moved = self._tripped = float("-inf")
        self._status = OK
        self._muted = False
        #: While True, `note` must be called in every scan, and not only in those with a cause.
        self.busy = False

    def note(self, loop: Loop, now: float) -> None:
        kinds = by_kind(loop.causes)
        if Kind.MOVED in kinds and loop.output.drive.ready and now - self._moved >= _MOVES_APART:
            self._moved = now
            log.warning("%s: something else moved the output to %g; going on from there", loop.name, loop.output.shown)
        self._note_status(loop, now)
        if Kind.TRIP in kinds:
            if now - self._tripped >= max(_QUIET, 4 * loop.config.period):
                manual = "; the loop is now in manual" if loop.mode == "manual" else ""
                log.warning("%s: %s%s", loop.name, kinds[Kind.TRIP].text, manual)
            self._tripped = now
        self.busy = self._muted or self._status != OK

    def _note_status(self, loop: Loop, now: float) -> None:
        changed = loop.status != self._status
        if now - self._changed >= _QUIET:
            changed, self._lines, self._muted = changed or self._muted, 0, False
        if not changed:
            return
        self._status, self._changed = loop.status, now
        self._lines += 1
        if self._lines <= _MOST_LINES:
            kind = loop.causes[0].kind if loop.causes else None
            error = loop.regulator.error if kind is Kind.CONTROLLER else None
            level = logging.ERROR if error else logging.WARNING if kind in ALARM_OF else logging.INFO
            log.log(level, "%s: %s", loop.name, loop.status, exc_info=error)
        elif not self._muted:
            self._muted = True
            log.warning("%s: the status keeps changing, and is logged again once it is steady", loop.name)
