"""How the kernel schedules the scan's thread. Real-time priority is given up while the scan is overloaded."""

import ctypes
import logging
import os
import struct
import sys
import time

from steadyloop.config.schema import Realtime

log = logging.getLogger(__name__)

_WINDOW = 0.5  # s
# Shares of one core.
_OVERLOADED = 0.85
_RECOVERED = 0.6
_CALM = 30.0  # s. Without its priority, an overloaded scan may get less than _RECOVERED of a busy core
_LOCK_PAGES_AS_USED = 1 | 2 | 4  # MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT
_SHORTEST_SLICE = 100_000  # ns
_SCHED_ATTR = struct.Struct("IIQiIQQQ")  # size, policy, flags, nice, priority, runtime, deadline, period
_SCHED_SETATTR = {"x86_64-linux-gnu": 314, "aarch64-linux-gnu": 274, "arm-linux-gnueabihf": 380}  # system calls


class Scheduling:
    def __init__(self, config: Realtime | None) -> None:
        self._priority: int | None = None
        self._overloaded = False
        self._busy_at = 0.0
        self._last = (time.monotonic(), time.thread_time())
        _ask_for_short_slices()
        if config is not None and (refused := self._apply(config)):
            log.warning("realtime: running without %s", "; ".join(refused))

    def _apply(self, config: Realtime) -> list[str]:
        if sys.platform != "linux":
            return ["it, as it needs Linux"]
        refused = []
        if config.cpu is not None:
            try:
                os.sched_setaffinity(0, {config.cpu})
            except (OSError, OverflowError):
                refused.append(f"cpu {config.cpu}, which this process may not use")
        if config.priority is not None:
            if _set_priority(config.priority):
                self._priority = config.priority
            else:
                refused.append(f"priority {config.priority}, which needs LimitRTPRIO or CAP_SYS_NICE")
        if not _lock_memory():
            refused.append("locked memory, which needs LimitMEMLOCK=infinity")
        return refused

    def check_load(self) -> None:
        """Call a few times a second. A busy thread at real-time priority would starve the rest of the computer."""
        now, used = time.monotonic(), time.thread_time()
        if now - self._last[0] < _WINDOW:
            return
        load = (used - self._last[1]) / (now - self._last[0])
        self._last = (now, used)
        if load >= _RECOVERED:
            self._busy_at = now
        if load > _OVERLOADED and not self._overloaded:
            self._overloaded = True
            giving_up = " It gives up real-time priority meanwhile." if self._priority else ""
            log.warning("the scan is overloaded (%.0f%% of a core): use longer periods.%s", 100 * load, giving_up)
            if self._priority:
                _set_priority(None)
        elif self._overloaded and now - self._busy_at >= _CALM:
            self._overloaded = False
            log.info("the scan is no longer overloaded")
            if self._priority:
                _set_priority(self._priority)


def _set_priority(priority: int | None) -> bool:
    if sys.platform != "linux":
        return False
    policy = (os.SCHED_FIFO if priority else os.SCHED_OTHER) | os.SCHED_RESET_ON_FORK
    try:
        os.sched_setscheduler(0, policy, os.sched_param(priority or 0))
    except OSError:
        return False
    return True


def _ask_for_short_slices() -> None:
    """From Linux 6.12, a thread with short time slices runs sooner after it wakes. It needs no right."""
    call = _SCHED_SETATTR.get(getattr(sys.implementation, "_multiarch", ""))
    if sys.platform == "linux" and call and os.sched_getscheduler(0) == os.SCHED_OTHER:
        nice = os.getpriority(os.PRIO_PROCESS, 0)
        attributes = _SCHED_ATTR.pack(_SCHED_ATTR.size, os.SCHED_OTHER, 0, nice, 0, _SHORTEST_SLICE, 0, 0)
        ctypes.CDLL(None).syscall(ctypes.c_long(call), ctypes.c_long(0), attributes, ctypes.c_long(0))


def _lock_memory() -> bool:
    if sys.platform != "linux":
        return False
    import resource

    # Under a finite limit, locking could succeed now and make an allocation fail later.
    unlimited = resource.getrlimit(resource.RLIMIT_MEMLOCK)[0] == resource.RLIM_INFINITY or os.geteuid() == 0
    return unlimited and ctypes.CDLL(None).mlockall(_LOCK_PAGES_AS_USED) == 0
