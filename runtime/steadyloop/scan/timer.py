"""Waiting for absolute deadlines of the monotonic clock.

The event loop's own timer rounds up to a millisecond, so on Linux a timerfd wakes it instead.
"""

import asyncio
import ctypes
import heapq
import os
import sys
import time
from collections.abc import Callable

STALL = 1.0  # s without a look at the clock, which means that the process was suspended

_EARLY = 300e-6  # s, in which the kernel and the event loop nearly always wake a sleeper
_MOST_SPINNING = 0.03  # of a core

_ABSOLUTE = 1  # TFD_TIMER_ABSTIME


class _TimerFd:
    """`os.timerfd_create` needs Python 3.13."""

    def __init__(self) -> None:
        libc = ctypes.PyDLL(None, use_errno=True)  # these calls never wait, so they keep the GIL
        self._settime = libc.timerfd_settime
        self._spec = (ctypes.c_long * 4)()  # struct itimerspec: interval, then value
        self.fd: int = libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC)
        if self.fd < 0:
            raise OSError(ctypes.get_errno(), "timerfd_create failed")

    def set(self, deadline: float) -> None:
        """Become readable at `deadline`, and not before; never if it is 0."""
        self._spec[2], self._spec[3] = divmod(int(deadline * 1e9), 1_000_000_000)
        self._settime(self.fd, _ABSOLUTE, self._spec, None)


class Timer:
    """One timer for every sleeper."""

    def __init__(self) -> None:
        self._early = _EARLY
        self._loop = asyncio.get_running_loop()
        self._times: list[tuple[float, float]] = []  # a heap of the times to wake at, each with the time to spin to
        self._calls: dict[tuple[float, float], list[Callable[[], object]]] = {}
        self.closed = False
        self._handle: asyncio.TimerHandle | None = None
        self._fd = _TimerFd() if sys.platform == "linux" else None
        if self._fd:
            self._loop.add_reader(self._fd.fd, self._wake)
        self._looked = time.monotonic()
        self._stalls = 0

    def expect(self, rate: float) -> None:
        """`rate` is how many deadlines a second are to be kept `exactly`."""
        self._early = min(_EARLY, _MOST_SPINNING / rate)

    def at(self, deadline: float, call: Callable[[], object], *, exactly: bool = False) -> None:
        """Make the call at `deadline`, or as soon as the timer is closed. It must not raise.

        With `exactly`, wake a little early and spin, so that the time of waking is not lateness.
        """
        when = (deadline - self._early, deadline) if exactly else (deadline, 0.0)
        if self.closed:
            self._loop.call_soon(call)
        elif calls := self._calls.get(when):
            calls.append(call)
        else:
            self._calls[when] = [call]
            heapq.heappush(self._times, when)
            if self._times[0] is when:
                self._arm()

    def until(self, deadline: float) -> asyncio.Future[bool]:
        """Gives True at `deadline`, or False as soon as the timer is closed."""
        future: asyncio.Future[bool] = self._loop.create_future()
        self.at(deadline, lambda: None if future.done() else future.set_result(not self.closed))
        return future

    def stalls(self) -> int:
        """How often the process has stood still. Someone must call this more often than once in STALL."""
        now = time.monotonic()
        self._stalls += now - self._looked > STALL
        self._looked = now
        return self._stalls

    def close(self) -> None:
        if self.closed:
            return
        self.closed = True
        if self._fd:
            self._loop.remove_reader(self._fd.fd)
            os.close(self._fd.fd)
        if self._handle:
            self._handle.cancel()
        for calls in self._calls.values():
            for call in calls:
                self._loop.call_soon(call)
        self._times, self._calls = [], {}

    def _wake(self) -> None:
        due = max(time.monotonic(), self._times[0][0]) if self._times else 0.0
        while self._times and self._times[0][0] <= due:
            when = heapq.heappop(self._times)
            calls = self._calls.pop(when)
            while time.monotonic() < when[1]:
                pass
            for call in calls:
                call()
        if not self.closed:
            self._arm()

    def _arm(self) -> None:
        deadline = self._times[0][0] if self._times else 0.0
        if self._fd:
            self._fd.set(deadline)
            return
        if self._handle:
            self._handle.cancel()
        self._handle = self._loop.call_at(deadline, self._wake) if deadline else None
