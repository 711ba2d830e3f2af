"""One timer for the time-outs of all connections.

Nearly every reply comes in time, so it seldom has to be set. With 100 devices, a timer for each request would add 7% to
the scan's CPU time.
"""

import asyncio
import math
from collections.abc import Callable
from time import monotonic


class Deadlines:
    def __init__(self) -> None:
        #: When each call is to be made. Take one out to cancel it.
        self.pending: dict[Callable[[], None], float] = {}
        self._timer: asyncio.TimerHandle | None = None
        self._fires_at = math.inf

    def set(self, call: Callable[[], None], when: float) -> None:
        self.pending[call] = when
        if when < self._fires_at:
            self._arm(when)

    def _arm(self, when: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer, self._fires_at = asyncio.get_running_loop().call_later(when - monotonic(), self._fire), when

    def _fire(self) -> None:
        # What fell due after the timer's own time waits for the event loop's next round: its reply may lie unread.
        pending, due = self.pending, self._fires_at
        try:
            for call in [call for call, when in pending.items() if when <= due]:
                del pending[call]
                call()
        finally:
            self._timer, self._fires_at = None, math.inf
            if pending:
                self._arm(max(min(pending.values()), monotonic()))
