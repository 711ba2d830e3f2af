"""`python -m benchmarks.rig.traced FILE run ...`: steadyloop, noting each scan's deadline and start in FILE.

Its own metrics hold the same lateness, but in buckets that are too coarse for a percentile.
"""

import sys
import time
from array import array
from pathlib import Path

from steadyloop.interfaces.cli import main
from steadyloop.scan.group import Group

trace = array("d")


class Noting:
    def __init__(self, timer):
        self._exactly, self.stalls = timer.exactly, timer.stalls

    async def exactly(self, deadline):
        running = await self._exactly(deadline)
        trace.extend((deadline, time.monotonic()))
        return running


if __name__ == "__main__":
    path, run = Path(sys.argv.pop(1)), Group.run
    Group.run = lambda group, timer, *rest: run(group, Noting(timer), *rest)
    try:
        main()
    finally:
        path.write_bytes(trace)
