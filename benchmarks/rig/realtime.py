"""All real-time work of the benchmarks stays on one core, so the computer remains usable."""

import os
import subprocess
import sys
from contextlib import suppress
from functools import cache

PRIORITY = 50


def core():
    return max(os.sched_getaffinity(0))


def take_priority(priority):
    """For the calling thread, if it has the right."""
    with suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(priority))
        os.sched_setaffinity(0, {core()})


@cache
def allowed():
    attempt = f"import os; os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param({PRIORITY + 1}))"
    return subprocess.run([sys.executable, "-c", attempt], capture_output=True).returncode == 0
