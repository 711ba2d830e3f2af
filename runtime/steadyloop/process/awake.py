"""Keeping cores from sleeping, as one that sleeps can take milliseconds to wake.

Each gets a small process that spins at the lowest priority, so that any other work comes first. The kernel's
`idle=poll` and `/dev/cpu_dma_latency` do the same, but need root.
"""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator

from steadyloop.config.schema import Realtime

_SPIN = """
import os, sys
core, parent = map(int, sys.argv[1:])
os.sched_setaffinity(0, {core})
os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
try:
    with open("/proc/self/autogroup", "w") as session:  # or it would get a fair share, as a session of its own
        session.write("19")
except OSError:
    pass
while os.getppid() == parent:
    pass
"""


@contextlib.contextmanager
def cores_awake(config: Realtime | None) -> Iterator[None]:
    """The scan's own core, or without one, each core on which it may run."""
    spinners = []
    try:
        if sys.platform == "linux" and config and config.keep_awake:
            allowed = os.sched_getaffinity(0)
            for core in allowed & {config.cpu} or allowed:
                command = [sys.executable, "-I", "-S", "-c", _SPIN, str(core), str(os.getpid())]
                spinners.append(subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True))
        yield
    finally:
        for spinner in spinners:
            spinner.kill()
        for spinner in spinners:
            with contextlib.suppress(subprocess.TimeoutExpired):
                spinner.wait(1)  # on a busy core, even its end must wait
