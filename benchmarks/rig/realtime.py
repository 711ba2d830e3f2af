"""All real-time work of the benchmarks stays on one core, so the computer remains usable."""

import multiprocessing
import os
import subprocess
import sys
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

PRIORITY = 50


def core():
    return max(os.sched_getaffinity(0))


def take_priority(priority):
    """For the calling thread, if it has the right."""
    with suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(priority))
        os.sched_setaffinity(0, {core()})


@contextmanager
def cores_awake():
    """Spin on each core at the lowest priority, as the kernel does with `idle=poll`.

    A virtual machine's core that goes to sleep may take milliseconds to come back, which would drown every contender.
    """
    context = multiprocessing.get_context("spawn")
    spinners = [
        context.Process(target=_spin, args=(each, os.getpid()), daemon=True) for each in os.sched_getaffinity(0)
    ]
    try:
        for spinner in spinners:
            spinner.start()
        yield
    finally:
        for spinner in filter(multiprocessing.Process.is_alive, spinners):
            spinner.kill()
            spinner.join()


def _spin(core, parent):
    os.setsid()
    os.sched_setaffinity(0, {core})
    os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    with suppress(OSError):
        Path("/proc/self/autogroup").write_text("19")  # the nice value of the session
    while os.getppid() == parent:
        pass


@cache
def allowed():
    attempt = f"import os; os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param({PRIORITY + 1}))"
    return subprocess.run([sys.executable, "-c", attempt], capture_output=True).returncode == 0
